//! What a user chooses about persistence and the disk tier.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::modes::{Fsync, IoMode, Persistence};
use super::watermarks::{IndexBytes, Watermarks};
use crate::error::{Error, Result};
use crate::shard::{EvictKeys, SHARD_BYTES_MIN};
use crate::storage::fs::directory::Directory;
use crate::storage::fs::local::LocalDirectory;

/// Segments are made smaller until the budget holds this many for each shard.
const SEGMENTS_MIN: u64 = 32;
/// Segments are made larger, as far as they can be, until the budget holds no more than this many.
const SEGMENTS_MAX: u64 = 1 << 20;
/// The default index starts with a key's space for each so many bytes of the budget.
const DISK_BYTES_PER_INDEX_BYTE: u64 = 32;

/// The builder's storage options, not yet checked against each other.
#[derive(Clone, Debug)]
pub(crate) struct StorageOptions {
    pub(crate) directory: Option<PathBuf>,
    /// Stands in for the file system.
    #[cfg(test)]
    pub(crate) simulated: Option<Arc<dyn Directory>>,
    pub(crate) persistence: Persistence,
    pub(crate) fsync: Fsync,
    pub(crate) io: IoMode,
    pub(crate) snapshot_interval: Option<Duration>,
    pub(crate) log_slack_bytes: u64,
    pub(crate) segment_bytes: u64,
    pub(crate) strict: bool,
    pub(crate) recovers_stale: bool,
    pub(crate) evict_keys: EvictKeys,
    pub(crate) disk_bytes: Option<u64>,
    pub(crate) disk_index_bytes: Option<usize>,
    pub(crate) disk_max_age: Option<Duration>,
    pub(crate) disk_min_age: Duration,
    pub(crate) disk_compaction_interval: Duration,
    /// What the disk tier's options come to, once they are checked.
    pub(crate) watermarks: Option<Watermarks>,
}

impl Default for StorageOptions {
    fn default() -> Self {
        Self {
            directory: None,
            #[cfg(test)]
            simulated: None,
            persistence: Persistence::default(),
            fsync: Fsync::default(),
            io: IoMode::default(),
            snapshot_interval: Some(Duration::from_secs(300)),
            log_slack_bytes: 32 << 20,
            segment_bytes: 16 << 20,
            strict: false,
            recovers_stale: false,
            evict_keys: EvictKeys::default(),
            disk_bytes: None,
            disk_index_bytes: None,
            disk_max_age: None,
            disk_min_age: Duration::ZERO,
            disk_compaction_interval: Duration::from_secs(60),
            watermarks: None,
        }
    }
}

impl StorageOptions {
    pub(super) const SEGMENT_BYTES: std::ops::RangeInclusive<u64> = 4 << 10..=256 << 20;

    pub(crate) fn check(&self) -> Result<()> {
        let problems = [
            (
                self.directory.as_ref().is_some_and(|path| path.as_os_str().is_empty()),
                "the data directory's path is empty",
            ),
            (
                !Self::SEGMENT_BYTES.contains(&self.segment_bytes),
                "the segment size must be from 4 KiB to 256 MiB",
            ),
            (self.log_slack_bytes < 4 << 10, "the log's slack must be at least 4 KiB"),
            (
                self.snapshot_interval == Some(Duration::ZERO),
                "the snapshot interval must be more than zero",
            ),
        ];
        let problem = problems.into_iter().find(|(found, _)| *found);
        problem.map_or(Ok(()), |(_, problem)| Err(Error::Config(problem.into())))
    }

    /// Works out the watermarks, and fits the segment size to the budget, if there is a disk tier.
    pub(crate) fn plan_disk_tier(&mut self, shards: usize, shard_memory: usize) -> Result<()> {
        let Some(budget) = self.disk_bytes else { return Ok(()) };
        let (smallest, largest) = Self::SEGMENT_BYTES.into_inner();
        let segments = SEGMENTS_MIN * shards as u64;
        let wanted = (budget / DISK_BYTES_PER_INDEX_BYTE) as usize / shards;
        let default = wanted
            .clamp(shard_memory / 8, shard_memory / 2)
            .min(shard_memory.saturating_sub(SHARD_BYTES_MIN));
        let index_bytes = self.disk_index_bytes.map_or(default, |bytes| bytes / shards);
        // Memory keeps a quarter for the entries in use, however small the entries on disk are.
        let index_bytes_max = match self.disk_index_bytes {
            Some(_) => index_bytes,
            None => {
                shard_memory.saturating_sub(SHARD_BYTES_MIN.max(shard_memory / 4)).max(index_bytes)
            }
        };
        let problem = if self.directory.is_none() {
            "the disk tier needs a data directory".into()
        } else if self.persistence == Persistence::Snapshot {
            "the disk tier keeps its values in the log, so it needs the persistence mode aof or both".into()
        } else if budget < segments * smallest {
            format!(
                "with {shards} shard(s), the disk budget must be at least {} bytes",
                segments * smallest
            )
        } else if index_bytes < Watermarks::INDEX_BYTES_MIN
            || index_bytes.saturating_add(SHARD_BYTES_MIN) > shard_memory
        {
            format!(
                "each of {shards} shard(s) has {shard_memory} bytes of memory, of which the disk index would get {index_bytes}; it needs at least 4 KiB, and must leave 256 KiB"
            )
        } else if self.disk_max_age.is_some_and(|age| age.is_zero() || age < self.disk_min_age) {
            "the disk tier's maximum age must be more than zero, and at least its minimum age"
                .into()
        } else if self.disk_max_age.is_some() && self.evict_keys != EvictKeys::All {
            "the disk tier's maximum age drops every key in the end, so all keys must be evictable"
                .into()
        } else if self.disk_compaction_interval.is_zero() {
            "the disk tier's compaction interval must be more than zero".into()
        } else {
            let segment_bytes = self.segment_bytes.max(budget / SEGMENTS_MAX).min(largest);
            self.segment_bytes = segment_bytes.min(budget / segments);
            let step = self.segment_bytes * shards as u64;
            let index_bytes = IndexBytes { at_first: index_bytes, at_most: index_bytes_max };
            self.watermarks = Some(Watermarks { budget, step, index_bytes });
            return Ok(());
        };
        Err(Error::Config(problem))
    }

    /// Creates and locks the data directory, if there is to be one.
    pub(crate) fn open_directory(&self) -> Result<Option<Arc<dyn Directory>>> {
        #[cfg(test)]
        if self.simulated.is_some() {
            return Ok(self.simulated.clone());
        }
        let Some(path) = &self.directory else { return Ok(None) };
        Ok(Some(Arc::new(LocalDirectory::for_writing(path)?)))
    }
}
