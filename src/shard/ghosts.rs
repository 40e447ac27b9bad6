//! A memory of keys that were evicted, at two bytes a key, and of what their returns show.
//!
//! ```text
//! set    | main: 1 way | probation: 3 ways |
//! ghost  | fingerprint: 15 | counted: 1 |
//! ```
//!
//! A new ghost of probation pushes the others along, so a ghost's way says roughly how long ago it was evicted.
//!
//! The owner writes the table, and readers who miss look at a sample of it. Every access is relaxed: a
//! race only misleads the policy about one key.

use std::io;

use crossbeam::utils::CachePadded;

use super::key::KeyHash;
use crate::base::memory::Region;
use crate::base::sync::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// A set is one word.
const WAYS: usize = 4;
const MAIN_WAY: usize = 0;
const COUNTED: u16 = 1;
/// Only returns to the first sets are counted, so most misses look at no ghost.
const SAMPLED_SETS_MAX: usize = 512;
/// What a return to each way says for a larger probation. The sooner a key is back, the less room
/// would have kept it. The two queues have about the same weight in all.
const WEIGHTS: [i64; WAYS] = [-10, 5, 2, 2];

/// Which queue a key was evicted from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    Probation,
    Main,
}

pub(super) struct Ghosts {
    words: Region<AtomicU64>,
    sets: AtomicUsize,
    /// The sum of the weights of the returns that the policy has not taken yet, in two's complement.
    evidence: CachePadded<AtomicU64>,
}

/// Where a key's ghost is.
struct Place<'a> {
    set: usize,
    way: usize,
    word: &'a AtomicU64,
    /// The bits of the way within the word start here.
    shift: u32,
    is_counted: bool,
}

impl Ghosts {
    pub(super) const BYTES_PER_KEY: usize = size_of::<u16>();

    /// An empty table that can be given room for up to `keys_max` keys.
    pub(super) fn new(keys_max: usize) -> io::Result<Self> {
        Ok(Self {
            words: Region::anonymous(keys_max.div_ceil(WAYS))?,
            sets: AtomicUsize::new(0),
            evidence: CachePadded::default(),
        })
    }

    /// Forgets everything, and makes room for `keys` keys.
    pub(super) fn resize(&self, keys: usize) {
        if self.sets() > 0 {
            self.words.release(0..self.words.len());
        }
        let sets = keys.div_ceil(WAYS).min(self.words.len());
        self.words.use_huge_pages(0..self.words.len(), sets);
        self.sets.store(sets, Relaxed);
    }

    #[inline(always)]
    fn sets(&self) -> usize {
        // Loom would explore each of these accesses, and no read's result depends on them.
        if cfg!(loom) { 0 } else { self.sets.load(Relaxed) }
    }

    pub(super) fn capacity(&self) -> usize {
        self.sets() * WAYS
    }

    /// The number of the set of `hash`, if there are any sets.
    #[inline(always)]
    fn set_of(&self, hash: KeyHash) -> Option<usize> {
        let sets = self.sets() as u64;
        (sets > 0).then(|| ((hash.place() * sets) >> 32) as usize)
    }

    /// Made of bits of the hash that choose neither the set nor the shard. Never zero, which marks an
    /// empty way.
    #[inline(always)]
    fn ghost_of(hash: KeyHash) -> u16 {
        u16::from(hash.tag()) << 8 | hash.bits() as u16 & 0xfe
    }

    /// A part of the set of `hash`, for bringing that into the CPU's cache.
    #[inline(always)]
    pub(super) fn any_word(&self, hash: KeyHash) -> Option<&AtomicU64> {
        self.set_of(hash).map(|set| &self.words[set])
    }

    /// For the owner.
    #[inline]
    pub(super) fn insert(&self, hash: KeyHash, origin: Origin) {
        let Some(word) = self.any_word(hash) else { return };
        let ways = word.load(Relaxed);
        let main = ways & u64::from(u16::MAX);
        let in_first_way = ways ^ main | u64::from(Self::ghost_of(hash));
        word.store(
            if origin == Origin::Main { in_first_way } else { in_first_way << u16::BITS | main },
            Relaxed,
        );
    }

    #[inline(always)]
    fn find(&self, set: usize, hash: KeyHash) -> Option<Place<'_>> {
        let word = &self.words[set];
        let ways = word.load(Relaxed);
        let shift_of = |way: usize| way as u32 * u16::BITS;
        let ghost_at = |way: usize| (ways >> shift_of(way)) as u16;
        let way = (0..WAYS).find(|&way| ghost_at(way) & !COUNTED == Self::ghost_of(hash))?;
        Some(Place {
            set,
            way,
            word,
            shift: shift_of(way),
            is_counted: ghost_at(way) & COUNTED != 0,
        })
    }

    /// A key that is read and then written has returned once.
    #[inline]
    fn count_return(&self, place: &Place<'_>) {
        if place.set < SAMPLED_SETS_MAX && !place.is_counted {
            place.word.fetch_or(u64::from(COUNTED) << place.shift, Relaxed);
            self.evidence.fetch_add(WEIGHTS[place.way].cast_unsigned(), Relaxed);
        }
    }

    /// For any thread whose read of `hash` has missed. The key may never be written again.
    #[inline]
    pub(super) fn note_miss(&self, hash: KeyHash) {
        let set = self.set_of(hash).filter(|&set| set < SAMPLED_SETS_MAX);
        if let Some(place) = set.and_then(|set| self.find(set, hash)) {
            self.count_return(&place);
        }
    }

    /// For the owner: forgets `hash`, which is being written, and says where it was evicted from. The
    /// return of a key that `is_frequent` speaks for a larger main, wherever that was.
    #[inline]
    pub(super) fn take(&self, hash: KeyHash, is_frequent: bool) -> Option<Origin> {
        let place = self.find(self.set_of(hash)?, hash)?;
        self.count_return(&place);
        if is_frequent && place.way != MAIN_WAY && place.set < SAMPLED_SETS_MAX {
            self.evidence.fetch_sub(2 * WEIGHTS[place.way].cast_unsigned(), Relaxed);
        }
        place.word.store(place.word.load(Relaxed) & !(u64::from(u16::MAX) << place.shift), Relaxed);
        Some(if place.way == MAIN_WAY { Origin::Main } else { Origin::Probation })
    }

    /// For the owner: the returns since the last call, as a share of the ghosts. Those that speak for
    /// a larger main count as negative.
    #[inline]
    pub(super) fn take_evidence(&self) -> f64 {
        let sampled = self.sets().min(SAMPLED_SETS_MAX) * WAYS;
        if sampled == 0 || self.evidence.load(Relaxed) == 0 {
            return 0.0;
        }
        let returns =
            self.evidence.swap(0, Relaxed).cast_signed() as f64 / -WEIGHTS[MAIN_WAY] as f64;
        returns / sampled as f64
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    fn table(keys: usize) -> Ghosts {
        let ghosts = Ghosts::new(keys).unwrap();
        ghosts.resize(keys);
        ghosts
    }

    fn hashes() -> impl Iterator<Item = KeyHash> {
        let mut random = fastrand::Rng::with_seed(7);
        std::iter::repeat_with(move || KeyHash::from_bits(random.u64(..)))
    }

    #[test]
    fn a_new_key_rarely_passes_for_a_ghost_at_any_number_of_shards() {
        const KEYS: usize = 1000;
        for shards in [1, 16, 100, 1024] {
            let mut hashes = hashes().filter(|hash| hash.shard(shards) == 0);
            let ghosts = table(KEYS);
            hashes.by_ref().take(8 * KEYS).for_each(|hash| ghosts.insert(hash, Origin::Probation));
            let mistaken =
                hashes.take(4000).filter(|&hash| ghosts.take(hash, false).is_some()).count();
            // Three ways of fifteen bits give one mistake in 11,000.
            assert!(mistaken < 6, "{mistaken} mistakes with {shards} shards");
        }
    }

    #[test]
    fn a_return_counts_once_and_for_the_queue_that_lost_the_key() {
        let ghosts = table(WAYS);
        let [unproven, proven] = [0, 1].map(|number| hashes().nth(number).unwrap());
        ghosts.insert(unproven, Origin::Probation);
        ghosts.insert(proven, Origin::Main);
        (0..3).for_each(|_| ghosts.note_miss(unproven));
        assert_eq!(ghosts.take_evidence(), 0.5 / WAYS as f64);
        assert_eq!(ghosts.take(unproven, false), Some(Origin::Probation));
        assert_eq!((ghosts.take(unproven, false), ghosts.take_evidence()), (None, 0.0));
        assert_eq!(ghosts.take(proven, false), Some(Origin::Main));
        assert_eq!(ghosts.take_evidence(), -1.0 / WAYS as f64);
        ghosts.insert(unproven, Origin::Probation);
        ghosts.note_miss(unproven);
        assert_eq!(ghosts.take(unproven, true), Some(Origin::Probation));
        assert_eq!(ghosts.take_evidence(), -0.5 / WAYS as f64);
    }
}
