//! Buffers on their way from an owner to its log writer, and word of how far they are durable.
//!
//! ```text
//!           items (Lane) ──►
//!   Feeder                    Taker
//!           ◄── progress
//! ```
//!
//! Each side rings the other's bell after every change, so neither sleeps through one.

use std::time::Duration;

use super::bell::{Bell, Channel, Rest, Urgency};
use super::lane::{Receiver, Sender, lane};
use crate::base::sync::Ordering::{Acquire, Release};
use crate::base::sync::{Arc, AtomicU64};

const CAPACITY: usize = if cfg!(loom) { 2 } else { 256 };
const PHASE_BITS: u32 = 2;

/// A count of the bytes that a log has been given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LogPosition(pub(crate) u64);

/// What the taker has achieved. It is one word, so a fault is never seen with an older position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Progress {
    /// Everything before this is durable.
    pub(crate) durable: LogPosition,
    /// Rises, wrapping, as each fault begins and ends. One fault is thereby told from the next.
    phase: u64,
}

impl Progress {
    pub(crate) fn is_failing(self) -> bool {
        self.phase % 2 == 1
    }

    /// Whether a fault has begun or ended since `earlier`.
    pub(crate) fn has_turned_since(self, earlier: Self) -> bool {
        self.phase != earlier.phase
    }
}

pub(crate) struct Feeder<T> {
    items: Sender<T>,
    progress: Arc<AtomicU64>,
    taker: Arc<Bell>,
}

pub(crate) struct Taker<T> {
    items: Receiver<T>,
    progress: Arc<AtomicU64>,
    told: Progress,
    own: Arc<Bell>,
    feeder: Arc<Bell>,
}

pub(crate) fn conveyor<T>(feeder: Arc<Bell>, taker: Arc<Bell>) -> (Feeder<T>, Taker<T>) {
    let ((sender, receiver), progress) = (lane(CAPACITY), Arc::new(AtomicU64::new(0)));
    (
        Feeder { items: sender, progress: progress.clone(), taker: taker.clone() },
        Taker { items: receiver, progress, told: Progress::default(), own: taker, feeder },
    )
}

fn ring(bell: &Bell) {
    // A side that has closed its bell no longer waits on it.
    let _ = bell.ring(Channel::GENERAL, Urgency::Now);
}

impl<T> Feeder<T> {
    /// Gives `item` back if the lane is full. The feeder's bell is rung once it has room again.
    pub(crate) fn push(&mut self, item: T) -> Result<(), T> {
        self.items.push(item).map(|()| ring(&self.taker))
    }

    #[inline]
    pub(crate) fn progress(&self) -> Progress {
        // Acquire: the taker has let go of the buffers that it confirms, and a fault's reason is
        // on record.
        let word = self.progress.load(Acquire);
        Progress { durable: LogPosition(word >> PHASE_BITS), phase: word % (1 << PHASE_BITS) }
    }

    /// Says that nothing more will be pushed.
    pub(crate) fn finish(&self) {
        self.items.abandon();
        ring(&self.taker);
    }
}

impl<T> Drop for Feeder<T> {
    fn drop(&mut self) {
        self.finish();
    }
}

impl<T> Taker<T> {
    /// Hands `take` what is waiting, up to a lane's worth.
    pub(crate) fn drain(&mut self, take: impl FnMut(T)) {
        let taken = std::iter::from_fn(|| self.items.pop()).take(CAPACITY).map(take).count();
        // A feeder that found the lane full leaves a lane's worth for this drain and the next.
        if taken >= CAPACITY / 2 {
            ring(&self.feeder);
        }
    }

    /// Whether nothing is waiting, for good.
    pub(crate) fn is_finished(&mut self) -> bool {
        self.items.is_finished()
    }

    /// Blocks until there is an item or the feeder has finished, or for `timeout`. It may return
    /// early.
    pub(crate) fn wait(&mut self, timeout: Option<Duration>) {
        self.own.begin_rest(Rest::Sleep);
        if !self.items.is_finished() && !self.items.has_values() {
            self.own.alarm().wait(timeout);
        }
        self.own.end_rest();
    }

    /// Says that everything before `durable` is durable, which ends any fault.
    pub(crate) fn confirm(&mut self, durable: LogPosition) {
        self.tell(Progress { durable, phase: self.told.phase.next_multiple_of(2) });
    }

    /// Says that a fault has begun. The taker must not end it before the feeder has answered.
    pub(crate) fn fail(&mut self) {
        self.tell(Progress { phase: self.told.phase | 1, ..self.told });
    }

    fn tell(&mut self, progress: Progress) {
        self.told = progress;
        let word = (progress.durable.0 << PHASE_BITS) | (progress.phase % (1 << PHASE_BITS));
        // Release: pairs with `Feeder::progress`.
        self.progress.store(word, Release);
        ring(&self.feeder);
    }
}

impl<T> Drop for Taker<T> {
    /// However the taker ends, even by panicking, nobody goes on waiting for it.
    fn drop(&mut self) {
        if !self.is_finished() {
            self.fail();
        }
    }
}
