//! The eviction policies: which queue a new entry joins, which queue gives up its oldest block,
//! and which entries of that block are appended again.

use std::fmt;
use std::ops::RangeInclusive;

use super::blocks::{Blocks, Queue};
use super::bucket::Heat;
use super::change::UseLevel;
use super::ghosts::{Ghosts, Origin};
use super::history::{History, Uses};
use super::key::KeyHash;
use super::view::Warming;

/// How a full cache chooses what to drop.
///
/// Every policy recycles whole blocks of the ring and differs in which entries it keeps. A hit
/// only raises a small counter in the index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Eviction {
    /// Resists scans, and adapts between recency and frequency. New keys wait in a probation
    /// queue, whose size follows which evictions turn out to be mistakes.
    #[default]
    Auto,
    /// The oldest entry goes, read or not. A write or a new lifetime makes an entry new.
    Fifo,
    /// Approximates least recently used: an entry read since it was appended is appended again, unless most
    /// of the cache has been replaced since that read.
    Lru,
    /// Approximates least frequently used: an entry counts up to 15 hits, and each turn of the
    /// ring takes one off.
    Lfu,
    /// The ring is two halves. When the newer fills, the older is dropped, except for the entries
    /// that were read while in it.
    TwoGeneration,
}

impl Eviction {
    pub(crate) const ALL: [Self; 5] =
        [Self::Auto, Self::Fifo, Self::Lru, Self::Lfu, Self::TwoGeneration];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Fifo => "fifo",
            Self::Lru => "lru",
            Self::Lfu => "lfu",
            Self::TwoGeneration => "two-generation",
        }
    }
}

impl fmt::Display for Eviction {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

pub(super) const PROBATION: Queue = Queue(0);
const MAIN: Queue = Queue(1);
/// Probation's share of the live bytes under `Auto`: where it starts, and its bounds.
const SHARE_AT_START: f64 = 0.25;
const SHARES: RangeInclusive<f64> = 0.02..=0.9;
/// A key that returns soon after its eviction shows that a somewhat larger queue would have kept it.
/// Each moves the line between the queues by up to so many entries, so that the line settles where a
/// little more room is worth the same to both.
const ENTRIES_PER_RETURN: f64 = 12.0;
/// `Auto` keeps one ghost for so many entries.
pub(super) const ENTRIES_PER_GHOST: usize = 4;
/// A new key goes straight to main if it has been used this much more often than the keys that main evicts.
/// One that probation has just lost needs a smaller lead. Keys that are about equal thus do not keep
/// displacing each other, as those of a loop would.
const LEAD: f32 = 1.5;
const LEAD_OF_GHOST: f32 = 1.0;
/// A key that has returned has been used at least so often.
const USES_OF_GHOST: Uses = 2;
/// A key with so many uses needs a place in main, and not a longer probation. If its returns made probation
/// grow, a loop just larger than the cache would push out the part of itself that main holds.
const FREQUENT_USES: Uses = 4;
/// The weight of each key that main evicts in their mean.
const VICTIM_WEIGHT: f32 = 0.01;
/// Generations count from 1 to this and start again. The count is a multiple of the number of
/// queues.
const GENERATIONS: Heat = 252;
/// `Lru` begins a generation whenever this fraction of the entries has been evicted, and a hit counts for so
/// many. Otherwise entries that were read long ago would all get a second turn, at the cost of new ones.
const LRU_GENERATIONS_PER_TURN: usize = 16;
const LRU_HIT_GENERATIONS: Heat = 10;

pub(super) struct Policy {
    eviction: Eviction,
    pub(super) history: History,
    /// How often the keys that `Auto` has lately evicted from main had been used.
    victim_uses: f32,
    /// The share of the live bytes that `Auto` lets probation hold.
    probation_share: f64,
    /// The newest generation of `TwoGeneration` and `Lru`. Hits stamp it on entries as their heat.
    generation: Heat,
    /// How many keys `Lru` has evicted in that generation.
    lru_evictions: usize,
    /// While a shard is restored, heat is an entry's level of use. Each level has the queue of its number,
    /// and the lowest gives up all its entries before the next gives up any.
    pub(super) is_restoring: bool,
}

impl Policy {
    pub(super) fn new(eviction: Eviction, history: History) -> Self {
        Self {
            eviction,
            history,
            victim_uses: 0.0,
            probation_share: SHARE_AT_START,
            // A restored entry has its level of use for a stamp, which must not lie in the future.
            generation: if eviction == Eviction::Lru { UseLevel::Recent as Heat } else { 1 },
            lru_evictions: 0,
            is_restoring: false,
        }
    }

    pub(super) fn warming(&self) -> Warming {
        let (floor, ceiling) = match self.eviction {
            Eviction::Auto => (0, 3),
            Eviction::Fifo => (0, 0),
            Eviction::Lfu => (0, 15),
            Eviction::Lru | Eviction::TwoGeneration => (self.generation, self.generation),
        };
        Warming { floor, ceiling }
    }

    /// Whether entries may lie out of the order of their writes. If so, a value can be overwritten in
    /// place, and dead room is squeezed out before anything alive is evicted.
    #[inline]
    pub(super) fn may_reorder(&self) -> bool {
        !matches!(self.eviction, Eviction::Fifo | Eviction::TwoGeneration)
    }

    #[inline]
    fn has_generations(&self) -> bool {
        self.eviction == Eviction::TwoGeneration && !self.is_restoring
    }

    /// The queue of the generation `age` before the newer one.
    fn generation_queue(&self, age: u8) -> Queue {
        Queue((self.generation + Queue::FOR_POLICY - age) % Queue::FOR_POLICY)
    }

    /// The queue that is being dropped after a generation switch.
    pub(super) fn condemned(&self) -> Option<Queue> {
        self.has_generations().then(|| self.generation_queue(2))
    }

    /// The queue that fills the newer half of the ring.
    pub(super) fn newer_half(&self) -> Option<Queue> {
        self.has_generations().then(|| self.generation_queue(0))
    }

    /// Every queue, in the order that their entries came.
    pub(super) fn queues_oldest_first(&self) -> [Queue; Queue::COUNT] {
        let [first, second, third] = match self.has_generations() {
            true => [2, 1, 0].map(|age| self.generation_queue(age)),
            false => [Queue(2), MAIN, PROBATION],
        };
        [Queue::PROTECTED, first, second, third]
    }

    /// Condemns the older generation. The previously condemned queue must be empty.
    pub(super) fn switch_generation(&mut self) {
        self.generation = self.generation % GENERATIONS + 1;
    }

    /// Begins a generation of `Lru`, in a shard of `entries`, if that is due. Returns whether it has.
    #[inline]
    pub(super) fn age_hits(&mut self, entries: usize) -> bool {
        let is_due = self.lru_evictions > entries / LRU_GENERATIONS_PER_TURN;
        if is_due {
            self.lru_evictions = 0;
            self.switch_generation();
        }
        is_due
    }

    /// How many generations have begun since the one that is stamped as `heat`.
    fn age_of(&self, heat: Heat) -> Heat {
        self.generation.checked_sub(heat).unwrap_or_else(|| GENERATIONS - (heat - self.generation))
    }

    /// The queue for a key's new value, which may be evicted, given the queue of its old one.
    #[inline]
    pub(super) fn queue_for_overwrite(&self, old: Queue) -> Queue {
        self.newer_half().unwrap_or(if old == Queue::PROTECTED {
            self.refuge(PROBATION)
        } else {
            old
        })
    }

    /// The queue for a key that the shard does not hold.
    #[inline]
    pub(super) fn queue_for_new(&mut self, hash: KeyHash, ghosts: &Ghosts) -> Queue {
        if ghosts.capacity() == 0 || self.is_restoring {
            return self.newer_half().unwrap_or(PROBATION);
        }
        if self.history.age() {
            self.victim_uses /= 2.0;
        }
        let uses = self.history.note_insertion(hash);
        let origin = ghosts.take(hash, uses >= FREQUENT_USES);
        if origin.is_some() && uses < USES_OF_GHOST {
            // The history had not taken it in.
            self.history.note_hits(hash, USES_OF_GHOST - self.history.uses(hash).min(uses));
        }
        let (uses, lead) = match origin {
            Some(Origin::Probation) => (uses.max(USES_OF_GHOST), LEAD_OF_GHOST),
            Some(Origin::Main) | None => (uses, LEAD),
        };
        if f32::from(uses) > self.victim_uses + lead { MAIN } else { PROBATION }
    }

    /// The heat of an entry that has been renewed where it lies, and so has not become the newest of
    /// its queue. It survives its block instead.
    #[inline]
    pub(super) fn heat_after_renewal(&self, heat: Heat) -> Heat {
        let stamps = matches!(self.eviction, Eviction::Lru | Eviction::TwoGeneration);
        if stamps && !self.is_restoring { self.generation } else { heat.max(1) }
    }

    /// The queue that gives up its oldest entries next. `None` asks for a generation switch.
    /// `is_hurried` says that the last ones were all in use.
    #[inline]
    pub(super) fn victim(
        &mut self,
        blocks: &Blocks,
        ghosts: &Ghosts,
        is_hurried: bool,
    ) -> Option<Queue> {
        if let Some(condemned) = self.condemned() {
            return blocks.oldest(condemned).map(|_| condemned);
        }
        if self.is_restoring || is_hurried {
            return Queue::all().find(|&queue| blocks.live_words_in(queue) > 0);
        }
        let step = ghosts.take_evidence() * ENTRIES_PER_RETURN / ENTRIES_PER_GHOST as f64;
        self.probation_share = (self.probation_share + step).clamp(*SHARES.start(), *SHARES.end());
        let probation = blocks.live_words_in(PROBATION);
        let main = blocks.live_words_in(MAIN);
        let over_share = probation as f64 > self.probation_share * (probation + main) as f64;
        Some(if over_share || main == 0 { PROBATION } else { MAIN })
    }

    /// Where the survivors of a block of `victim` go. One queue, so that one spare block is enough.
    pub(super) fn refuge(&self, victim: Queue) -> Queue {
        match self.eviction {
            _ if self.is_restoring => Queue((victim.0 + 1).min(Queue::FOR_POLICY - 1)),
            Eviction::Auto => MAIN,
            Eviction::TwoGeneration => self.generation_queue(1),
            Eviction::Fifo | Eviction::Lru | Eviction::Lfu => PROBATION,
        }
    }

    /// Whether the survivors of `queue` leave it for good.
    pub(super) fn is_promotion(&self, queue: Queue) -> bool {
        self.refuge(queue) != queue && self.eviction == Eviction::Auto
    }

    /// Whether an entry has had to be used to get into `queue`.
    pub(super) fn is_for_proven(&self, queue: Queue) -> bool {
        self.eviction == Eviction::Auto && queue == MAIN
    }

    /// The heat that an entry of a victim block survives with, or `None` to evict it.
    #[inline]
    pub(super) fn judge(
        &mut self,
        hash: KeyHash,
        queue: Queue,
        heat: Heat,
        ghosts: &Ghosts,
    ) -> Option<Heat> {
        match self.eviction {
            _ if self.is_restoring => (heat > queue.0).then_some(heat),
            Eviction::Fifo | Eviction::Lfu => heat.checked_sub(1),
            Eviction::Lru if heat > 0 && self.age_of(heat) <= LRU_HIT_GENERATIONS => Some(0),
            Eviction::Lru => {
                self.lru_evictions += 1;
                None
            }
            Eviction::TwoGeneration => (heat > 0 && self.age_of(heat) <= 1).then_some(heat),
            Eviction::Auto if heat == 0 && queue == PROBATION => {
                ghosts.insert(hash, Origin::Probation);
                None
            }
            Eviction::Auto if heat == 0 => {
                ghosts.insert(hash, Origin::Main);
                self.victim_uses +=
                    VICTIM_WEIGHT * (f32::from(self.history.uses(hash)) - self.victim_uses);
                None
            }
            Eviction::Auto => {
                // Hits that come in a burst just after a write earn promotion, but no further turn.
                let cooled = if queue == PROBATION { 0 } else { heat - 1 };
                self.history.note_hits(hash, heat - cooled);
                Some(cooled)
            }
        }
    }
}
