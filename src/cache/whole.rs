//! Calls on the whole cache.

use futures_lite::future::block_on;

use super::calls;
use super::handle::Cache;
use super::stats::Stats;
use crate::engine::{Action, FanOut, Reply, refuse_owner_thread, with_port};
use crate::error::Result;

impl Cache {
    fn on_every_shard(&self, action: Action) -> Result<()> {
        with_port(&self.engine, |port| {
            let mut fan_out = FanOut::new(&self.engine, port);
            self.engine
                .shards()
                .try_for_each(|shard| fan_out.push(shard, &calls::keyless(action)))?;
            fan_out.finish()
        })
    }

    /// Waits until the owners have applied every write that has returned, from any thread.
    pub fn flush(&self) -> Result<()> {
        self.on_every_shard(Action::Settle)
    }

    /// Removes every entry. They are gone when this returns, and their room is reclaimed in the
    /// background. Each shard is cleared at one instant, but not all at the same one.
    pub fn clear(&self) -> Result<()> {
        self.on_every_shard(Action::Clear)
    }

    /// The number of entries, including expired ones that have not been cleaned up yet.
    pub fn len(&self) -> Result<usize> {
        let count = |reply: Reply<'_>| reply.result.map(|outcome| outcome.number as usize);
        with_port(&self.engine, |port| {
            let request = calls::keyless(Action::Count);
            self.engine.shards().map(|shard| port.call(&self.engine, shard, &request, count)).sum()
        })
    }

    /// Whether [`Cache::len`] is zero.
    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.len()? == 0)
    }

    /// Blocks this thread on a future that the owners complete.
    pub(crate) fn block_on<T>(&self, future: impl Future<Output = Result<T>>) -> Result<T> {
        refuse_owner_thread(&self.engine)?;
        block_on(future)
    }

    /// The statistics of the whole cache.
    pub fn stats(&self) -> Result<Stats> {
        self.block_on(self.to_async().stats())
    }

    /// The statistics of each shard, in order.
    pub fn shard_stats(&self) -> Result<Vec<Stats>> {
        self.block_on(self.to_async().shard_stats())
    }

    /// Removes expired entries, squeezes out dead room and gives the freed memory back to the
    /// system. Owners do this a block at a time between requests; it returns when all have finished.
    ///
    /// A disk tier then drops the segments that are too old, and rewrites the mostly dead ones.
    pub fn compact(&self) -> Result<()> {
        self.block_on(self.to_async().compact())
    }
}
