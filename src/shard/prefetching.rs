//! Fetching the memory of keys before it is needed.

use super::entry::Position;
use super::key::KeyHash;
use super::lines::{BucketLine, EntryLines};
use super::state::Shard;
use super::view::View;
use crate::base::burst::fetch_all;
use crate::base::memory::prefetch;
use crate::base::sync::Ordering::Relaxed;

impl View {
    #[inline(always)]
    pub(crate) fn bucket_line(&self, hash: KeyHash) -> Option<BucketLine<'_>> {
        self.index.first_buckets(hash).map(|[home, _]| BucketLine(home))
    }

    /// Where the entry of `hash` probably is. Best called once its bucket has arrived.
    #[inline(always)]
    pub(crate) fn entry_lines(&self, hash: KeyHash) -> Option<EntryLines<'_>> {
        self.lines_at(self.index.first(hash)?.2)
    }

    #[inline(always)]
    pub(super) fn lines_at(&self, position: Position) -> Option<EntryLines<'_>> {
        self.ring.get(position.word()..)?.first_chunk().map(EntryLines)
    }

    /// For a lone read, which waits on latency and not on bandwidth. It also starts on the bucket
    /// that the key spills into first, as up to one in four have.
    #[inline(always)]
    pub(crate) fn prefetch_buckets(&self, hash: KeyHash) {
        self.index.prefetch(hash);
    }

    /// Starts loading one entry, without waiting for it.
    #[inline(always)]
    pub(super) fn prefetch_at(&self, position: Position) {
        let start = self.ring.as_ptr().wrapping_add(position.word());
        prefetch(start);
        prefetch(start.wrapping_add(8));
        prefetch(start.wrapping_add(15));
    }
}

impl Shard {
    /// Fetches what is looked at to add or evict the keys of `hashes`.
    #[inline]
    pub(crate) fn prefetch_slots(&self, hashes: impl Iterator<Item = KeyHash>) {
        let index = &self.view.index;
        let ghosts = &self.view.ghosts;
        let history = &self.policy.history;
        let places = hashes.filter_map(
            #[inline(always)]
            |hash| {
                Some((index.first_buckets(hash)?, [ghosts.any_word(hash), history.any_word(hash)]))
            },
        );
        fetch_all(places, |([home, spill], books)| {
            let books = books.map(|word| word.map_or(0, |word| word.load(Relaxed)));
            home.any_word() ^ spill.any_word() ^ books[0] ^ books[1]
        });
    }

    /// Fetches what is looked at to write the keys of `hashes`, of which there should be few.
    #[inline]
    pub(crate) fn prefetch_writes(&self, hashes: impl Iterator<Item = KeyHash> + Clone) {
        self.prefetch_slots(hashes.clone());
        let view = &*self.view;
        EntryLines::fetch_all(hashes.filter_map(
            #[inline(always)]
            |hash| view.entry_lines(hash),
        ));
    }
}
