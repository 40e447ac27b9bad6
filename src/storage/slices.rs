//! Each parser of files, on a slice of bytes, for fuzzing. Each returns how many entries it read.

use super::cdb1::Cdb1Reader;
use super::checksum::Salt;
use super::header::SegmentHeader;
use super::record::{Head, sealed};
use super::scanner::{Layout, Scanner, Unreadable};
use super::tier::Hint;

fn scan(file: &Vec<u8>, layout: Result<Layout, Unreadable>) -> usize {
    let Ok(layout) = layout else { return 0 };
    let (mut scanner, mut intact) = (Scanner::new(file, layout), 0);
    while let Some(window) = scanner.next_window().expect("a slice can always be read") {
        intact += window.records().filter(|record| record.value().is_some()).count();
    }
    let scanned = scanner.finish();
    assert!(scanned.flaws.iter().all(|(place, _)| place.start <= place.end));
    intact
}

/// Scans a log segment whose salt is zero.
pub fn scan_segment(bytes: &[u8]) -> usize {
    let file = bytes.to_vec();
    scan(&file, Layout::of_segment(&file, bytes.len() as u64, Salt(0)))
}

/// Scans a snapshot.
pub fn scan_snapshot(bytes: &[u8]) -> usize {
    let file = bytes.to_vec();
    scan(&file, Layout::of_snapshot(&file, bytes.len() as u64))
}

/// Reads a hint.
pub fn read_hint(bytes: &[u8]) -> usize {
    let hint = Hint::parse(bytes.to_vec());
    hint.map_or(0, |(_, hint)| hint.windows().map(|window| window.records().count()).sum())
}

/// Reads a CDB 0001 file.
pub fn read_cdb1(bytes: &[u8]) -> usize {
    let Ok(mut reader) = Cdb1Reader::new(bytes) else { return 0 };
    std::iter::from_fn(|| reader.next_entry().ok()?.map(drop)).count()
}

/// A segment with salt zero, in which as much of `records` as parses has valid checksums. A fuzzer
/// would not find those by itself.
pub fn seal_segment(records: &[u8], durable: u64) -> Vec<u8> {
    let mut whole = 0;
    while let Some(head) = Head::of_record(&records[whole..])
        && whole + head.record_len() <= records.len()
    {
        whole += head.record_len();
    }
    let sealed = sealed(&records[..whole], Salt(0), SegmentHeader::BYTES);
    [&SegmentHeader { durable }.encode(), &sealed, &records[whole..]].concat()
}

#[cfg(test)]
mod tests {
    use super::super::record::{Kind, Stream};
    use super::*;
    use crate::base::time::Timestamp;
    use crate::shard::Database;

    #[test]
    fn no_mangling_makes_a_parser_panic() {
        let mut records = Vec::new();
        for (kind, deadline) in [(Kind::Put, Timestamp::EPOCH), (Kind::Delete, Timestamp::NEVER)] {
            Head::new(kind, Stream::new(0), Database::FIRST, (3, 0), deadline)
                .append(b"key", &mut records);
        }
        assert_eq!(scan_segment(&seal_segment(&records, 0)), 2);
        let mut random = fastrand::Rng::with_seed(1);
        let mut mangle = |bytes: &[u8]| {
            let mut bytes = bytes.to_vec();
            (0..2).for_each(|_| {
                let at = random.usize(..bytes.len());
                bytes[at] = random.u8(..);
            });
            bytes.truncate(random.usize(1..2 * bytes.len()));
            bytes
        };
        let snapshot = include_bytes!("../../tests/fixtures/cdb-0002/00000001-00000001.cdb");
        let hint = include_bytes!(
            "../../tests/fixtures/hint-0001/00000001-00000000-00000000-3a8bf9cd99e7c27e.hint"
        );
        assert_eq!(read_hint(hint), 9);
        let cdb1 = include_bytes!("../../tests/fixtures/cdb-0001/distrox.cdb");
        for durable in (0..200).chain([u64::MAX]).cycle().take(20_000) {
            let segment = seal_segment(&mangle(&records), durable);
            assert!(scan_segment(&mangle(&segment)) <= 2);
            assert!(scan_snapshot(&mangle(snapshot)) <= 4);
            assert!(read_hint(&mangle(hint)) <= 9);
            assert!(read_cdb1(&mangle(cdb1)) <= cdb1.len() / 12);
        }
    }
}
