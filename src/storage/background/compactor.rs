//! The thread that compacts a disk tier: when it works, and which segment goes next.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::{after, never, select};

use super::context::Background;
use crate::error::{Error, Result};
use crate::shard::{KeyHasher, ShardClock};
use crate::storage::format::names::SegmentName;
use crate::storage::format::sealed::{Condition, SealedSegment};
use crate::storage::health::Outage;
use crate::storage::log::appender::Appender;
use crate::storage::shard_storage::ShardStorage;
use crate::storage::shared::{Command, SharedStorage};
use crate::storage::tier::disk_tier::DiskTier;

/// How soon the compactor looks again when it could not free space.
const RETRY: Duration = Duration::from_millis(250);
/// What the owners say of their parts of the tier.
#[derive(Default)]
pub(super) struct TierUsage {
    live_bytes: HashMap<SegmentName, u64>,
    /// If a shard's index is crowded, the segments up to this one must go, since this one has
    /// that shard's oldest keys. The other shards lose none that were begun later.
    crowded_until: Option<SegmentName>,
    /// The space that writes are waiting for, or were refused for.
    demanded_bytes: u64,
    /// Whether some keys are known to be in use only from recovery.
    pub(super) has_keys_in_use: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Goal {
    /// Only what the budgets call for.
    FreeSpace,
    /// Old segments and dead records too.
    Compact,
}

pub(crate) struct Compactor {
    pub(super) background: Background,
    pub(super) shared: Arc<SharedStorage>,
    pub(super) hasher: KeyHasher,
    pub(super) sealed: BTreeMap<SegmentName, SealedSegment>,
    /// Files that the manifest lists and recovery did not find.
    missing: Vec<SegmentName>,
    /// When the segments being written were last sealed, so that they could age.
    sealed_at: Instant,
    outage: Option<Outage>,
    is_over_budget: bool,
    has_warned_of_index: bool,
    /// What may yet be logged again for keys in use.
    pub(super) rescue_allowance_bytes: u64,
}

pub(super) fn tier_of(storage: &mut ShardStorage) -> (&mut DiskTier, &mut Appender) {
    storage.tier_mut().expect("a compactor runs only with a disk tier")
}

impl Compactor {
    pub(crate) fn new(
        background: Background,
        hasher: KeyHasher,
        found: Vec<SealedSegment>,
        missing: Vec<SegmentName>,
    ) -> Self {
        Self {
            shared: background.shared.clone(),
            background,
            hasher,
            sealed: found.into_iter().map(|segment| (segment.name, segment)).collect(),
            missing,
            sealed_at: Instant::now(),
            outage: None,
            is_over_budget: false,
            has_warned_of_index: false,
            rescue_allowance_bytes: u64::MAX,
        }
    }

    /// Returns once every owner has closed, with an error if their last writes are not durable.
    pub(crate) fn run(mut self) -> Result<()> {
        let interval = self.shared.options().disk_compaction_interval;
        let mut open_owners = self.background.shard_count();
        let mut closed = Ok(());
        let mut timer = after(Duration::ZERO);
        let mut retry = never();
        let mut has_space = true;
        self.write_missing_hints();
        while open_owners > 0 {
            has_space = select! {
                recv(self.background.commands) -> command => match command {
                    Ok(Command::Closed(report)) => {
                        open_owners -= 1;
                        closed = closed.and(report.map_or(Err(Error::OwnerFailed), |report| report.log));
                        true
                    }
                    Ok(Command::Snapshot(asker)) => {
                        let saved = self.checkpoint();
                        let _ = asker.send(self.shared.for_caller(&saved));
                        has_space
                    }
                    Ok(Command::CompactDisk(asker)) => {
                        let done = self.seal_segments().and_then(|()| self.compact(Goal::Compact));
                        let _ = asker.send(self.shared.for_caller(&done.map(drop)));
                        has_space
                    }
                    Ok(Command::FreeSpace) | Err(_) => self.compact_and_report(Goal::FreeSpace),
                },
                recv(self.shared.data_dir.finished()) -> segment => {
                    self.sealed.extend(segment.map(|segment| (segment.name, segment)));
                    has_space || self.compact_and_report(Goal::FreeSpace)
                }
                recv(retry) -> _ => self.compact_and_report(Goal::FreeSpace),
                recv(timer) -> _ => {
                    timer = after(interval);
                    self.compact_and_report(Goal::Compact)
                }
            };
            retry = if has_space || self.shared.is_stopping() { never() } else { after(RETRY) };
        }
        self.background.wait_for_log_writers();
        closed.map_err(|error| error.as_storage_failure())
    }

    /// Works towards `goal`, and tells the owners if space cannot be had. Returns whether there is
    /// space.
    fn compact_and_report(&mut self, goal: Goal) -> bool {
        let is_disk_short = self.shared.measure_free_space();
        let goal = if is_disk_short { Goal::Compact } else { goal };
        let max_age = self.shared.options().disk_max_age.filter(|_| goal == Goal::Compact);
        let must_seal =
            is_disk_short || max_age.is_some_and(|age| self.sealed_at.elapsed() >= age / 4);
        let sealed = if must_seal { self.seal_segments() } else { Ok(()) };
        let mut done = sealed.and_then(|()| self.compact(goal));
        if self.shared.measure_free_space() {
            done = done.and(Err(self.shared.disk_full_error()));
        }
        match &done {
            Ok(_) => self.outage = None,
            Err(_) if self.shared.is_stopping() || self.shared.refuses_writes() => {}
            Err(error) => self.shared.data_dir.health.fail(&mut self.outage, error),
        }
        self.shared.set_full(self.outage.is_some());
        let has_space = matches!(done, Ok(true));
        // While space is short, the retries set the pace and the owners need not ask.
        self.shared.set_space_requested(!has_space);
        self.shared.wake_owners();
        has_space
    }

    /// Takes in the segments that the log's writers have finished since the last look.
    fn collect_sealed(&mut self) {
        let finished = self.shared.data_dir.finished().try_iter();
        self.sealed.extend(finished.map(|segment| (segment.name, segment)));
    }

    /// Finishes the segments being written, hints and all.
    fn seal_segments(&mut self) -> Result<()> {
        self.sealed_at = Instant::now();
        let ended = self.background.ask_all(|storage, _| tier_of(storage).1.end_segment())?;
        self.background.sync()?;
        for name in ended.into_iter().flatten() {
            while !self.sealed.contains_key(&name) {
                match self.shared.data_dir.finished().recv_timeout(RETRY) {
                    Ok(segment) => _ = self.sealed.insert(segment.name, segment),
                    Err(_) if self.shared.is_stopping() => return Err(self.shared.stopped()),
                    Err(_) if self.shared.refuses_writes() => {
                        return Err(self.shared.data_dir.health.error());
                    }
                    Err(_) => {}
                }
            }
        }
        Ok(())
    }

    /// What a snapshot is to a disk tier: all is durable, and a restart reads only hints.
    fn checkpoint(&mut self) -> Result<()> {
        let began = Instant::now();
        let taken = self.shared.clock.skew().onto_wall(self.shared.clock.now());
        let changes = self.background.ask_all(|storage, _| storage.changes())?;
        self.seal_segments()?;
        self.shared.snapshots().finish(taken, began, changes);
        Ok(())
    }

    fn write_missing_hints(&mut self) {
        let segments = self.sealed.values_mut();
        let lacking = segments.filter(|segment| !segment.has_hint && !segment.name.is_snapshot());
        for segment in lacking.take_while(|_| !self.shared.is_stopping()) {
            // A segment without a hint is scanned instead.
            if let Err(error) = segment.write_hint(&self.shared.data_dir) {
                return self.shared.data_dir.health.note(&error);
            }
        }
    }

    fn sweep_expired(&self) -> Result<()> {
        self.background.ask_all(|storage, _| tier_of(storage).0.begin_sweep())?;
        let step =
            |storage: &mut ShardStorage, clock: &ShardClock| tier_of(storage).0.step_sweep(clock);
        while self.background.ask_all(step)?.contains(&true) {}
        Ok(())
    }

    fn usage(&self) -> Result<TierUsage> {
        let parts = self.background.ask_all(|storage, _| {
            let demanded_bytes = storage.demanded_bytes();
            let (tier, _) = tier_of(storage);
            let live = Vec::from_iter(tier.index.live_bytes());
            (live, tier.is_crowded(), demanded_bytes, tier.index.has_keys_in_use())
        })?;
        let mut usage = TierUsage::default();
        for (live, is_crowded, demanded_bytes, has_keys_in_use) in parts {
            usage.has_keys_in_use |= has_keys_in_use;
            let oldest = live.iter().map(|(name, _)| *name).min().filter(|_| is_crowded);
            usage.crowded_until = usage.crowded_until.max(oldest);
            usage.demanded_bytes = usage.demanded_bytes.max(demanded_bytes);
            for (name, bytes) in live {
                *usage.live_bytes.entry(name).or_default() += bytes;
            }
        }
        Ok(usage)
    }

    /// The segment up to `newest` that it pays most to rewrite, if any is flawed or dead enough.
    fn deadest(&self, usage: &TierUsage, newest: SegmentName, space: u64) -> Option<SegmentName> {
        let first_flawed =
            self.sealed.values().position(|segment| segment.condition != Condition::Sound);
        let live_eighths_max = if self.shared.is_disk_short() { 7 } else { 4 };
        let candidates =
            self.sealed.range(..=newest).enumerate().filter_map(|(older, (name, segment))| {
                // A clear cannot be moved, and nothing but age ends the need for it or for a removal.
                let is_needed = older > 0 && segment.condition != Condition::Void;
                let lasting = if is_needed { segment.summary.lasting_bytes } else { 0 };
                let kept = usage.live_bytes.get(name).copied().unwrap_or(0) + lasting;
                let is_worth = match segment.condition {
                    Condition::Sound => 8 * kept < live_eighths_max * segment.bytes,
                    Condition::Flawed | Condition::Void => first_flawed == Some(older),
                };
                let is_possible = !segment.is_unreadable
                    && kept <= space
                    && !(is_needed && segment.summary.has_clear);
                (is_worth && is_possible).then_some((kept * 100 / segment.bytes.max(1), *name))
            });
        candidates.min().map(|(_, name)| name)
    }

    /// Once nothing is left that a loss has ended, the next start need not know of it. Once the budgets are
    /// met, memory can be left to say what is in use.
    fn finish_recovery(&mut self, usage: &TierUsage) -> Result<()> {
        let is_damaged = !self.shared.recovery.is_intact();
        if is_damaged && self.sealed.values().all(|segment| segment.condition == Condition::Sound) {
            self.shared.data_dir.unlist(&self.missing)?;
        }
        if usage.has_keys_in_use {
            self.background.ask_all(|storage, _| tier_of(storage).0.index.forget_uses())?;
        }
        Ok(())
    }

    /// Returns whether there is space. Fails if writes are waiting for space that cannot be freed.
    fn compact(&mut self, goal: Goal) -> Result<bool> {
        let shared = self.shared.clone();
        let options = shared.options();
        let watermarks = options.watermarks.expect("a compactor runs only with a disk tier");
        self.collect_sealed();
        // A compaction leaves alone what is written while it runs, or it might never end.
        let compacts_up_to =
            self.sealed.keys().next_back().copied().filter(|_| goal == Goal::Compact);
        if goal == Goal::Compact {
            self.sweep_expired()?;
        }
        // The bytes of the drops in a row that have won next to nothing.
        let mut futile_bytes = 0;
        loop {
            // Segments that finish after the owners have been asked would look dead.
            self.collect_sealed();
            let usage = self.usage()?;
            let used = shared.data_dir.file_bytes();
            self.watch_budget(used, watermarks.budget);
            let is_short = used + usage.demanded_bytes > watermarks.trim_at();
            let oldest = self.sealed.values().next().cloned();
            let age = oldest.as_ref().map(|oldest| shared.clock.now().since(oldest.written));
            let is_too_old = goal == Goal::Compact
                && age.zip(options.disk_max_age).is_some_and(|(age, most)| age >= most);
            let is_in_the_way =
                oldest.as_ref().is_some_and(|oldest| Some(oldest.name) <= usage.crowded_until);
            let newest =
                if is_short { self.sealed.keys().next_back().copied() } else { compacts_up_to };
            let newest = newest.filter(|_| !is_too_old && !shared.refuses_writes());
            let space = watermarks.budget.saturating_sub(used);
            let free = shared.data_dir.free_space.bytes_with_reserve();
            if let Some(name) =
                newest.and_then(|newest| self.deadest(&usage, newest, space.min(free)))
            {
                self.rewrite(name, usage.live_bytes.contains_key(&name))?;
            } else if !is_too_old && !is_short && !is_in_the_way {
                self.finish_recovery(&usage)?;
                // A crowded shard's oldest segment may still be on its way here.
                return Ok(usage.crowded_until.is_none());
            } else if futile_bytes > 2 * used {
                let reason = "the disk tier is full of keys that may not be evicted".into();
                return Err(Error::Storage { reason });
            } else if let Some(oldest) = oldest.filter(|_| age >= Some(options.disk_min_age)) {
                if !is_too_old && used < watermarks.budget / 2 && is_in_the_way {
                    self.warn_of_index(used, watermarks.budget);
                }
                let rescued_bytes = self.drop_oldest(&oldest, &usage, used, space)?;
                let is_futile = rescued_bytes >= oldest.bytes / 32 * 31;
                futile_bytes = if is_futile { futile_bytes + oldest.bytes } else { 0 };
            } else if age.is_some() && usage.demanded_bytes > 0 {
                let reason = format!(
                    "the disk tier is full, and its oldest segment is younger than the minimum age of {:?}",
                    options.disk_min_age
                );
                return Err(Error::Storage { reason });
            } else {
                return Ok(false);
            }
        }
    }

    fn watch_budget(&mut self, used: u64, budget: u64) {
        if !std::mem::replace(&mut self.is_over_budget, used > budget) && used > budget {
            tracing::warn!(
                "the disk tier holds {used} bytes, over its budget of {budget}; making room"
            );
        }
    }

    fn warn_of_index(&mut self, used: u64, budget: u64) {
        if !std::mem::replace(&mut self.has_warned_of_index, true) {
            let settings = match self.shared.options().disk_index_bytes {
                Some(_) => "--disk-index-memory (`disk_index_bytes` in the library)",
                None => {
                    "--memory (`max_bytes` in the library), or give more of it to --disk-index-memory"
                }
            };
            tracing::warn!(
                "the disk tier's index is full with only {used} of {budget} bytes of disk in use, so the \
                 oldest keys are dropped; raise {settings}"
            );
        }
    }
}
