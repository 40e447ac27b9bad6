//! Making files of the fuzzer's bytes. It could never guess a checksum, so they are put right for
//! it, except where the input asks for a wrong one.

use super::cdb1::{Cdb1Reader, cdb1_header, cdb1_trailer};
use super::checksum::{Salt, crc64};
use super::header::{SegmentHeader, SnapshotHeader};
use super::names::{Generation, SegmentName};
use super::record::{Head, guards};
use crate::base::time::Timestamp;

const SALT: Salt = Salt(1);
const GENERATION: Generation = Generation { run: 1, cut: 1 };
/// As the first byte of a record, these leave its checksum wrong, or its guards too.
const BAD_VALUE: u8 = 0xfe;
const BAD_RECORD: u8 = 0xff;

/// Seals whatever in `records` reads as a record, even one that claims to run past the end.
fn sealed(records: &[u8], offset: u64) -> Vec<u8> {
    let (mut out, mut at) = (records.to_vec(), 0);
    while let Some(rest @ [first, ..]) = records.get(at..) {
        let head = Head::of_record(rest).filter(|head| head.value_offset() <= rest.len());
        let Some(head) = head.filter(|_| *first != BAD_RECORD) else {
            at += 1;
            continue;
        };
        let described = head.described(rest);
        let fields = u64::from_be_bytes(std::array::from_fn(|index| described[index]));
        let guards = guards(SALT.at(offset + at as u64), fields, described);
        out[at + 8..at + 16].copy_from_slice(&guards.to_be_bytes());
        if let Some(covered) = rest.get(16..head.record_len()).filter(|_| *first != BAD_VALUE) {
            out[at..at + 8].copy_from_slice(&crc64(covered).to_be_bytes());
        }
        at += head.record_len();
    }
    out
}

/// Builds a file with `build(word, records)`, where the word is for its header. The input's first
/// bytes then say which byte of the file to spoil, and how much of its end to cut off.
fn file(input: &[u8], build: impl FnOnce(u64, &[u8]) -> Vec<u8>) -> Vec<u8> {
    let Some((&[place, flip, cut, word @ ..], records)) = input.split_first_chunk::<11>() else {
        return input.to_vec();
    };
    let mut file = build(u64::from_le_bytes(word), records);
    file.get_mut(usize::from(place)).into_iter().for_each(|byte| *byte ^= flip);
    file.truncate(file.len().saturating_sub(cut.into()));
    file
}

/// The name and contents of a log segment.
pub fn segment(input: &[u8]) -> (String, Vec<u8>) {
    let build = |durable, records: &[u8]| {
        [SegmentHeader { durable }.encode(), sealed(records, SegmentHeader::BYTES)].concat()
    };
    (
        SegmentName { generation: GENERATION, sequence: Some(0), salt: SALT }.file(),
        file(input, build),
    )
}

/// The name and contents of a snapshot.
pub fn snapshot(input: &[u8]) -> (String, Vec<u8>) {
    let build = |word: u64, records: &[u8]| {
        // An odd word also stands in for the length.
        let length =
            if word % 2 == 1 { word / 2 } else { 2 * SnapshotHeader::BYTES + records.len() as u64 };
        let taken = Timestamp::from_millis(word);
        let header = SnapshotHeader { salt: SALT, taken, entries: word, length }.encode();
        [&header[..], &sealed(records, SnapshotHeader::BYTES), &header].concat()
    };
    (GENERATION.snapshot_file(), file(input, build))
}

/// The bytes that `file` is written back as, if it can be read.
fn rewritten(file: &[u8]) -> std::io::Result<Vec<u8>> {
    let (mut reader, mut entries, mut count) = (Cdb1Reader::new(file)?, Vec::new(), 0);
    while let Some(entry) = reader.next_entry()? {
        entry.write_to(&mut entries)?;
        count += 1;
    }
    let contents = [cdb1_header(count), entries].concat();
    Ok([&contents[..], &cdb1_trailer(&contents[..])?].concat())
}

/// A CDB 0001 file must be refused as invalid, or be written back byte for byte.
pub fn cdb1(input: &[u8]) {
    let build = |count: u64, entries: &[u8]| {
        let contents = [&cdb1_header(count as u32), entries].concat();
        [&contents[..], &crc64(&contents).to_be_bytes()].concat()
    };
    for file in [input.to_vec(), file(input, build)] {
        match rewritten(&file) {
            Ok(copy) => assert_eq!(copy, file),
            Err(error) => assert_eq!(error.kind(), std::io::ErrorKind::InvalidData),
        }
    }
}

#[test]
fn the_fuzzers_records_get_past_the_checksums() {
    use super::record::{Kind, Stream};
    let mut input = vec![0; 11];
    cdb1(&input);
    let database = crate::shard::Database::FIRST;
    Head::new(Kind::Put, Stream::new(0), database, (1, 1), Timestamp::NEVER)
        .append(b"k", &mut input);
    input.push(b'v');
    for (name, file) in [segment(&input), snapshot(&input)] {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join(name), file).unwrap();
        let report = crate::verify(folder.path()).unwrap();
        assert!(report.is_intact() && report.records == 1, "{report:?}");
    }
}
