//! What the owners, the keeper and the callers of a cache with a data directory share.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crossbeam::channel::Sender;
use crossbeam::queue::SegQueue;
use futures_channel::oneshot;

use super::keeper::Command;
use super::saving::Order;
use super::shared::{Engine, PostHold, ShardId};
use crate::base::time::Timestamp;
use crate::error::{Error, Result};
use crate::storage::{Depot, Persistence, RecoveryReport};

/// What is known of the snapshots. It is locked to finish one, and for statistics.
#[derive(Clone, Debug, Default)]
pub(crate) struct Saves {
    pub(crate) finished: u64,
    pub(crate) running: bool,
    /// On the wall clock.
    pub(crate) last: Option<Timestamp>,
    pub(crate) last_duration: Option<Duration>,
    /// How many changes each shard had made by the last one.
    pub(super) changes: Vec<u64>,
}

pub(crate) struct Storage {
    pub(crate) depot: Arc<Depot>,
    pub(crate) recovery: RecoveryReport,
    pub(super) commands: Sender<Command>,
    /// The number of the latest cut. Each owner has an order waiting by the time that it rises.
    pub(super) cut: AtomicU32,
    pub(super) orders: Box<[SegQueue<Order>]>,
    pub(super) saves: Mutex<Saves>,
    /// How many [`WriteBan`]s there are.
    pub(super) bans: AtomicU32,
    /// About how large a snapshot would be.
    pub(super) live_bytes: AtomicU64,
    pub(super) compaction_asked: AtomicBool,
}

impl Storage {
    pub(crate) fn saves(&self) -> MutexGuard<'_, Saves> {
        self.saves.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub(super) fn refuses_writes(&self) -> bool {
        // Relaxed: a write that misses a new ban is logged like any that came just before it.
        self.bans.load(Ordering::Relaxed) > 0
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.depot.health.is_failing() || self.refuses_writes()
    }

    pub(super) fn is_overgrown(&self) -> bool {
        // Relaxed: it is an estimate.
        let allowed = 2 * self.live_bytes.load(Ordering::Relaxed);
        self.depot.options.persistence != Persistence::Snapshot
            && self.depot.file_bytes() > allowed.saturating_add(self.depot.options.log_slack_bytes)
    }

    /// Asks for a compaction if one is due.
    pub(super) fn consider_compacting(&self) {
        // Relaxed: the flag only keeps the keeper's queue short.
        if self.is_overgrown() && !self.compaction_asked.swap(true, Ordering::Relaxed) {
            let _ = self.commands.send(Command::Compact);
        }
    }
}

/// Every shard refuses writes while one of these exists.
pub(super) struct WriteBan {
    storage: Arc<Storage>,
    _posts: PostHold,
}

impl WriteBan {
    pub(super) fn new(engine: &Arc<Engine>, storage: &Arc<Storage>) -> Self {
        storage.bans.fetch_add(1, Ordering::Relaxed);
        Self { storage: storage.clone(), _posts: PostHold::new(engine) }
    }
}

impl Drop for WriteBan {
    fn drop(&mut self) {
        self.storage.bans.fetch_sub(1, Ordering::Relaxed);
    }
}

/// One shard's part of the storage statistics.
#[derive(Clone)]
pub(crate) struct StorageReport {
    pub(crate) storage: Arc<Storage>,
    pub(crate) log_bytes_written: u64,
    pub(crate) log_bytes_pending: u64,
    pub(crate) log_syncs: u64,
    pub(crate) stalls: u64,
    pub(crate) changes_since_save: u64,
}

impl std::fmt::Debug for StorageReport {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("StorageReport").finish_non_exhaustive()
    }
}

impl Engine {
    fn require_storage(&self) -> Result<&Storage> {
        if self.is_stopping() {
            return Err(self.stopped());
        }
        self.storage.as_deref().ok_or(Error::NotPersistent)
    }

    /// Why the data directory is failing, if it is. It never waits for the disk or for an owner.
    pub(crate) fn storage_fault(&self) -> Option<String> {
        let storage = self.storage.as_ref()?;
        storage.is_failing().then(|| storage.depot.health.last_error().unwrap_or_default())
    }

    pub(crate) async fn snapshot(&self) -> Result<()> {
        let (answer, answered) = oneshot::channel();
        let _ = self.require_storage()?.commands.send(Command::Snapshot(answer));
        answered.await.map_err(|_| self.stopped())?
    }

    pub(crate) async fn sync(&self) -> Result<()> {
        if self.require_storage()?.depot.options.persistence == Persistence::Snapshot {
            return self.snapshot().await;
        }
        self.sync_logs().await
    }

    pub(super) async fn sync_logs(&self) -> Result<()> {
        let ask = |shard: ShardId| self.ask_later(shard, |owner, answer| owner.sync(answer));
        for answer in self.shards().map(ask).collect::<Vec<_>>() {
            answer.await?.map_err(|refusal| self.error(refusal))?;
        }
        Ok(())
    }
}
