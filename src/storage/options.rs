//! What a user chooses about persistence and the disk tier.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use super::files::Directory;
use super::local::LocalDirectory;
use super::tier::Room;
use crate::error::{Error, Result, one_of};

/// Which files a cache keeps in its data directory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Persistence {
    /// Snapshots only. A crash loses every write since the last one.
    Snapshot,
    /// A log of every write. A snapshot is taken only to compact it, or on demand.
    Aof,
    /// The log, and snapshots at an interval and at close.
    #[default]
    Both,
}

/// When the log is made durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Fsync {
    /// Before a write is acknowledged.
    Always,
    /// Within about a second of a write.
    #[default]
    EverySec,
    /// Only after some megabytes of writes, on demand and at close.
    No,
}

/// How files and sockets are driven.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum IoMode {
    /// io_uring where the system allows it, and ordinary calls elsewhere.
    #[default]
    Auto,
    /// io_uring, or an error at start.
    Uring,
    /// Ordinary system calls.
    Portable,
}

/// Gives an option the names that flags and configuration files use.
macro_rules! named {
    ($option:ident, $what:literal, $($variant:ident = $name:literal),+) => {
        impl $option {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),+];

            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name),+
                }
            }
        }

        impl fmt::Display for $option {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.pad(self.name())
            }
        }

        impl FromStr for $option {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                one_of(Self::ALL, text, $what)
            }
        }
    };
}

named!(Persistence, "a persistence mode", Snapshot = "snapshot", Aof = "aof", Both = "both");
named!(Fsync, "an fsync mode", Always = "always", EverySec = "everysec", No = "no");
named!(IoMode, "an I/O mode", Auto = "auto", Uring = "uring", Portable = "portable");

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
    pub(crate) disk_bytes: Option<u64>,
    pub(crate) disk_index_bytes: Option<usize>,
    pub(crate) disk_max_age: Option<Duration>,
    pub(crate) disk_min_age: Duration,
    pub(crate) disk_compaction_interval: Duration,
    /// What the disk tier's options come to, once they are checked.
    pub(crate) room: Option<Room>,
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
            disk_bytes: None,
            disk_index_bytes: None,
            disk_max_age: None,
            disk_min_age: Duration::ZERO,
            disk_compaction_interval: Duration::from_secs(60),
            room: None,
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
