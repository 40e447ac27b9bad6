//! A builder's options, their defaults, and checking them against each other.

use std::path::PathBuf;
use std::time::Duration;

use crate::base::clock::{Clock, ManualClock};
use crate::base::limits::Limits;
use crate::error::{Error, Result};
use crate::runtime::{Cpu, EngineConfig, MaintenanceConfig, Placement};
use crate::shard::{
    Budget, Eviction, Hooks, KEY_BYTES_MAX, KeyHasher, SHARD_BYTES_MAX, SHARD_BYTES_MIN,
    VALUE_BYTES_MAX,
};
use crate::storage::StorageOptions;
use crate::store::RemovalListener;

const SHARDS_MAX: usize = 1024;
/// Unless the number of shards is given, it is lowered until each has this much of the budget and
/// of the entry limit. Smaller shards evict coarsely and hold only small values.
const DEFAULT_SHARD_BYTES_MIN: usize = 32 << 20;
const DEFAULT_SHARD_ENTRIES_MIN: usize = 4096;
/// It is also lowered until a shard holds the longest value, if the budget has room for this many.
const LONGEST_VALUES_PER_BUDGET: usize = 8;

#[derive(Clone, Copy, Debug)]
pub(super) enum Capacity {
    Bytes(usize),
    Entries { count: usize, entry_bytes: usize },
}

#[derive(Clone)]
pub(super) struct Options {
    pub(super) capacity: Capacity,
    pub(super) max_entries: Option<usize>,
    pub(super) shards: Option<usize>,
    pub(super) cpus: Option<Vec<Cpu>>,
    pub(super) pin_threads: bool,
    pub(super) limits: Limits,
    pub(super) default_ttl: Option<Duration>,
    pub(super) eviction: Eviction,
    pub(super) hasher: Option<KeyHasher>,
    pub(super) clock: Option<ManualClock>,
    pub(super) hooks: Hooks,
    pub(super) listener: Option<RemovalListener>,
    pub(super) maintenance: MaintenanceConfig,
    pub(super) stats: bool,
    pub(super) route_reads: bool,
    pub(super) storage: StorageOptions,
    pub(super) mmap_file: Option<PathBuf>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            capacity: Capacity::Bytes(1 << 30),
            max_entries: None,
            shards: None,
            cpus: None,
            pin_threads: true,
            limits: Limits { key_bytes: 16 << 10, value_bytes: 128 << 20 },
            default_ttl: None,
            eviction: Eviction::default(),
            hasher: None,
            clock: None,
            hooks: Hooks::default(),
            listener: None,
            maintenance: MaintenanceConfig {
                cleanup_interval: Duration::from_secs(1),
                compaction_interval: Duration::from_secs(10),
                compaction_threshold: 0.4,
            },
            stats: true,
            route_reads: false,
            storage: StorageOptions::default(),
            mmap_file: None,
        }
    }
}

impl Options {
    fn shard_budget(&self, shards: usize) -> Budget {
        match self.capacity {
            Capacity::Bytes(bytes) => Budget::new(bytes / shards),
            Capacity::Entries { count, entry_bytes } => {
                // Keys fall on shards at random: allow for six standard deviations.
                let share = count.div_ceil(shards);
                Budget::holding(share.saturating_add(6 * share.isqrt()), entry_bytes)
            }
        }
    }

    fn default_shards(&self, cpus: usize) -> usize {
        let bytes = self.shard_budget(1).bytes();
        let by_entries =
            self.max_entries.map_or(usize::MAX, |entries| entries / DEFAULT_SHARD_ENTRIES_MIN);
        let wanted = cpus.min(bytes / DEFAULT_SHARD_BYTES_MIN).min(by_entries);
        let wanted = (2..=wanted.min(SHARDS_MAX)).rfind(|&shards| self.holds_long_values(shards));
        wanted.unwrap_or(1).max(bytes.div_ceil(SHARD_BYTES_MAX)).min(SHARDS_MAX)
    }

    /// Whether `shards` shards are large enough for the values that the cache should expect.
    fn holds_long_values(&self, shards: usize) -> bool {
        // A disk tier holds the values that a shard cannot. A mapped file whose shard count changes
        // is copied, which needs room that its file system may not have.
        let is_exempt = self.storage.disk_bytes.is_some() || self.mmap_file.is_some();
        match self.capacity {
            Capacity::Bytes(bytes) if !is_exempt => {
                let longest = self.limits.value_bytes.min(bytes / LONGEST_VALUES_PER_BUDGET);
                self.shard_budget(shards).value_bytes_max(KEY_BYTES_MAX) >= longest
            }
            Capacity::Bytes(_) | Capacity::Entries { .. } => true,
        }
    }

    pub(crate) fn resolve(mut self) -> Result<EngineConfig> {
        let require = |holds: bool, message: &dyn Fn() -> String| {
            if holds { Ok(()) } else { Err(Error::Config(message())) }
        };
        require(self.mmap_file.is_none() || self.storage.directory.is_none(), &|| {
            "a mapped file cannot be combined with a data directory, since each could bring back values that the other has replaced; choose one".into()
        })?;
        self.storage.check()?;
        let cpus = self.cpus.clone().unwrap_or_else(Placement::usable_cpus);
        require(!cpus.is_empty(), &|| "the list of CPUs is empty".into())?;
        let shards = self.shards.unwrap_or_else(|| self.default_shards(cpus.len()));
        require((1..=SHARDS_MAX).contains(&shards), &|| {
            format!("there must be 1 to {SHARDS_MAX} shards, not {shards}")
        })?;
        let bytes = self.shard_budget(shards).bytes();
        self.storage.plan_disk_tier(shards, bytes)?;
        let bytes = bytes - self.storage.watermarks.map_or(0, |room| room.index_bytes.at_first);
        let shard_budget = Budget::new(bytes);
        require((SHARD_BYTES_MIN..=SHARD_BYTES_MAX).contains(&bytes), &|| {
            format!(
                "the memory budget gives each of {shards} shard(s) {bytes} bytes, and a shard takes from 256 KiB to just under 32 GiB; change the budget or the number of shards"
            )
        })?;
        require(self.max_entries.is_none_or(|entries| entries >= shards), &|| {
            format!("the entry limit must be at least the number of shards, {shards}")
        })?;
        let Limits { key_bytes, value_bytes } = self.limits;
        require(key_bytes <= KEY_BYTES_MAX, &|| {
            format!("the key size limit can be at most {KEY_BYTES_MAX} bytes, not {key_bytes}")
        })?;
        require(value_bytes <= VALUE_BYTES_MAX, &|| {
            format!(
                "the value size limit can be at most {VALUE_BYTES_MAX} bytes, not {value_bytes}"
            )
        })?;
        require(self.default_ttl != Some(Duration::ZERO), &|| {
            "the default lifetime is zero; leave it unset for entries that do not expire".into()
        })?;
        let maintenance = self.maintenance;
        require(
            !maintenance.cleanup_interval.is_zero() && !maintenance.compaction_interval.is_zero(),
            &|| "the cleanup and compaction intervals must be more than zero".into(),
        )?;
        require((0.0..=1.0).contains(&maintenance.compaction_threshold), &|| {
            format!(
                "the compaction threshold must be from 0 to 1, not {}",
                maintenance.compaction_threshold
            )
        })?;
        let pinned = self.pin_threads && (self.cpus.is_some() || Placement::owns_its_cpus());
        Ok(EngineConfig {
            placement: Placement::new(shards, &cpus, pinned),
            shard_budget,
            entries_max: self.max_entries,
            limits: match self.storage.watermarks {
                Some(room) => Limits {
                    key_bytes: key_bytes.min(room.value_bytes_max() / 2),
                    value_bytes: value_bytes.min(room.value_bytes_max()),
                },
                None => Limits {
                    key_bytes,
                    value_bytes: value_bytes.min(shard_budget.value_bytes_max(key_bytes)),
                },
            },
            default_ttl: self.default_ttl,
            eviction: self.eviction,
            hasher: self.hasher.unwrap_or_else(KeyHasher::random),
            clock: self.clock.map_or_else(Clock::system, Clock::Manual),
            hooks: self.hooks,
            listener: self.listener,
            maintenance,
            counts_stats: self.stats,
            routes_reads: self.route_reads,
            storage: self.storage,
            mmap_file: self.mmap_file,
        })
    }
}
