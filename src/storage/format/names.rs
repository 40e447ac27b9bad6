//! The names of the files in a data directory. Their order is the order of recovery.

use std::fmt;

use super::checksum::Salt;
use crate::storage::fs::directory::TEMPORARY;

pub(crate) const MANIFEST_FILE: &str = "files.manifest";

/// A stretch of a directory's history. A snapshot holds all that came before its generation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Generation {
    /// Counts the times that the directory was opened.
    pub(crate) run: u32,
    /// Counts the snapshots begun in that run.
    pub(crate) cut: u32,
}

impl Generation {
    pub(crate) fn at_cut(self, cut: u32) -> Self {
        Self { cut, ..self }
    }

    pub(crate) fn snapshot_file(self) -> String {
        format!("{:08}-{:08}.cdb", self.run, self.cut)
    }
}

/// The salt is in the name, where damage to the file cannot take it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SegmentName {
    pub(crate) generation: Generation,
    /// `None` for the snapshot that the generation starts from, which a disk tier reads like a segment.
    pub(crate) sequence: Option<u64>,
    pub(crate) salt: Salt,
}

impl fmt::Display for SegmentName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { generation: Generation { run, cut }, sequence, salt } = self;
        let sequence = sequence.unwrap_or_default();
        write!(formatter, "{run:08}-{cut:08}-{sequence:08}-{:016x}", salt.0)
    }
}

impl SegmentName {
    /// The name of the snapshot that `generation` starts from, where its salt does not matter.
    pub(crate) fn of_snapshot(generation: Generation) -> Self {
        Self { generation, ..Self::default() }
    }

    /// This name as the manifest has it.
    pub(crate) fn as_listed(self) -> Self {
        if self.is_snapshot() { Self::of_snapshot(self.generation) } else { self }
    }

    pub(crate) fn is_snapshot(self) -> bool {
        self.sequence.is_none()
    }

    pub(crate) fn file(self) -> String {
        if self.is_snapshot() { self.generation.snapshot_file() } else { format!("{self}.log") }
    }

    pub(crate) fn hint_file(self) -> String {
        format!("{self}.hint")
    }
}

/// One of the files that hold records or describe them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Snapshot(Generation),
    Segment(SegmentName),
    Hint(SegmentName),
    /// One of the others that was never finished.
    Leftover,
}

impl Role {
    /// `None` for a name that we would not have given, whose file is left alone.
    pub(crate) fn of(name: &str) -> Option<Self> {
        if let Some(meant) = name.strip_suffix(TEMPORARY) {
            return (meant == MANIFEST_FILE || Self::of(meant).is_some()).then_some(Self::Leftover);
        }
        let (stem, extension) = name.split_once('.')?;
        let mut parts = stem.split('-');
        let run = parts.next()?.parse().ok()?;
        let cut = parts.next()?.parse().ok()?;
        let generation = Generation { run, cut };
        if extension == "cdb" {
            return (generation.snapshot_file() == name).then_some(Self::Snapshot(generation));
        }
        let sequence = Some(parts.next()?.parse().ok()?);
        let salt = Salt(u64::from_str_radix(parts.next()?, 16).ok()?);
        let segment = SegmentName { generation, sequence, salt };
        match extension {
            _ if segment.to_string() != stem => None,
            "log" => Some(Self::Segment(segment)),
            "hint" => Some(Self::Hint(segment)),
            _ => None,
        }
    }

    pub(crate) fn generation(self) -> Option<Generation> {
        match self {
            Self::Snapshot(generation) => Some(generation),
            Self::Segment(name) | Self::Hint(name) => Some(name.generation),
            Self::Leftover => None,
        }
    }
}
