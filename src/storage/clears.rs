//! Which records a log's clears have ended.
//!
//! Each shard logs its own part of a clear, at its own moment, and the keys that were its own then
//! cannot be told by their hashes now. So a clear ends what its stream wrote before it in its run.
//! It ends all of earlier runs too, since the other shards were sent the same clear.

use std::collections::HashMap;

use super::record::{Head, Stream};
use crate::shard::Database;

/// A record's place in the whole history.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Moment {
    pub(super) run: u32,
    /// Counts the files in the order of recovery.
    pub(super) part: usize,
    pub(super) offset: u64,
}

#[derive(Default)]
pub(super) struct Clears {
    /// For each database, the last run that cleared it.
    last_runs: [Option<u32>; Database::COUNT],
    last: HashMap<(Database, Stream), Moment>,
}

impl Clears {
    pub(super) fn is_empty(&self) -> bool {
        self.last.is_empty()
    }

    /// Clears must be noted in order.
    pub(super) fn note(&mut self, clear: Head, at: Moment) {
        self.last_runs[clear.database().index()] = Some(at.run);
        self.last.insert((clear.database(), clear.stream()), at);
    }

    #[inline]
    pub(super) fn have_ended(&self, record: Head, at: Moment) -> bool {
        self.last_runs[record.database().index()].is_some_and(|run| {
            at.run < run
                || self
                    .last
                    .get(&(record.database(), record.stream()))
                    .is_some_and(|&last| at < last)
        })
    }
}
