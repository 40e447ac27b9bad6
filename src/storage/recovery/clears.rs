//! Which records a log's clears have ended.
//!
//! Each shard logs its own part of a clear, at its own moment, and the keys that were its own then
//! cannot be told by their hashes now. So a clear ends what its stream wrote before it in its run.
//! A clear also ends all of earlier runs, since the other shards were sent the same clear.
//!
//! A lost part of a log may have held anything, so it ends what a clear of every database would.

use std::collections::HashMap;

use crate::shard::Database;
use crate::storage::format::record::{Head, StreamId};

/// A record's place in the whole history.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LogOrder {
    pub(crate) run: u32,
    /// Counts the files in the order of recovery.
    pub(crate) part: usize,
    pub(crate) offset: u64,
}

#[derive(Default)]
pub(crate) struct Clears {
    /// For each database, the last run that cleared it.
    last_runs: [Option<u32>; Database::COUNT],
    last: HashMap<(Database, StreamId), LogOrder>,
    /// The last loss in a stream that is not known.
    last_of_any: Option<LogOrder>,
}

impl Clears {
    pub(crate) fn is_empty(&self) -> bool {
        self.last.is_empty() && self.last_of_any.is_none()
    }

    /// Clears and losses must be noted in order.
    pub(crate) fn note(&mut self, database: Database, stream: StreamId, at: LogOrder) {
        self.last_runs[database.index()] = Some(at.run);
        self.last.insert((database, stream), at);
    }

    pub(crate) fn note_loss(&mut self, stream: Option<StreamId>, at: LogOrder) {
        match stream {
            Some(stream) => Database::all().for_each(|database| self.note(database, stream, at)),
            None => self.last_of_any = Some(at),
        }
    }

    #[inline]
    pub(crate) fn have_ended(&self, record: Head, at: LogOrder) -> bool {
        let last = || self.last.get(&(record.database(), record.stream())).copied();
        Some(at) < self.last_of_any
            || self.last_runs[record.database().index()]
                .is_some_and(|run| at.run < run || Some(at) < last())
    }
}
