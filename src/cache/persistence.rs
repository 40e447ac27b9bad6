//! The options and calls of a cache with a data directory.

use std::path::PathBuf;
use std::time::Duration;

use super::builder::Builder;
use super::handle::Cache;
use crate::error::{Error, Result};
use crate::storage::{Fsync, IoMode, Persistence, RecoveryReport};

impl Builder {
    /// Keeps the cache in `directory`, which is created if need be, and recovers what is there.
    /// Only one cache can use a directory at a time.
    pub fn data_dir(mut self, directory: impl Into<PathBuf>) -> Self {
        self.storage.directory = Some(directory.into());
        self
    }

    /// Which files are kept in the data directory. Default [`Persistence::Both`]. It may differ
    /// from one start to the next.
    pub fn persistence(mut self, persistence: Persistence) -> Self {
        self.storage.persistence = persistence;
        self
    }

    /// When the log is made durable. Default [`Fsync::EverySec`].
    pub fn fsync(mut self, fsync: Fsync) -> Self {
        self.storage.fsync = fsync;
        self
    }

    /// How files are written and read. Default [`IoMode::Auto`]. The files are the same either way.
    pub fn io(mut self, io: IoMode) -> Self {
        self.storage.io = io;
        self
    }

    /// How often a snapshot is taken if anything has changed, or `None` for never. Default five
    /// minutes. [`Persistence::Aof`] ignores it.
    pub fn snapshot_interval(mut self, interval: impl Into<Option<Duration>>) -> Self {
        self.storage.snapshot_interval = interval.into();
        self
    }

    /// The log is compacted once the files exceed twice the live data by this much. Default 32 MiB.
    pub fn log_slack_bytes(mut self, bytes: u64) -> Self {
        self.storage.log_slack_bytes = bytes;
        self
    }

    /// The size at which a log segment ends and the next begins. Default 16 MiB; from 4 KiB to
    /// 256 MiB. A disk tier lowers it if its budget would hold too few segments.
    pub fn segment_bytes(mut self, bytes: u64) -> Self {
        self.storage.segment_bytes = bytes;
        self
    }

    /// Refuses to start, with [`Error::Damaged`], if a file is damaged. Default false: recovery
    /// keeps what is intact and reports the rest. A torn tail is not damage.
    pub fn strict_recovery(mut self, strict: bool) -> Self {
        self.storage.strict = strict;
        self
    }
}

impl Cache {
    /// Returns once every write that has returned is durable. Under [`Persistence::Snapshot`] that
    /// takes a snapshot.
    ///
    /// # Errors
    ///
    /// [`Error::NotPersistent`] without a data directory, and [`Error::Storage`] if the disk fails.
    pub fn sync(&self) -> Result<()> {
        Err(Error::NotPersistent)
    }

    /// Saves the cache as it is at one instant during this call, and returns once that is durable.
    /// Reads and writes go on meanwhile. The log before that instant is then removed.
    ///
    /// # Errors
    ///
    /// As for [`Cache::sync`].
    pub fn snapshot(&self) -> Result<()> {
        Err(Error::NotPersistent)
    }

    /// What was found in the data directory at start, or `None` without one.
    pub fn recovery_report(&self) -> Option<&RecoveryReport> {
        None
    }
}
