//! A bounded single-producer, single-consumer ring of posted writes, with their bytes inline.
//!
//! ```text
//! | hash | argument | kind: 16, key length: 16, value length: 32 | key | value |
//! ```
//!
//! Each field is padded to a word. A record that starts near the end of the ring runs on into a
//! margin after it, so no record is ever split.

use super::cursors::{Cursors, ReadCursor, WriteCursor};
use crate::base::memory::frozen_bytes;
use crate::base::sync::Ordering::Relaxed;
use crate::base::sync::{Arc, AtomicU64};
use crate::base::words::{self, words_for};

const HEAD_WORDS: usize = 3;

/// One posted write or hint. What `kind` and `argument` mean is up to the two ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Post<'a> {
    pub(crate) hash: u64,
    pub(crate) kind: u16,
    pub(crate) argument: u64,
    pub(crate) key: &'a [u8],
    pub(crate) value: &'a [u8],
}

impl Post<'_> {
    /// Kinds from this one on are hints, which leave the key's value as it is.
    pub(crate) const FIRST_HINT: u16 = 1 << 8;

    #[inline]
    pub(super) fn words(&self) -> usize {
        HEAD_WORDS + words_for(self.key.len()) + words_for(self.value.len())
    }
}

/// The words are accessed with relaxed ordering: the cursors order them.
struct PostLane {
    cursors: Cursors,
    capacity: usize,
    words: Box<[AtomicU64]>,
}

pub(super) struct PostWriter {
    lane: Arc<PostLane>,
    cursor: WriteCursor,
}

pub(super) struct PostReader {
    lane: Arc<PostLane>,
    cursor: ReadCursor,
}

/// The largest record that a lane of `capacity` words takes. Its key length fits 16 bits.
pub(super) fn record_words_max(capacity: usize) -> usize {
    (capacity / 2).min(if cfg!(loom) { 8 } else { 8192 })
}

/// `capacity` is in words, and must be a power of two.
pub(super) fn post_lane(capacity: usize) -> (PostWriter, PostReader) {
    assert!(capacity.is_power_of_two());
    let words = (0..capacity + record_words_max(capacity)).map(|_| AtomicU64::new(0)).collect();
    let lane = Arc::new(PostLane { cursors: Cursors::default(), capacity, words });
    let writer = PostWriter { lane: lane.clone(), cursor: WriteCursor::default() };
    (writer, PostReader { lane, cursor: ReadCursor::default() })
}

impl PostWriter {
    #[inline]
    pub(super) fn has_room(&mut self, words: usize) -> bool {
        words <= record_words_max(self.lane.capacity)
            && self.cursor.holds_at_most(&self.lane.cursors, self.lane.capacity - words)
    }

    /// Whether enough is waiting that the reader should be woken before the lane fills.
    #[inline]
    pub(super) fn is_filling(&mut self) -> bool {
        !self.cursor.holds_at_most(&self.lane.cursors, self.lane.capacity / 2)
    }

    /// Where the next post will be.
    #[inline]
    pub(super) fn end(&self) -> usize {
        self.cursor.written
    }

    /// The post that was pushed at `count`, unless the reader has finished with it.
    pub(super) fn waiting_at(&mut self, count: usize) -> Option<Post<'_>> {
        let waiting = self.cursor.is_waiting(&self.lane.cursors, count);
        Posts { lane: &self.lane, next: count, end: self.cursor.written }
            .take(waiting.into())
            .next()
    }

    /// Publishes `post`, for which [`PostWriter::has_room`] must have been true.
    #[inline]
    pub(super) fn push(&mut self, post: &Post<'_>) {
        let record =
            &self.lane.words[self.cursor.written & (self.lane.capacity - 1)..][..post.words()];
        let sizes =
            u64::from(post.kind) << 48 | (post.key.len() as u64) << 32 | post.value.len() as u64;
        record[0].store(post.hash, Relaxed);
        record[1].store(post.argument, Relaxed);
        record[2].store(sizes, Relaxed);
        words::store(&record[HEAD_WORDS..], post.key);
        words::store(&record[HEAD_WORDS + words_for(post.key.len())..], post.value);
        self.cursor.written = self.cursor.written.wrapping_add(post.words());
        self.cursor.publish(&self.lane.cursors);
    }

    pub(super) fn abandon(&self) {
        self.lane.cursors.abandon();
    }
}

/// The posts that were waiting in one lane, in order. A clone can run ahead to prefetch.
#[derive(Clone)]
pub(crate) struct Posts<'a> {
    lane: &'a PostLane,
    next: usize,
    end: usize,
}

impl<'a> Iterator for Posts<'a> {
    type Item = Post<'a>;

    #[inline]
    fn next(&mut self) -> Option<Post<'a>> {
        if self.next == self.end {
            return None;
        }
        let record = &self.lane.words[self.next & (self.lane.capacity - 1)..];
        let sizes = record[2].load(Relaxed);
        let (key_len, value_len) = (usize::from((sizes >> 32) as u16), sizes as u32 as usize);
        let (key, rest) = record[HEAD_WORDS..].split_at(words_for(key_len));
        // SAFETY: the record is complete, and nothing overwrites it while this iterator's borrow
        // lasts: it borrows the writer, or else the reader, who has not given the room back yet.
        let (key, value) = unsafe {
            (frozen_bytes(key, key_len), frozen_bytes(&rest[..words_for(value_len)], value_len))
        };
        let (hash, argument) = (record[0].load(Relaxed), record[1].load(Relaxed));
        let post = Post { hash, kind: (sizes >> 48) as u16, argument, key, value };
        self.next = self.next.wrapping_add(post.words());
        Some(post)
    }
}

impl PostReader {
    #[inline]
    pub(super) fn has_posts(&mut self) -> bool {
        self.cursor.has_unread(&self.lane.cursors)
    }

    /// Hands `apply` everything published so far. Returns whether there was anything.
    #[inline]
    pub(super) fn drain(&mut self, apply: impl FnOnce(Posts<'_>)) -> bool {
        let words = self.cursor.refresh(&self.lane.cursors);
        if words > 0 {
            let next = self.cursor.read;
            apply(Posts { lane: &self.lane, next, end: next.wrapping_add(words) });
            self.cursor.consume(&self.lane.cursors, words);
        }
        words > 0
    }

    /// Whether the lane is empty for good.
    pub(super) fn is_finished(&mut self) -> bool {
        self.lane.cursors.is_abandoned() && !self.has_posts()
    }
}
