//! The meaning of each request, on one shard.

use std::sync::Arc;

use super::batch::Reply;
use super::flights::Flights;
use super::request::{Action, Condition, Expiry, Modifier, Outcome, Refusal, Request};
use super::shared::{Engine, ShardId};
use super::storage::StorageReport;
use crate::base::time::Timestamp;
use crate::shard::{
    Census, Database, Found, HashCursor, KEY_BYTES_MAX, Key, Meta, RemovalCause, Shard, Usage,
};
use crate::storage::{Appender, Kind};

/// A scratch buffer that grew past this is dropped after use.
const SCRATCH_BYTES_KEPT: usize = 128 << 10;
/// Bounds the time of one scan step, whatever count was asked for.
const SCAN_COUNT_MAX: u32 = 4096;
/// A scan looks at no more than this many times the count that was asked for.
const SCAN_STEPS_MAX: u32 = 64;
/// About how many keys an index bucket holds.
const KEYS_PER_BUCKET: u32 = 6;

/// What an owner counts of the requests that it runs.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    pub(crate) writes: u64,
    pub(crate) delete_hits: u64,
    pub(crate) delete_misses: u64,
}

/// Everything that can be said about one shard at one moment.
#[derive(Clone, Debug, Default)]
pub(crate) struct ShardReport {
    pub(crate) traffic: Traffic,
    pub(crate) usage: Usage,
    pub(crate) census: [Census; Database::COUNT],
    pub(crate) fragmentation: f64,
    pub(crate) storage: Option<StorageReport>,
}

pub(super) struct Store {
    pub(super) engine: Arc<Engine>,
    pub(super) id: ShardId,
    pub(super) shard: Shard,
    pub(super) flights: Flights,
    pub(super) log: Option<Appender>,
    /// How many changes have been made, logged or not.
    pub(super) changes: u64,
    traffic: Traffic,
    gathered: Vec<u8>,
    modified: Vec<u8>,
}

impl Store {
    pub(super) fn new(
        engine: Arc<Engine>,
        id: ShardId,
        shard: Shard,
        log: Option<Appender>,
    ) -> Self {
        Self {
            engine,
            id,
            shard,
            flights: Flights::default(),
            log,
            changes: 0,
            traffic: Traffic::default(),
            gathered: Vec::new(),
            modified: Vec::new(),
        }
    }

    /// Runs `request`, appending what it returns to `out`.
    #[inline]
    pub(super) fn execute(
        &mut self,
        request: &Request<'_>,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, Refusal> {
        self.flights.note(request);
        // The commonest write needs no look at the old entry, so it goes straight to the shard.
        if let Action::Set { expiry, condition: Condition::Always, fetch: false } = request.action
            && expiry != Expiry::Keep
        {
            self.engine.limits.check(request.key.bytes.len(), request.value.len())?;
            let found = self.put(request.key, request.value, self.deadline(expiry, None));
            return Ok(Outcome { found, applied: true, number: 0 });
        }
        if !request.action.is_keyed() {
            return Ok(self.execute_keyless(request, out));
        }
        let kept = out.len();
        let result = self.execute_keyed(request, out).inspect_err(|_| out.truncate(kept));
        for buffer in [&mut self.gathered, &mut self.modified] {
            if buffer.capacity() > SCRATCH_BYTES_KEPT {
                *buffer = Vec::new();
            }
        }
        result
    }

    fn execute_keyed(
        &mut self,
        request: &Request<'_>,
        out: &mut Vec<u8>,
    ) -> Result<Outcome, Refusal> {
        let key = request.key;
        let entry = self.shard.find(key);
        let found = entry.map(|entry| self.shard.entry(entry).meta());
        let mut outcome = Outcome { found, ..Outcome::default() };
        match request.action {
            Action::Get => self.fetch(entry, out),
            Action::GetRange { start, end, range } => {
                self.count_read(entry);
                if let Some(entry) = entry {
                    let entry = self.shard.entry(entry);
                    append_range(entry.chunks(), range(start, end, entry.meta().value_len), out);
                }
            }
            Action::Inspect { touch } => {
                entry.filter(|_| touch).into_iter().for_each(|entry| self.shard.touch(entry))
            }
            Action::Set { expiry, condition, fetch } => {
                self.engine.limits.check(key.bytes.len(), request.value.len())?;
                if fetch {
                    self.fetch(entry, out);
                }
                outcome.applied = self.holds(condition, entry, request);
                if outcome.applied {
                    self.put(key, request.value, self.deadline(expiry, found));
                }
            }
            Action::Remove { condition, fetch } => {
                if fetch {
                    self.fetch(entry, out);
                }
                if self.holds(condition, entry, request) {
                    self.traffic.delete_hits += u64::from(entry.is_some());
                    self.traffic.delete_misses += u64::from(entry.is_none());
                    outcome.applied = self.delete(key, entry, RemovalCause::Removed).is_some();
                }
            }
            Action::Expire { deadline, allowed, fetch } => {
                if fetch {
                    self.fetch(entry, out);
                }
                if let Some((entry, meta)) = entry.zip(found) {
                    outcome.applied = allowed(meta.deadline, deadline);
                    if outcome.applied {
                        self.retime(key, entry, deadline);
                    }
                }
            }
            Action::Modify { modifier, fetch } => {
                self.modify(request, entry, modifier)?;
                if fetch {
                    out.extend_from_slice(&self.modified);
                }
                (outcome.applied, outcome.number) = (true, self.modified.len() as u64);
            }
            Action::Settle | Action::Count | Action::Clear | Action::Scan { .. } => {}
        }
        Ok(outcome)
    }

    fn execute_keyless(&mut self, request: &Request<'_>, out: &mut Vec<u8>) -> Outcome {
        let database = request.key.database;
        let number = match request.action {
            Action::Count => self.shard.census()[database.index()].entries,
            Action::Clear => {
                self.record(Kind::Clear, Key { database, ..Key::default() }, &[], Timestamp::NEVER);
                self.shard.clear(database);
                0
            }
            Action::Scan { .. } if self.shard.census()[database.index()].entries == 0 => {
                HashCursor::END.bits()
            }
            Action::Scan { cursor, count, matches } => {
                let step = count.clamp(1, SCAN_COUNT_MAX);
                let buckets = step.div_ceil(KEYS_PER_BUCKET) as usize;
                // A database may have few of the shard's keys, so it takes several steps to meet
                // `count` of them.
                let steps = match count {
                    Action::SCAN_ALL => u32::MAX,
                    _ => (SCAN_COUNT_MAX / step).min(SCAN_STEPS_MAX),
                };
                let (mut next, mut seen, full) = (cursor, 0, out.len() + Action::SCAN_BYTES_MAX);
                for _ in 0..steps {
                    next = self.shard.scan(next, buckets, |entry| {
                        seen += u32::from(entry.database() == database);
                        if entry.database() == database && matches(request.operand, entry.key()) {
                            Reply::append_key(entry.key(), out);
                        }
                    });
                    if next == HashCursor::END || seen >= count || out.len() > full {
                        break;
                    }
                }
                next.bits()
            }
            _ => 0,
        };
        Outcome { found: None, applied: request.action.writes(), number }
    }

    fn count_read(&mut self, entry: Option<Found>) {
        match entry {
            Some(entry) => {
                self.traffic.hits += 1;
                self.shard.touch(entry);
            }
            None => self.traffic.misses += 1,
        }
    }

    fn fetch(&mut self, entry: Option<Found>, out: &mut Vec<u8>) {
        self.count_read(entry);
        if let Some(entry) = entry {
            self.shard.entry(entry).append_value(out);
        }
    }

    fn holds(&mut self, condition: Condition, entry: Option<Found>, request: &Request<'_>) -> bool {
        let operand = request.operand;
        match condition {
            Condition::Always => true,
            Condition::Absent => entry.is_none(),
            Condition::Present => entry.is_some(),
            Condition::Leading => self.flights.is_current(request.key.bytes, operand),
            Condition::Holds(test) => {
                test(entry.map(|entry| self.shard.entry(entry).value(&mut self.gathered)), operand)
            }
        }
    }

    /// Leaves the new value in `self.modified`.
    fn modify(
        &mut self,
        request: &Request<'_>,
        entry: Option<Found>,
        modifier: Modifier,
    ) -> Result<(), Refusal> {
        // An update reads its entry, and a busy counter should be kept like any hot key.
        entry.into_iter().for_each(|entry| self.shard.touch(entry));
        let entry = entry.map(|entry| self.shard.entry(entry));
        let deadline = self.deadline(Expiry::Keep, entry.map(|entry| entry.meta()));
        self.modified.clear();
        modifier(
            entry.map(|entry| entry.value(&mut self.gathered)),
            request.value,
            &mut self.modified,
        )?;
        self.engine.limits.check(request.key.bytes.len(), self.modified.len())?;
        let value = std::mem::take(&mut self.modified);
        self.put(request.key, &value, deadline);
        self.modified = value;
        Ok(())
    }

    #[inline]
    fn deadline(&self, expiry: Expiry, old: Option<Meta>) -> Timestamp {
        match (expiry, old) {
            (Expiry::At(deadline), _) | (Expiry::Keep, Some(Meta { deadline, .. })) => deadline,
            (Expiry::Default | Expiry::Keep, _) => self.engine.default_deadline(),
        }
    }

    /// Every change to a key ends in `put`, `delete` or `retime`.
    #[inline]
    fn put(&mut self, key: Key<'_>, value: &[u8], deadline: Timestamp) -> Option<Meta> {
        self.traffic.writes += 1;
        if deadline.has_passed(|| self.shard.now()) {
            let old = self.shard.find(key);
            return self.delete(key, old, RemovalCause::Replaced);
        }
        self.record(Kind::Put, key, value, deadline);
        self.shard.set(key, value, deadline)
    }

    /// It is logged even if memory holds nothing, since the log may still hold an evicted value.
    fn delete(&mut self, key: Key<'_>, entry: Option<Found>, cause: RemovalCause) -> Option<Meta> {
        if key.bytes.len() <= KEY_BYTES_MAX {
            self.record(Kind::Delete, key, &[], Timestamp::NEVER);
        }
        entry.map(|entry| self.shard.remove(entry, cause))
    }

    fn retime(&mut self, key: Key<'_>, entry: Found, deadline: Timestamp) {
        if deadline.has_passed(|| self.shard.now()) {
            self.delete(key, Some(entry), RemovalCause::Expired);
        } else if self.shard.entry(entry).deadline() != deadline {
            self.changes += 1;
            // With its value, since recovery will have dropped one whose old deadline has passed.
            if let Some(log) = &mut self.log {
                log.append(
                    Kind::Put,
                    key,
                    self.shard.entry(entry).value(&mut self.gathered),
                    deadline,
                );
            }
            self.shard.set_deadline(key, entry, deadline);
        }
    }

    #[inline]
    fn record(&mut self, kind: Kind, key: Key<'_>, value: &[u8], deadline: Timestamp) {
        self.changes += 1;
        if let Some(log) = &mut self.log {
            log.append(kind, key, value, deadline);
        }
    }

    /// Takes back a write that could not be made durable. The old value is gone, so the key goes.
    pub(super) fn undo(&mut self, key: Key<'_>) {
        let entry = self.shard.find(key);
        self.delete(key, entry, RemovalCause::Removed);
    }

    pub(super) fn report(&self) -> ShardReport {
        let (mut traffic, mut usage) = (self.traffic, self.shard.usage());
        for tally in self.engine.tallies(self.id) {
            traffic.hits += tally.hits.get();
            traffic.misses += tally.misses.get();
            usage.collisions += tally.collisions.get();
        }
        if !self.engine.counts_stats {
            (traffic, usage) = (Traffic::default(), usage.sizes_only());
        }
        ShardReport {
            traffic,
            usage,
            census: *self.shard.census(),
            fragmentation: self.shard.fragmentation(),
            storage: None,
        }
    }
}

/// Appends `range` of the bytes that `chunks` make up.
fn append_range<'a>(
    chunks: impl Iterator<Item = &'a [u8]>,
    range: std::ops::Range<usize>,
    out: &mut Vec<u8>,
) {
    let mut offset = 0;
    for chunk in chunks {
        let clamp = |at: usize| at.saturating_sub(offset).min(chunk.len());
        out.extend_from_slice(chunk.get(clamp(range.start)..clamp(range.end)).unwrap_or_default());
        offset += chunk.len();
        if offset >= range.end {
            break;
        }
    }
}
