//! The one mechanism that gets room back: walk a block, and drop or re-append each entry.

use super::blocks::Queue;
use super::change::{Change, Subscriber, UseLevel};
use super::entry::Position;
use super::hooks::RemovalCause;
use super::index::HashCursor;
use super::key::KeyHash;
use super::state::{Found, Shard};
use crate::base::burst::BURST;
use crate::base::time::Timestamp;
use crate::base::words::WORD_BYTES;

/// What a walk does with the entries that have not expired or been cleared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Treatment {
    Leave,
    Move,
    Judge,
    Evict,
}

impl Shard {
    /// Takes everything out of `block`, which frees it.
    pub(super) fn empty_block(
        &mut self,
        block: usize,
        treatment: Treatment,
        changes: &mut impl Subscriber,
    ) {
        if self.ring.blocks.is_open(block) {
            self.ring.close(self.ring.blocks.get(block).queue);
        }
        let mut offset = self.ring.blocks.get(block).hand;
        while self.ring.blocks.is_taken(block) {
            offset = self.walk::<BURST>(block, offset, treatment, changes).0;
        }
    }

    /// Removes what has expired or been cleared from the block that is due first, if it is due
    /// by `time`.
    pub(super) fn sweep_one(&mut self, time: Timestamp, changes: &mut impl Subscriber) -> bool {
        if self.ring.blocks.earliest_due() > time {
            return false;
        }
        let block = self.ring.blocks.first_due();
        let mut offset = self.ring.blocks.get(block).hand;
        let mut due = Timestamp::NEVER;
        while offset < self.ring.blocks.get(block).used {
            let (after, earliest) = self.walk::<BURST>(block, offset, Treatment::Leave, changes);
            offset = after;
            due = due.min(earliest);
        }
        if self.ring.blocks.is_taken(block) {
            self.ring.blocks.set_due(block, due);
        }
        true
    }

    /// Treats up to `LIMIT` live parts of `block` from `offset`, and returns the offset after
    /// them and the earliest deadline among the entries left in place.
    pub(super) fn walk<const LIMIT: usize>(
        &mut self,
        block: usize,
        mut offset: u16,
        treatment: Treatment,
        changes: &mut impl Subscriber,
    ) -> (u16, Timestamp) {
        let is_due = self.clock().has_passed(self.ring.blocks.due(block));
        let now = if is_due { self.now() } else { Timestamp::EPOCH };
        let mut due = Timestamp::NEVER;
        let start = offset;
        let end = self.ring.blocks.get(block).used;
        let mut batch = [(Position::at_word(0), KeyHash::default()); LIMIT];
        let mut len = 0;
        for part in self.ring.parts(block, offset..end) {
            offset += part.header.words() as u16;
            if part.header.is_dead() {
                continue;
            }
            if treatment == Treatment::Leave
                && (part.header.is_piece() || self.is_current(part) && part.deadline() > now)
            {
                due = due.min(part.deadline());
                continue;
            }
            let hash = if part.header.is_piece() { KeyHash::default() } else { self.hash_of(part) };
            batch[len] = (part.position, hash);
            len += 1;
            if len == LIMIT {
                break;
            }
        }
        let queue = self.ring.blocks.get(block).queue;
        if treatment != Treatment::Leave {
            self.ring.blocks.get_mut(block).hand = offset;
        }
        if LIMIT > 1 {
            self.prefetch_slots(batch[..len].iter().map(|&(_, hash)| hash));
        }
        for &(position, hash) in &batch[..len] {
            self.treat(position, hash, queue, treatment, now, changes);
        }
        if matches!(treatment, Treatment::Judge | Treatment::Evict)
            && self.policy.condemned().is_none()
        {
            self.words_since_rotation += usize::from(offset - start);
            if self.words_since_rotation >= self.ring.blocks.used_words() {
                self.note_rotation();
            }
        }
        (offset, due)
    }

    #[inline(always)]
    fn treat(
        &mut self,
        position: Position,
        hash: KeyHash,
        queue: Queue,
        treatment: Treatment,
        now: Timestamp,
        changes: &mut impl Subscriber,
    ) {
        let part = self.ring.entry(position);
        // Evicting an earlier entry of this batch takes its pieces along.
        if part.header.is_dead() {
            return;
        }
        let refuge = if treatment == Treatment::Move { queue } else { self.policy.refuge(queue) };
        if part.header.is_piece() && treatment == Treatment::Evict {
            return self.evict_chain(position, queue, now, changes);
        }
        if part.header.is_piece() {
            // A chain stays or goes as its entry is judged. Until then its pieces only move.
            self.relocate(position, None, refuge);
            return;
        }
        let found = Found { hash, slot: self.view.index.slot_of(hash, position), position };
        let cause = if !self.is_current(part) {
            RemovalCause::Cleared
        } else if part.deadline() <= now {
            RemovalCause::Expired
        } else {
            let heat = self.view.index.heat(found.slot);
            let kept = match treatment {
                Treatment::Judge => self.policy.judge(hash, queue, heat, &self.view.ghosts),
                Treatment::Evict => None,
                Treatment::Leave | Treatment::Move => Some(heat),
            };
            if let Some(heat) = kept {
                self.view.index.set_heat(found.slot, heat);
                let moved = self.relocate(position, Some(found), refuge);
                if treatment == Treatment::Judge && changes.wants_spared_entries() {
                    match self.policy.is_promotion(queue) {
                        true => {
                            let entry = self.ring.entry(moved);
                            changes.notify(Change::Spared { entry, level: UseLevel::Earlier });
                        }
                        false => self.announce_spared(moved, changes),
                    }
                }
                return;
            }
            RemovalCause::Evicted
        };
        self.remove(found, cause, changes);
    }

    /// Evicts the entry that has a piece at `position`.
    #[inline(never)]
    fn evict_chain(
        &mut self,
        position: Position,
        queue: Queue,
        now: Timestamp,
        changes: &mut impl Subscriber,
    ) {
        let head = self.ring.entry_of(position);
        self.treat(head.position, self.hash_of(head), queue, Treatment::Evict, now, changes);
    }

    fn announce_spared(&mut self, position: Position, changes: &mut impl Subscriber) {
        if !self.ring.entry(position).header.is_marked() {
            self.ring.mark(position);
            changes.notify(Change::Spared {
                entry: self.ring.entry(position),
                level: UseLevel::Recent,
            });
        }
    }

    /// Announces every entry in use that has not been announced, as if the policy had just spared it.
    pub(crate) fn announce_entries_in_use(&mut self, changes: &mut impl Subscriber) {
        let mut cursor = HashCursor::START;
        let mut used = Vec::new();
        while cursor != HashCursor::END {
            let index = &self.view.index;
            cursor = index.visit(cursor, BURST, |slot, position| {
                used.extend((index.heat(slot) > 0).then_some(position));
            });
            for position in used.drain(..) {
                let entry = self.ring.entry(position);
                if self.is_current(entry) && !self.clock().has_passed(entry.deadline()) {
                    self.announce_spared(position, changes);
                }
            }
        }
    }

    /// Moves one part to the end of `queue`, and returns where it is then.
    #[inline]
    pub(super) fn relocate(
        &mut self,
        from: Position,
        entry: Option<Found>,
        queue: Queue,
    ) -> Position {
        if let Some(found) = entry {
            self.save_if_owed(from, found.hash);
        }
        self.counters.moved_bytes += (self.ring.entry(from).header.words() * WORD_BYTES) as u64;
        let to = self.ring.copy_part(from, queue);
        if let Some(found) = entry {
            self.view.index.repoint(found.slot, to);
        }
        self.ring.kill_part(from);
        to
    }
}
