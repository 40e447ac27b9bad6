//! One shard with its storage, and the running of one request on them.

use super::changes::Subscribers;
use super::counters::{ShardReport, Traffic};
use super::decision::{Current, Effect, Rules, Scratch, decide};
use super::listener::{Listener, RemovalListener};
use super::loads::{LoadId, Loads};
use super::request::{Action, Answer, Condition, Outcome, Refusal, Reply, Request};
use super::scan::scan_memory;
use crate::base::limits::Limits;
use crate::base::time::Timestamp;
use crate::error::Result;
use crate::handoff::{Inbox, LoadSlot, WritePause};
use crate::shard::{
    Census, Change, Database, EvictKeys, Found, Key, Meta, Protected, RemovalCause, Shard,
    Subscriber, Value,
};
use crate::storage::{
    Addition, Admission, Backpressure, DiskLoss, FetchedRecords, Need, OnDisk, RecordBuffer, Scan,
    ShardStorage, Unavailable, is_capture_backed_up,
};

/// What a request that cannot run yet is waiting for. It has changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    /// The log, or a snapshot, to catch up.
    Log,
    /// Room in the disk tier.
    Space,
    /// The records that its [`FetchedRecords`] want.
    Disk,
    /// A transaction or a closure to let go of the shard, and so of the key.
    Held,
    /// Every pending write to be applied, and no more to be made. Room is kept for those until then.
    PendingWrites,
}

impl From<Backpressure> for Wait {
    fn from(cause: Backpressure) -> Self {
        match cause {
            Backpressure::Log => Self::Log,
            Backpressure::Space => Self::Space,
        }
    }
}

/// Why a request did not go ahead.
pub(super) enum Obstacle {
    Refused(Refusal),
    Wait(Wait),
}

impl From<Unavailable> for Obstacle {
    fn from(why: Unavailable) -> Self {
        match why {
            Unavailable::NotFetched => Self::Wait(Wait::Disk),
            Unavailable::ReadFailed => Self::Refused(Refusal::Storage),
        }
    }
}

/// Where a key's entry is. Valid until the store next changes.
#[derive(Clone, Copy)]
pub(super) enum Residence {
    Memory(Found),
    /// Only on disk. If the request needs the value, that is in the record buffer.
    Disk(Meta),
}

impl Residence {
    #[inline]
    pub(super) fn current<'a>(self, shard: &'a Shard, record: &'a RecordBuffer) -> Current<'a> {
        match self {
            Self::Memory(found) => {
                let entry = shard.entry(found);
                Current { meta: entry.meta(), value: Value::InRing(entry) }
            }
            Self::Disk(meta) => Current { meta, value: Value::Bytes(record.value()) },
        }
    }
}

#[derive(Clone)]
pub(crate) struct StoreConfig {
    pub(crate) rules: Rules,
    pub(crate) evict_keys: EvictKeys,
    /// The most that callers can have queued for a shard that protects keys.
    pub(crate) pending_writes_max: Protected,
    pub(crate) counts_stats: bool,
    pub(crate) listener: Option<RemovalListener>,
}

pub(crate) struct Store {
    pub(super) shard: Shard,
    pub(super) changes: Subscribers,
    rules: Rules,
    /// With a disk tier, this is the tier's. Memory then holds only copies, and may evict any.
    pub(super) evict_keys: EvictKeys,
    pub(super) pending_writes_max: Protected,
    pub(super) pause: Option<WritePause>,
    pub(super) has_no_pending_writes: bool,
    /// The longest value that the ring takes. With a disk tier, longer ones live on disk alone.
    pub(super) memory_value_bytes: usize,
    /// `None` if statistics are off.
    traffic: Option<Traffic>,
    pub(super) record: RecordBuffer,
    scratch: Scratch,
    pub(super) gathered: Vec<u8>,
}

impl Store {
    pub(crate) fn new<P>(
        shard: Shard,
        storage: Option<ShardStorage>,
        inbox: &Inbox<P>,
        config: StoreConfig,
    ) -> Self {
        let changes = Subscribers {
            storage: storage.map(Box::new),
            loads: Loads::new(inbox.loads.clone()),
            gate: inbox.gate.clone(),
            pending: inbox.pending.clone(),
            listener: config.listener.map(Listener::new),
        };
        let mut store = Self {
            memory_value_bytes: shard.budget().value_bytes_max(config.rules.limits.key_bytes),
            shard,
            changes,
            rules: config.rules,
            evict_keys: config.evict_keys,
            pending_writes_max: config.pending_writes_max,
            pause: None,
            has_no_pending_writes: false,
            traffic: config.counts_stats.then(Traffic::default),
            record: RecordBuffer::default(),
            scratch: Scratch::default(),
            gathered: Vec::new(),
        };
        store.update_gate();
        store
    }

    pub(crate) fn into_parts(self) -> (Shard, Option<Box<ShardStorage>>) {
        (self.shard, self.changes.storage)
    }

    #[inline(always)]
    pub(crate) fn shard(&self) -> &Shard {
        &self.shard
    }

    #[inline(always)]
    pub(crate) fn storage(&self) -> Option<&ShardStorage> {
        self.changes.storage.as_deref()
    }

    /// For the work of storage that changes no key.
    #[inline(always)]
    pub(crate) fn storage_mut(&mut self) -> Option<(&mut ShardStorage, &mut Shard)> {
        Some((self.changes.storage.as_deref_mut()?, &mut self.shard))
    }

    pub(crate) fn loads(&mut self) -> &mut Loads {
        &mut self.changes.loads
    }

    #[inline(always)]
    fn count(&mut self, count: impl FnOnce(&mut Traffic)) {
        if let Some(traffic) = &mut self.traffic {
            count(traffic);
        }
    }

    /// Runs `request`, and appends what it returns to `out`, unless it must wait.
    #[inline(always)]
    pub(crate) fn run(
        &mut self,
        request: &Request<'_>,
        out: &mut Vec<u8>,
        fetched: &mut FetchedRecords,
    ) -> Result<Answer, Wait> {
        if let Some(storage) = &mut self.changes.storage
            && request.action.writes()
            && admit(storage, request, self.rules.limits)? == Admission::Refused
        {
            return Ok(Err(Refusal::Storage));
        }
        // The commonest write needs no look at the old entry, so it goes straight to the shard.
        if let Action::Set { expiry, .. } = request.action
            && request.action.overwrites_blindly()
            && self.rules.limits.allow(request.key.bytes.len(), request.value.len())
            && let deadline = self.rules.deadline(expiry, None, || self.shard.clock().moment())
            && self.check_room(request.key, request.value.len(), deadline).is_ok()
        {
            self.count(|traffic| traffic.writes += 1);
            let found = self.put(request.key, request.value, deadline);
            return Ok(Ok(Outcome { found, applied: true, number: 0 }));
        }
        self.execute_any(request, out, fetched)
    }

    #[inline(never)]
    fn execute_any(
        &mut self,
        request: &Request<'_>,
        out: &mut Vec<u8>,
        fetched: &mut FetchedRecords,
    ) -> Result<Answer, Wait> {
        let stop = self.shard.clock().stop(None);
        let result = match request.action {
            Action::Set { condition: Condition::Leading, .. } => {
                // A caller who led next, before the value is in the shard, would load it again.
                let slot = LoadSlot::of(request.key.hash);
                self.changes.loads.keep_slot(slot);
                let result = self.execute_keyed(request, out, fetched);
                self.changes.loads.let_go_of_slot(slot);
                result
            }
            action if action.is_keyed() => loop {
                match self.execute_keyed(request, out, fetched) {
                    // Entries that have expired or been cleared may be all that is in the way.
                    Err(Obstacle::Refused(Refusal::Full)) if self.sweep_for_room() => {}
                    result => break result,
                }
            },
            _ => self.execute_keyless(request, out, fetched),
        };
        self.shard.clock().resume(stop);
        self.record.trim();
        match result {
            Ok(outcome) => Ok(Ok(outcome)),
            Err(Obstacle::Refused(refusal)) => Ok(Err(refusal)),
            Err(Obstacle::Wait(wait)) => Err(wait),
        }
    }

    /// Returns whether there was anything to sweep.
    #[cold]
    fn sweep_for_room(&mut self) -> bool {
        match self.changes.storage.as_mut().and_then(|storage| storage.tier_mut()) {
            Some((tier, _)) => tier.sweep_if_due(self.shard.clock()),
            None => self.shard.sweep_if_due(&mut self.changes),
        }
    }

    /// How much of its key's entry `request` must read from disk. An amendment needs no value.
    #[inline]
    fn need(&self, request: &Request<'_>) -> Need {
        let Request { action, key, value, .. } = *request;
        let is_amendment = match action {
            Action::Expire { deadline, fetch: false, .. } => {
                self.on_disk(key).is_some_and(|old| self.takes_amendment(key, old, 0, deadline))
            }
            Action::Append => self
                .on_disk(key)
                .is_some_and(|old| self.takes_amendment(key, old, value.len(), old.deadline)),
            _ => false,
        };
        if is_amendment { Need::Deadline } else { action.need() }
    }

    fn execute_keyed(
        &mut self,
        request: &Request<'_>,
        out: &mut Vec<u8>,
        fetched: &mut FetchedRecords,
    ) -> Result<Outcome, Obstacle> {
        let Request { action, key, .. } = *request;
        let residence = self.look_up(key, self.need(request), fetched)?;
        let mut followers = None;
        if let Action::Set { condition: Condition::Leading, expiry, .. } = action {
            // The followers can be taken only once, so any wait must come first.
            let deadline = self.rules.deadline(expiry, None, || self.shard.clock().moment());
            if let Err(wait @ Obstacle::Wait(_)) =
                self.check_room(key, request.value.len(), deadline)
            {
                return Err(wait);
            }
            followers = self.changes.loads.take_followers(key, LoadId::from_bytes(request.operand));
            if followers.is_none() || residence.is_some() {
                return Ok(Outcome::default());
            }
        }
        self.note_use(request, residence);
        let mut scratch = std::mem::take(&mut self.scratch);
        let current = residence.map(|residence| residence.current(&self.shard, &self.record));
        let rules = (&self.rules, || self.shard.clock().moment());
        let kept = out.len();
        let decided = decide(request, current, rules, &mut scratch, out);
        let effect = decided.map_or(Effect::None, |(_, effect)| effect);
        let result = match self.carry_out(effect, request, residence) {
            Ok(()) => decided.map(|(outcome, _)| outcome).map_err(Obstacle::Refused),
            // What has been loaded is of use to its callers although it cannot be kept.
            Err(_) if followers.is_some() => Ok(Outcome::default()),
            Err(obstacle) => {
                out.truncate(kept);
                Err(obstacle)
            }
        };
        // Only now, or a follower could return the value and then miss it.
        if let Some(followers) = followers {
            followers.share(Some(request.value));
        }
        scratch.trim();
        self.scratch = scratch;
        result
    }

    /// Finds `key` in memory or on disk.
    #[inline]
    pub(super) fn look_up(
        &mut self,
        key: Key<'_>,
        need: Need,
        fetched: &mut FetchedRecords,
    ) -> Result<Option<Residence>, Unavailable> {
        if let Some(found) = self.shard.find(key, &mut self.changes) {
            return Ok(Some(Residence::Memory(found)));
        }
        let Some((tier, log)) = self.changes.storage.as_mut().and_then(|it| it.tier_mut()) else {
            return Ok(None);
        };
        match tier.find(log, (key, need), self.shard.clock(), fetched, &mut self.record)? {
            OnDisk::Entry(meta) => return Ok(Some(Residence::Disk(meta))),
            OnDisk::Nothing => {}
            OnDisk::Expired => self.lose(key, DiskLoss::Expired),
            OnDisk::Damaged => self.lose(key, DiskLoss::Damaged),
        }
        Ok(None)
    }

    fn note_use(&mut self, request: &Request<'_>, residence: Option<Residence>) {
        let Request { action, key, .. } = *request;
        if let Some(Residence::Memory(found)) = residence.filter(|_| action.is_use()) {
            self.shard.touch(found);
        }
        if action.is_read() {
            if residence.is_none() {
                self.shard.view().note_miss(key.hash);
            }
            self.count(|traffic| {
                traffic.hits += u64::from(residence.is_some());
                traffic.disk_hits += u64::from(matches!(residence, Some(Residence::Disk(_))));
                traffic.misses += u64::from(residence.is_none());
            });
        }
    }

    pub(super) fn count_removal(&mut self, was_found: bool) {
        self.count(|traffic| {
            traffic.delete_hits += u64::from(was_found);
            traffic.delete_misses += u64::from(!was_found);
        });
    }

    fn carry_out(
        &mut self,
        effect: Effect<'_>,
        request: &Request<'_>,
        residence: Option<Residence>,
    ) -> Result<(), Obstacle> {
        let key = request.key;
        match (effect, residence) {
            (Effect::Append(suffix), _) => {
                self.append(key, residence.expect("only an entry is appended to"), suffix)?;
                self.count(|traffic| traffic.writes += 1);
            }
            (Effect::Put { value, deadline }, _) => {
                self.check_room(key, value.len(), deadline)?;
                self.count(|traffic| traffic.writes += 1);
                self.put(key, value, deadline);
            }
            (Effect::Remove, _) => {
                self.count_removal(residence.is_some());
                self.remove(key, RemovalCause::Removed);
            }
            (Effect::Retime(deadline), _) => {
                self.retime(key, residence.expect("only an entry has a deadline"), deadline)?;
            }
            (Effect::None, _) if request.action.writes() => {
                self.changes.notify(Change::Attempt { key });
            }
            // Memory keeps what a read has fetched, if the admission filter lets it.
            (Effect::None, Some(Residence::Disk(meta)))
                if request.action.is_read()
                    && meta.value_len <= self.memory_value_bytes
                    && self.shard.passes_filter(key, self.record.value()) =>
            {
                self.shard.set(key, self.record.value(), meta.deadline, &mut self.changes);
            }
            (Effect::None, _) => {}
        }
        Ok(())
    }

    /// Takes `key` out of memory alone. Without a disk tier, that must follow a removal.
    #[inline(never)]
    pub(crate) fn drop_from_memory(&mut self, key: Key<'_>, cause: RemovalCause) -> Option<Meta> {
        let found = self.shard.find(key, &mut self.changes)?;
        Some(self.shard.remove(found, cause, &mut self.changes))
    }

    /// Takes every key out of memory alone. There must be a disk tier.
    pub(crate) fn clear_memory(&mut self) {
        Database::all().for_each(|database| self.shard.clear(database, &mut self.changes));
    }

    /// Looks for `key` in memory. If the key has expired, this frees its entry.
    pub(crate) fn find_in_memory(&mut self, key: Key<'_>) -> Option<Found> {
        self.shard.find(key, &mut self.changes)
    }

    /// Whether [`Store::find_in_memory`] finds `key`.
    pub(crate) fn is_in_memory(&mut self, key: Key<'_>) -> bool {
        self.find_in_memory(key).is_some()
    }

    /// How many bytes of a value `request` would return now. Nothing is read from disk.
    #[inline]
    pub(crate) fn returned_len(&mut self, request: &Request<'_>) -> usize {
        let Request { action, key, .. } = *request;
        if !action.is_read() {
            return 0;
        }
        let in_memory = self.shard.find(key, &mut self.changes);
        let meta =
            in_memory.map(|found| self.shard.entry(found).meta()).or_else(|| self.on_disk(key));
        let len = meta.map_or(0, |meta| meta.value_len);
        match action {
            Action::GetRange { start, end, range } => range(start, end, len).len(),
            _ => len,
        }
    }

    /// What the disk tier's index says of `key`.
    #[inline(always)]
    pub(super) fn on_disk(&self, key: Key<'_>) -> Option<Meta> {
        let location = self.storage()?.tier()?.locate(key, self.shard.clock())?;
        Some(location.meta(key.bytes.len()))
    }

    /// Makes `key` a miss, now and after a restart, because its newest value cannot be trusted.
    pub(crate) fn discard(&mut self, key: Key<'_>) {
        self.remove(key, RemovalCause::Removed);
    }

    fn lose(&mut self, key: Key<'_>, loss: DiskLoss) {
        let cause = match loss {
            DiskLoss::Damaged => return self.discard(key),
            DiskLoss::Imminent => return self.rescue_if_in_use(key),
            DiskLoss::Evicted => RemovalCause::Evicted,
            DiskLoss::Expired => RemovalCause::Expired,
        };
        self.changes.notify(Change::LeftDisk { key, cause });
        self.drop_from_memory(key, cause);
    }

    /// Logs `key` again, whose record is about to go, if memory finds it in use.
    fn rescue_if_in_use(&mut self, key: Key<'_>) {
        let found = self.shard.find(key, &mut self.changes);
        let in_use = found.filter(|&found| self.shard.take_recent_use(found));
        if let Some((found, storage)) = in_use.zip(self.changes.storage.as_mut()) {
            let entry = self.shard.entry(found);
            let bytes = storage.log_again(key, Value::InRing(entry), entry.meta());
            storage.tier_mut().expect("only a tier drops segments").0.rescued_bytes += bytes;
        }
    }

    fn census(&self) -> &[Census; Database::COUNT] {
        let tier = self.storage().and_then(ShardStorage::tier);
        tier.map_or(self.shard.census(), |tier| tier.index.census())
    }

    fn execute_keyless(
        &mut self,
        request: &Request<'_>,
        out: &mut Vec<u8>,
        fetched: &mut FetchedRecords,
    ) -> Result<Outcome, Obstacle> {
        let database = request.key.database;
        let mut outcome = Outcome::default();
        self.shard.meet_entry_limit(&mut self.changes);
        match request.action {
            Action::Drain => {}
            Action::Count => outcome.number = self.census()[database.index()].entries,
            Action::Clear => {
                self.changes.notify(Change::Clear { database });
                self.shard.clear(database, &mut self.changes);
                outcome.applied = true;
            }
            Action::Scan { cursor, count, matches } => {
                let count = (count != Action::SCAN_ALL).then_some(count);
                let scan =
                    Scan { database, cursor, count, output_bytes_max: Action::SCAN_BYTES_MAX };
                let collect = |key: &[u8], out: &mut Vec<u8>| {
                    if matches(request.operand, key) {
                        Reply::append_key(key, out);
                    }
                };
                let next = match self.changes.storage.as_mut().and_then(|it| it.tier_mut()) {
                    Some((tier, log)) => {
                        let (keys, next) =
                            tier.scan(log, &scan, self.shard.clock(), fetched, collect)?;
                        out.extend_from_slice(&keys);
                        next
                    }
                    None => scan_memory(&self.shard, &scan, out, collect),
                };
                outcome.number = next.bits();
            }
            keyed => unreachable!("{keyed:?} has a key"),
        }
        Ok(outcome)
    }

    /// Has `fetched` want the records that `requests` are likely to need, up to `room_bytes`.
    /// With `distrusts_memory`, that includes those which memory holds now but may evict.
    pub(crate) fn read_ahead<'a>(
        &mut self,
        requests: impl Iterator<Item = Request<'a>>,
        distrusts_memory: bool,
        mut room_bytes: usize,
        fetched: &mut FetchedRecords,
    ) {
        if self.storage().and_then(ShardStorage::tier).is_none() {
            return;
        }
        for request in requests.filter(|request| request.action.is_keyed()) {
            let (key, need) = (request.key, self.need(&request));
            if (distrusts_memory || !self.is_in_memory(key))
                && let Some((tier, log)) =
                    self.changes.storage.as_mut().and_then(|it| it.tier_mut())
            {
                let clock = self.shard.clock();
                match tier.read_ahead(log, (key, need), clock, fetched, room_bytes) {
                    Some(left) => room_bytes = left,
                    None => return,
                }
            }
        }
    }

    /// Does a bounded round of storage's own work. Returns whether there was any.
    #[inline]
    pub(crate) fn step_storage(&mut self) -> bool {
        let Some((storage, shard)) = self.storage_mut() else { return false };
        let task = storage.run_task(shard.clock());
        let worked = storage.step(shard) || task.is_some();
        if let Some(lost) = task.flatten() {
            lost.iter().for_each(|(key, loss)| self.lose(key, loss));
        }
        worked | self.grow_disk_index()
    }

    /// Moves memory from the ring to a disk index that needs it. Returns whether it has.
    #[inline]
    fn grow_disk_index(&mut self) -> bool {
        let tier = self.changes.storage.as_mut().and_then(|storage| storage.tier_mut());
        let Some(bytes) = tier.and_then(|(tier, _)| tier.index.grow_if_needed()) else {
            return false;
        };
        self.shard.give_up_memory(bytes, &mut self.changes);
        self.memory_value_bytes = self.shard.budget().value_bytes_max(self.rules.limits.key_bytes);
        true
    }

    /// Does a short step of sweeping, compacting or resizing. Returns false if there was none.
    #[inline]
    pub(crate) fn step_maintenance(&mut self, expired_by: Timestamp) -> bool {
        self.update_gate();
        !is_capture_backed_up(&self.shard) && self.shard.upkeep(expired_by, &mut self.changes)
    }

    pub(crate) fn begin_compaction(&mut self) {
        self.shard.begin_compaction();
    }

    pub(crate) fn report(&mut self) -> ShardReport {
        self.shard.meet_entry_limit(&mut self.changes);
        let storage = self.storage().map(ShardStorage::report);
        let mut usage = self.shard.usage();
        if let Some(disk) = storage.and_then(|storage| storage.disk) {
            usage.index_bytes += disk.index_bytes;
            usage.allocated_bytes += disk.index_bytes;
            usage.allowed_bytes += disk.index_bytes_allowed;
            // Memory expires only its copies.
            usage.expirations = disk.counters.expirations;
        }
        ShardReport {
            traffic: self.traffic.unwrap_or_default(),
            usage,
            census: *self.census(),
            fragmentation: self.shard.fragmentation(),
            stalls: 0,
            storage,
        }
    }
}

/// Asks storage whether the write `request` may go ahead.
#[inline(always)]
fn admit(
    storage: &mut ShardStorage,
    request: &Request<'_>,
    limits: Limits,
) -> Result<Admission, Wait> {
    let Request { action, key, value, .. } = *request;
    if storage.refuses_writes() {
        return Ok(Admission::Refused);
    }
    // A write that will be refused for its size takes no room.
    if !limits.allow(key.bytes.len(), value.len()) {
        return Ok(Admission::Granted);
    }
    let addition = match action {
        Action::Remove { .. } | Action::Clear => Addition::Removal,
        // That is how a key is made evictable, or made to go.
        Action::Expire { .. } if storage.tier().is_none() => Addition::Removal,
        Action::Set { .. } => Addition::Value { bytes: value.len() },
        _ => Addition::Rewrite { extra_bytes: value.len() },
    };
    Ok(storage.admit(key, addition)?)
}
