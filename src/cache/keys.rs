//! Iteration over keys.

use super::calls;
use super::handle::Cache;
use crate::engine::{Action, with_port};
use crate::error::Result;
use crate::shard::HashCursor;

/// About how many keys an owner looks at in one step.
const KEYS_PER_STEP: u32 = 1024;

/// The keys that start with a prefix, in no order. From [`Cache::keys`].
#[derive(Debug)]
pub struct Keys {
    cache: Cache,
    prefix: Vec<u8>,
    shard: usize,
    cursor: HashCursor,
    fetched: std::vec::IntoIter<Vec<u8>>,
}

impl Cache {
    /// Iterates over the keys that start with `prefix`, while writes go on.
    ///
    /// A key that is present throughout comes exactly once. One that is written or removed
    /// meanwhile comes once or not at all. The whole cache is looked through, a step at a time.
    ///
    /// ```
    /// # let cache = rondel::Cache::builder().build()?;
    /// cache.set_many([("user:1", "a"), ("order:7", "b")])?;
    /// for key in cache.keys("user:") {
    ///     cache.remove(key?)?;
    /// }
    /// assert_eq!(cache.len()?, 1);
    /// # Ok::<(), rondel::Error>(())
    /// ```
    pub fn keys(&self, prefix: impl AsRef<[u8]>) -> Keys {
        let (prefix, fetched) = (prefix.as_ref().to_vec(), Vec::new().into_iter());
        Keys { cache: self.clone(), prefix, shard: 0, cursor: HashCursor::START, fetched }
    }
}

impl Keys {
    fn fetch(&mut self) -> Result<()> {
        let engine = &self.cache.engine;
        let matches = |prefix: &[u8], key: &[u8]| key.starts_with(prefix);
        let action = Action::Scan { cursor: self.cursor, count: KEYS_PER_STEP, matches };
        let request = calls::keyless(action).with_operand(&self.prefix);
        let (next, keys) = with_port(engine, |port| {
            port.call(engine, engine.shard(self.shard)?, &request, |reply| {
                Ok((reply.result?.number, reply.keys().map(<[u8]>::to_vec).collect::<Vec<_>>()))
            })
        })?;
        (self.cursor, self.fetched) = (HashCursor::from_bits(next), keys.into_iter());
        if self.cursor == HashCursor::END {
            (self.shard, self.cursor) = (self.shard + 1, HashCursor::START);
        }
        Ok(())
    }
}

impl Iterator for Keys {
    /// An error is the last item.
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.fetched.len() == 0 && self.shard < self.cache.shard_count() {
            if let Err(error) = self.fetch() {
                self.shard = self.cache.shard_count();
                return Some(Err(error));
            }
        }
        self.fetched.next().map(Ok)
    }
}
