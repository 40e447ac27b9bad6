//! What callers are doing about a key outside the cache: loading its value, or writing it to a
//! backing store. The key's owner keeps the table, so it needs no lock.
//!
//! A caller's part is a guard that the owner makes and sends to it. However that guard is dropped,
//! even inside a channel that nobody reads any more, the owner is told and the others go on.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::thread::ThreadId;

use futures_channel::oneshot;

use super::owner::Owner;
use super::request::{Action, Condition, Expiry, Request};
use super::shared::{Engine, ShardId};
use crate::error::Result;
use crate::shard::{Database, Key};

/// What a load found: a value, or that there is none.
pub(crate) type Loaded = Option<Arc<[u8]>>;

/// Tells a flight from earlier ones of the same key.
type Serial = [u8; 8];

/// What a caller who missed is to do.
pub(crate) enum Role {
    Lead(Lead),
    /// Take what another caller loaded.
    Follow(Loaded),
}

/// One load of one key. Dropping it makes its waiters ask again.
struct Flight {
    serial: Serial,
    /// The thread that its loader keeps busy, if it is a blocking one.
    thread: Option<ThreadId>,
    waiters: Vec<oneshot::Sender<Role>>,
}

#[derive(Default)]
pub(super) struct Flights {
    loads: HashMap<Arc<[u8]>, Flight>,
    /// The keys whose turn is taken, each with those who wait for it.
    turns: HashMap<Arc<[u8]>, VecDeque<oneshot::Sender<Turn>>>,
    started: u64,
}

impl Flights {
    /// Calls off the loads that `request` makes stale. A write that changes nothing in memory,
    /// such as removing a missing key, still says that the source has changed.
    #[inline]
    pub(super) fn note(&mut self, request: &Request<'_>) {
        if self.loads.is_empty() || request.key.database != Database::FIRST {
            return;
        }
        match request.action {
            Action::Set { condition: Condition::Leading, .. } => {}
            Action::Clear => self.loads.clear(),
            action if action.writes() => drop(self.loads.remove(request.key.bytes)),
            _ => {}
        }
    }

    /// Whether the load of `key` with this serial number is still on.
    pub(super) fn is_current(&self, key: &[u8], serial: &[u8]) -> bool {
        self.loads.get(key).is_some_and(|flight| flight.serial == serial)
    }
}

/// A key, and the way to its owner.
#[derive(Clone)]
struct Address {
    engine: Arc<Engine>,
    shard: ShardId,
    key: Arc<[u8]>,
}

impl Address {
    fn new(engine: &Arc<Engine>, key: Key<'_>) -> Self {
        Self { engine: engine.clone(), shard: engine.shard_of(key.hash), key: key.bytes.into() }
    }

    /// A stopped owner has already dropped its table, which frees every waiter.
    fn tell(&self, news: impl FnOnce(&mut Flights, Self) + Send + 'static) {
        let address = self.clone();
        let _ = self.engine.send_task(self.shard, |owner| news(&mut owner.store.flights, address));
    }
}

/// The duty to load a key that others may be waiting for.
pub(crate) struct Lead {
    address: Address,
    serial: Serial,
    loaded: Option<Loaded>,
}

impl Lead {
    /// Joins the load of `key`, or starts one. A blocking caller names its `thread`, so that a
    /// loader that asks for its own key takes the load over and does not wait for itself.
    pub(crate) async fn join(
        engine: &Arc<Engine>,
        key: Key<'_>,
        thread: Option<ThreadId>,
    ) -> Result<Role> {
        loop {
            let (address, (answer, answered)) = (Address::new(engine, key), oneshot::channel());
            engine.send_task(address.shard, move |owner| {
                Self::admit(owner, address, thread, answer)
            })?;
            if let Ok(role) = answered.await {
                return Ok(role);
            }
        }
    }

    fn admit(
        owner: &mut Owner,
        address: Address,
        thread: Option<ThreadId>,
        answer: oneshot::Sender<Role>,
    ) {
        let flights = &mut owner.store.flights;
        if let Some(Flight { waiters, thread: loader, .. }) = flights.loads.get_mut(&address.key)
            && (thread.is_none() || thread != *loader)
        {
            if waiters.len() == waiters.capacity() {
                waiters.retain(|waiter| !waiter.is_canceled());
            }
            return waiters.push(answer);
        }
        flights.started += 1;
        let serial = flights.started.to_ne_bytes();
        flights.loads.insert(address.key.clone(), Flight { serial, thread, waiters: Vec::new() });
        drop(answer.send(Role::Lead(Self { address, serial, loaded: None })));
    }

    /// A write of `value` that goes ahead only if nothing has written the key since the load began.
    pub(crate) fn request<'a>(&'a self, value: &'a [u8], expiry: Expiry) -> Request<'a> {
        let key = self.address.engine.key(Database::FIRST, &self.address.key);
        let action = Action::set(expiry, Condition::Leading);
        Request::new(action, key).with_value(value).with_operand(&self.serial)
    }

    /// Gives the waiters what was loaded. Without this, one of them loads next.
    pub(crate) fn share(mut self, value: Option<&[u8]>) {
        self.loaded = Some(value.map(Arc::from));
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        let (serial, loaded) = (self.serial, self.loaded.take());
        self.address.tell(move |flights, Address { key, .. }| {
            if flights.is_current(&key, &serial)
                && let Some((flight, loaded)) = flights.loads.remove(&key).zip(loaded)
            {
                for waiter in flight.waiters {
                    drop(waiter.send(Role::Follow(loaded.clone())));
                }
            }
        });
    }
}

/// The sole right to write one key to a backing store, given out in the order of asking.
pub(crate) struct Turn(Address);

impl Turn {
    pub(crate) async fn take(engine: &Arc<Engine>, key: Key<'_>) -> Result<Self> {
        let address = Address::new(engine, key);
        let ask = engine.ask_later(address.shard, |owner, answer| {
            let turns = &mut owner.store.flights.turns;
            if let Some(waiters) = turns.get_mut(&address.key) {
                return waiters.push_back(answer);
            }
            turns.insert(address.key.clone(), VecDeque::new());
            drop(answer.send(Self(address)));
        });
        ask.await
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.tell(|flights, address| {
            match flights.turns.get_mut(&address.key).and_then(VecDeque::pop_front) {
                Some(next) => drop(next.send(Self(address))),
                None => drop(flights.turns.remove(&address.key)),
            }
        });
    }
}
