//! Dividing the disk tier's budgets.

use super::super::options::{Persistence, StorageOptions};
use super::index::DiskIndex;
use crate::error::{Error, Result};
use crate::shard::SHARD_BYTES_MIN;

/// Segments are made smaller until the budget holds this many for each shard.
const SEGMENTS_MIN: u64 = 32;
/// They are made larger until it holds no more than this many in all, or they can grow no more.
const SEGMENTS_MAX: u64 = 1 << 20;
/// The default index has a key's room for each so many bytes of the budget.
const DISK_BYTES_PER_INDEX_BYTE: u64 = 32;

/// Levels of use of the disk budget. A step is one segment for each shard.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Room {
    pub(crate) budget: u64,
    pub(crate) step: u64,
    /// Of each shard.
    pub(crate) index_bytes: usize,
}

impl Room {
    /// Fits the segment size to the budget. `None` if there is no tier.
    pub(crate) fn plan(
        options: &mut StorageOptions,
        shards: usize,
        shard_memory: usize,
    ) -> Result<Option<Self>> {
        let Some(budget) = options.disk_bytes else { return Ok(None) };
        let (smallest, largest) = StorageOptions::SEGMENT_BYTES.into_inner();
        let segments = SEGMENTS_MIN * shards as u64;
        let wanted = (budget / DISK_BYTES_PER_INDEX_BYTE) as usize / shards;
        let default = wanted
            .clamp(shard_memory / 8, shard_memory / 2)
            .min(shard_memory.saturating_sub(SHARD_BYTES_MIN));
        let index_bytes = options.disk_index_bytes.map_or(default, |bytes| bytes / shards);
        let problem = if options.directory.is_none() {
            "the disk tier needs a data directory".into()
        } else if options.persistence == Persistence::Snapshot {
            "the disk tier keeps its values in the log, so it needs the persistence mode aof or both".into()
        } else if budget < segments * smallest {
            format!(
                "with {shards} shard(s), the disk budget must be at least {} bytes",
                segments * smallest
            )
        } else if index_bytes < DiskIndex::BYTES_MIN
            || index_bytes.saturating_add(SHARD_BYTES_MIN) > shard_memory
        {
            format!(
                "each of {shards} shard(s) has {shard_memory} bytes of memory, of which the disk index would get {index_bytes}; it needs at least 4 KiB, and must leave 256 KiB"
            )
        } else if options
            .disk_max_age
            .is_some_and(|age| age.is_zero() || age < options.disk_min_age)
        {
            "the disk tier's maximum age must be more than zero, and at least its minimum age"
                .into()
        } else if options.disk_compaction_interval.is_zero() {
            "the disk tier's compaction interval must be more than zero".into()
        } else {
            let segment_bytes = options.segment_bytes.max(budget / SEGMENTS_MAX).min(largest);
            options.segment_bytes = segment_bytes.min(budget / segments);
            return Ok(Some(Self {
                budget,
                step: options.segment_bytes * shards as u64,
                index_bytes,
            }));
        };
        Err(Error::Config(problem))
    }

    /// Compaction makes room above this.
    pub(crate) fn trim_at(self) -> u64 {
        self.budget - 4 * self.step
    }

    /// Values wait for room above this.
    pub(crate) fn for_values(self) -> u64 {
        self.budget - 2 * self.step
    }

    /// Removals wait above this. The rest is for what compaction moves.
    pub(crate) fn for_removals(self) -> u64 {
        self.budget - self.step
    }

    pub(crate) fn value_bytes_max(self) -> usize {
        (self.budget / 8) as usize
    }
}
