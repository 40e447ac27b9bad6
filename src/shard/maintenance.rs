//! Work that a shard does a step at a time between requests: sweeping, compacting, resizing.

use super::change::Subscriber;
use super::entry::{BLOCK_WORDS, Era};
use super::key::Database;
use super::state::{Census, Compaction, Shard};
use super::walk::Treatment;
use crate::base::time::Timestamp;

/// Compaction leaves a block alone if less than this much of it is dead.
const WORTH_MOVING_WORDS: usize = BLOCK_WORDS / 16;
/// Free blocks given back to the system in one step.
const RELEASED_PER_STEP: usize = 128;

impl Shard {
    /// Makes every entry of `database` unreachable at once. Sweeps take their room back.
    pub(crate) fn clear(&mut self, database: Database, changes: &mut impl Subscriber) {
        if self.census[database.index()].entries == 0 {
            return;
        }
        if self.ring.blocks.earliest_due() > Timestamp::EPOCH {
            self.oldest_eras = self.view.eras();
        }
        let era: Era = self.view.era(database).wrapping_add(1);
        if era == self.oldest_eras[database.index()] {
            // The eras have wrapped, and old entries would come back to life.
            while self.sweep_one(Timestamp::EPOCH, changes) {}
            return self.clear(database, changes);
        }
        self.view.set_era(database, era);
        self.census[database.index()] = Census::default();
        for block in 0..self.ring.blocks.count() {
            if self.ring.blocks.is_taken(block) {
                self.ring.blocks.set_due(block, Timestamp::EPOCH);
            }
        }
    }

    /// When the next entry expires, or a little earlier.
    pub(crate) fn next_expiry(&self) -> Timestamp {
        self.ring.blocks.earliest_due()
    }

    /// The share of the ring's touched memory that holds nothing alive.
    pub(crate) fn fragmentation(&self) -> f64 {
        let blocks = &self.ring.blocks;
        let free_words = (self.ring.resident_blocks() - blocks.taken()) * BLOCK_WORDS;
        let touched_words = blocks.used_words() + free_words;
        (touched_words - blocks.live_words()) as f64 / touched_words.max(1) as f64
    }

    /// Whether a compaction could give back even one block.
    pub(crate) fn can_compact(&self) -> bool {
        let blocks = &self.ring.blocks;
        self.ring.resident_blocks() > blocks.taken()
            || blocks.emptiest(WORTH_MOVING_WORDS).is_some()
    }

    /// Starts a compaction, or starts the running one over.
    pub(crate) fn begin_compaction(&mut self) {
        self.compaction = Some(Compaction::Sweeping(self.now()));
    }

    pub(crate) fn is_compacting(&self) -> bool {
        self.compaction.is_some()
    }

    /// Does about one block's worth of pending work, sweeping what had expired by `expired_by`.
    /// Returns false if there was none.
    pub(crate) fn upkeep(&mut self, expired_by: Timestamp, changes: &mut impl Subscriber) -> bool {
        // Each kind gets its turn, so that none starves the others.
        let mut worked = self.sweep_one(expired_by, changes) | self.drop_condemned_block(changes);
        if self.indexed > self.config.entries_allowed() {
            self.evict_down_to(self.config.entries_allowed(), usize::MAX, changes);
            worked = true;
        }
        if self.is_resizing() {
            self.resize_step(changes);
            worked = true;
        }
        if let Some(phase) = self.compaction {
            self.compaction = self.compaction_step(phase, changes);
            worked = true;
        }
        worked
    }

    fn compaction_step(
        &mut self,
        phase: Compaction,
        changes: &mut impl Subscriber,
    ) -> Option<Compaction> {
        Some(match phase {
            Compaction::Sweeping(time) if self.sweep_one(time, changes) => phase,
            Compaction::Sweeping(_) => {
                self.ring.close_dead_queues();
                Compaction::Squeezing(self.ring.blocks.taken())
            }
            Compaction::Squeezing(left) => match self.ring.blocks.emptiest(WORTH_MOVING_WORDS) {
                Some(block) if left > 0 => {
                    self.empty_block(block, Treatment::Move, changes);
                    Compaction::Squeezing(left - 1)
                }
                _ => Compaction::Releasing(0),
            },
            Compaction::Releasing(from) if from < self.ring.blocks.count() => {
                let until = (from + RELEASED_PER_STEP).min(self.ring.blocks.count());
                self.ring.release(from..until);
                Compaction::Releasing(until)
            }
            Compaction::Releasing(_) => {
                self.consider_shrinking();
                Compaction::Shrinking
            }
            Compaction::Shrinking if self.is_resizing() => phase,
            Compaction::Shrinking => {
                self.counters.compactions += 1;
                return None;
            }
        })
    }
}
