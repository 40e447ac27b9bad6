//! Sealing a run of records for one vectored write, without copying their long values.

use std::io::IoSlice;
use std::ops::Range;

use super::checksum::Salt;
use super::record::{SEAL_BYTES, seal, trusted_heads};

/// A shorter record is copied, which costs less than a slice of its own.
const UNCOPIED_BYTES_MIN: usize = 2 << 10;

/// Buffers that are kept from one run of records to the next.
#[derive(Default)]
pub(crate) struct Sealer {
    /// The short records, and the seals of the long ones.
    copied: Vec<u8>,
    /// For each long record, where its seal ends in `copied`, and where the rest of it is in the run.
    uncopied: Vec<(usize, Range<usize>)>,
}

impl Sealer {
    /// The unsealed `records`, ready to be written at `offset`.
    pub(crate) fn seal<'a>(
        &'a mut self,
        records: &'a [u8],
        salt: Salt,
        offset: u64,
    ) -> Vec<IoSlice<'a>> {
        self.copied.clear();
        self.uncopied.clear();
        for (at, head) in trusted_heads(records) {
            let end = at + head.record_len();
            self.copied.extend_from_slice(&seal(head, &records[at..end], salt, offset + at as u64));
            if head.record_len() < UNCOPIED_BYTES_MIN {
                self.copied.extend_from_slice(&records[at + SEAL_BYTES..end]);
            } else {
                self.uncopied.push((self.copied.len(), at + SEAL_BYTES..end));
            }
        }
        let mut slices = Vec::with_capacity(2 * self.uncopied.len() + 1);
        let mut start = 0;
        for (end, rest) in &self.uncopied {
            slices.extend([&self.copied[start..*end], &records[rest.clone()]].map(IoSlice::new));
            start = *end;
        }
        slices.extend((start < self.copied.len()).then(|| IoSlice::new(&self.copied[start..])));
        slices
    }
}

#[test]
fn the_slices_add_up_to_a_sealed_copy() {
    use super::record::{Head, Kind, StreamId, sealed};
    use crate::base::time::Timestamp;
    use crate::shard::Database;

    let mut sealer = Sealer::default();
    for lens in [&[0, 5000, 10, 20, 3000][..], &[4000, 4000, 7], &[9], &[]] {
        let mut records = Vec::new();
        for &len in lens {
            let head =
                Head::new(Kind::Put, StreamId::new(0), Database::FIRST, (3, len), Timestamp::NEVER);
            head.append(b"key", &mut records);
            records.extend((0..len).map(|at| at as u8));
        }
        let slices = sealer.seal(&records, Salt(7), 27);
        let joined = Vec::from_iter(slices.iter().flat_map(|slice| slice.iter().copied()));
        assert_eq!(joined, sealed(&records, Salt(7), 27));
    }
}
