//! Which work runs on a shard, and when. Every request and every pending write passes here.
//!
//! ```text
//!          ┌──────────── blocked: Wait::Log, Wait::Space ◄──┐
//!          ├──────────── reading: Wait::Disk ◄──────────────┤
//!          ├──────────── held back: Wait::Held ◄────────────┤
//!          ▼                                                │
//! batch ─► Store::run, for each request in turn ────────────┴─► syncing, under `always` ─► reply
//! ```
//!
//! Without a data directory nothing ever waits, and a batch goes straight through.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use super::batch::Batch;
use super::engine::{Engine, Route};
use super::job::{Job, Origin, Undo, Unsynced};
use super::write_order::WriteOrder;
use crate::base::burst::BURST;
use crate::base::time::Moment;
use crate::error::Result;
use crate::handoff::{ChannelId, Durability, Gate, Inbox, LogPosition, ReceiverSet, WritePause};
use crate::shard::{ClockStop, KeyHash};
use crate::storage::{Appender, FetchedRecords, FinishedRead, ReadToken, ShardStorage};
use crate::store::{Action, Answer, Refusal, Request, Store, Wait};

/// When one request must wait for the disk, the reads of those after it start too, within these bounds.
const READS_AHEAD: usize = 256;
const BYTES_AHEAD: usize = 1 << 20;
/// A transaction keeps everyone else waiting once it has begun, so it fetches more beforehand.
const TRANSACTION_BYTES_AHEAD: usize = 64 << 20;

/// Who has the shard to themselves.
enum Holder {
    /// The user's code, which is running on this thread.
    Closure,
    /// An atomic batch, with the stop of the shard's clock that lasts as long as it does.
    Transaction(ClockStop),
}

pub(super) struct Scheduler {
    inbox: Arc<Inbox<Box<Batch>>>,
    gate: Arc<Gate>,
    order: WriteOrder,
    syncs_writes: bool,
    holder: Option<Holder>,
    /// Makes callers send requests, which can wait, for as long as there is a holder.
    holder_pause: Option<WritePause>,
    /// Jobs that write, in order of arrival, behind one that waits for the log or for space.
    blocked: VecDeque<Job>,
    /// Jobs that wait for the holder, in order of arrival.
    held_back: VecDeque<Job>,
    reading: HashMap<ReadToken, Job>,
    last_read_token: ReadToken,
    /// Jobs that have run, in order of the log position that each waits for.
    syncing: VecDeque<(LogPosition, Job)>,
    /// Finished batches of this owner's own reactor.
    pub(super) for_reactor: VecDeque<Box<Batch>>,
    /// The finished batch that a closure is waiting for.
    pub(super) for_closure: Option<Box<Batch>>,
    pub(super) stalls: u64,
    arrived: Vec<(ChannelId, Box<Batch>)>,
    finished_reads: Vec<FinishedRead>,
}

impl Scheduler {
    pub(super) fn new(engine: &Engine, route: &Route) -> Self {
        Self {
            inbox: route.inbox.clone(),
            gate: route.gate.clone(),
            order: WriteOrder::new(engine, route),
            syncs_writes: engine.syncs_writes,
            holder: None,
            holder_pause: None,
            blocked: VecDeque::new(),
            held_back: VecDeque::new(),
            reading: HashMap::new(),
            last_read_token: ReadToken::default(),
            syncing: VecDeque::new(),
            for_reactor: VecDeque::new(),
            for_closure: None,
            stalls: 0,
            arrived: Vec::new(),
            finished_reads: Vec::new(),
        }
    }

    pub(super) fn receivers(&mut self) -> &mut ReceiverSet<Box<Batch>> {
        &mut self.order.receivers
    }

    #[inline]
    pub(super) fn is_held(&self) -> bool {
        self.holder.is_some()
    }

    /// Applies every pending write whose caller has returned. Returns whether there was any.
    #[inline]
    pub(super) fn drain(&mut self, store: &mut Store) -> bool {
        self.order.drain(store)
    }

    /// Lets callers decide writes from now on, if one has asked to.
    #[inline]
    pub(super) fn answer_wish_to_decide(&self) {
        // A holder may have touched keys without claiming them.
        if !self.is_held() {
            self.gate.let_callers_decide_if_asked();
        }
    }

    /// Keeps callers from writing the key of `hash` while the shard is held.
    #[inline(always)]
    pub(super) fn hold_key(&mut self, store: &mut Store, hash: KeyHash) {
        if self.order.has_senders() {
            self.order.claim_key(store, hash);
        }
    }

    /// Runs `run` on the store, in order with the pending writes that concern `request`.
    #[inline(always)]
    fn in_order<T>(
        &mut self,
        store: &mut Store,
        request: &Request<'_>,
        run: impl FnOnce(&mut Store) -> T,
    ) -> T {
        let has_senders = self.order.has_senders();
        if has_senders {
            self.order.prepare(store, request, self.holder.is_some());
        }
        let result = run(store);
        if has_senders && !self.is_held() {
            self.order.release_claims();
        }
        result
    }

    /// Makes the snapshot cuts that have been announced. It must come before each write that could
    /// have begun after the announcement. Returns whether there was any.
    #[inline]
    fn make_cuts(&mut self, store: &mut Store) -> bool {
        let mut any = false;
        while let Some(cut) = store.storage().and_then(ShardStorage::next_cut) {
            self.inbox.doorbell.synchronize();
            self.order.drain_every_cell(store);
            let (storage, shard) = store.storage_mut().expect("only storage announces cuts");
            storage.make_cut(cut, shard);
            any = true;
        }
        any
    }

    /// Whether a write is answered only once it is durable.
    #[inline(always)]
    fn must_sync(&self, store: &Store) -> bool {
        self.syncs_writes || store.storage().is_some_and(ShardStorage::must_sync_writes)
    }

    /// Fails if writes must wait at present.
    #[inline(always)]
    fn admit_writes(&mut self, store: &mut Store) -> Result<(), Wait> {
        self.make_cuts(store);
        let backpressure = store.storage().and_then(|storage| storage.backpressure(store.shard()));
        backpressure.map_or(Ok(()), |cause| Err(cause.into()))
    }

    /// Runs one request of this thread's own at once, appending what it returns to `out`. `None`
    /// means that it would have to wait, and has done nothing: it must go in a batch.
    #[inline(always)]
    pub(super) fn try_run(
        &mut self,
        store: &mut Store,
        request: &Request<'_>,
        out: &mut Vec<u8>,
    ) -> Option<Answer> {
        // Only waiting for storage lets a transaction hold the shard while other code runs.
        if store.storage().is_some() {
            if matches!(self.holder, Some(Holder::Transaction(_))) {
                return None;
            }
            if request.action.writes() {
                if self.must_sync(store) || !self.blocked.is_empty() {
                    return None;
                }
                self.admit_writes(store).ok()?;
            } else if self.syncs_writes && matches!(request.action, Action::Scan { .. }) {
                return None;
            }
        }
        self.in_order(
            store,
            request,
            #[inline(always)]
            |store| store.run(request, out, &mut FetchedRecords::default()).ok(),
        )
    }

    /// Takes in the next batch of each request channel. `note` is shown each. Returns whether there
    /// was any.
    #[inline]
    pub(super) fn receive(&mut self, store: &mut Store, mut note: impl FnMut(&Batch)) -> bool {
        let mut arrived = std::mem::take(&mut self.arrived);
        self.order.receivers.take_requests(|channel, batch| arrived.push((channel, batch)));
        let any = !arrived.is_empty();
        for (channel, batch) in arrived.drain(..) {
            note(&batch);
            self.submit(store, Job::new(Origin::Channel(channel), batch));
        }
        self.arrived = arrived;
        any
    }

    /// Runs `job` as far as it can go, unless it must queue behind others.
    #[inline]
    pub(super) fn submit(&mut self, store: &mut Store, job: Job) {
        if !job.holds_shard && (self.is_held() || !self.held_back.is_empty()) {
            self.held_back.push_back(job);
        } else {
            self.run_or_queue(store, job);
        }
    }

    #[inline]
    fn run_or_queue(&mut self, store: &mut Store, job: Job) {
        if !self.blocked.is_empty() && !job.holds_shard && job.batch.writes() {
            self.stalls += 1;
            self.blocked.push_back(job);
        } else if !self.run(store, job) {
            self.stalls += 1;
        }
    }

    /// Runs a job that has no blocked one ahead of it. Returns false if it is now blocked itself.
    fn run(&mut self, store: &mut Store, mut job: Job) -> bool {
        let mut progress = self.advance(store, &mut job);
        while progress == Err(Wait::PendingWrites) {
            self.stop_pending_writes(store);
            progress = self.advance(store, &mut job);
        }
        if progress.is_err() && job.holds_shard && job.origin != Origin::Closure {
            // This owner's other connections go on being served, and must not see half a transaction.
            self.gate.pause_reads();
        }
        match progress {
            Ok(()) => self.finish(store, job),
            Err(Wait::Disk) => self.start_reads(store, job),
            Err(Wait::Log | Wait::Space | Wait::Held | Wait::PendingWrites) => {
                self.blocked.push_front(job);
                return false;
            }
        }
        true
    }

    /// Answers the requests of `job` in order, as far as its reply limit.
    fn advance(&mut self, store: &mut Store, job: &mut Job) -> Result<(), Wait> {
        if self.is_held() && !job.holds_shard {
            return Err(Wait::Held);
        }
        let is_transaction = job.batch.atomic.is_some();
        if !(is_transaction && job.holds_shard) {
            if store.storage().is_some() && job.batch.writes() {
                self.admit_writes(store)?;
            }
            if let Some(moment) = job.batch.atomic {
                self.begin_transaction(store, job, moment)?;
            }
        }
        let Job { batch, fetched, unsynced, .. } = job;
        let must_sync = self.must_sync(store) && batch.durability == Durability::AsConfigured;
        let first = batch.answered();
        for index in first..batch.len() {
            if (index - first).is_multiple_of(BURST) && index + 1 < batch.len() {
                self.order.prefetch(batch.hashes_from(index).take(BURST));
                store.shard().prefetch_writes(batch.hashes_from(index).take(BURST));
            }
            let is_over_limit = batch.is_over_reply_limit();
            if is_over_limit && !is_transaction {
                break;
            }
            if let Some(room) = batch.value_room {
                let next = batch.unanswered().next().filter(|next| next.action.is_read());
                let len = next.map_or(0, |next| {
                    self.in_order(store, &next, |store| store.returned_len(&next))
                });
                if len > room.saturating_sub(batch.reply_bytes()) {
                    batch.wanted_bytes = len;
                    break;
                }
            }
            batch.answer_next(
                #[inline(always)]
                |request, out| {
                    if is_over_limit && request.action.returns_bytes() {
                        return Ok(Err(Refusal::RepliesTooLarge));
                    }
                    self.in_order(
                        store,
                        request,
                        #[inline(always)]
                        |store| {
                            let start =
                                (must_sync && request.action.writes()).then(|| log_position(store));
                            let answer = store.run(request, out, fetched)?;
                            if must_sync && answer.is_ok() {
                                unsynced.extend(what_to_sync(store, request, index, start));
                            }
                            Ok(answer)
                        },
                    )
                },
            )?;
        }
        Ok(())
    }

    fn begin_transaction(
        &mut self,
        store: &mut Store,
        job: &mut Job,
        moment: Moment,
    ) -> Result<(), Wait> {
        if !std::mem::replace(&mut job.has_read_ahead, true) {
            read_ahead(store, job);
            if job.fetched.wants_reads() {
                return Err(Wait::Disk);
            }
        }
        self.hold_writers(store);
        for request in job.batch.unanswered().filter(|request| request.action.is_keyed()) {
            self.hold_key(store, request.key.hash);
            // A reader may have seen the key expire since `moment`, and then it must not be renewed.
            if request.action.writes() {
                store.is_in_memory(request.key);
            }
        }
        self.holder = Some(Holder::Transaction(store.shard().clock().stop(Some(moment))));
        job.holds_shard = true;
        Ok(())
    }

    /// Applies every write that has returned, and makes those that begin from now on wait. One that
    /// is under way may still take effect, but not on a key that the holder has touched.
    fn hold_writers(&mut self, store: &mut Store) {
        assert!(!self.is_held(), "a shard has one holder at a time");
        self.holder_pause = Some(WritePause::new(&self.gate));
        self.inbox.doorbell.synchronize();
        self.drain(store);
    }

    /// Closes the gate, applies every pending write, and makes those fail that are under way.
    #[cold]
    fn stop_pending_writes(&mut self, store: &mut Store) {
        let pause = WritePause::new(&self.gate);
        self.order.claim_every_key(store);
        if !self.is_held() {
            self.order.release_claims();
        }
        store.note_no_pending_writes(pause);
    }

    /// Gives the shard to a closure, until [`Scheduler::release`].
    pub(super) fn hold_for_closure(&mut self, store: &mut Store) {
        self.hold_writers(store);
        self.holder = Some(Holder::Closure);
    }

    /// Ends the hold. The jobs that waited for it run at the next [`Scheduler::poll`].
    pub(super) fn release(&mut self, store: &mut Store) {
        if let Holder::Transaction(stop) = self.holder.take().expect("the shard is held") {
            store.shard().clock().resume(stop);
            self.gate.resume_reads();
        }
        self.order.release_claims();
        self.holder_pause = None;
    }

    fn start_reads(&mut self, store: &mut Store, mut job: Job) {
        read_ahead(store, &mut job);
        let tier = store.storage_mut().and_then(|(storage, _)| storage.tier_mut());
        self.last_read_token.0 += 1;
        tier.expect("only a disk tier reads").0.start_reads(self.last_read_token, &mut job.fetched);
        self.reading.insert(self.last_read_token, job);
    }

    /// Replies to a job that has run, once its writes are as durable as they must be.
    #[inline]
    fn finish(&mut self, store: &mut Store, job: Job) {
        if job.holds_shard && job.origin != Origin::Closure {
            self.release(store);
        }
        if let Some(last) = job.unsynced.last()
            && let Some(log) = store.storage_mut().and_then(|(storage, _)| storage.log_mut())
            && last.end > log.progress().durable
        {
            return self.syncing.push_back((log.want_durable(), job));
        }
        self.reply(job);
    }

    #[inline]
    fn reply(&mut self, Job { origin, mut batch, .. }: Job) {
        match (batch.future.take(), origin) {
            (Some(future), _) => drop(future.send(batch)),
            (None, Origin::Channel(channel)) => self.order.receivers.reply(channel, batch),
            #[cfg(any(test, feature = "server"))]
            (None, Origin::Reactor) => self.for_reactor.push_back(batch),
            (None, Origin::Closure) => self.for_closure = Some(batch),
        }
    }

    /// Does storage's work, and goes on with the jobs whose wait is over. Returns whether there was
    /// anything to do.
    #[inline]
    pub(super) fn poll(&mut self, store: &mut Store) -> bool {
        if store.storage().is_none() {
            return false;
        }
        // A snapshot holds all of a transaction's part or none.
        let mut worked =
            !matches!(self.holder, Some(Holder::Transaction(_))) && self.make_cuts(store);
        worked |= self.follow_log(store);
        worked |= store.step_storage();
        worked |= self.resume_readers(store);
        worked |= self.resume_blocked(store);
        worked | self.resume_held_back(store)
    }

    /// Replies to the jobs whose writes have become durable, or have failed to.
    pub(super) fn follow_log(&mut self, store: &mut Store) -> bool {
        let Some((storage, shard)) = store.storage_mut() else { return false };
        let mut worked = storage.poll_log(shard);
        let progress = storage.log().map(Appender::progress).unwrap_or_default();
        let is_settled = |end: LogPosition| end <= progress.durable || progress.is_failing();
        while let Some((_, mut job)) = self.syncing.pop_front_if(|(end, _)| is_settled(*end)) {
            job.undo_beyond(progress.durable, store);
            self.reply(job);
            worked = true;
        }
        if progress.is_failing() {
            let waiting = self.blocked.iter_mut().chain(&mut self.held_back);
            for job in waiting.chain(self.reading.values_mut()) {
                job.undo_beyond(progress.durable, store);
            }
        }
        worked
    }

    fn resume_readers(&mut self, store: &mut Store) -> bool {
        if self.reading.is_empty() {
            return false;
        }
        let mut finished = std::mem::take(&mut self.finished_reads);
        let tier = store.storage_mut().and_then(|(storage, _)| storage.tier_mut());
        let worked = tier.expect("only a disk tier reads").0.reader.poll(&mut finished);
        for read in finished.drain(..) {
            let token = read.token;
            let job = self.reading.get_mut(&token).expect("a job waits for all of its reads");
            if job.fetched.add(read)
                && let Some(job) = self.reading.remove(&token)
            {
                self.submit(store, job);
            }
        }
        self.finished_reads = finished;
        worked
    }

    fn resume_blocked(&mut self, store: &mut Store) -> bool {
        let mut worked = false;
        while let Some(job) = self.blocked.pop_front() {
            if !self.run(store, job) {
                break;
            }
            worked = true;
        }
        worked
    }

    fn resume_held_back(&mut self, store: &mut Store) -> bool {
        let mut worked = false;
        while !self.is_held()
            && let Some(job) = self.held_back.pop_front()
        {
            self.run_or_queue(store, job);
            worked = true;
        }
        worked
    }

    /// Refuses later work, applies the writes that have returned, and drops the jobs that have not
    /// run. Their callers learn from that that the cache has stopped.
    pub(super) fn close(&mut self, store: &mut Store) {
        self.inbox.doorbell.close();
        if self.is_held() {
            self.release(store);
        }
        // Every write that has returned rang the doorbell before it closed, so this applies it.
        self.drain(store);
        self.blocked.clear();
        self.held_back.clear();
        self.reading.clear();
    }
}

/// What the answer to request `index` rests on. If that is a write, its records began at `start`.
fn what_to_sync(
    store: &Store,
    request: &Request<'_>,
    index: usize,
    start: Option<LogPosition>,
) -> Option<Unsynced> {
    let end = log_position(store);
    let undo = match start {
        // A write that changed nothing waits too, since its answer rests on earlier ones.
        Some(start) if start == end => Undo::Refuse,
        Some(_) => Undo::RefuseAndRemove,
        // Whoever removes keys by pattern cannot see an evicted one, which must then not come back.
        None if matches!(request.action, Action::Scan { .. }) => {
            store.storage()?.has_unsynced_evictions().then_some(())?;
            Undo::Nothing
        }
        None => return None,
    };
    Some(Unsynced { index, end, undo })
}

fn log_position(store: &Store) -> LogPosition {
    store.storage().and_then(ShardStorage::log).expect("only a log is synced").position()
}

/// Has `job` want the records that its remaining requests are likely to need.
fn read_ahead(store: &mut Store, job: &mut Job) {
    let is_transaction = job.batch.atomic.is_some();
    let (count, bytes) = if is_transaction {
        (usize::MAX, TRANSACTION_BYTES_AHEAD)
    } else {
        (READS_AHEAD, BYTES_AHEAD)
    };
    // A transaction's own writes may evict what memory has now.
    store.read_ahead(job.batch.unanswered().take(count), is_transaction, bytes, &mut job.fetched);
}
