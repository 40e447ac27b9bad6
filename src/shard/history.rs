//! How often keys have been used, whether or not the shard holds them now. It is TinyLFU's memory, with
//! fingerprints in place of a count-min sketch: a table that is too small then forgets keys, and does not
//! take cold ones for warm.
//!
//! ```text
//! set    | 8 ways, the most recent first |
//! way    | fingerprint: 12 | count: 4 |
//! ```
//!
//! Only the owner uses it. It counts a key's insertion, and its hits whenever the policy looks at its heat.

use std::io;

use super::key::KeyHash;
use crate::base::memory::Region;
use crate::base::sync::{AtomicU64, Ordering::Relaxed};

const WAYS: usize = 8;
const WORDS_PER_SET: usize = 2;
const COUNT_MASK: u16 = 0xf;
/// The table is of full use with this many ways for each entry. A smaller one takes in only a part of the new
/// keys, so that those stay as long.
pub(super) const WAYS_PER_ENTRY: usize = 3;
/// All counts are halved after this many uses for each entry, so many sets at a time.
const USES_PER_HALVING: usize = 10;
const SETS_HALVED_AT_ONCE: usize = 64;

/// A count of uses, which stops at 15.
pub(super) type Uses = u8;

pub(super) struct History {
    words: Region<AtomicU64>,
    sets: usize,
    entries: usize,
    /// Rises by the count of ways with each key that is not known. One is taken in whenever it passes what a
    /// table of full use would have.
    credit: usize,
    uses_since_halving: usize,
    /// The sets from this one on have yet to be halved.
    next_halved: usize,
}

impl History {
    pub(super) const BYTES_PER_WAY: usize = size_of::<u16>();

    /// An empty table that can be given up to `ways_max` ways.
    pub(super) fn new(ways_max: usize) -> io::Result<Self> {
        let words = Region::anonymous(ways_max.div_ceil(WAYS) * WORDS_PER_SET)?;
        Ok(Self { words, sets: 0, entries: 0, credit: 0, uses_since_halving: 0, next_halved: 0 })
    }

    /// Forgets everything, and takes up to `ways` for a shard of `entries`.
    pub(super) fn resize(&mut self, ways: usize, entries: usize) {
        if self.sets > 0 {
            self.words.release(0..self.words.len());
        }
        // Loom would explore each access, and no read's result depends on them.
        self.sets =
            if cfg!(loom) { 0 } else { (ways / WAYS).min(self.words.len() / WORDS_PER_SET) };
        self.words.use_huge_pages(0..self.words.len(), self.sets * WORDS_PER_SET);
        (self.entries, self.next_halved) = (entries, self.sets);
    }

    pub(super) fn bytes(&self) -> usize {
        self.sets * WAYS * Self::BYTES_PER_WAY
    }

    #[inline(always)]
    fn set_of(&self, hash: KeyHash) -> Option<&[AtomicU64; WORDS_PER_SET]> {
        let set = ((hash.place() * self.sets as u64) >> 32) as usize;
        self.words[set * WORDS_PER_SET..].first_chunk().filter(|_| self.sets > 0)
    }

    /// A part of the set of `hash`, for bringing that into the CPU's cache.
    #[inline(always)]
    pub(super) fn any_word(&self, hash: KeyHash) -> Option<&AtomicU64> {
        self.set_of(hash).map(|set| &set[0])
    }

    /// The ways of the set of `hash`, and which of them is its own.
    #[inline(always)]
    fn find(set: &[AtomicU64; WORDS_PER_SET], hash: KeyHash) -> (u128, Option<usize>) {
        let ways = u128::from(set[1].load(Relaxed)) << 64 | u128::from(set[0].load(Relaxed));
        let is_own =
            |&way: &usize| way_of(ways, way).wrapping_sub(fingerprint(hash) + 1) < COUNT_MASK;
        (ways, (0..WAYS).find(is_own))
    }

    #[inline]
    pub(super) fn uses(&self, hash: KeyHash) -> Uses {
        let Some((ways, Some(way))) = self.set_of(hash).map(|set| Self::find(set, hash)) else {
            return 0;
        };
        (way_of(ways, way) & COUNT_MASK) as Uses
    }

    /// Counts the insertion of a key, and returns its uses so far.
    #[inline]
    pub(super) fn note_insertion(&mut self, hash: KeyHash) -> Uses {
        let full_size = WAYS_PER_ENTRY * self.entries;
        self.credit += self.sets * WAYS;
        let takes_new_key = self.credit >= full_size;
        self.credit =
            if takes_new_key { (self.credit - full_size).min(full_size) } else { self.credit };
        self.add(hash, 1, takes_new_key)
    }

    #[inline]
    pub(super) fn note_hits(&mut self, hash: KeyHash, hits: Uses) {
        self.add(hash, hits, true);
    }

    #[inline(always)]
    fn add(&mut self, hash: KeyHash, uses: Uses, takes_new_key: bool) -> Uses {
        self.uses_since_halving += 1;
        let Some(set) = self.set_of(hash) else { return uses };
        let (ways, own) = Self::find(set, hash);
        if own.is_none() && !takes_new_key {
            return uses;
        }
        let count_of = |way| way_of(ways, way) & COUNT_MASK;
        let count = (own.map_or(0, count_of) + u16::from(uses)).min(COUNT_MASK);
        // The least used of the older half gives way, and of equals the oldest.
        let way =
            own.or_else(|| (WAYS / 2..WAYS).rev().min_by_key(|&way| count_of(way))).unwrap_or(0);
        let moved = u128::MAX >> (u128::BITS - u16::BITS * (way as u32 + 1));
        let ways =
            ways & !moved | ways << u16::BITS & moved | u128::from(fingerprint(hash) | count);
        set[0].store(ways as u64, Relaxed);
        set[1].store((ways >> 64) as u64, Relaxed);
        count as Uses
    }

    /// Does a step of halving the counts, if that is due. Returns whether it has just begun.
    #[inline]
    pub(super) fn age(&mut self) -> bool {
        let begins = self.uses_since_halving > USES_PER_HALVING * self.entries;
        if begins {
            (self.uses_since_halving, self.next_halved) = (0, 0);
        }
        if self.next_halved < self.sets {
            self.halve_some();
        }
        begins
    }

    #[inline(never)]
    fn halve_some(&mut self) {
        const COUNTS: u64 = 0x000f_000f_000f_000f;
        let end = (self.next_halved + SETS_HALVED_AT_ONCE).min(self.sets);
        for word in &self.words[self.next_halved * WORDS_PER_SET..end * WORDS_PER_SET] {
            let ways = word.load(Relaxed);
            word.store(ways & !COUNTS | (ways & COUNTS) >> 1 & COUNTS, Relaxed);
        }
        self.next_halved = end;
    }
}

#[inline(always)]
fn way_of(ways: u128, way: usize) -> u16 {
    (ways >> (u16::BITS * way as u32)) as u16
}

/// A way with no uses, made of bits of the hash that choose neither the set nor the shard.
#[inline(always)]
fn fingerprint(hash: KeyHash) -> u16 {
    u16::from(hash.tag()) << 8 | hash.bits() as u16 & 0xf0
}

#[cfg(all(test, not(loom)))]
#[test]
fn a_used_key_outlasts_many_new_ones_until_its_count_is_halved_away() {
    const ENTRIES: usize = 1000;
    let mut random = fastrand::Rng::with_seed(1);
    let mut history = History::new(WAYS_PER_ENTRY * ENTRIES).unwrap();
    history.resize(WAYS_PER_ENTRY * ENTRIES, ENTRIES);
    let used = KeyHash::from_bits(random.u64(..));
    assert_eq!(history.note_insertion(used), 1);
    history.note_hits(used, 3);
    let mut counts = Vec::new();
    for _ in 0..3 {
        while !history.age() {
            history.note_insertion(KeyHash::from_bits(random.u64(..)));
        }
        (0..ENTRIES).for_each(|_| assert!(!history.age()));
        counts.push(history.uses(used));
    }
    assert_eq!(counts, [2, 1, 0]);
}
