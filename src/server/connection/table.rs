//! The connections of one core: whose turn it is, how much they hold, and who has stalled.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use slab::Slab;

use super::budget::Budget;
use super::single::{Commons, Connection, Phase};
use crate::Cache;
use crate::engine::{Batch, Owner, ShardId};
use crate::server::driver::{Driver, Event};
use crate::server::mailbox::{Arrival, Slot, Token};
use crate::server::session::Dismissal;
use crate::server::state::State;

/// Timeouts are counted in sweeps, so time for which the process was stopped is nobody's fault.
pub(in crate::server) const SWEEP_INTERVAL: Duration = Duration::from_millis(100);
/// How long a closing connection's input is discarded, and how long while the server stops.
const LINGER_SWEEPS: u32 = 50;
const LINGER_SWEEPS_STOPPING: u32 = 2;
/// When buffers run out, connections that have stalled for this long are the first to go.
const SUSPECT_SWEEPS: u32 = 10;
/// When buffers run out, connections that hold no more than this are the last to go.
const SMALL_BYTES: usize = 64 << 10;

/// The lists that a connection is put in, and the account that it is charged to.
#[derive(Default)]
struct Ledger {
    /// Those that need a turn.
    due: Vec<Slot>,
    /// Those that may be waiting for their client. An idle server has none, and so no timer.
    watched: Vec<Token>,
    held_bytes: usize,
    /// The part of it in batches whose connections have gone, by their tokens.
    orphans: HashMap<u64, usize>,
}

impl Ledger {
    #[inline]
    fn update(&mut self, connection: &mut Connection, is_due: bool) {
        let held = connection.held_bytes();
        self.held_bytes = self.held_bytes + held - std::mem::replace(&mut connection.charged, held);
        if is_due && !std::mem::replace(&mut connection.is_due, true) {
            self.due.push(connection.token.slot);
        }
        if !connection.is_watched && connection.awaits_client() {
            connection.is_watched = true;
            self.watched.push(connection.token);
        }
    }
}

pub(in crate::server) struct Connections {
    commons: Commons,
    table: Slab<Connection>,
    ledger: Ledger,
    /// The list that `Ledger::due` is swapped with while it is worked through.
    working: Vec<Slot>,
    generation: u32,
    budget: Budget,
    timeout_sweeps: u32,
    swept: Instant,
}

fn find(table: &mut Slab<Connection>, token: Token) -> Option<&mut Connection> {
    table.get_mut(token.slot.index()).filter(|connection| connection.token == token)
}

impl Connections {
    pub(in crate::server) fn new(server: Arc<State>, cache: Cache, shard: ShardId) -> Self {
        let (settings, now) = (&server.settings, Instant::now());
        let sweeps = settings.client_timeout.as_nanos().div_ceil(SWEEP_INTERVAL.as_nanos());
        Self {
            table: Slab::new(),
            ledger: Ledger::default(),
            working: Vec::new(),
            generation: 0,
            budget: Budget::new(settings.buffer_bytes, &cache.engine),
            timeout_sweeps: sweeps.try_into().unwrap_or(u32::MAX),
            swept: now,
            commons: Commons {
                server,
                cache,
                shard,
                pool: Default::default(),
                workspaces: Default::default(),
                now,
                stopping: false,
                depth: 0,
                guessed: Vec::new(),
            },
        }
    }

    pub(in crate::server) fn is_empty(&self) -> bool {
        self.table.is_empty()
    }

    /// Whether [`Connections::sweep`] needs calling.
    pub(in crate::server) fn has_timeouts(&self) -> bool {
        !self.ledger.watched.is_empty()
    }

    /// How many requests were last answered at once.
    pub(in crate::server) fn pipeline_depth(&self) -> u32 {
        self.commons.depth
    }

    #[inline]
    pub(in crate::server) fn begin_turn(&mut self, now: Instant) {
        self.commons.now = now;
    }

    pub(in crate::server) fn admit(&mut self, arrival: Arrival, driver: &mut impl Driver) {
        let Arrival { socket, protocol, id, seat } = arrival;
        self.generation = self.generation.wrapping_add(1);
        let slot = Slot(self.table.vacant_key() as u32);
        let token = Token { slot, generation: self.generation };
        let opened = Connection::new(token, protocol, id, seat, &self.commons)
            .and_then(|connection| driver.attach(slot, socket).map(|()| connection));
        match opened {
            Ok(connection) => {
                let traffic = self.commons.traffic(protocol);
                traffic.accepted.add(1);
                traffic.open.add(1);
                let index = self.table.insert(connection);
                self.ledger.update(&mut self.table[index], self.commons.stopping);
            }
            Err(error) => tracing::warn!(%error, "could not take on a connection"),
        }
    }

    #[inline]
    pub(in crate::server) fn handle(&mut self, owner: &mut Owner, slot: Slot, event: Event<'_>) {
        let Some(connection) = self.table.get_mut(slot.index()) else { return };
        let commons = &mut self.commons;
        match event {
            Event::Received(bytes) => connection.received(bytes, commons, owner),
            Event::Sent(len, buffer) => connection.sent(len, buffer, commons),
            Event::Ended => connection.ended(),
            Event::Failed => connection.abandon(Phase::Failed),
            Event::Closed => {
                let open = &commons.traffic(connection.protocol).open;
                open.set(open.get() - 1);
                let Connection { token, charged, lent_bytes, .. } = self.table.remove(slot.index());
                self.ledger.held_bytes -= charged - lent_bytes;
                if lent_bytes > 0 {
                    self.ledger.orphans.insert(token.bits(), lent_bytes);
                }
                return;
            }
        }
        let is_due = !connection.is_settled(commons);
        self.ledger.update(connection, is_due);
        self.keep_within_budget(Some(slot));
    }

    /// Gives a batch back to the connection that sent it, if that is still there.
    pub(in crate::server) fn complete(&mut self, shard: ShardId, batch: Box<Batch>) {
        let token = Token::from_bits(batch.token);
        if let Some(connection) = find(&mut self.table, token) {
            connection.complete(shard, batch);
            self.ledger.update(connection, true);
            self.keep_within_budget(Some(token.slot));
        } else if let Some(bytes) = self.ledger.orphans.remove(&token.bits()) {
            self.ledger.held_bytes -= bytes;
        }
    }

    /// Gives a turn to a connection whose job has ended.
    pub(in crate::server) fn resume(&mut self, token: Token) {
        if let Some(connection) = find(&mut self.table, token) {
            connection.resume();
            self.ledger.update(connection, true);
        }
    }

    /// Gives one turn to each connection that needs it. Returns whether any did.
    #[inline]
    pub(in crate::server) fn serve(&mut self, owner: &mut Owner, driver: &mut impl Driver) -> bool {
        self.commons
            .server
            .core(self.commons.shard)
            .buffer_bytes
            .set(self.ledger.held_bytes as u64);
        if self.ledger.due.is_empty() {
            return false;
        }
        let engine = owner.engine();
        if self.commons.guessed.len() > 1 {
            engine.prefetch_reads(self.commons.guessed.iter().copied());
        }
        self.commons.guessed.clear();
        let mut due = std::mem::replace(&mut self.ledger.due, std::mem::take(&mut self.working));
        for &slot in &due {
            if let Some(connection) = self.table.get_mut(slot.index())
                && connection.is_runnable()
            {
                connection.run(&mut self.commons, owner);
                self.ledger.update(connection, false);
                self.keep_within_budget(Some(slot));
            }
        }
        let now = Instant::now();
        for slot in due.drain(..) {
            if let Some(connection) = self.table.get_mut(slot.index()) {
                connection.is_due = false;
                connection.flush(driver, &mut self.commons, now);
                let is_due = connection.is_runnable();
                self.ledger.update(connection, is_due);
            }
        }
        self.working = due;
        true
    }

    #[inline(always)]
    fn keep_within_budget(&mut self, grown: Option<Slot>) {
        if self.budget.needs_check(self.ledger.held_bytes)
            && let Some(excess) = self.budget.check(self.ledger.held_bytes, &self.commons)
        {
            self.shed(excess, grown);
        }
    }

    /// Called when another core has found the server's buffers full.
    pub(in crate::server) fn make_room(&mut self) {
        self.shed(0, None);
        self.keep_within_budget(None);
    }

    /// Closes the large connections that have stalled, and more until `excess` bytes are free:
    /// small stalled ones, then the one that has just `grown` if it is large, so that transfers
    /// under way can finish, and then the largest. One whose memory is mostly in batches stays.
    #[cold]
    fn shed(&mut self, excess: usize, grown: Option<Slot>) {
        let is_stalled = |connection: &Connection| connection.stalled_sweeps >= SUSPECT_SWEEPS;
        let rank = |connection: &Connection| {
            let is_newcomer =
                Some(connection.token.slot) == grown && connection.charged > SMALL_BYTES;
            Reverse((is_stalled(connection), is_newcomer, connection.charged))
        };
        let lent = self.table.iter().map(|(_, connection)| connection.lent_bytes);
        let lent_bytes: usize = lent.chain(self.ledger.orphans.values().copied()).sum();
        let mut holders: Vec<_> = (self.table.iter_mut().map(|(_, connection)| connection))
            .filter(|connection| match connection.phase {
                Phase::Open | Phase::Flushing => {
                    connection.charged > connection.lent_bytes + connection.lent_bytes / 2
                }
                Phase::Lingering | Phase::Failed | Phase::Closed => false,
            })
            .collect();
        holders.sort_unstable_by_key(|connection| rank(connection));
        let target_bytes = self.ledger.held_bytes.saturating_sub(excess);
        for connection in holders {
            let (held_bytes, is_large) = (self.ledger.held_bytes, connection.charged > SMALL_BYTES);
            let must_go = match (is_stalled(connection), is_large) {
                (true, true) => true,
                // They do not pay for batches that wait for a slow disk or a busy core.
                (false, false) => {
                    held_bytes > target_bytes.max(lent_bytes + self.budget.share_bytes)
                }
                _ => held_bytes > target_bytes,
            };
            if !must_go {
                break;
            }
            connection.dismiss(Dismissal::OutOfBuffers, &mut self.commons);
            self.ledger.update(connection, true);
        }
    }

    /// Ends connections whose clients have taken too long, if a sweep is due.
    #[inline]
    pub(in crate::server) fn sweep(&mut self) {
        if self.commons.now.duration_since(self.swept) >= SWEEP_INTERVAL {
            self.swept = self.commons.now;
            self.sweep_watched();
            self.keep_within_budget(None);
        }
    }

    fn sweep_watched(&mut self) {
        let linger = if self.commons.stopping { LINGER_SWEEPS_STOPPING } else { LINGER_SWEEPS };
        let mut watched = std::mem::take(&mut self.ledger.watched);
        watched.retain(|&token| {
            let Some(connection) = find(&mut self.table, token) else { return false };
            if !connection.awaits_client() {
                (connection.is_watched, connection.stalled_sweeps) = (false, 0);
                return false;
            }
            connection.age();
            match connection.phase {
                Phase::Lingering if connection.stalled_sweeps > linger => {
                    connection.abandon(Phase::Failed);
                }
                Phase::Open | Phase::Flushing
                    if connection.stalled_sweeps > self.timeout_sweeps =>
                {
                    connection.dismiss(Dismissal::TooSlow, &mut self.commons);
                }
                _ => {}
            }
            self.ledger.update(connection, true);
            true
        });
        self.ledger.watched = watched;
    }

    /// Closes the idle connections, and each of the others once it has been answered.
    /// Calling it again does nothing.
    pub(in crate::server) fn begin_stop(&mut self) {
        if std::mem::replace(&mut self.commons.stopping, true) {
            return;
        }
        for (_, connection) in &mut self.table {
            if connection.is_idle() {
                connection.ended();
            }
            self.ledger.update(connection, true);
        }
    }
}
