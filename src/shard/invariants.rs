//! A check, for tests, that a shard's books agree with its ring and its index.

use super::blocks::Queue;
use super::entry::{BLOCK_BYTES, Entry};
use super::evict_keys::Protected;
use super::index::HashCursor;
use super::key::Database;
use super::state::{Census, Shard};

impl Shard {
    pub(crate) fn check_invariants(&self) {
        let blocks = &self.ring.blocks;
        let mut census = [Census::default(); Database::COUNT];
        let mut entries = 0;
        let mut pieces = 0;
        let mut protected = Protected::default();
        let mut chained_pieces = 0;
        let mut queue_words = [0; Queue::COUNT];
        for number in (0..blocks.count()).filter(|&number| blocks.is_taken(number)) {
            assert!(number < self.sizing.blocks_limit, "block {number} is past the limit");
            let block = blocks.get(number);
            let alive = |part: &Entry<'_>| !part.header.is_dead();
            assert_eq!(self.ring.parts(number, 0..block.hand).filter(alive).count(), 0);
            let mut live = 0;
            for part in self.ring.parts(number, 0..block.used).filter(alive) {
                live += part.header.words();
                if part.header.is_piece() {
                    pieces += 1;
                    continue;
                }
                entries += 1;
                let is_protected = self.config.evict_keys.protects(part.deadline());
                assert_eq!(is_protected, block.queue == Queue::PROTECTED);
                if is_protected {
                    protected.add(self.charge(part.header));
                }
                chained_pieces += part.chunks().count() - 1;
                assert_eq!(part.chunks().map(<[u8]>::len).sum::<usize>(), part.meta().value_len);
                assert!(blocks.earliest_due() <= part.deadline());
                self.view.index.slot_of(self.hash_of(part), part.position);
                if self.is_current(part) {
                    census[part.database().index()].entries += 1;
                    census[part.database().index()].expiring +=
                        u64::from(!part.deadline().is_never());
                }
            }
            assert_eq!(live, usize::from(block.live));
            assert!(live > 0 || blocks.is_open(number), "block {number} is dead and not free");
            queue_words[usize::from(block.queue.0)] += live;
        }
        assert_eq!((entries, pieces, census), (self.indexed, chained_pieces, self.census));
        assert!(Queue::all().map(|queue| blocks.live_words_in(queue)).eq(queue_words));
        assert_eq!(protected, self.protected);
        assert_eq!(self.slots_in_use(), self.indexed);
        assert!(blocks.taken() < self.sizing.blocks_limit, "the reserve is gone");
        assert!(self.indexed <= self.entries_with_overdraft());
        let allocated = self.ring.resident_blocks() * BLOCK_BYTES + self.index_bytes();
        assert!(allocated <= self.config.budget.bytes(), "{allocated} bytes are over the budget");
    }

    fn slots_in_use(&self) -> usize {
        let mut cursor = HashCursor::START;
        let mut count = 0;
        while cursor < HashCursor::END {
            let mut places = Vec::new();
            let next = self.view.index.visit(cursor, 64, |_, position| {
                places.push(HashCursor::of(self.hash_of(self.ring.entry(position))));
            });
            count += places.iter().filter(|place| (cursor..next).contains(place)).count();
            cursor = next;
        }
        count
    }
}
