//! Filling a shard from files.
//!
//! What fitted before must fit again, although it comes in another order. So the shard first gives up
//! its spare blocks, its dead room and the slack of its index. If it must evict even so, entries go by
//! their level of use. Nothing expires meanwhile, since a later record may renew it.

use super::blocks::Queue;
use super::change::{NoSubscriber, UseLevel};
use super::entry::BLOCK_WORDS;
use super::hooks::Hooks;
use super::key::{Database, Key};
use super::policy::PROBATION;
use super::state::{Found, Restoring, Shard};
use crate::base::time::{Moment, Timestamp};

impl Shard {
    /// The shard must be new.
    pub(crate) fn begin_restoring(&mut self) {
        let admit = self.config.hooks.admit.clone();
        let hooks = std::mem::replace(&mut self.config.hooks, Hooks { admit, ..Hooks::default() });
        let stop = self.clock().stop(Some(Moment::new(Timestamp::EPOCH, 0)));
        self.restoring = Some(Restoring { stop, hooks });
        self.policy.is_restoring = true;
    }

    /// Whether all that the shard has been given so far has fitted.
    #[inline]
    pub(crate) fn is_restoring_losslessly(&self) -> bool {
        self.restoring.is_some() && self.counters.evictions == 0
    }

    /// The blocks that the entries would take if there were no dead ones among them.
    pub(super) fn packed_blocks(&self) -> usize {
        let blocks = &self.ring.blocks;
        blocks.taken() - (blocks.used_words() - blocks.live_words()) / BLOCK_WORDS
    }

    /// Raises the level of use of the restored entry of `key`.
    #[inline]
    pub(crate) fn restore_use(&mut self, key: Key<'_>, level: UseLevel) {
        let Some(found) = (level > UseLevel::Unused).then(|| self.locate(key)).flatten() else {
            return;
        };
        let index = &self.view.index;
        index.set_heat(found.slot, index.heat(found.slot).max(level as u8));
        self.ring.mark(found.position);
    }

    /// Adds `suffix` to a restored value, and sets its deadline.
    /// [`Shard::has_room`] must hold for the result.
    pub(crate) fn restore_amendment(
        &mut self,
        (key, found): (Key<'_>, Found),
        suffix: &[u8],
        deadline: Timestamp,
    ) {
        let changes = &mut NoSubscriber;
        if suffix.is_empty() {
            self.set_deadline(key, found, deadline, changes);
        } else if self.entry(found).deadline() != deadline
            || !self.try_extend(found, suffix, changes)
        {
            self.rewrite(key, found, suffix, deadline, changes);
        }
    }

    /// Removes everything, and forgets what it took to hold that.
    pub(crate) fn restart_restoring(&mut self) {
        Database::all().for_each(|database| self.clear(database, &mut NoSubscriber));
        while self.upkeep(Timestamp::EPOCH, &mut NoSubscriber) {}
        self.ring.close_dead_queues();
        self.counters = Default::default();
    }

    pub(crate) fn finish_restoring(&mut self) {
        let Restoring { stop, hooks } = self.restoring.take().expect("the shard is being restored");
        self.clock().resume(stop);
        while self.sweep_if_due(&mut NoSubscriber) {}
        self.meet_entry_limit(&mut NoSubscriber);
        self.finish_resize(&mut NoSubscriber);
        self.config.hooks = hooks;
        self.policy.is_restoring = false;
        self.sizing.is_short = false;
        let for_used =
            self.policy.newer_half().map_or(self.policy.refuge(PROBATION), |_| PROBATION);
        for level in [Queue(1), Queue(2)].into_iter().filter(|&level| level != for_used) {
            self.ring.transfer(level, 0, for_used);
        }
        if let Some(newer) = self.policy.newer_half() {
            // The older generation takes half of the shard's capacity, and the newer one the rest.
            let taken = self.ring.blocks.taken_by(PROBATION);
            let by_entries =
                taken.saturating_mul(self.config.entries_allowed()) / self.indexed.max(1);
            self.ring.transfer(PROBATION, by_entries.min(self.sizing.blocks_limit) / 2, newer);
        }
        self.apply_sizes();
    }
}
