//! Where each of one shard's keys has its newest record.
//!
//! It holds no keys, only 60 bits of a hash that is seeded afresh for each run and is independent of
//! the cache's hasher. A read compares the whole key, so a collision can only cost an entry.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hasher};

use super::super::appender::Place;
use super::super::names::SegmentName;
use super::super::record::FRAME_BYTES;
use super::table::{FAR, SHELVES_MAX, Slot, Table};
use crate::base::time::Timestamp;
use crate::shard::{Census, Database, HashCursor, Key, Meta};

/// What a key takes at most, in a table of any size worth counting.
const BYTES_PER_KEY: usize = 32;
/// A full index has about this many keys in a table, which bounds the pause to resize or sweep one.
const KEYS_PER_TABLE: usize = 16 << 10;
const TABLES_MAX: usize = 1 << 14;

/// A key's newest record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Spot {
    pub(crate) place: Place,
    pub(crate) len: usize,
    pub(crate) deadline: Timestamp,
}

impl Spot {
    pub(crate) fn meta(self, key_len: usize) -> Meta {
        let beside = FRAME_BYTES + if self.deadline.is_never() { 0 } else { 8 } + key_len;
        Meta { value_len: self.len.saturating_sub(beside), deadline: self.deadline }
    }

    /// Whether only the record has the exact deadline.
    pub(crate) fn is_far(self) -> bool {
        self.deadline == FAR
    }
}

/// Up to 4 GiB of one file, which slots name by a short number.
struct Shelf {
    start: Place,
    live_bytes: u64,
}

/// The sums over the slots.
#[derive(Default)]
struct Books {
    shelves: Vec<Shelf>,
    numbers: HashMap<Place, usize, ahash::RandomState>,
    vacant: Vec<usize>,
    census: [Census; Database::COUNT],
    keys: usize,
}

impl Books {
    fn shelf_at(&mut self, start: Place) -> usize {
        *self.numbers.entry(start).or_insert_with(|| {
            let number = self.vacant.pop().unwrap_or_else(|| {
                self.shelves.push(Shelf { start, live_bytes: 0 });
                self.shelves.len() - 1
            });
            assert!(number < SHELVES_MAX, "the options limit the number of segments");
            self.shelves[number].start = start;
            number
        })
    }

    fn add(&mut self, slot: Slot) {
        let census = &mut self.census[slot.database().index()];
        census.entries += 1;
        census.expiring += u64::from(!slot.deadline().is_never());
        self.keys += 1;
        self.shelves[slot.shelf()].live_bytes += slot.len() as u64;
    }

    fn spot(&self, slot: Slot) -> Spot {
        let start = self.shelves[slot.shelf()].start;
        let place = Place { offset: start.offset + slot.offset(), ..start };
        Spot { place, len: slot.len(), deadline: slot.deadline() }
    }

    fn subtract(&mut self, slot: Slot) -> Spot {
        let census = &mut self.census[slot.database().index()];
        census.entries -= 1;
        census.expiring -= u64::from(!slot.deadline().is_never());
        self.keys -= 1;
        let shelf = &mut self.shelves[slot.shelf()];
        shelf.live_bytes -= slot.len() as u64;
        if shelf.live_bytes == 0 {
            self.numbers.remove(&shelf.start);
            self.vacant.push(slot.shelf());
        }
        self.spot(slot)
    }
}

pub(crate) struct DiskIndex {
    /// The leading bits of a fingerprint choose one.
    tables: Box<[Table]>,
    hasher: ahash::RandomState,
    books: Books,
    keys_max: usize,
}

impl DiskIndex {
    pub(crate) const BYTES_MIN: usize = 128 * BYTES_PER_KEY;

    pub(crate) fn new(bytes: usize) -> Self {
        let keys_max = bytes / BYTES_PER_KEY;
        let tables = (keys_max / KEYS_PER_TABLE).next_power_of_two().min(TABLES_MAX);
        let tables = (0..tables).map(|_| Table::new(tables.ilog2())).collect();
        Self { tables, hasher: ahash::RandomState::new(), books: Books::default(), keys_max }
    }

    /// How many keys fit its budget. Keeping to that is the caller's job.
    pub(crate) fn keys_max(&self) -> usize {
        self.keys_max
    }

    pub(crate) fn keys(&self) -> usize {
        self.books.keys
    }

    pub(crate) fn census(&self) -> &[Census; Database::COUNT] {
        &self.books.census
    }

    pub(crate) fn bytes(&self) -> usize {
        let Books { shelves, numbers, .. } = &self.books;
        self.tables.iter().map(Table::bytes).sum::<usize>()
            + (shelves.capacity() + numbers.capacity()) * size_of::<Shelf>()
    }

    /// The bytes of current records in each file. A large file may come more than once.
    pub(crate) fn live_bytes(&self) -> impl Iterator<Item = (SegmentName, u64)> {
        let shelves = self.books.shelves.iter().filter(|shelf| shelf.live_bytes > 0);
        shelves.map(|shelf| (shelf.start.segment, shelf.live_bytes))
    }

    #[inline]
    fn table_of(&self, fingerprint: u64) -> usize {
        ((u128::from(fingerprint) * self.tables.len() as u128) >> 64) as usize
    }

    #[inline]
    fn fingerprint(&self, key: Key<'_>) -> (usize, u64) {
        const DATABASES: u64 = Database::COUNT as u64;
        let mut hasher = self.hasher.build_hasher();
        hasher.write(key.bytes);
        let hash = (hasher.finish() / DATABASES).max(1);
        let fingerprint = hash * DATABASES + u64::from(key.database.number());
        (self.table_of(fingerprint), fingerprint)
    }

    /// It may have expired.
    #[inline]
    pub(crate) fn get(&self, key: Key<'_>) -> Option<Spot> {
        let (table, fingerprint) = self.fingerprint(key);
        self.tables[table].get(fingerprint).map(|slot| self.books.spot(slot))
    }

    /// Returns what it replaces.
    pub(crate) fn insert(
        &mut self,
        key: Key<'_>,
        Spot { place, len, deadline }: Spot,
    ) -> Option<Spot> {
        let ((table, fingerprint), offset) = (self.fingerprint(key), place.offset as u32);
        let shelf =
            self.books.shelf_at(Place { offset: place.offset - u64::from(offset), ..place });
        let slot = Slot::new(fingerprint, shelf, offset, len, deadline);
        self.books.add(slot);
        self.tables[table].insert(slot).map(|old| self.books.subtract(old))
    }

    pub(crate) fn remove(&mut self, key: Key<'_>) -> Option<Spot> {
        let (table, fingerprint) = self.fingerprint(key);
        self.tables[table].remove(fingerprint).map(|slot| self.books.subtract(slot))
    }

    /// Returns how many it removed.
    fn remove_where(
        &mut self,
        tables: std::ops::Range<usize>,
        doomed: impl Fn(Slot, Spot) -> bool,
    ) -> usize {
        let (before, books) = (self.books.keys, &mut self.books);
        for table in &mut self.tables[tables] {
            table.retain(|slot| {
                doomed(slot, books.spot(slot)).then(|| books.subtract(slot)).is_none()
            });
        }
        before - self.books.keys
    }

    pub(crate) fn clear(&mut self, database: Database) {
        match self.books.census[database.index()].entries as usize {
            0 => {}
            all if all == self.books.keys => *self = Self::new(self.keys_max * BYTES_PER_KEY),
            _ => _ = self.remove_where(0..self.tables.len(), |slot, _| slot.database() == database),
        }
    }

    /// Removes whatever is left in `segment`, which takes a pass over everything if there is any.
    pub(crate) fn forget(&mut self, segment: SegmentName) -> usize {
        if !self.live_bytes().any(|(name, _)| name == segment) {
            return 0;
        }
        self.remove_where(0..self.tables.len(), |_, spot| spot.place.segment == segment)
    }

    /// Removes about the oldest eighth of the entries, and says how many that was.
    pub(crate) fn forget_oldest(&mut self) -> usize {
        let sample = self.tables[0].starting_at(0).map(|slot| self.books.spot(slot).place);
        let mut sample: Vec<_> = sample.collect();
        sample.sort_unstable();
        let Some(&last) = sample.get(sample.len() / 8) else { return 0 };
        self.remove_where(0..self.tables.len(), |_, spot| spot.place <= last)
    }

    /// Removes what has expired from the first table that needs it, starting at `*next`. Returns how
    /// many that was, or `None` once no table is left.
    pub(crate) fn sweep(&mut self, next: &mut usize, now: Timestamp) -> Option<usize> {
        let table = (*next..self.tables.len()).find(|&table| self.tables[table].earliest <= now)?;
        *next = table + 1;
        Some(self.remove_where(table..table + 1, |_, spot| spot.deadline <= now))
    }

    /// Looks at about `count` entries from `from` on, and gives `visit` those of `database`. Cursors
    /// stay valid through any change.
    pub(crate) fn scan(
        &self,
        from: HashCursor,
        count: usize,
        database: Database,
        mut visit: impl FnMut(Spot),
    ) -> HashCursor {
        if from == HashCursor::END {
            return from;
        }
        let first = from.bits() << 32;
        let (table, later) = self.tables[self.table_of(first)..].split_at(1);
        let later = later.iter().flat_map(|table| table.starting_at(0));
        let mut previous = from.bits();
        for (seen, slot) in table[0].starting_at(first).chain(later).enumerate() {
            let cursor = slot.fingerprint >> 32;
            if seen >= count && cursor != previous {
                return HashCursor::from_bits(cursor);
            }
            previous = cursor;
            if slot.database() == database {
                visit(self.books.spot(slot));
            }
        }
        HashCursor::END
    }
}
