//! A small number and a set of counters for each thread that uses a cache.
//!
//! A seat outlives its thread and goes to the next one, so counts are never lost and there are
//! only as many seats as there have been threads at once.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use super::shared::ShardId;

/// A count that one thread raises and any thread reads.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline(always)]
    pub(crate) fn add(&self, amount: u64) {
        // Relaxed, and no read-modify-write: only the seat's holder writes.
        self.0.store(self.get() + amount, Relaxed);
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// One thread's lock-free reads of one shard, on a cache line of their own.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Tally {
    pub(crate) hits: Counter,
    pub(crate) misses: Counter,
    pub(crate) collisions: Counter,
}

struct Seat {
    number: usize,
    taken: AtomicBool,
    tallies: Box<[Tally]>,
    next: OnceLock<Arc<Seat>>,
}

impl Drop for Seat {
    /// A loop, since recursion down a long list would overflow the stack.
    fn drop(&mut self) {
        let mut next = self.next.take();
        while let Some(mut seat) = next.and_then(Arc::into_inner) {
            next = seat.next.take();
        }
    }
}

/// A list that only grows.
#[derive(Default)]
pub(super) struct Seats {
    first: OnceLock<Arc<Seat>>,
}

/// The use of a seat, until dropped.
pub(super) struct Lease(Arc<Seat>);

impl Seats {
    pub(super) fn take(&self, shards: usize) -> Lease {
        let (mut link, mut number) = (&self.first, 0);
        loop {
            let seat = link.get_or_init(|| {
                let tallies = (0..shards).map(|_| Tally::default()).collect();
                Arc::new(Seat {
                    number,
                    taken: AtomicBool::new(false),
                    tallies,
                    next: OnceLock::new(),
                })
            });
            // Acquire: pairs with the release of the lease, so we count on from its last count.
            if !seat.taken.load(Relaxed) && !seat.taken.swap(true, Acquire) {
                return Lease(seat.clone());
            }
            (link, number) = (&seat.next, number + 1);
        }
    }

    pub(super) fn tallies(&self, shard: ShardId) -> impl Iterator<Item = &Tally> {
        let seats = std::iter::successors(self.first.get(), |seat| seat.next.get());
        seats.map(move |seat| &seat.tallies[shard.index()])
    }
}

impl Lease {
    pub(super) fn number(&self) -> usize {
        self.0.number
    }

    pub(super) fn tallies(&self) -> &[Tally] {
        &self.0.tallies
    }

    #[inline(always)]
    pub(super) fn tally(&self, shard: ShardId) -> &Tally {
        &self.0.tallies[shard.index()]
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        // Release: pairs with `take`.
        self.0.taken.store(false, Release);
    }
}
