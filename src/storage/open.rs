//! Opening a data directory: recovering the shards from it, and starting the threads that write it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::unbounded;

use super::data_dir::DataDir;
use super::modes::{IoMode, Persistence};
use super::options::StorageOptions;
use super::shard_storage::ShardStorage;
use super::shared::{OwnerLink, SharedStorage};
use crate::base::clock::Clock;
use crate::base::limits::Limits;
use crate::error::{Error, Result};
use crate::handoff::task_queue;
use crate::report::RecoveryReport;
use crate::shard::{KeyHasher, Seeds, Shard};
use crate::storage::background::compactor::Compactor;
use crate::storage::background::context::Background;
use crate::storage::background::snapshotter::Snapshotter;
use crate::storage::fs::directory::Directory;
use crate::storage::fs::io_threads::{IoThreads, JobHandle};
use crate::storage::log::appender::Appender;
use crate::storage::recovery::inventory::Inventory;
use crate::storage::recovery::replay::{Recovered, Recovery};
use crate::storage::recovery::target::Target;
use crate::storage::tier::disk_tier::DiskTier;
use crate::storage::tier::index::DiskIndex;
use crate::storage::tier::pool::ReadPool;
use crate::storage::tier::reader::Reader;

/// A data directory that is locked and listed, and has not been read yet.
pub(crate) struct LockedDirectory {
    directory: Arc<dyn Directory>,
    inventory: Inventory,
    /// What the default hasher must be seeded with.
    pub(crate) seeds: Seeds,
}

impl LockedDirectory {
    /// `None` if there is to be no data directory.
    pub(crate) fn open(options: &StorageOptions) -> Result<Option<Self>> {
        let Some(directory) = options.open_directory()? else { return Ok(None) };
        let inventory = Inventory::take(&*directory)?;
        let seeds = inventory.seeds().unwrap_or_else(Seeds::random);
        Ok(Some(Self { directory, inventory, seeds }))
    }
}

/// What storage needs to know of the cache that it keeps.
pub(crate) struct StorageConfig<'a> {
    pub(crate) options: &'a StorageOptions,
    pub(crate) hasher: &'a KeyHasher,
    pub(crate) clock: &'a Clock,
    pub(crate) limits: Limits,
    pub(crate) cleanup_interval: Duration,
    pub(crate) owners: &'a [OwnerLink],
}

pub(crate) struct OpenedStorage {
    pub(crate) shared: Arc<SharedStorage>,
    /// One for each shard's owner.
    pub(crate) shards: Vec<ShardStorage>,
    /// The background thread, which ends once every one of those has been closed or dropped.
    pub(crate) background: JobHandle<Result<()>>,
    /// Whether the files hold entries that the cache had no room for. Nobody can see or remove those, so they
    /// must be compacted away before the cache is used, or a later start could bring them back.
    pub(crate) has_left_out_entries: bool,
}

fn announce(report: &RecoveryReport) {
    tracing::info!("recovery {report}");
    report.damage.iter().for_each(|damage| tracing::warn!("damage in {damage}"));
    report.kept_aside.iter().for_each(|path| tracing::warn!("a file is kept as {path:?}"));
    if report.evicted + report.oversized > 0 {
        tracing::warn!(
            "the data directory held more than this cache can; the rest is dropped for good"
        );
    }
}

/// Fills `shards` from the data directory, and starts writing to it.
pub(crate) fn open_storage(
    LockedDirectory { directory, inventory, seeds }: LockedDirectory,
    config: &StorageConfig<'_>,
    shards: &mut [Shard],
) -> Result<OpenedStorage> {
    let began = Instant::now();
    let has_log = config.options.persistence != Persistence::Snapshot;
    let log_writers = if has_log { shards.len() } else { 0 };
    let mut io_threads = IoThreads::reserve(config.options.io, log_writers + 1)?;
    let options = StorageOptions { io: io_threads.io, ..config.options.clone() };

    let StorageConfig { hasher, clock, owners, .. } = *config;
    let target = |shard| Target::new(shard, config.limits, &options);
    let mut targets = Vec::from_iter(shards.iter_mut().map(target));
    let recovery = Recovery {
        directory: &*directory,
        inventory: &inventory,
        options: &options,
        hasher,
        seeds,
        clock,
    };
    let Recovered { mut report, manifest, saved, untidy, sealed, missing } =
        recovery.run(&mut targets)?;
    let (indexes, refusals): (Vec<_>, Vec<_>) =
        targets.into_iter().map(|target| target.finish(&mut report)).unzip();
    let has_left_out_entries = report.evicted + report.oversized + refusals.iter().sum::<u64>() > 0;
    report.elapsed = began.elapsed();
    announce(&report);

    let data_dir = DataDir::new(directory, options, manifest, shards.len())?;
    let (command_sender, commands) = unbounded();
    let shared =
        Arc::new(SharedStorage::new(data_dir, report, clock.clone(), owners, command_sender));
    shared.snapshots().last = saved;
    let pool = config.options.watermarks.map(|_| ReadPool::new()).transpose()?;
    let mut storages = Vec::new();
    let mut tasks = Vec::new();
    for (number, index) in indexes.into_iter().enumerate() {
        let doorbell = &owners[number].doorbell;
        let open_tier = |(index, pool)| open_tier(config, &shared, number, index, pool);
        let tier = index.zip(pool.clone()).map(open_tier).transpose()?;
        let start_log = || {
            Appender::start(
                &shared.data_dir,
                &mut io_threads,
                number,
                doorbell.clone(),
                clock.clone(),
            )
        };
        let log = has_log.then(start_log).transpose()?;
        let (task_sender, task_receiver) = task_queue(doorbell.clone());
        tasks.push(task_sender);
        storages.push(ShardStorage::new(
            &shared,
            (number, &shards[number]),
            log,
            tier,
            task_receiver,
        ));
    }
    shared.consider_compacting();

    let log_writers = storages.iter().filter_map(ShardStorage::log).map(Appender::writer).collect();
    let background = Background { shared: shared.clone(), commands, tasks, log_writers };
    let background = if pool.is_some() {
        let compactor = Compactor::new(background, hasher.clone(), sealed, missing);
        io_threads.run(|| compactor.run())?
    } else {
        let snapshotter = Snapshotter::new(background, untidy);
        io_threads.run(|| snapshotter.run())?
    };
    Ok(OpenedStorage { shared, shards: storages, background, has_left_out_entries })
}

fn open_tier(
    config: &StorageConfig<'_>,
    shared: &SharedStorage,
    shard: usize,
    index: DiskIndex,
    pool: ReadPool,
) -> Result<DiskTier> {
    let doorbell = config.owners[shard].doorbell.clone();
    let mut reader = Reader::new(&shared.data_dir, pool, doorbell, config.owners.len());
    if shared.options().io == IoMode::Uring
        && let Err(error) = reader.open_ring()
    {
        if config.options.io == IoMode::Uring {
            return Err(Error::io("set up io_uring for the disk tier")(error));
        }
        tracing::warn!(
            "io_uring is not available for disk reads of shard {shard} ({error}); using helper threads"
        );
    }
    let data_dir = shared.data_dir.clone();
    Ok(DiskTier::new(index, reader, data_dir, config.clock.clone(), config.cleanup_interval))
}
