//! The owner's books on the ring's blocks: which are free, in what order the rest were filled,
//! and how much of each is still alive.

use std::cmp::Reverse;
use std::ops::Range;

use super::entry::{BLOCK_WORDS, Position};
use super::min_tree::MinTree;
use crate::base::time::Timestamp;

/// Dead room is ranked in steps of this many words, so most deaths leave the ranking alone.
const GARBAGE_STEP_WORDS: usize = BLOCK_WORDS.div_ceil(64);

/// One of the lists of blocks, oldest first, that the eviction policy sorts entries into.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Queue(pub(super) u8);

impl Queue {
    /// How many queues the eviction policy has. They come first.
    pub(super) const FOR_POLICY: u8 = 3;
    /// Holds the entries that may not be evicted.
    pub(super) const PROTECTED: Self = Self(Self::FOR_POLICY);
    pub(super) const COUNT: usize = Self::FOR_POLICY as usize + 1;

    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }
}

/// Offsets and sizes are in words.
#[derive(Clone, Default)]
pub(super) struct Block {
    pub(super) queue: Queue,
    pub(super) used: u16,
    pub(super) live: u16,
    /// Everything before this offset is dead. Eviction goes on from here.
    pub(super) hand: u16,
    /// The part whose entries a running capture has yet to save.
    pub(super) owed: Range<u16>,
    older: Option<u32>,
    newer: Option<u32>,
}

#[derive(Clone, Copy, Default)]
struct List {
    oldest: Option<u32>,
    newest: Option<u32>,
    /// The newest block, while it still takes entries.
    open: Option<u32>,
    blocks: usize,
    live_words: usize,
}

pub(super) struct Blocks {
    blocks: Box<[Block]>,
    lists: [List; Queue::COUNT],
    /// The lowest free block is taken first, which keeps the touched part of the ring compact.
    taken: MinTree<bool>,
    /// Dead room in each closed block, in steps.
    garbage: MinTree<Reverse<u8>>,
    /// No entry of a block needs sweeping before this time.
    due: MinTree<Timestamp>,
    used_words: usize,
}

impl Blocks {
    /// An upper bound on the memory that these books, and the readers' stamps, take per block.
    pub(super) const BYTES_PER_BLOCK: usize = size_of::<Block>() + 4 * (1 + 1 + 8) + 8;

    pub(super) fn new(count: usize) -> Self {
        let mut taken = MinTree::new(count, true);
        (0..count).for_each(|block| taken.set(block, false));
        Self {
            blocks: vec![Block::default(); count].into(),
            lists: Default::default(),
            taken,
            garbage: MinTree::new(count, Reverse(0)),
            due: MinTree::new(count, Timestamp::NEVER),
            used_words: 0,
        }
    }

    #[inline]
    fn list(&self, queue: Queue) -> &List {
        &self.lists[usize::from(queue.0)]
    }

    #[inline]
    pub(super) fn get(&self, block: usize) -> &Block {
        &self.blocks[block]
    }

    #[inline]
    pub(super) fn get_mut(&mut self, block: usize) -> &mut Block {
        &mut self.blocks[block]
    }

    pub(super) fn count(&self) -> usize {
        self.blocks.len()
    }

    pub(super) fn is_taken(&self, block: usize) -> bool {
        self.taken.get(block)
    }

    pub(super) fn taken(&self) -> usize {
        self.lists.iter().map(|list| list.blocks).sum()
    }

    pub(super) fn taken_by(&self, queue: Queue) -> usize {
        self.list(queue).blocks
    }

    pub(super) fn live_words(&self) -> usize {
        self.lists.iter().map(|list| list.live_words).sum()
    }

    #[inline]
    pub(super) fn live_words_in(&self, queue: Queue) -> usize {
        self.list(queue).live_words
    }

    pub(super) fn used_words(&self) -> usize {
        self.used_words
    }

    pub(super) fn oldest(&self, queue: Queue) -> Option<usize> {
        self.list(queue).oldest.map(|block| block as usize)
    }

    pub(super) fn oldest_first(&self, queue: Queue) -> impl Iterator<Item = usize> {
        std::iter::successors(self.oldest(queue), |&block| {
            self.blocks[block].newer.map(|newer| newer as usize)
        })
    }

    /// The closed block with the most dead room, if that is at least `words`.
    pub(super) fn emptiest(&self, words: usize) -> Option<usize> {
        let most = usize::from(self.garbage.least().0) * GARBAGE_STEP_WORDS;
        (most >= words.max(1)).then(|| self.garbage.first_least())
    }

    /// Keeps `block` from being the emptiest until more of it dies.
    pub(super) fn overlook_garbage(&mut self, block: usize) {
        self.garbage.set(block, Reverse(0));
    }

    pub(super) fn earliest_due(&self) -> Timestamp {
        self.due.least()
    }

    /// No entry of `block` expires before this.
    pub(super) fn due(&self, block: usize) -> Timestamp {
        self.due.get(block)
    }

    pub(super) fn first_due(&self) -> usize {
        self.due.first_least()
    }

    pub(super) fn set_due(&mut self, block: usize, due: Timestamp) {
        self.due.set(block, due);
    }

    #[inline]
    pub(super) fn note_due(&mut self, block: usize, due: Timestamp) {
        if due < self.due.get(block) {
            self.due.set(block, due);
        }
    }

    /// Whether the open block of `queue` has room for `words`.
    #[inline]
    pub(super) fn fits(&self, queue: Queue, words: usize) -> bool {
        let room = |open: u32| BLOCK_WORDS - usize::from(self.blocks[open as usize].used);
        self.list(queue).open.is_some_and(|open| room(open) >= words)
    }

    /// Takes `words` at the end of `queue`, which must have an open block that [`Blocks::fits`].
    #[inline]
    pub(super) fn claim(&mut self, queue: Queue, words: usize) -> Position {
        let list = &mut self.lists[usize::from(queue.0)];
        let open = list.open.expect("the queue has an open block") as usize;
        let block = &mut self.blocks[open];
        let position = Position::at_word(open * BLOCK_WORDS + usize::from(block.used));
        block.used += words as u16;
        block.live += words as u16;
        list.live_words += words;
        self.used_words += words;
        position
    }

    /// Records that `words` of `number` died. Returns whether the block can now be freed.
    #[inline]
    pub(super) fn discount(&mut self, number: usize, words: usize) -> bool {
        let block = &mut self.blocks[number];
        let list = &mut self.lists[usize::from(block.queue.0)];
        let steps_before = usize::from(block.used - block.live) / GARBAGE_STEP_WORDS;
        block.live -= words as u16;
        list.live_words -= words;
        if list.open == Some(number as u32) {
            return false;
        }
        let steps = usize::from(block.used - block.live) / GARBAGE_STEP_WORDS;
        if steps != steps_before {
            self.garbage.set(number, Reverse(steps as u8));
        }
        block.live == 0
    }

    /// Stops `queue` from adding to its open block, and returns that block.
    pub(super) fn close(&mut self, queue: Queue) -> Option<usize> {
        let number = self.lists[usize::from(queue.0)].open.take()? as usize;
        let block = &self.blocks[number];
        let steps = usize::from(block.used - block.live) / GARBAGE_STEP_WORDS;
        self.garbage.set(number, Reverse(steps as u8));
        Some(number)
    }

    pub(super) fn is_open(&self, number: usize) -> bool {
        self.list(self.blocks[number].queue).open == Some(number as u32)
    }

    /// Gives `queue`, which must be closed, the lowest free block.
    pub(super) fn open(&mut self, queue: Queue) -> usize {
        assert!(!self.taken.least(), "a block is always kept in reserve");
        let number = self.taken.first_least();
        self.open_at(queue, number);
        number
    }

    /// Gives `queue`, which must be closed, the free block `number`.
    pub(super) fn open_at(&mut self, queue: Queue, number: usize) {
        self.taken.set(number, true);
        self.blocks[number] = Block::default();
        self.push(queue, number);
        self.lists[usize::from(queue.0)].open = Some(number as u32);
    }

    /// Makes block `number`, which is in no queue, the newest of `queue`.
    fn push(&mut self, queue: Queue, number: usize) {
        let list = &mut self.lists[usize::from(queue.0)];
        let link = Some(number as u32);
        let block = &mut self.blocks[number];
        (block.queue, block.older, block.newer) = (queue, list.newest, None);
        list.live_words += usize::from(block.live);
        match list.newest {
            Some(newest) => self.blocks[newest as usize].newer = link,
            None => list.oldest = link,
        }
        list.newest = link;
        list.blocks += 1;
    }

    /// Takes block `number` out of its queue.
    fn unlink(&mut self, number: usize) {
        let Block { queue, older, newer, live, .. } = self.blocks[number];
        let list = &mut self.lists[usize::from(queue.0)];
        match older {
            Some(older) => self.blocks[older as usize].newer = newer,
            None => list.oldest = newer,
        }
        match newer {
            Some(newer) => self.blocks[newer as usize].older = older,
            None => list.newest = older,
        }
        list.blocks -= 1;
        list.live_words -= usize::from(live);
    }

    /// Moves the blocks of `from` that follow its oldest `kept`, of which there must be some, to the end
    /// of `to`, which must be closed.
    pub(super) fn transfer(&mut self, from: Queue, kept: usize, to: Queue) {
        for number in Vec::from_iter(self.oldest_first(from).skip(kept)) {
            self.unlink(number);
            self.push(to, number);
        }
        self.lists[usize::from(to.0)].open = self.lists[usize::from(from.0)].open.take();
    }

    /// Takes a closed block with nothing alive out of its queue.
    pub(super) fn free(&mut self, number: usize) {
        self.unlink(number);
        let block = std::mem::take(&mut self.blocks[number]);
        self.used_words -= usize::from(block.used);
        self.taken.set(number, false);
        self.garbage.set(number, Reverse(0));
        self.due.set(number, Timestamp::NEVER);
    }
}
