//! How much of the disk tier keys that may not be evicted can take.
//!
//! They are carried forward whenever their segment is dropped. So they may fill only three quarters of the
//! files and of the index, which bounds what compaction copies for each byte that it wins.

use super::disk_tier::DiskTier;
use super::index::DiskIndex;
use crate::base::time::Timestamp;
use crate::shard::{EvictKeys, Key};
use crate::storage::options::StorageOptions;

/// In sixteenths of a budget: up to where pending writes are let in, writes are, and a start succeeds.
const FOR_PENDING_WRITES: u64 = 8;
const FOR_WRITES: u64 = 12;
const FOR_START: u64 = 13;

/// About how many of the protected keys in `indexes` are too many for the tier to work.
pub(crate) fn excess_protected_keys<'a>(
    indexes: impl Iterator<Item = &'a DiskIndex>,
    options: &StorageOptions,
) -> u64 {
    let Some(watermarks) = options.watermarks else { return 0 };
    let (mut keys, mut bytes, mut over_index) = (0, 0, 0);
    for index in indexes {
        let protected = index.protected_keys(options.evict_keys) as u64;
        keys += protected;
        bytes += index.protected_bytes(options.evict_keys);
        over_index += protected.saturating_sub(index.keys_at_most() as u64 * FOR_START / 16);
    }
    let over_disk = bytes.saturating_sub(watermarks.trim_at() / 16 * FOR_START);
    over_index.max(over_disk.div_ceil((bytes / keys.max(1)).max(1)))
}

impl DiskTier {
    #[inline]
    pub(crate) fn evict_keys(&self) -> EvictKeys {
        self.data_dir.options.evict_keys
    }

    /// Tells the other shards what this one's protected entries take, and returns what all of them do.
    fn share_protected_bytes(&mut self) -> u64 {
        let bytes = self.index.protected_bytes(self.evict_keys());
        let old = std::mem::replace(&mut self.shared_protected_bytes, bytes);
        self.data_dir.update_protected_bytes(old, bytes)
    }

    fn holds_protected(&mut self, (keys, bytes): (usize, u64), sixteenths: u64) -> bool {
        let keys = (self.index.protected_keys(self.evict_keys()) + keys) as u64;
        self.share_protected_bytes() + bytes <= self.watermarks.trim_at() / 16 * sixteenths
            && keys <= self.index.keys_at_most() as u64 * sixteenths / 16
    }

    /// Whether `key` can be given a value of `len` bytes without evicting a protected entry.
    pub(crate) fn has_room(&mut self, key: Key<'_>, len: usize, deadline: Timestamp) -> bool {
        let evict_keys = self.evict_keys();
        if !evict_keys.protects(deadline) {
            return true;
        }
        let growth = match self.index.get(key).filter(|old| evict_keys.protects(old.deadline)) {
            Some(old) => (0, len.saturating_sub(old.meta(key.bytes.len()).value_len) as u64),
            None => (1, super::space::file_bytes_for(key, len)),
        };
        growth == (0, 0) || self.holds_protected(growth, FOR_WRITES)
    }

    pub(super) fn has_slack_beside_protected(&mut self) -> bool {
        self.evict_keys() == EvictKeys::All || self.holds_protected((0, 0), FOR_PENDING_WRITES)
    }
}
