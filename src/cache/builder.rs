//! Configuring a cache.

use std::fmt;
use std::hash::BuildHasher;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::blocking::Cache;
use super::options::{Capacity, Options};
use crate::base::clock::ManualClock;
use crate::error::{Error, Result};
use crate::runtime::{Cpu, EngineConfig, Runtime};
use crate::shard::{EvictKeys, Eviction, KeyHasher, RemovalCause, Rotation};
use crate::storage::{Fsync, IoMode, Persistence};

/// The options of a [`Cache`], from [`Cache::builder`].
///
/// ```
/// use std::time::Duration;
///
/// let cache = rondel::Cache::builder()
///     .max_bytes(256 << 20)
///     .shards(2)
///     .default_ttl(Duration::from_secs(600))
///     .build()?;
/// # Ok::<(), rondel::Error>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Builder {
    pub(super) options: Options,
}

impl fmt::Debug for Builder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = formatter.debug_struct("Builder");
        fields.field("capacity", &self.options.capacity).field("shards", &self.options.shards);
        fields.field("eviction", &self.options.eviction).finish_non_exhaustive()
    }
}

impl std::str::FromStr for Eviction {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        crate::error::one_of(&Self::ALL, text, "an eviction policy")
    }
}

impl std::str::FromStr for EvictKeys {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        crate::error::one_of(&Self::ALL, text, "a choice of keys to evict")
    }
}

impl Cache {
    /// Starts to configure a cache.
    pub fn builder() -> Builder {
        Builder::default()
    }
}

impl Builder {
    /// The whole memory budget: entries, index and policy state. Default 1 GiB.
    ///
    /// It is split evenly between the shards, each of which needs 256 KiB, and is touched only as
    /// the cache fills.
    pub fn max_bytes(mut self, bytes: usize) -> Self {
        self.options.capacity = Capacity::Bytes(bytes);
        self
    }

    /// Sets the budget, in place of [`Builder::max_bytes`], so that `entries` entries fit whose key
    /// and value together take `entry_bytes`.
    pub fn expected_entries(mut self, entries: usize, entry_bytes: usize) -> Self {
        self.options.capacity = Capacity::Entries { count: entries, entry_bytes };
        self
    }

    /// Evicts once there are this many entries, even if the budget has room. The limit is split
    /// evenly between the shards, so one may start to evict a little before the total is reached.
    pub fn max_entries(mut self, entries: usize) -> Self {
        self.options.max_entries = Some(entries);
        self
    }

    /// The number of shards, each with an owner thread. More shards than CPUs share them in turn.
    ///
    /// The default is one for each usable CPU, but no more than one for each 32 MiB of the budget
    /// or each 4,096 of [`Builder::max_entries`]. Since a value lies in one shard, the default also
    /// leaves each shard room for [`Builder::max_value_size`], or for an eighth of
    /// [`Builder::max_bytes`] if that is less: 1 GiB gives four shards at most. That last rule
    /// does not apply with a disk tier or a mapped file.
    pub fn shards(mut self, shards: usize) -> Self {
        self.options.shards = Some(shards);
        self
    }

    /// The CPUs to pin the owners to, in shard order. They may repeat. The default is the building
    /// thread's affinity mask, cut down to the cgroup's CPU quota.
    pub fn cpus(mut self, cpus: impl IntoIterator<Item = usize>) -> Self {
        self.options.cpus = Some(cpus.into_iter().map(Cpu).collect());
        self
    }

    /// Whether each owner is pinned to its CPU. Default true. Where the system refuses, the owner
    /// runs unpinned and logs a warning.
    ///
    /// Under a CPU quota smaller than the affinity mask, owners are pinned only if
    /// [`Builder::cpus`] is given: every container on the host would pick the same CPUs.
    pub fn pin_threads(mut self, pin: bool) -> Self {
        self.options.pin_threads = pin;
        self
    }

    /// The longest key, inclusive. Default 16 KiB, at most 56 KiB.
    pub fn max_key_size(mut self, bytes: usize) -> Self {
        self.options.limits.key_bytes = bytes;
        self
    }

    /// The longest value, inclusive. Default 128 MiB, at most 512 MiB. A value must also fit in a
    /// little under 60% of one shard's budget or, with a disk tier, in an eighth of the disk's.
    pub fn max_value_size(mut self, bytes: usize) -> Self {
        self.options.limits.value_bytes = bytes;
        self
    }

    /// The lifetime of entries that are written without one. By default they do not expire.
    pub fn default_ttl(mut self, ttl: Duration) -> Self {
        self.options.default_ttl = Some(ttl);
        self
    }

    /// The eviction policy. Default [`Eviction::Auto`].
    pub fn eviction(mut self, eviction: Eviction) -> Self {
        self.options.eviction = eviction;
        self
    }

    /// Which keys a full cache may evict. Default [`EvictKeys::All`].
    ///
    /// The others can fill about seven eighths of each shard's budget, or two thirds of a disk tier's. A write
    /// that needs more fails with [`Error::Full`], and a start whose files hold more with [`Error::Config`].
    ///
    /// ```
    /// use rondel::{Cache, Error, EvictKeys};
    ///
    /// let cache = Cache::builder().max_entries(1).evict_keys(EvictKeys::None).build()?;
    /// cache.set("first", "kept")?;
    /// assert!(matches!(cache.set("second", "refused"), Err(Error::Full)));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn evict_keys(mut self, which: EvictKeys) -> Self {
        self.options.storage.evict_keys = which;
        self
    }

    /// Hashes keys with `hasher` in place of randomly seeded ahash. Keys are always compared in
    /// full, so a poor hasher costs only time.
    pub fn hasher(mut self, hasher: impl BuildHasher + Send + Sync + 'static) -> Self {
        self.options.hasher = Some(KeyHasher::custom(hasher));
        self
    }

    /// Measures lifetimes on `clock` in place of the system's, for tests.
    pub fn manual_clock(mut self, clock: ManualClock) -> Self {
        self.options.clock = Some(clock);
        self
    }

    /// How often expired entries that nobody asks for are removed. Default one second.
    pub fn cleanup_interval(mut self, interval: Duration) -> Self {
        self.options.maintenance.cleanup_interval = interval;
        self
    }

    /// How often [`Stats::fragmentation`](crate::Stats::fragmentation) is checked. Default ten seconds.
    pub fn compaction_interval(mut self, interval: Duration) -> Self {
        self.options.maintenance.compaction_interval = interval;
        self
    }

    /// A shard whose fragmentation is above this compacts itself. Default 0.4; 1 turns that off.
    pub fn compaction_threshold(mut self, fragmentation: f64) -> Self {
        self.options.maintenance.compaction_threshold = fragmentation;
        self
    }

    /// Whether the counters of [`Stats`](crate::Stats) are kept. Default true.
    pub fn stats(mut self, enabled: bool) -> Self {
        self.options.stats = enabled;
        self
    }

    /// Sends every read to its owner, in place of reading without a lock. Default false.
    pub fn route_reads(mut self, route: bool) -> Self {
        self.options.route_reads = route;
        self
    }

    /// Keeps a write in memory only if `admit(key, value)`. A refused write still succeeds, and
    /// removes the key's old value.
    ///
    /// It runs on the key's owner thread, as [`Builder::on_removal`] describes. A panic refuses
    /// the write.
    pub fn admission_filter(
        mut self,
        admit: impl Fn(&[u8], &[u8]) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.options.hooks.admit = Some(Arc::new(admit));
        self
    }

    /// Calls `listener(key, value, cause)` for each entry that leaves memory, except at close.
    ///
    /// It runs on the key's owner thread, which serves nothing else meanwhile, and possibly after
    /// the write that caused it has returned: [`Cache::flush`] waits for that. Cleared entries are
    /// reported as their room is reclaimed: [`Cache::compact`] waits for that. A panic is caught and
    /// logged. A call back into this cache fails with [`Error::OnOwnerThread`].
    pub fn on_removal(
        mut self,
        listener: impl Fn(&[u8], &[u8], RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.options.listener = Some(Arc::new(listener));
        self
    }

    /// Calls `listener` at each ring wrap or generation switch of each shard. It runs on that
    /// shard's owner thread, as [`Builder::on_removal`] describes.
    pub fn on_rotation(mut self, listener: impl Fn(Rotation) + Send + Sync + 'static) -> Self {
        self.options.hooks.rotated = Some(Arc::new(listener));
        self
    }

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
        self.options.storage.disk_bytes = Some(bytes);
        self
    }

    /// The part of [`Builder::max_bytes`] that is set aside for the disk tier's index, which takes
    /// up to 32 bytes for each key. When it is full, the oldest segments are dropped.
    ///
    /// By default the index starts with an eighth to a half of the memory budget, and grows to three quarters
    /// of it if the entries are small enough to need that.
    pub fn disk_index_bytes(mut self, bytes: usize) -> Self {
        self.options.storage.disk_index_bytes = Some(bytes);
        self
    }

    /// Compaction drops a segment, with its entries, this long after it was last written. By
    /// default only the budget drops segments.
    pub fn disk_max_age(mut self, age: Duration) -> Self {
        self.options.storage.disk_max_age = Some(age);
        self
    }

    /// No entry is dropped from disk until its segment is this old. Default zero. When the budget
    /// is full of younger segments, writes are refused until the oldest comes of age.
    pub fn disk_min_age(mut self, age: Duration) -> Self {
        self.options.storage.disk_min_age = age;
        self
    }

    /// How often the disk tier looks for segments that are too old or mostly dead. Default one
    /// minute. The budget is enforced as writes arrive.
    pub fn disk_compaction_interval(mut self, interval: Duration) -> Self {
        self.options.storage.disk_compaction_interval = interval;
        self
    }

    /// Keeps the cache in `directory`, which is created if need be, and recovers what is there.
    /// Only one cache can use a directory at a time.
    pub fn data_dir(mut self, directory: impl Into<PathBuf>) -> Self {
        self.options.storage.directory = Some(directory.into());
        self
    }

    /// Which files are kept in the data directory. Default [`Persistence::Both`]. It may differ
    /// from one start to the next.
    pub fn persistence(mut self, persistence: Persistence) -> Self {
        self.options.storage.persistence = persistence;
        self
    }

    /// When the log is made durable. Default [`Fsync::EverySec`].
    pub fn fsync(mut self, fsync: Fsync) -> Self {
        self.options.storage.fsync = fsync;
        self
    }

    /// How files are written and read. Default [`IoMode::Auto`]. The files are the same either way.
    pub fn io(mut self, io: IoMode) -> Self {
        self.options.storage.io = io;
        self
    }

    /// How often a snapshot is taken if anything has changed, or `None` for never. Default five
    /// minutes. [`Persistence::Aof`] ignores it.
    pub fn snapshot_interval(mut self, interval: impl Into<Option<Duration>>) -> Self {
        self.options.storage.snapshot_interval = interval.into();
        self
    }

    /// The log is compacted once the files exceed twice the live data by this much. Default 32 MiB.
    pub fn log_slack_bytes(mut self, bytes: u64) -> Self {
        self.options.storage.log_slack_bytes = bytes;
        self
    }

    /// The size at which a log segment ends and the next begins. Default 16 MiB; from 4 KiB to
    /// 256 MiB. A disk tier lowers it if its budget would hold too few segments.
    pub fn segment_bytes(mut self, bytes: u64) -> Self {
        self.options.storage.segment_bytes = bytes;
        self
    }

    /// Refuses to start, with [`Error::Damaged`], if a file is damaged or missing. Default false: recovery
    /// keeps what is intact and reports the rest. A torn tail is not damage.
    pub fn strict_recovery(mut self, strict: bool) -> Self {
        self.options.storage.strict = strict;
        self
    }

    /// Whether recovery keeps the values that a lost part of the log may have replaced or removed. Default
    /// false: they are dropped, so that the cache misses rather than serve an old value.
    pub fn recover_stale(mut self, keep: bool) -> Self {
        self.options.storage.recovers_stale = keep;
        self
    }

    /// Keeps the rings in the file at `path`, which is created if need be, so that the cache
    /// reopens warm after a clean close. After a crash it starts empty.
    ///
    /// The file takes about as much space as the budget, all reserved at once. It reopens with
    /// any budget, shard count or build; when one of those has changed, the entries are copied to a
    /// new file beside it, which needs room for both. This cannot be combined with
    /// [`Builder::data_dir`].
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let open = || rondel::Cache::builder().max_bytes(8 << 20).mmap_file(folder.path().join("cache")).build();
    /// let cache = open()?;
    /// cache.set("key", "value")?;
    /// cache.close()?;
    /// assert!(open()?.contains("key")?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn mmap_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.options.mmap_file = Some(path.into());
        self
    }

    /// Starts the owner threads.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] names an option that is out of range, and [`Error::Io`] a resource that
    /// the system refused.
    pub fn build(self) -> Result<Cache> {
        let runtime = Runtime::launch(self.resolve()?)?;
        let engine = runtime.owners.engine.clone();
        tracing::debug!(shards = engine.shard_count(), "cache opened");
        Ok(Cache { engine, runtime: Arc::new(runtime) })
    }

    pub(crate) fn resolve(self) -> Result<EngineConfig> {
        self.options.resolve()
    }

    /// Options under which a short-lived cache holds all of `directory`, whatever the budget and
    /// limits of the cache that wrote it. Memory is touched only as it fills.
    #[cfg(feature = "cli")]
    pub(crate) fn offline(directory: impl Into<PathBuf>) -> Result<Self> {
        /// For what the command adds. It is also enough for the longest value.
        const SPARE_BYTES: usize = 16 << 30;

        let directory = directory.into();
        let survey = crate::storage::survey(&directory)?;
        // An entry takes less memory than twice its record, index and slack included.
        let bytes = 2 * survey.bytes as usize + SPARE_BYTES;
        let mut builder = Self::default().max_bytes(bytes);
        if survey.has_disk_tier {
            // Each key that the directory has takes at most this much of an index that is kept an
            // eighth empty. The disk budget is beyond reach, so no segment is dropped.
            builder =
                builder.disk_bytes(16 * bytes as u64).disk_index_bytes(bytes - SPARE_BYTES / 2);
        }
        let builder = builder
            .max_key_size(crate::shard::KEY_BYTES_MAX)
            .max_value_size(crate::shard::VALUE_BYTES_MAX);
        Ok(builder.pin_threads(false).data_dir(directory).persistence(Persistence::Aof))
    }
}
