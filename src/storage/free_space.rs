//! Keeping a file system from filling up so far that nothing could be removed.
//!
//! A removal must be logged, and its space comes back only when the files are compacted. So values are
//! refused while there is still space for both. If something else takes that space, there is the reserve.
//!
//! The atomics are estimates that publish nothing else, so all are relaxed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::fs::directory::Directory;
use crate::error::Result;

/// The shards share this much log that is not yet durable, within the limits for one shard.
const BACKLOG_BYTES: u64 = 32 << 20;
const SHARD_BACKLOG_BYTES: std::ops::RangeInclusive<u64> = 2 << 20..=16 << 20;
/// On a small file system the backlog is this fraction of it, but one shard has at least so much.
const BACKLOG_DIVISOR: u64 = 16;
const SMALL_BACKLOG_BYTES: u64 = 16 << 10;
/// What the reserve has beyond the backlog, for removals and the manifest.
const SPARE_BYTES: u64 = 1 << 20;

pub(crate) struct FreeSpace {
    directory: Arc<dyn Directory>,
    /// How much log one shard may have that is not durable.
    pub(crate) shard_backlog_bytes: u64,
    /// What may be on its way to the disk when writes are stopped.
    pub(crate) backlog_bytes: u64,
    pub(crate) total_bytes: u64,
    reserve_bytes: u64,
    has_reserve: AtomicBool,
    free_bytes: AtomicU64,
    /// Of a snapshot that is being written.
    draft_bytes: AtomicU64,
}

impl FreeSpace {
    /// A shard's backlog is at most `backlog_bytes_max`.
    pub(super) fn new(
        directory: Arc<dyn Directory>,
        shards: usize,
        backlog_bytes_max: u64,
    ) -> Self {
        let shards = shards as u64;
        let total_bytes = directory.capacity().map_or(u64::MAX, |capacity| capacity.total);
        let (least, most) = SHARD_BACKLOG_BYTES.into_inner();
        let for_disk = (total_bytes / BACKLOG_DIVISOR / shards).max(SMALL_BACKLOG_BYTES);
        let shard_backlog_bytes =
            (BACKLOG_BYTES / shards).clamp(least, most).min(for_disk).min(backlog_bytes_max);
        let backlog_bytes = shard_backlog_bytes * shards;
        let reserve_bytes = (backlog_bytes + SPARE_BYTES).min(total_bytes / 8);
        let space = Self {
            has_reserve: directory.take_reserve(reserve_bytes).into(),
            directory,
            shard_backlog_bytes,
            backlog_bytes,
            total_bytes,
            reserve_bytes,
            free_bytes: u64::MAX.into(),
            draft_bytes: 0.into(),
        };
        space.measure();
        space
    }

    /// Asks the file system. That may block, so owners only read the result.
    pub(crate) fn measure(&self) {
        if let Some(capacity) = self.directory.capacity() {
            self.free_bytes
                .store(capacity.free.saturating_add(self.draft_bytes.load(Relaxed)), Relaxed);
        }
    }

    /// A snapshot in progress is what space is kept for, so its `bytes` still count as free.
    pub(super) fn set_draft_bytes(&self, bytes: u64) {
        self.draft_bytes.store(bytes, Relaxed);
    }

    /// As last measured, beside the reserve.
    #[inline]
    pub(crate) fn bytes(&self) -> u64 {
        self.free_bytes.load(Relaxed)
    }

    pub(crate) fn bytes_with_reserve(&self) -> u64 {
        self.bytes().saturating_add(if self.has_reserve() { self.reserve_bytes } else { 0 })
    }

    #[inline]
    pub(crate) fn has_reserve(&self) -> bool {
        self.has_reserve.load(Relaxed)
    }

    pub(crate) fn release_reserve(&self) {
        self.has_reserve.store(false, Relaxed);
        self.directory.release_reserve();
        self.measure();
    }

    /// Takes the reserve again, if that leaves `needed_bytes` free.
    pub(crate) fn restore_reserve(&self, needed_bytes: u64) {
        self.measure();
        if !self.has_reserve() && self.bytes() >= needed_bytes.saturating_add(self.reserve_bytes) {
            self.has_reserve.store(self.directory.take_reserve(self.reserve_bytes), Relaxed);
            self.measure();
        }
    }

    /// Runs `write`, and runs it again without the reserve if the file system is full.
    pub(crate) fn retrying<T>(&self, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        match write() {
            Err(error) if error.is_lack_of_space() => {
                self.release_reserve();
                write()
            }
            result => result,
        }
    }
}
