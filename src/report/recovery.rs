//! What reading a data directory found.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

/// A report lists this many places, and counts the rest.
const DAMAGE_LISTED_MAX: usize = 100;

/// What a damaged place in a file cost.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DamageKind {
    /// A value of this key. Unless the key was written again later, it is now a miss.
    #[non_exhaustive]
    Value {
        /// The key, which was intact.
        key: Vec<u8>,
    },
    /// Records whose keys cannot be read. If they were in the log, they may have replaced or removed any
    /// older value of their shard. [`Builder::recover_stale`](crate::Builder::recover_stale) says what
    /// becomes of those.
    UnknownKeys,
    /// Only the file's own bookkeeping. No entry is lost.
    Framing,
}

/// Bytes that were once durable, and now fail their checksum or are missing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The damaged file.
    pub file: PathBuf,
    /// Where in the file the damage starts.
    pub offset: u64,
    /// How many bytes could not be used.
    pub bytes: u64,
    /// What that cost.
    pub kind: DamageKind,
    /// Whether the whole file is gone. The offset and the count of bytes are then zero.
    pub is_missing: bool,
}

impl fmt::Display for Damage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { file, offset, bytes, kind, is_missing } = self;
        match is_missing {
            true => write!(formatter, "{file:?}, which is missing: ")?,
            false => write!(formatter, "{file:?}, {bytes} bytes at offset {offset}: ")?,
        }
        match kind {
            DamageKind::Value { key } => {
                write!(formatter, "a value of key \"{}\" is lost", key.escape_ascii())
            }
            DamageKind::UnknownKeys => {
                formatter.write_str("the damage hides which keys were written")
            }
            DamageKind::Framing if *is_missing => formatter
                .write_str("no entry is lost with it, but any other missing file goes unnoticed"),
            DamageKind::Framing => formatter.write_str("no entry is lost"),
        }
    }
}

/// What recovery, or a check of a data directory, found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecoveryReport {
    /// The snapshot that was read, if there was one.
    pub snapshot: Option<PathBuf>,
    /// The log segments that were read.
    pub segments: u64,
    /// The size of those files together.
    pub bytes: u64,
    /// The intact records in them.
    pub records: u64,
    /// The entries that the cache held afterwards. A check leaves it at zero.
    pub entries: u64,
    /// Values left out because their deadline had passed.
    pub expired: u64,
    /// Values left out because they are over this cache's size limits.
    pub oversized: u64,
    /// Entries evicted because this cache's budget could not hold them.
    pub evicted: u64,
    /// Values left out because a lost part of the log may have replaced or removed them.
    pub superseded: u64,
    /// Bytes of unfinished writes or padding at the ends of log segments. Recovery cuts them off.
    pub torn_bytes: u64,
    /// How many places are damaged.
    pub damaged: u64,
    /// The first hundred of those places.
    pub damage: Vec<Damage>,
    /// Whether any of them is of the kind [`DamageKind::UnknownKeys`].
    pub keys_unknown: bool,
    /// Where the damaged files were kept, and those with [`RecoveryReport::superseded`] values.
    pub kept_aside: Vec<PathBuf>,
    /// How long the recovery or check took.
    pub elapsed: Duration,
}

impl RecoveryReport {
    /// Whether nothing is damaged. A torn tail is what a crash leaves, and is not damage.
    pub fn is_intact(&self) -> bool {
        self.damaged == 0
    }

    pub(crate) fn note(&mut self, damage: Damage) {
        self.damaged += 1;
        self.keys_unknown |= damage.kind == DamageKind::UnknownKeys;
        if self.damage.len() < DAMAGE_LISTED_MAX {
            self.damage.push(damage);
        }
    }
}

/// One line, which leaves the places of any damage to [`RecoveryReport::damage`].
impl fmt::Display for RecoveryReport {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { records, bytes, segments, elapsed, .. } = self;
        let snapshots = usize::from(self.snapshot.is_some());
        write!(
            formatter,
            "read {records} records ({bytes} bytes) from {snapshots} snapshot(s) and {segments} log segment(s) in {elapsed:.1?}"
        )?;
        let counts = [
            (self.entries, "entries held"),
            (self.expired, "expired"),
            (self.oversized, "over the size limits"),
            (self.evicted, "evicted"),
            (self.superseded, "dropped, since lost records may have replaced them"),
            (self.torn_bytes, "bytes of torn tail"),
            (self.damaged, "damaged place(s)"),
        ];
        for (count, what) in counts.into_iter().filter(|&(count, _)| count > 0) {
            write!(formatter, "; {count} {what}")?;
        }
        if self.keys_unknown {
            formatter.write_str("; the damage hides which keys were written")?;
        }
        Ok(())
    }
}
