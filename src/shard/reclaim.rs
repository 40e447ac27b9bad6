//! Making room: when a block is walked, which one, and how long a write may spend on that.

use std::time::Instant;

use super::blocks::Queue;
use super::budget::{Demand, RESERVE_BLOCKS};
use super::change::Subscriber;
use super::entry::BLOCK_WORDS;
use super::hooks::{Rotation, contain};
use super::state::Shard;
use super::walk::Treatment;

/// A block is compacted before anything is evicted if this much of it is dead. That bounds the
/// cost at about four bytes copied for each byte won.
const WORTH_COMPACTING_WORDS: usize = BLOCK_WORDS * 3 / 16;
/// A block this dead is compacted rather than touch more of the budget. Random overwrites then
/// settle at a fragmentation of about 0.36. Above the default threshold, the background compaction
/// would keep giving back pages that the next writes touch again.
const CHEAPER_THAN_FRESH_WORDS: usize = BLOCK_WORDS * 5 / 8;
/// Blocks swept for expired entries before one is recycled.
const SWEEPS_PER_RECYCLE: usize = 4;
/// How many blocks a write may recycle for each block that it fills, which bounds its pause. One block in
/// so many is kept free. Those spare blocks last while writes pass a whole ring of entries that are in use.
const RECYCLES_PER_BLOCK: usize = 64;
/// A persistent shard of this many blocks keeps one more spare, since a replay packs its entries in
/// another order.
const BLOCKS_FOR_SPARE_MIN: usize = 8;

/// An entry limit evicts one entry at a time, so their slots are fetched a stretch of the ring ahead.
const VICTIM_STRETCH_WORDS: u16 = 256;

impl Treatment {
    fn of(haste: Haste) -> Self {
        if haste == Haste::Forced { Self::Evict } else { Self::Judge }
    }
}

/// How long a search for room has won none.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Haste {
    None,
    /// The entries that have yet to prove themselves go next, whatever their share of the ring.
    Hurried,
    /// Hits no longer protect an entry.
    Forced,
}

impl Haste {
    fn after(fruitless: usize, allowed: usize) -> Self {
        match 2 * fruitless / allowed {
            0 => Self::None,
            1 => Self::Hurried,
            _ => Self::Forced,
        }
    }
}

impl Shard {
    /// Makes room for `demand`, and returns its queue, which a generation switch may have changed.
    #[inline(never)]
    pub(super) fn make_room(&mut self, demand: Demand, changes: &mut impl Subscriber) -> Queue {
        let Demand { queue, words, adds_key, kept_blocks } = demand;
        let needed = words.div_ceil(BLOCK_WORDS);
        let current = |shard: &Self| match queue {
            Queue::PROTECTED => queue,
            _ => shard.policy.queue_for_overwrite(queue),
        };
        if queue != Queue::PROTECTED && self.is_newer_half_full(words) {
            while self.drop_condemned_block(changes) {}
            self.switch_generation();
        }
        if adds_key {
            self.make_room_for_key(kept_blocks, needed, changes);
        }
        if !self.ring.blocks.fits(current(self), words) {
            self.prepare_new_blocks(words, changes);
        } else if self.sizing.is_short {
            self.reclaim_ahead(words, 0, changes);
        }
        if !self.ring.blocks.fits(current(self), words) {
            self.free_blocks(needed, changes);
        }
        current(self)
    }

    /// Does what is better done before a write of `words` takes new blocks.
    fn prepare_new_blocks(&mut self, words: usize, changes: &mut impl Subscriber) {
        let needed = words.div_ceil(BLOCK_WORDS);
        if self.policy.may_reorder()
            && self.ring.resident_blocks() <= self.ring.blocks.taken() + RESERVE_BLOCKS
            && let Some(block) = self.ring.blocks.emptiest(CHEAPER_THAN_FRESH_WORDS)
        {
            self.empty_block(block, Treatment::Move, changes);
        }
        if self.restoring.is_none() {
            self.reclaim_ahead(words, needed, changes);
        } else if self.is_restoring_losslessly()
            && self.packed_blocks() + needed + RESERVE_BLOCKS >= self.sizing.blocks_limit
        {
            self.tighten_index(changes);
        }
    }

    /// The index must leave the ring `kept_blocks`. The write takes up to `needed` new ones.
    fn make_room_for_key(
        &mut self,
        kept_blocks: usize,
        needed: usize,
        changes: &mut impl Subscriber,
    ) {
        if self.is_restoring_losslessly() {
            let for_all =
                (self.packed_blocks() + needed + RESERVE_BLOCKS).min(self.sizing.blocks_limit);
            self.grow_without_evicting(kept_blocks.max(for_all), changes);
        } else {
            self.consider_growing(kept_blocks);
        }
        if !self.has_evictable_entries() {
            self.grow_without_evicting(kept_blocks, changes);
        }
        let ceiling = self.entries_with_overdraft() - 1;
        // A log may show an overdraft, and then the evictions that ended it.
        let target = if self.restoring.is_some() { ceiling } else { self.sizing.entries_limit - 1 };
        self.evict_down_to(target, ceiling, changes);
    }

    /// Starts to grow the index if that is due, and finishes at once if it has no slot left.
    fn grow_without_evicting(&mut self, kept_blocks: usize, changes: &mut impl Subscriber) {
        self.consider_growing(kept_blocks);
        while self.indexed >= self.sizing.slots_limit && self.is_resizing() {
            self.finish_resize(changes);
            self.consider_growing(kept_blocks);
        }
    }

    /// A write that meets a long run of entries in use does not evict one of them to keep to the user's
    /// entry limit. It leaves the rest of the search to later writes and to upkeep, up to this count.
    pub(super) fn entries_with_overdraft(&self) -> usize {
        let overdraft = 2 * self.sizing.blocks_limit / RECYCLES_PER_BLOCK;
        self.config.entries_allowed().saturating_add(overdraft).min(self.sizing.slots_limit)
    }

    /// Ends any overdraft, however long that takes.
    pub(crate) fn meet_entry_limit(&mut self, changes: &mut impl Subscriber) {
        let limit = self.sizing.entries_limit;
        if self.indexed <= limit {
            return;
        }
        for _ in 0..self.ring.blocks.taken().div_ceil(2) {
            self.evict_down_to(limit, usize::MAX, changes);
        }
        // Readers have kept every entry in use for sixteen turns of the ring.
        self.evict_down_to(limit, limit, changes);
    }

    /// Whether the newer of two generations has no room for `words`, or has half of the entries.
    fn is_newer_half_full(&self, words: usize) -> bool {
        let Some(newer) = self.policy.newer_half() else { return false };
        let blocks = &self.ring.blocks;
        let live_words = blocks.live_words() - blocks.live_words_in(Queue::PROTECTED);
        let [entries, entries_allowed] = [self.indexed, self.config.entries_allowed()]
            .map(|entries| (entries - self.protected.entries) as f64);
        let blocks_allowed = self.sizing.blocks_limit - blocks.taken_by(Queue::PROTECTED);
        // Queues count words, not entries, so this takes the entries to be of one size.
        let share = blocks.live_words_in(newer) as f64 / live_words.max(1) as f64;
        2.0 * share * entries >= entries_allowed
            || !blocks.fits(newer, words) && 2 * blocks.taken_by(newer) >= blocks_allowed
    }

    /// Whether `needed` blocks are free, beside the reserve.
    #[inline]
    pub(super) fn has_free_blocks(&self, needed: usize) -> bool {
        self.ring.blocks.taken() + needed + RESERVE_BLOCKS <= self.sizing.blocks_limit
    }

    /// Works towards having the spare blocks free, and `needed` more, for as long as a write of `words`
    /// may take. Only what is not in use is evicted.
    #[inline(never)]
    pub(super) fn reclaim_ahead(
        &mut self,
        words: usize,
        needed: usize,
        changes: &mut impl Subscriber,
    ) {
        let limit = self.sizing.blocks_limit;
        let for_replay = self.config.is_persistent && limit >= BLOCKS_FOR_SPARE_MIN;
        let wanted = needed + limit / RECYCLES_PER_BLOCK + usize::from(for_replay);
        let mut recycles = (words * RECYCLES_PER_BLOCK).div_ceil(BLOCK_WORDS);
        while !self.has_free_blocks(wanted) && self.has_evictable_entries() && recycles > 0 {
            self.note_pressure();
            self.recycle_one(Haste::None, changes);
            recycles -= 1;
        }
        self.sizing.is_short = recycles == 0 && !self.has_free_blocks(wanted);
    }

    /// Recycles until `needed` blocks are free, beside the reserve.
    pub(super) fn free_blocks(&mut self, needed: usize, changes: &mut impl Subscriber) {
        let mut fewest = self.ring.blocks.taken();
        let mut fruitless = 0;
        while !self.has_free_blocks(needed) {
            self.note_pressure();
            self.recycle_one(Haste::after(fruitless, RECYCLES_PER_BLOCK * needed.max(1)), changes);
            fruitless = if self.ring.blocks.taken() < fewest { 0 } else { fruitless + 1 };
            fewest = fewest.min(self.ring.blocks.taken());
        }
    }

    /// Wins room the cheapest way: from expired entries, then dead ones, then the policy's choice.
    fn recycle_one(&mut self, haste: Haste, changes: &mut impl Subscriber) {
        let taken = self.ring.blocks.taken();
        for _ in 0..SWEEPS_PER_RECYCLE {
            if !self.sweep_if_due(changes) {
                break;
            }
            if self.ring.blocks.taken() < taken {
                return;
            }
        }
        let must_keep_all = !self.has_evictable_entries() || self.is_restoring_losslessly();
        let dead_words_min = if must_keep_all { 1 } else { WORTH_COMPACTING_WORDS };
        if let Some(block) = self.ring.blocks.emptiest(dead_words_min)
            && (must_keep_all
                || self.policy.may_reorder()
                || self.ring.blocks.get(block).queue == Queue::PROTECTED)
        {
            return self.empty_block(block, Treatment::Move, changes);
        }
        if !self.has_evictable_entries() {
            return self.pack_protected_entries(changes);
        }
        let block = self.victim_block(haste);
        let queue = self.ring.blocks.get(block).queue;
        self.empty_block(block, Treatment::of(haste), changes);
        // The next block may hold the end of an evicted chain. Compacting it for that would only
        // make the oldest entries new.
        if let Some(next) = self.ring.blocks.oldest(queue).filter(|_| self.policy.may_reorder()) {
            self.ring.blocks.overlook_garbage(next);
        }
    }

    /// Moves the oldest protected block. After one turn of that, they take no more than they are charged.
    fn pack_protected_entries(&mut self, changes: &mut impl Subscriber) {
        let taken = self.ring.blocks.taken();
        self.ring.close_dead_queues();
        if self.ring.blocks.taken() == taken {
            let oldest =
                self.ring.blocks.oldest(Queue::PROTECTED).expect("a value fits an empty ring");
            self.empty_block(oldest, Treatment::Move, changes);
        }
    }

    /// The block that the policy gives up next. The shard must hold an entry that may be evicted.
    fn victim_block(&mut self, haste: Haste) -> usize {
        if self.policy.age_hits(self.indexed) {
            self.view.set_warming(self.policy.warming());
        }
        loop {
            match self.policy.victim(&self.ring.blocks, &self.view.ghosts, haste != Haste::None) {
                Some(queue) => return self.ring.blocks.oldest(queue).expect("it holds entries"),
                None => self.switch_generation(),
            }
        }
    }

    /// Evicts entry by entry until there are `target`, so that an entry limit is met exactly. If that
    /// takes long, it stops as soon as there are no more than `ceiling`.
    pub(super) fn evict_down_to(
        &mut self,
        target: usize,
        ceiling: usize,
        changes: &mut impl Subscriber,
    ) {
        let mut spared_words = 0;
        while self.indexed > target {
            if self.sweep_if_due(changes) {
                continue;
            }
            // A survivor may take a block, and the reserve must outlast that.
            self.free_blocks(1, changes);
            let haste = Haste::after(spared_words, RECYCLES_PER_BLOCK * BLOCK_WORDS);
            if self.indexed <= if haste == Haste::None { target } else { ceiling } {
                return;
            }
            assert!(self.has_evictable_entries(), "a write is admitted only if there is room");
            let block = self.victim_block(haste);
            let treatment = Treatment::of(haste);
            let hand = self.ring.blocks.get(block).hand;
            let (next, _) = self.walk::<1>(block, hand, treatment, changes);
            spared_words += usize::from(next - hand);
            if hand == 0 || hand / VICTIM_STRETCH_WORDS != next / VICTIM_STRETCH_WORDS {
                self.prefetch_victims(block, next, changes);
            }
        }
    }

    /// Fetches what it takes to evict the entries of `block` from `offset` to the end of its stretch.
    #[inline(never)]
    fn prefetch_victims(&self, block: usize, offset: u16, changes: &impl Subscriber) {
        let end = (offset + 1).next_multiple_of(VICTIM_STRETCH_WORDS);
        let parts = self.ring.parts(block, offset..end.min(self.ring.blocks.get(block).used));
        let entries = parts.filter(|part| !part.header.is_dead() && !part.header.is_piece());
        let hashes = entries.map(|entry| self.hash_of(entry));
        self.prefetch_slots(hashes.inspect(|&hash| changes.prefetch_removal(hash)));
    }

    /// [`Shard::sweep_one`] as of now. Reading the time costs as much as an eviction, so that is
    /// left until some deadline is near.
    #[inline]
    pub(crate) fn sweep_if_due(&mut self, changes: &mut impl Subscriber) -> bool {
        self.clock().has_passed(self.ring.blocks.earliest_due())
            && self.sweep_one(self.now(), changes)
    }

    /// Recycles one block of a dropped generation, if any is left.
    pub(super) fn drop_condemned_block(&mut self, changes: &mut impl Subscriber) -> bool {
        let oldest = self.policy.condemned().and_then(|queue| self.ring.blocks.oldest(queue));
        oldest.map(|block| self.empty_block(block, Treatment::Judge, changes)).is_some()
    }

    fn switch_generation(&mut self) {
        self.policy.switch_generation();
        self.view.set_warming(self.policy.warming());
        if let Some(condemned) = self.policy.condemned() {
            self.ring.close(condemned);
        }
        self.note_rotation();
    }

    pub(super) fn note_rotation(&mut self) {
        let now = Instant::now();
        let rotation = Rotation {
            shard: self.config.number,
            keys: self.census.iter().map(|census| census.entries).sum(),
            elapsed: now - self.rotated_at,
        };
        self.rotated_at = now;
        self.words_since_rotation = 0;
        self.counters.rotations += 1;
        if let Some(listener) = &self.config.hooks.rotated {
            contain("rotation listener", || listener(rotation));
        }
    }
}
