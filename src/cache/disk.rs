//! The options and calls of the disk tier.

use std::time::Duration;

use super::builder::Builder;
use super::handle::Cache;
use crate::engine::{Action, FanOut, Owner, Request, ShardId, with_port};
use crate::error::Result;
use crate::shard::{Database, KEY_BYTES_MAX};

/// Keys that one task of an owner looks for.
const KEYS_PER_TASK: usize = 1024;

impl Builder {
    /// Turns on the disk tier, with this budget for its files in [`Builder::data_dir`]. Every entry
    /// then lives on disk, and memory holds copies of the ones in use.
    ///
    /// ```
    /// # let directory = tempfile::tempdir().unwrap();
    /// let cache = rondel::Cache::builder()
    ///     .max_bytes(64 << 20)
    ///     .data_dir(directory.path())
    ///     .disk_bytes(1 << 30)
    ///     .build()?;
    /// cache.set("key", "value")?;
    /// cache.clear_memory()?;
    /// assert_eq!(cache.get("key")?.as_deref(), Some(&b"value"[..]));
    /// # Ok::<(), rondel::Error>(())
    /// ```
    pub fn disk_bytes(mut self, bytes: u64) -> Self {
        self.storage.disk_bytes = Some(bytes);
        self
    }

    /// The part of [`Builder::max_bytes`] that is set aside for the disk tier's index, which takes
    /// up to 32 bytes for each key. When it is full, the oldest segments are dropped.
    ///
    /// The default suits entries of 1 KiB, within an eighth to a half of the memory budget.
    pub fn disk_index_bytes(mut self, bytes: usize) -> Self {
        self.storage.disk_index_bytes = Some(bytes);
        self
    }

    /// Compaction drops a segment, with its entries, this long after it was last written. By
    /// default only the budget drops segments.
    pub fn disk_max_age(mut self, age: Duration) -> Self {
        self.storage.disk_max_age = Some(age);
        self
    }

    /// No entry is dropped from disk until its segment is this old. Default zero. When the budget
    /// is full of younger segments, writes are refused until the oldest comes of age.
    pub fn disk_min_age(mut self, age: Duration) -> Self {
        self.storage.disk_min_age = age;
        self
    }

    /// How often the disk tier looks for segments that are too old or mostly dead. Default one
    /// minute. The budget is enforced as writes arrive.
    pub fn disk_compaction_interval(mut self, interval: Duration) -> Self {
        self.storage.disk_compaction_interval = interval;
        self
    }
}

impl Cache {
    /// Reads those of `keys` that are only on disk into memory, and returns how many of them all it
    /// then holds. The reads count in the statistics.
    pub fn warm_up<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<usize> {
        let engine = &self.engine;
        let keys = keys.iter().map(AsRef::as_ref).filter(|key| key.len() <= KEY_BYTES_MAX);
        let keys: Vec<_> = keys.map(|key| self.key(key)).collect();
        with_port(engine, |port| {
            let (mut fan_out, read_nothing) = (
                FanOut::new(engine, port),
                Action::GetRange { start: 0, end: 0, range: |_, _, _| 0..0 },
            );
            keys.iter().try_for_each(|&key| {
                fan_out.push(engine.shard_of(key.hash), &Request::new(read_nothing, key))
            })?;
            fan_out.finish()
        })?;
        let mut held = 0;
        for keys in keys.chunks(KEYS_PER_TASK * engine.shard_count()) {
            for shard in engine.shards() {
                let own = keys.iter().filter(|key| engine.shard_of(key.hash) == shard);
                let own: Vec<_> = own.map(|key| key.bytes.to_vec()).collect();
                held += self.ask(shard, move |owner| {
                    let engine = owner.engine().clone();
                    own.iter()
                        .filter(|key| owner.holds_in_memory(engine.key(Database::FIRST, key)))
                        .count()
                })?;
            }
        }
        Ok(held)
    }

    /// Takes `key` out of memory alone, and returns whether it was there. Without a disk tier this
    /// is [`Cache::remove`].
    pub fn invalidate(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        if !self.engine.has_disk_tier {
            return self.remove(key);
        }
        let (shard, key) =
            (self.engine.shard_of(self.key(key.as_ref()).hash), key.as_ref().to_vec());
        self.ask(shard, move |owner| owner.invalidate(owner.engine().key(Database::FIRST, &key)))
    }

    /// Invalidates every key. Without a disk tier this is [`Cache::clear`].
    pub fn clear_memory(&self) -> Result<()> {
        if !self.engine.has_disk_tier {
            return self.clear();
        }
        self.engine.shards().try_for_each(|shard| self.ask(shard, Owner::clear_memory))
    }

    fn ask<T: Send + 'static>(
        &self,
        shard: ShardId,
        task: impl FnOnce(&mut Owner) -> T + Send + 'static,
    ) -> Result<T> {
        self.block_on(async { self.engine.ask(shard, task).await })
    }
}
