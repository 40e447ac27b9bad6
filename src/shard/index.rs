//! The hash table from key to ring position.
//!
//! A key's home bucket rises with its hash, whatever the table's size, and a full bucket spills
//! into the next ones. That order lets the table be rebuilt at any other size from front to back:
//! keys before the *frontier* are in the new table and the rest in the old, whose pages are given
//! back as the frontier passes. It also makes a hash a scan cursor that survives any resize.

use std::io;
use std::ops::Range;

use super::bucket::{Bucket, Heat};
use super::entry::Position;
use super::key::KeyHash;
use crate::base::burst::Address;
use crate::base::memory::{HUGE_PAGE_BYTES, Region, prefetch};
use crate::base::sync::AtomicU64;
use crate::base::sync::Ordering::{Acquire, Release};

pub(super) const BUCKET_BYTES: usize = 64;
/// Tables start, and are given back, on multiples of this.
const PAGE_BUCKETS: usize = if cfg!(loom) { 1 } else { HUGE_PAGE_BYTES / BUCKET_BYTES };

/// A point in the order of hashes, from the first to one past the last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct HashCursor(u64);

impl HashCursor {
    pub(crate) const START: Self = Self(0);
    pub(crate) const END: Self = Self(1 << 32);

    #[inline]
    pub(crate) fn of(hash: KeyHash) -> Self {
        Self(hash.place())
    }

    pub(crate) fn from_bits(bits: u64) -> Self {
        Self(bits).min(Self::END)
    }

    pub(crate) fn bits(self) -> u64 {
        self.0
    }
}

/// A run of buckets in the index's memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Table(u64);

impl Table {
    fn new(base: usize, buckets: usize) -> Self {
        Self((base as u64) << 32 | buckets as u64)
    }

    #[inline(always)]
    fn base(self) -> usize {
        (self.0 >> 32) as usize
    }

    #[inline(always)]
    pub(super) fn buckets(self) -> usize {
        self.0 as u32 as usize
    }

    #[inline(always)]
    fn home(self, place: HashCursor) -> usize {
        self.base() + ((place.0 * self.buckets() as u64) >> 32) as usize
    }

    /// The first place whose home is `buckets` or more after that of `from`.
    fn place_after(self, from: HashCursor, buckets: usize) -> HashCursor {
        let bucket = (self.home(from) - self.base() + buckets).min(self.buckets()) as u64;
        HashCursor((bucket << 32).div_ceil(self.buckets() as u64))
    }
}

/// One slot of one bucket.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    bucket: u32,
    slot: u8,
}

impl Slot {
    #[inline(always)]
    fn new(bucket: usize, slot: usize) -> Self {
        Self { bucket: bucket as u32, slot: slot as u8 }
    }

    #[inline(always)]
    pub(super) fn within_bucket(self) -> usize {
        self.slot.into()
    }
}

/// Any thread may search. Only the shard's owner calls the methods that change it.
pub(super) struct Index {
    /// Two halves that take turns. Each has as much again after the largest table, because
    /// spilling never wraps around, and a bad hasher may send every key to the last bucket.
    memory: Region<Bucket>,
    current: AtomicU64,
    next: AtomicU64,
    frontier: AtomicU64,
}

impl Index {
    pub(super) fn new(buckets: usize, buckets_max: usize) -> io::Result<Self> {
        let half = (2 * buckets_max).next_multiple_of(PAGE_BUCKETS);
        let table = Table::new(0, buckets).0;
        let memory = Region::anonymous(2 * half)?;
        memory.use_huge_pages(0..half, buckets);
        let frontier = AtomicU64::new(0);
        Ok(Self { memory, current: AtomicU64::new(table), next: AtomicU64::new(table), frontier })
    }

    /// Acquire, here and for the tables: the buckets that they lead to are already filled.
    #[inline(always)]
    pub(super) fn frontier(&self) -> HashCursor {
        HashCursor(self.frontier.load(Acquire))
    }

    pub(super) fn current(&self) -> Table {
        Table(self.current.load(Acquire))
    }

    /// The table being filled by a resize, or else the current one.
    pub(super) fn next(&self) -> Table {
        Table(self.next.load(Acquire))
    }

    #[inline(always)]
    fn table(&self, place: HashCursor) -> Table {
        Table(if place < self.frontier() { &self.next } else { &self.current }.load(Acquire))
    }

    #[inline(always)]
    fn home(&self, hash: KeyHash) -> usize {
        self.table(HashCursor::of(hash)).home(HashCursor::of(hash))
    }

    #[inline(always)]
    pub(super) fn address(&self, hash: KeyHash) -> Address {
        Address::of(self.memory.as_ptr().wrapping_add(self.home(hash)))
    }

    /// Offers `accept` each slot that may hold `hash`, until it takes one.
    #[inline(always)]
    pub(super) fn find<T>(
        &self,
        hash: KeyHash,
        mut accept: impl FnMut(Slot, Position) -> Option<T>,
    ) -> Option<T> {
        self.search(hash, |number, _, slot, position| accept(Slot::new(number, slot), position))
    }

    #[inline(always)]
    fn search<'a, T>(
        &'a self,
        hash: KeyHash,
        mut accept: impl FnMut(usize, &'a Bucket, usize, Position) -> Option<T>,
    ) -> Option<T> {
        let mut number = self.home(hash);
        loop {
            let bucket = self.memory.get(number)?;
            for slot in bucket.matching(hash.tag()) {
                if let Some(position) = bucket.position(slot)
                    && let Some(found) = accept(number, bucket, slot, position)
                {
                    return Some(found);
                }
            }
            if !bucket.overflows_with(hash.tag()) {
                return None;
            }
            number += 1;
        }
    }

    /// The first slot that may hold `hash`.
    #[inline(always)]
    pub(super) fn first(&self, hash: KeyHash) -> Option<(&Bucket, usize, Position)> {
        self.search(hash, |_, bucket, slot, position| Some((bucket, slot, position)))
    }

    /// Like [`Index::first`], but only starts loading the next bucket if the first has no such slot.
    #[inline(always)]
    pub(super) fn first_at_home(&self, hash: KeyHash) -> Option<(&Bucket, usize, Position)> {
        let bucket = self.memory.get(self.home(hash))?;
        let Some(slot) = bucket.matching(hash.tag()).next() else {
            prefetch(std::ptr::from_ref(bucket).wrapping_add(1));
            return None;
        };
        Some((bucket, slot, bucket.position(slot)?))
    }

    /// The slot that points at `position`.
    #[inline]
    pub(super) fn slot_of(&self, hash: KeyHash, position: Position) -> Slot {
        self.find(hash, |slot, other| (other == position).then_some(slot))
            .expect("a live entry is in the index, unless the hasher gives one key two hashes")
    }

    #[inline(always)]
    pub(super) fn bucket(&self, slot: Slot) -> &Bucket {
        &self.memory[slot.bucket as usize]
    }

    pub(super) fn position(&self, slot: Slot) -> Option<Position> {
        self.bucket(slot).position(slot.slot.into())
    }

    #[inline(always)]
    pub(super) fn heat(&self, slot: Slot) -> Heat {
        self.bucket(slot).heat(slot.within_bucket())
    }

    #[inline(always)]
    pub(super) fn set_heat(&self, slot: Slot, heat: Heat) {
        self.bucket(slot).set_heat(slot.within_bucket(), heat);
    }

    #[inline]
    pub(super) fn repoint(&self, slot: Slot, position: Position) {
        self.bucket(slot).set_position(slot.within_bucket(), Some(position));
    }

    #[inline]
    pub(super) fn insert(&self, hash: KeyHash, position: Position, heat: Heat) {
        self.insert_from(self.home(hash), hash, position, heat);
    }

    #[inline]
    fn insert_from(&self, home: usize, hash: KeyHash, position: Position, heat: Heat) {
        for bucket in &self.memory[home..] {
            if let Some(slot) = bucket.vacant().next() {
                return bucket.fill(slot, hash.tag(), position, heat);
            }
            bucket.add_overflow(hash.tag(), 1);
        }
        unreachable!("the index has a spare slot for every entry");
    }

    #[inline]
    pub(super) fn remove(&self, hash: KeyHash, slot: Slot) {
        self.remove_from(self.home(hash), hash, slot);
    }

    #[inline]
    fn remove_from(&self, home: usize, hash: KeyHash, slot: Slot) {
        self.bucket(slot).vacate(slot.within_bucket());
        self.memory[home..slot.bucket as usize]
            .iter()
            .for_each(|bucket| bucket.add_overflow(hash.tag(), -1));
    }

    /// Visits every slot of the keys from `from` to the returned place, which is about `buckets`
    /// buckets further. Some slots of their neighbours are visited too.
    pub(super) fn visit(
        &self,
        from: HashCursor,
        buckets: usize,
        mut visit: impl FnMut(Slot, Position),
    ) -> HashCursor {
        let table = self.table(from);
        let limit = if from < self.frontier() { self.frontier() } else { HashCursor::END };
        let until = table.place_after(from, buckets).min(limit);
        let last_home = table.home(HashCursor(until.0 - 1));
        for number in table.home(from).. {
            let bucket = &self.memory[number];
            for slot in bucket.occupied() {
                if let Some(position) = bucket.position(slot) {
                    visit(Slot::new(number, slot), position);
                }
            }
            if number >= last_home && !bucket.overflows() {
                break;
            }
        }
        until
    }

    fn half_of(&self, table: Table) -> Range<usize> {
        table.base()..table.base() + self.memory.len() / 2
    }

    pub(super) fn begin_resize(&self, buckets: usize) {
        let table = Table::new(self.memory.len() / 2 - self.current().base(), buckets);
        self.memory.use_huge_pages(self.half_of(table), buckets);
        // Release: a reader that sees this table after the frontier was reset sees a new epoch.
        self.next.store(table.0, Release);
    }

    /// Moves `slots`, which are all the keys from the frontier to `until`, into the next table.
    ///
    /// `warn_readers` runs after the new slots are reachable and before the old ones vanish.
    pub(super) fn migrate(
        &self,
        slots: &[(KeyHash, Slot, Position)],
        until: HashCursor,
        warn_readers: impl FnOnce(),
    ) {
        let (old, new, from) = (self.current(), self.next(), self.frontier());
        for &(hash, slot, position) in slots {
            self.insert_from(new.home(HashCursor::of(hash)), hash, position, self.heat(slot));
        }
        // Release, all three: a reader sent to the new table finds the slots put there above.
        if until == HashCursor::END {
            self.current.store(new.0, Release);
            self.frontier.store(HashCursor::START.0, Release);
            warn_readers();
            return self.memory.release(self.half_of(old));
        }
        self.frontier.store(until.0, Release);
        warn_readers();
        let first_left = old.home(until);
        for &(hash, slot, _) in
            slots.iter().filter(|(_, slot, _)| slot.bucket as usize >= first_left)
        {
            self.remove_from(first_left, hash, slot);
        }
        let page = |bucket: usize| bucket / PAGE_BUCKETS * PAGE_BUCKETS;
        if page(old.home(from)) < page(first_left) {
            self.memory.release(page(old.home(from))..page(first_left));
        }
    }

    /// Empties the index for good.
    pub(super) fn release(&self) {
        self.memory.release(0..self.memory.len());
    }
}
