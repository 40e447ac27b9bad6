//! Calls on many keys.

use std::cell::Cell;

use super::calls;
use super::handle::Cache;
use crate::engine::{Action, Batch, FanOut, Port, Request, ShardId, Sighted, with_port};
use crate::error::Result;
use crate::shard::{Key, Reach};

/// Keys whose memory is fetched together.
pub(super) const READ_GROUP: usize = crate::base::burst::BURST;
/// The reply bytes that one routed batch of reads brings back at a time.
pub(super) const REPLY_BYTES: usize = 1 << 20;
/// A value buffer that grew past this is not kept for the next call.
const BUFFER_BYTES_KEPT: usize = 4 << 20;

thread_local! {
    static SPARE_BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

impl Cache {
    /// Hashes up to [`READ_GROUP`] keys into `group`, and gives `each` those that can be read
    /// without their owners. Returns the positions of the others.
    #[inline]
    pub(super) fn read_group<'a>(
        &self,
        port: &Port,
        keys: &'a [impl AsRef<[u8]>],
        group: &mut [Key<'a>; READ_GROUP],
        buffer: &mut Vec<u8>,
        each: &mut impl FnMut(usize, Option<&[u8]>),
    ) -> Positions {
        for (slot, key) in group.iter_mut().zip(keys) {
            *slot = self.key(key.as_ref());
        }
        let (group, mut unread) = (&group[..keys.len()], Positions::default());
        self.engine.prefetch_buckets(group.iter().map(|key| key.hash));
        let (mut sightings, mut spilled) = ([None; READ_GROUP], Positions::default());
        for (position, (sighting, key)) in sightings.iter_mut().zip(group).enumerate() {
            *sighting = self.engine.sight(key.hash, Reach::Home);
            if sighting.is_none() {
                spilled.insert(position);
            }
        }
        Sighted::prefetch(sightings.iter().flatten().copied());
        Sighted::prefetch(spilled.filter_map(|position| {
            sightings[position] = self.engine.sight(group[position].hash, Reach::Spills);
            sightings[position]
        }));
        for (position, key) in group.iter().enumerate() {
            buffer.clear();
            let found = match sightings[position] {
                Some(sighted) if port.read_sighted(&self.engine, sighted, *key, buffer) => {
                    Some(true)
                }
                _ => port.try_get(&self.engine, *key, buffer),
            };
            match found {
                Some(found) => each(position, found.then_some(buffer)),
                None => unread.insert(position),
            }
        }
        unread
    }

    /// Reads `keys`, and calls `each` once for each with its position and its value, if any.
    ///
    /// This overlaps the keys' cache misses, and is several times faster than a loop of `get`.
    /// The calls may come in any order, and `each` may use the cache. Each value is one that its
    /// key had during this call, so a write by `each` need not show in a later one.
    ///
    /// ```
    /// # let cache = rondel::Cache::builder().build()?;
    /// cache.set_many([("a", "1"), ("c", "3")])?;
    /// let mut sizes = [None; 3];
    /// cache.get_many(&["a", "b", "c"], |position, value| sizes[position] = value.map(<[u8]>::len))?;
    /// assert_eq!(sizes, [Some(1), None, Some(1)]);
    /// # Ok::<(), rondel::Error>(())
    /// ```
    pub fn get_many<K: AsRef<[u8]>>(
        &self,
        keys: &[K],
        mut each: impl FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        let mut buffer = SPARE_BUFFER.try_with(Cell::take).unwrap_or_default();
        let result = with_port(&self.engine, |port| {
            let mut group = [Key::default(); READ_GROUP];
            for (number, keys) in keys.chunks(READ_GROUP).enumerate() {
                let mut each =
                    |position, value: Option<&[u8]>| each(number * READ_GROUP + position, value);
                let unread = self.read_group(port, keys, &mut group, &mut buffer, &mut each);
                if !unread.is_empty() {
                    self.get_routed(port, &group, unread, &mut each)?;
                }
            }
            Ok(())
        });
        if buffer.capacity() <= BUFFER_BYTES_KEPT {
            let _ = SPARE_BUFFER.try_with(|spare| spare.set(buffer));
        }
        result
    }

    /// Fills `batch` with reads of the `unread` keys that share a shard with the first of them,
    /// and moves their positions to the result.
    pub(super) fn gather_reads(
        &self,
        group: &[Key<'_>],
        unread: &mut Positions,
        batch: &mut Batch,
    ) -> (ShardId, Positions) {
        let shard_at = |position: usize| self.engine.shard_of(group[position].hash);
        let shard = shard_at(unread.clone().next().unwrap_or_default());
        let mut gathered = Positions::default();
        for position in unread.clone().filter(|&position| shard_at(position) == shard) {
            let request = Request::new(Action::Get, group[position]);
            batch.push(&calls::bounded(&self.engine, &request).unwrap_or(request));
            gathered.insert(position);
        }
        unread.0 &= !gathered.0;
        batch.reply_limit = Some(REPLY_BYTES);
        (shard, gathered)
    }

    /// Gives `each` the replies in `batch`, whose keys are the next of `positions`.
    pub(super) fn deliver_reads(
        &self,
        batch: &mut Batch,
        positions: &mut Positions,
        each: &mut dyn FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        for (reply, position) in batch.replies().zip(positions) {
            each(position, reply.value().map_err(|refusal| self.engine.error(refusal))?);
        }
        batch.discard_answered();
        Ok(())
    }

    /// Asks the owners for the `unread` keys of `group`, with one batch for each shard.
    #[inline(never)]
    fn get_routed(
        &self,
        port: &Port,
        group: &[Key<'_>],
        mut unread: Positions,
        each: &mut dyn FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        while !unread.is_empty() {
            let mut batch = port.batch();
            let (shard, mut positions) = self.gather_reads(group, &mut unread, &mut batch);
            while !batch.is_empty() {
                batch = port.wait(&self.engine, port.send(&self.engine, shard, batch)?)?;
                self.deliver_reads(&mut batch, &mut positions, each)?;
            }
            port.recycle(batch);
        }
        Ok(())
    }

    /// Stores every pair with the default lifetime, and returns once all are applied.
    ///
    /// Pairs stream to their owners in batches, so any number take bounded memory. A later pair
    /// wins over an earlier one with the same key. The call is not atomic: if a pair is over the
    /// limits, those before it are stored and the rest are not.
    pub fn set_many<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        pairs: impl IntoIterator<Item = (K, V)>,
    ) -> Result<()> {
        with_port(&self.engine, |port| {
            let mut fan_out = FanOut::new(&self.engine, port);
            for (key, value) in pairs {
                let (key, value) = (self.key(key.as_ref()), value.as_ref());
                self.engine
                    .limits
                    .check(key.bytes.len(), value.len())
                    .map_err(|refusal| self.engine.error(refusal))?;
                fan_out.push(
                    self.engine.shard_of(key.hash),
                    &Request::new(Action::SET, key).with_value(value),
                )?;
            }
            fan_out.finish()
        })
    }
}

/// A set of positions within a group of keys.
#[derive(Clone, Default)]
pub(super) struct Positions(u32);

const _: () = assert!(READ_GROUP <= u32::BITS as usize);

impl Positions {
    pub(super) fn insert(&mut self, position: usize) {
        self.0 |= 1 << position;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0 == 0
    }
}

impl Iterator for Positions {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let position = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(position)
    }
}
