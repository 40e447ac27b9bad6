//! What has been appended to values since their records were written.
//!
//! The log has these bytes too, in as many amendments as there were appends. Memory keeps them, so that
//! reading an entry still takes one read.

use std::collections::BTreeMap;

use crate::shard::{Database, Key, KeyHash};

/// What a suffix takes beside its key and its bytes.
const OVERHEAD_BYTES: usize = 128;

struct Suffix {
    key: Box<[u8]>,
    database: Database,
    hash: KeyHash,
    bytes: Vec<u8>,
}

impl Suffix {
    fn footprint(&self) -> usize {
        OVERHEAD_BYTES + self.key.len() + self.bytes.capacity()
    }
}

/// By the fingerprint that the index has for the key.
#[derive(Default)]
pub(super) struct Suffixes {
    all: BTreeMap<u64, Suffix>,
    bytes: usize,
    /// The last that [`Suffixes::next_key`] gave.
    cursor: u64,
}

impl Suffixes {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub(super) fn get(&self, fingerprint: u64) -> &[u8] {
        self.all.get(&fingerprint).map_or(&[], |suffix| &suffix.bytes)
    }

    /// Adds `bytes` after the first `kept_len` of the key's suffix.
    pub(super) fn extend(&mut self, fingerprint: u64, key: Key<'_>, kept_len: usize, bytes: &[u8]) {
        let Key { database, hash, .. } = key;
        let new = || Suffix { key: key.bytes.into(), database, hash, bytes: Vec::new() };
        let mut suffix = self.take(fingerprint).unwrap_or_else(new);
        suffix.bytes.truncate(kept_len);
        suffix.bytes.extend_from_slice(bytes);
        self.bytes += suffix.footprint();
        self.all.insert(fingerprint, suffix);
    }

    #[inline]
    fn take(&mut self, fingerprint: u64) -> Option<Suffix> {
        self.all.remove(&fingerprint).inspect(|suffix| self.bytes -= suffix.footprint())
    }

    #[inline]
    pub(super) fn remove(&mut self, fingerprint: u64) {
        self.take(fingerprint);
    }

    /// Each key in turn, over and over.
    pub(super) fn next_key(&mut self) -> Option<Key<'_>> {
        let mut later = self.all.range(self.cursor.wrapping_add(1)..).chain(&self.all);
        let (&fingerprint, Suffix { key, database, hash, .. }) = later.next()?;
        self.cursor = fingerprint;
        Some(Key { bytes: key, database: *database, hash: *hash })
    }
}
