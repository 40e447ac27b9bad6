//! Sleeping without missing work, and finding work without polling every lane.
//!
//! A ringer publishes its work and then looks at the bell. The listener changes the bell and then
//! looks for work. A sequentially consistent fence in the middle of each means that at least one
//! of them sees what the other did.

use std::time::Duration;

use crossbeam::utils::CachePadded;

use crate::base::alarm::Alarm;
use crate::base::sync::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::base::sync::{AtomicBool, AtomicU8, AtomicU64, fence};

const WORDS: usize = if cfg!(loom) { 1 } else { 7 };
const AWAKE: u8 = 0;

/// One bit of a bell. Any number of lanes may share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Channel(usize);

impl Channel {
    /// For work that the listener looks for on every turn.
    pub(crate) const GENERAL: Self = Self(0);
    pub(super) const COUNT: usize = WORDS * 64;

    /// Spreads lanes over the other channels.
    pub(crate) fn for_lane(number: usize) -> Self {
        Self(1 + number % (Self::COUNT - 1))
    }

    pub(super) fn index(self) -> usize {
        self.0
    }
}

/// How deeply a listener rests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rest {
    /// It will wake by itself in a moment.
    Nap = 1,
    Sleep = 2,
}

/// The lightest rest that a ring interrupts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// Somebody is waiting.
    Now = 1,
    /// The work can wait for a nap to end, which saves the ringer a system call.
    Soon = 2,
}

/// The listener has stopped, and may never see the work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Closed;

#[derive(Default)]
struct Signals {
    rest: AtomicU8,
    closed: AtomicBool,
    /// The listener applies no posts for now, so their writers must not return.
    held: AtomicBool,
    /// The channels that the listener polls. A bit stays set while its lanes are busy, so a
    /// ringer usually only reads this line.
    active: [AtomicU64; WORDS],
}

pub(crate) struct Bell {
    signals: CachePadded<Signals>,
    alarm: Alarm,
}

fn channels_in(word: usize, mut bits: u64) -> impl Iterator<Item = Channel> {
    std::iter::from_fn(move || {
        let bit = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
        bits &= bits - 1;
        Some(Channel(word * 64 + bit))
    })
}

impl Bell {
    pub(crate) fn new(alarm: Alarm) -> Self {
        Self { signals: CachePadded::default(), alarm }
    }

    pub(crate) fn alarm(&self) -> &Alarm {
        &self.alarm
    }

    /// Draws the listener's attention to work that has just been published on `channel`.
    #[inline]
    pub(crate) fn ring(&self, channel: Channel, urgency: Urgency) -> Result<(), Closed> {
        let Signals { rest, closed, active, .. } = &*self.signals;
        let (word, bit) = (&active[channel.0 / 64], 1 << (channel.0 % 64));
        // SeqCst fence: if the loads below miss a rest, a retired channel or a close, the
        // listener's check after its own fence finds our work.
        fence(SeqCst);
        // Acquire: pairs with `announce`, when the bit was set by another ringer.
        if channel != Channel::GENERAL && word.load(Acquire) & bit == 0 {
            word.fetch_or(bit, AcqRel);
            // SeqCst fence: the same again, for the bit.
            fence(SeqCst);
        }
        if closed.load(Relaxed) {
            return Err(Closed);
        }
        // The swap lets only one of several ringers make the system call.
        if rest.load(Relaxed) >= urgency as u8 && rest.swap(AWAKE, Relaxed) != AWAKE {
            self.alarm.wake();
        }
        Ok(())
    }

    /// The channels that may have work.
    #[inline]
    pub(super) fn active(&self) -> impl Iterator<Item = Channel> {
        // Acquire: the work that a bit was set for is visible.
        let words = self.signals.active.iter().map(|word| word.load(Acquire));
        words.enumerate().flat_map(|(word, bits)| channels_in(word, bits))
    }

    /// Stops polling the channels without work, until they are rung again. Returns whether any
    /// has work.
    pub(super) fn retire_idle(&self, mut has_work: impl FnMut(Channel) -> bool) -> bool {
        let mut busy = false;
        for (number, word) in self.signals.active.iter().enumerate() {
            if word.load(Relaxed) == 0 {
                continue;
            }
            // AcqRel: as in `active`.
            let bits = word.swap(0, AcqRel);
            // SeqCst fence: a ringer that still saw its bit set has its work found below.
            fence(SeqCst);
            for channel in channels_in(number, bits).filter(|&channel| has_work(channel)) {
                word.fetch_or(1 << (channel.0 % 64), Relaxed);
                busy = true;
            }
        }
        busy
    }

    /// Announces a rest. The listener must then look for work once more before it blocks, and
    /// call [`Bell::end_rest`] either way.
    pub(crate) fn begin_rest(&self, rest: Rest) {
        // A store would do, but loom does not order one against another thread's swap.
        self.signals.rest.swap(rest as u8, Relaxed);
        // SeqCst fence: pairs with those in `ring`.
        fence(SeqCst);
    }

    /// Returns whether a ringer ended the rest.
    pub(crate) fn end_rest(&self) -> bool {
        self.signals.rest.swap(AWAKE, Relaxed) == AWAKE
    }

    /// Blocks until `poll` gives something. Whoever makes that so must ring afterwards.
    pub(crate) fn wait_for<T>(&self, mut poll: impl FnMut() -> Option<T>) -> T {
        loop {
            self.begin_rest(Rest::Sleep);
            let found = poll();
            if found.is_none() {
                self.alarm.wait(None::<Duration>);
            }
            self.end_rest();
            if let Some(found) = found.or_else(&mut poll) {
                return found;
            }
        }
    }

    /// Refuses later rings. Work from every ring that succeeded is visible after this.
    pub(crate) fn close(&self) {
        self.announce(&self.signals.closed);
    }

    /// Work from every ring after which [`Bell::is_held`] was false is visible after this.
    pub(super) fn hold(&self) {
        self.announce(&self.signals.held);
    }

    pub(super) fn end_hold(&self) {
        // Release: a poster that finds the hold over also finds what was done during it.
        self.signals.held.store(false, Release);
    }

    #[inline]
    pub(super) fn is_held(&self) -> bool {
        // Acquire: pairs with `end_hold`.
        self.signals.held.load(Acquire)
    }

    /// Raises `flag` so that each ringer either sees it, or has its work and its channel seen.
    fn announce(&self, flag: &AtomicBool) {
        flag.store(true, Relaxed);
        // SeqCst fence: pairs with those in `ring`.
        fence(SeqCst);
        for word in &self.signals.active {
            // AcqRel: a ringer may rely on a bit that another has only just set, which no fence
            // covers. Either this finds the bit, or whoever reads the bit finds the flag.
            word.fetch_or(0, AcqRel);
        }
    }
}
