//! The owner's side of the ring: writing, moving and killing entries.
//!
//! Stores to the ring are relaxed unless noted. A reader reaches new words only through a
//! position that is published afterwards, and distrusts old ones by the epoch and by their entry's
//! revision.

use std::ops::Range;

use super::blocks::{Blocks, Queue};
use super::entry::{BLOCK_WORDS, Entry, Header, Link, PIECE_BYTES, PIECE_WORDS, Position};
use super::view::View;
use crate::base::memory::prefetch;
use crate::base::sync::Ordering::{Relaxed, Release};
use crate::base::sync::{Arc, AtomicU64, fence};
use crate::base::time::Timestamp;
use crate::base::words::{self, Streaming};

/// How far ahead of the end of a queue its memory is fetched.
const WRITE_AHEAD_WORDS: usize = 128;
/// A value this long would push much else out of the CPU's caches, and is written past them.
const STREAMED_BYTES_MIN: usize = 32 << 10;

/// The only writer of a view's ring. Writing takes `&mut self`, so an [`Entry`] borrowed from
/// it cannot change.
pub(super) struct Ring {
    view: Arc<View>,
    pub(super) blocks: Blocks,
    /// Which blocks may have pages behind them.
    resident: Box<[bool]>,
    resident_blocks: usize,
}

impl Ring {
    pub(super) fn new(view: Arc<View>) -> Self {
        let count = view.ring.len() / BLOCK_WORDS;
        let resident = vec![false; count].into();
        Self { view, blocks: Blocks::new(count), resident, resident_blocks: 0 }
    }

    #[inline]
    pub(super) fn entry(&self, position: Position) -> Entry<'_> {
        // SAFETY: only `&mut self` methods write to the ring, and the entry borrows `self`.
        unsafe { Entry::new(&self.view.ring, position) }
    }

    /// The parts of `block` between two offsets, dead ones too.
    #[inline]
    pub(super) fn parts(&self, block: usize, span: Range<u16>) -> impl Iterator<Item = Entry<'_>> {
        let start = block * BLOCK_WORDS;
        let mut word = start + usize::from(span.start);
        let end = start + usize::from(span.end);
        std::iter::from_fn(move || {
            prefetch(self.view.ring.as_ptr().wrapping_add(word + 2 * WRITE_AHEAD_WORDS));
            let part = (word < end).then(|| self.entry(Position::at_word(word)))?;
            word += part.header.words();
            Some(part)
        })
    }

    #[inline]
    fn words(&self, position: Position, len: usize) -> &[AtomicU64] {
        &self.view.ring[position.word()..][..len]
    }

    /// The words that an entry takes at most, counting every piece as full.
    #[inline]
    pub(super) fn words_needed(header: Header) -> usize {
        if !header.is_linked() {
            return header.words();
        }
        header.words().next_multiple_of(PIECE_WORDS)
            + header.value_len().div_ceil(PIECE_BYTES) * PIECE_WORDS
    }

    #[inline(always)]
    fn claim(&mut self, queue: Queue, words: usize) -> Position {
        if !self.blocks.fits(queue, words) {
            self.open_block(queue);
        }
        let position = self.blocks.claim(queue, words);
        let ahead = self.view.ring.as_ptr().wrapping_add(position.word() + WRITE_AHEAD_WORDS);
        prefetch(ahead);
        prefetch(ahead.wrapping_add(8));
        position
    }

    #[cold]
    fn open_block(&mut self, queue: Queue) {
        self.close(queue);
        let block = self.blocks.open(queue);
        self.note_resident(block);
    }

    /// Writes an entry at the end of `queue`. Enough blocks must be free.
    #[inline]
    pub(super) fn append(
        &mut self,
        queue: Queue,
        header: Header,
        deadline: Timestamp,
        key: &[u8],
        value: &[u8],
    ) -> Position {
        let position = self.claim(queue, header.words());
        let target = self.words(position, header.words());
        target[0].store(header.0, Relaxed);
        words::store(&target[header.key_offset()..], key);
        if header.is_linked() {
            target[Link::OFFSET].store(0, Relaxed);
            let (first, _) = self.append_pieces(queue, position, value);
            self.relink(position, |link| link.next = Some(first));
        } else {
            words::store(&target[header.value_offset()..], value);
        }
        if header.is_timed() {
            self.set_deadline(position, header, deadline);
        }
        position
    }

    /// Writes `value`, which is not empty, as pieces that come after `before`, and returns the first and
    /// the last of them. Nothing leads to them yet.
    fn append_pieces(
        &mut self,
        queue: Queue,
        before: Position,
        value: &[u8],
    ) -> (Position, Position) {
        let mut first = None;
        let mut previous = before;
        let streaming = (value.len() >= STREAMED_BYTES_MIN).then(Streaming::begin);
        for chunk in value.chunks(PIECE_BYTES) {
            let header = Header::piece(chunk.len());
            let position = self.claim(queue, header.words());
            let target = self.words(position, header.words());
            target[0].store(header.0, Relaxed);
            target[Link::OFFSET]
                .store(Link { previous: Some(previous), next: None }.encode(), Relaxed);
            let data = &target[header.value_offset()..];
            match &streaming {
                // SAFETY: the rest of this function touches only the headers and links of pieces.
                Some(streaming) => unsafe { streaming.store(data, chunk) },
                None => words::store(data, chunk),
            }
            if first.is_some() {
                self.relink(previous, |link| link.next = Some(position));
            }
            first.get_or_insert(position);
            previous = position;
        }
        (first.expect("the value is not empty"), previous)
    }

    /// The entry that the part at `position` belongs to.
    pub(super) fn entry_of(&self, position: Position) -> Entry<'_> {
        let mut part = self.entry(position);
        while let Some(previous) = part.link().previous.filter(|_| part.header.is_piece()) {
            part = self.entry(previous);
        }
        part
    }

    fn last_piece(&self, entry: Entry<'_>) -> Entry<'_> {
        let mut part = self.entry(entry.link().previous.unwrap_or(entry.position));
        while let Some(next) = part.link().next {
            part = self.entry(next);
        }
        part
    }

    /// The most words that [`Ring::extend`] takes for a suffix of `len` bytes.
    pub(super) fn words_to_extend(len: usize) -> usize {
        (len.div_ceil(PIECE_BYTES) + 1) * PIECE_WORDS
    }

    /// Adds `suffix` to the value of the chained entry at `position`, by replacing its last piece.
    /// Enough blocks must be free. A reader of the old length finds the same bytes in either piece.
    pub(super) fn extend(
        &mut self,
        position: Position,
        queue: Queue,
        suffix: &[u8],
        scratch: &mut Vec<u8>,
    ) {
        let entry = self.entry(position);
        let lengthened = entry.header.lengthened(suffix.len());
        let old = self.last_piece(entry);
        let (old_position, before) = (old.position, old.link().previous.expect("it is a piece"));
        scratch.clear();
        old.chunks().for_each(|chunk| scratch.extend_from_slice(chunk));
        scratch.extend_from_slice(suffix);
        let (first, last) = self.append_pieces(queue, before, scratch);
        self.mark(last);
        self.relink(position, |link| link.previous = Some(last));
        self.relink(before, |link| link.next = Some(first));
        // Release: a reader that finds the new length also finds the links to the new pieces.
        self.view.ring[position.word()].store(lengthened.0, Release);
        self.kill_part(old_position);
    }

    /// Marks the header of a part. Readers pay no heed to that.
    #[inline]
    pub(super) fn mark(&mut self, position: Position) {
        self.view.ring[position.word()].store(self.entry(position).header.marked().0, Relaxed);
    }

    /// Replaces the value of the entry at `position`, whose header [`Header::revised`] made `header`.
    #[inline(always)]
    pub(super) fn overwrite(&mut self, position: Position, header: Header, value: &[u8]) {
        let marked = self.entry(position).header.overwriting();
        let target = self.words(position, header.words());
        target[0].store(marked.0, Relaxed);
        // Release fence: a reader that copies any of the new value then finds the header changed.
        fence(Release);
        words::store(&target[header.value_offset()..], value);
        // Release: a reader that starts from this header finds all of the new value.
        target[0].store(header.0, Release);
    }

    /// Takes out of every part what a mapped file does not keep. No write may follow.
    pub(super) fn prepare_for_file(&mut self) {
        // A reader that began before an overwrite must not take the entry for unchanged.
        self.view.advance_epoch(0..self.blocks.count());
        for block in 0..self.blocks.count() {
            let parts = self.parts(block, 0..self.blocks.get(block).used);
            let changed = parts.filter_map(|part| Some((part.position, part.header.for_file()?)));
            for (position, header) in Vec::from_iter(changed) {
                if header.is_piece() && !header.is_dead() {
                    self.relink(self.entry_of(position).position, |link| link.previous = None);
                }
                self.view.ring[position.word()].store(header.0, Relaxed);
            }
        }
    }

    fn relink(&mut self, part: Position, change: impl FnOnce(&mut Link)) {
        let mut link = self.entry(part).link();
        change(&mut link);
        // Release: a reader that follows the link finds the piece complete.
        self.view.ring[part.word() + Link::OFFSET].store(link.encode(), Release);
    }

    /// Changes the deadline of an entry that has a word for one.
    #[inline]
    pub(super) fn set_deadline(&mut self, position: Position, header: Header, deadline: Timestamp) {
        self.view.ring[position.word() + header.deadline_offset()]
            .store(deadline.as_millis(), Relaxed);
        self.blocks.note_due(position.block(), deadline);
    }

    /// Copies one part to the end of `queue`, and points its neighbours in a chain at the copy.
    /// The caller repoints the index and then kills the original.
    #[inline]
    pub(super) fn copy_part(&mut self, from: Position, queue: Queue) -> Position {
        let part = self.entry(from);
        let header = part.header;
        let len = header.words();
        let link = part.link();
        let deadline = part.deadline();
        let to = self.claim(queue, len);
        words::copy(self.words(to, len), self.words(from, len));
        self.blocks.note_due(to.block(), deadline);
        if let Some(previous) = link.previous.filter(|_| header.is_piece()) {
            self.relink(previous, |link| link.next = Some(to));
            if header.is_marked() {
                self.relink(self.entry_of(previous).position, |link| link.previous = Some(to));
            }
        }
        if let Some(next) = link.next {
            self.relink(next, |link| link.previous = Some(to));
        }
        to
    }

    /// Marks one part dead, and frees its block if it was the last alive. Nothing that a new
    /// reader can reach may point at it.
    #[inline(always)]
    pub(super) fn kill_part(&mut self, position: Position) {
        let header = self.entry(position).header;
        self.view.ring[position.word()].store(header.killed().0, Relaxed);
        if self.blocks.discount(position.block(), header.words()) {
            self.free(position.block());
        }
    }

    /// Kills an entry and all its pieces.
    #[inline]
    pub(super) fn kill(&mut self, position: Position) {
        let mut part = Some(position);
        while let Some(position) = part {
            part = self.entry(position).link().next;
            self.kill_part(position);
        }
    }

    /// Enters a free block, whose words are already written, at the end of `queue`.
    pub(super) fn adopt(
        &mut self,
        queue: Queue,
        block: usize,
        used: usize,
        live: usize,
        due: Timestamp,
    ) {
        self.blocks.open_at(queue, block);
        self.blocks.claim(queue, used);
        self.blocks.discount(block, used - live);
        self.blocks.close(queue);
        self.blocks.set_due(block, due);
        self.note_resident(block);
    }

    fn note_resident(&mut self, block: usize) {
        self.resident_blocks += usize::from(!std::mem::replace(&mut self.resident[block], true));
    }

    /// Closes the open block of `queue`, if any.
    pub(super) fn close(&mut self, queue: Queue) {
        if let Some(block) = self.blocks.close(queue)
            && self.blocks.get(block).live == 0
        {
            self.free(block);
        }
    }

    /// Moves the blocks of `from`, but for its oldest `kept`, to the end of `to`.
    pub(super) fn transfer(&mut self, from: Queue, kept: usize, to: Queue) {
        if self.blocks.taken_by(from) > kept {
            self.close(to);
            self.blocks.transfer(from, kept, to);
        }
    }

    /// Frees the open blocks of queues in which nothing is alive.
    pub(super) fn close_dead_queues(&mut self) {
        for queue in Queue::all() {
            if self.blocks.live_words_in(queue) == 0 {
                self.close(queue);
            }
        }
    }

    #[cold]
    fn free(&mut self, block: usize) {
        self.blocks.free(block);
        self.view.advance_epoch([block]);
    }

    pub(super) fn resident_blocks(&self) -> usize {
        self.resident_blocks
    }

    /// Gives the pages of the free blocks among `span` back to the system.
    pub(super) fn release(&mut self, span: Range<usize>) {
        let mut block = span.start;
        while block < span.end {
            let free = (block..span.end).take_while(|&other| !self.blocks.is_taken(other)).count();
            let run = &mut self.resident[block..block + free];
            let resident = run.iter().filter(|&&resident| resident).count();
            if resident > 0 {
                run.fill(false);
                self.resident_blocks -= resident;
                self.view.ring.release(block * BLOCK_WORDS..(block + free) * BLOCK_WORDS);
            }
            block += free + 1;
        }
    }
}

impl Drop for Ring {
    /// Handles may keep the view mapped for long after the shard is gone, but not its pages.
    fn drop(&mut self) {
        // The index goes first: a reader of the last epoch must find no way into the ring.
        self.view.advance_epoch([]);
        self.view.index.release();
        self.view.advance_epoch(0..self.blocks.count());
        self.view.ring.release(0..self.view.ring.len());
        self.view.ghosts.resize(0);
    }
}
