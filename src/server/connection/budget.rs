//! The bound on the memory that all the connections of a server hold.
//!
//! Each core publishes what it holds, and may use whatever the others leave. When the sum passes
//! the bound, the cores that hold more than an even share must close connections.

use std::time::Instant;

use super::single::Commons;
use super::table::SWEEP_INTERVAL;
use crate::engine::Engine;

/// The bound is raised to hold this many of the largest values, and some room besides.
const VALUES_MIN: usize = 3;
const SPARE_BYTES: usize = 16 << 20;
/// A core that holds less does not look at the others, so ordinary traffic shares no cache line.
const UNCHECKED_BYTES: usize = 4 << 20;
/// Freed beyond need, or the next few bytes would call for closing another connection.
const HEADROOM_BYTES: usize = 256 << 10;

pub(super) struct Budget {
    bound_bytes: usize,
    pub(super) share_bytes: usize,
    /// When the other cores were last told that the buffers are full.
    alerted: Option<Instant>,
}

impl Budget {
    pub(super) fn new(wanted_bytes: usize, engine: &Engine) -> Self {
        let bound_bytes = wanted_bytes.max(VALUES_MIN * engine.limits.value_bytes + SPARE_BYTES);
        Self { bound_bytes, share_bytes: bound_bytes / engine.shard_count(), alerted: None }
    }

    #[inline(always)]
    pub(super) fn needs_check(&self, held_bytes: usize) -> bool {
        held_bytes > UNCHECKED_BYTES.min(self.share_bytes)
    }

    /// How many bytes this core, which holds `held_bytes`, must free.
    pub(super) fn check(&mut self, held_bytes: usize, commons: &Commons) -> Option<usize> {
        let (server, engine) = (&commons.server, &commons.cache.engine);
        server.core(commons.shard).buffer_bytes.set(held_bytes as u64);
        let over = (server.buffer_bytes() as usize).checked_sub(self.bound_bytes)?;
        if self.alerted.is_none_or(|at| commons.now.duration_since(at) >= SWEEP_INTERVAL) {
            self.alerted = Some(commons.now);
            for shard in engine.shards().filter(|&shard| shard != commons.shard) {
                server.core(shard).mailbox.ask_for_room();
                engine.wake(shard);
            }
        }
        Some(over.min(held_bytes.checked_sub(self.share_bytes)?) + HEADROOM_BYTES)
    }
}
