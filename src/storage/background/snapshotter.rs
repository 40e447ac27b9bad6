//! The thread that takes a cache's snapshots: on demand, at an interval, to compact the log, and
//! at close.

use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Select};

use super::context::Background;
use crate::base::clock::Skew;
use crate::error::{Error, Result};
use crate::storage::data_dir::DataDir;
use crate::storage::format::names::Generation;
use crate::storage::health::Outage;
use crate::storage::modes::Persistence;
use crate::storage::shared::{CloseReport, Command, SharedStorage, WriteBan};
use crate::storage::snapshot::capture::{Piece, piece_channel};
use crate::storage::snapshot::file::write_snapshot;

const RETRY_FIRST: Duration = Duration::from_millis(10);
const RETRY_LAST: Duration = Duration::from_secs(5);
/// An owner that stops just as it is told to cut never answers, so waits for one are this short.
const STOP_CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// How often the wall clock is looked at, and the smallest step of it that matters.
const CLOCK_WATCH: Duration = Duration::from_secs(1);
/// What a snapshot may take beyond its records, in whole blocks of the file system.
const SNAPSHOT_SPARE_BYTES: u64 = 64 << 10;
/// How often a file system that is full is looked at.
const SPACE_WATCH: Duration = Duration::from_millis(100);

pub(crate) struct Snapshotter {
    background: Background,
    /// When a snapshot is due even if nothing has changed.
    owed: Option<Instant>,
    last_tried: Instant,
    retry_after: Duration,
    outage: Option<Outage>,
    ban: Option<WriteBan>,
    /// For as long as the file system has no space for values.
    shortage: Option<Outage>,
    /// How the wall clock stood when the deadlines in the files were written.
    skew: Skew,
}

impl Snapshotter {
    /// With `starts_at_once`, the first snapshot is taken whether or not anything has changed.
    pub(crate) fn new(background: Background, starts_at_once: bool) -> Self {
        let now = Instant::now();
        Self {
            owed: starts_at_once.then_some(now),
            last_tried: now,
            retry_after: RETRY_FIRST,
            outage: None,
            ban: None,
            shortage: None,
            skew: background.shared.clock.skew(),
            background,
        }
    }

    fn shared(&self) -> &SharedStorage {
        &self.background.shared
    }

    fn persistence(&self) -> Persistence {
        self.shared().options().persistence
    }

    fn due(&self) -> Option<Instant> {
        let interval = self.shared().options().snapshot_interval;
        let interval = interval.filter(|_| self.persistence() != Persistence::Aof);
        let due = self.owed.or(interval.and_then(|interval| self.last_tried.checked_add(interval)));
        due.filter(|_| !self.shared().is_stopping())
    }

    /// Files hold deadlines on the wall clock. After a step of that clock, a restart would find
    /// entries expired early, or expired ones alive again, so a snapshot writes them all anew.
    fn watch_clock(&mut self) {
        let skew = self.shared().clock.skew();
        if Duration::from_millis(skew.as_millis().abs_diff(self.skew.as_millis())) > CLOCK_WATCH {
            tracing::info!("the wall clock has stepped, so a snapshot will renew the deadlines");
            self.skew = skew;
            self.owed.get_or_insert_with(Instant::now);
        }
    }

    /// Returns once every owner has closed, with an error if their last writes are not durable.
    pub(crate) fn run(mut self) -> Result<()> {
        let mut closed = Vec::new();
        while closed.len() < self.background.shard_count() {
            let watch =
                Instant::now() + if self.shortage.is_some() { SPACE_WATCH } else { CLOCK_WATCH };
            let wake_at = self.due().map_or(watch, |due| due.min(watch));
            let first = self.background.commands.recv_deadline(wake_at);
            self.watch_clock();
            let mut askers = Vec::new();
            let mut wants_space = false;
            for command in first.into_iter().chain(self.background.commands.try_iter()) {
                match command {
                    Command::Snapshot(asker) => askers.push(asker),
                    Command::CompactDisk(asker) => drop(asker.send(Ok(()))),
                    Command::FreeSpace => wants_space = true,
                    Command::Closed(report) => closed.push(report),
                }
            }
            let is_due = self.due().is_some_and(|due| due <= Instant::now());
            // After a failure the retries set the pace.
            let compacts = wants_space && self.owed.is_none() && self.shared().is_log_overgrown();
            if !askers.is_empty()
                || compacts
                || is_due && (self.owed.is_some() || self.has_changes())
            {
                let saved = self.save();
                self.note_result(&saved);
                for asker in askers {
                    let _ = asker.send(self.shared().for_caller(&saved));
                }
            } else if is_due {
                self.last_tried = Instant::now();
            }
            self.shared().set_space_requested(false);
            self.watch_free_space(wants_space);
            if self.owed.is_none() && !self.shared().is_stopping() {
                self.shared().consider_compacting();
            }
        }
        self.background.wait_for_log_writers();
        // Half a cache must not replace the files.
        self.close(Option::from_iter(closed).ok_or(Error::OwnerFailed)?)
    }

    /// On a file system that is short of space, writes wait for a compaction that can help. If none can, values
    /// are refused. With `is_asked`, an owner may be waiting to hear which.
    fn watch_free_space(&mut self, is_asked: bool) {
        let shared = &self.background.shared;
        let (was_short, was_full) = (shared.is_disk_short(), shared.is_full());
        let is_short = shared.measure_free_space();
        let is_hopeless = is_short && (self.owed.is_some() || !shared.is_log_overgrown());
        if is_hopeless && self.shortage.is_none() {
            shared.data_dir.health.fail(&mut self.shortage, &shared.disk_full_error());
        } else if !is_short && self.shortage.take().is_some() {
            tracing::info!("the data directory has space again");
        }
        shared.set_full(self.shortage.is_some());
        if is_short != was_short || was_full != shared.is_full() || is_asked {
            shared.wake_owners();
        }
    }

    fn has_changes(&self) -> bool {
        let changes = self.background.ask_all(|storage, _| storage.changes());
        changes.is_ok_and(|changes| changes != self.shared().snapshots().changes)
    }

    fn note_result(&mut self, saved: &Result<()>) {
        self.last_tried = Instant::now();
        match saved {
            Ok(()) => {
                if self.outage.take().is_some() {
                    tracing::info!("snapshots can be written again");
                }
                self.owed = None;
                self.ban = None;
                self.retry_after = RETRY_FIRST;
                return;
            }
            Err(_) if self.shared().is_stopping() => {}
            // The log has failed or the disk is short of space, and that is on record already.
            Err(Error::Storage { .. }) => {}
            Err(error) => {
                if error.is_lack_of_space() {
                    self.shared().data_dir.free_space.release_reserve();
                } else if self.persistence() == Persistence::Snapshot && self.ban.is_none() {
                    // Without a log, nothing that is written now could ever be made durable.
                    self.ban = Some(WriteBan::new(&self.background.shared));
                }
                self.background.shared.data_dir.health.fail(&mut self.outage, error);
            }
        }
        self.owed = Some(self.last_tried + self.retry_after);
        self.retry_after = (self.retry_after * 2).min(RETRY_LAST);
    }

    fn next_generation(&self) -> Generation {
        self.shared().data_dir.opened.at_cut(self.shared().cuts.next_number().0)
    }

    /// Gives up the reserve if a snapshot needs it. One that cannot fit must not take the log's last space.
    fn find_space(&self) -> Result<()> {
        let DataDir { free_space, directory, .. } = &*self.shared().data_dir;
        let bytes = self.shared().live_bytes();
        free_space.measure();
        if bytes > free_space.bytes_with_reserve() && self.persistence() != Persistence::Snapshot {
            let reason = format!(
                "No space left on device for a snapshot of about {bytes} bytes in {:?}",
                directory.path()
            );
            return Err(Error::Storage { reason })
                .inspect_err(|error| self.shared().data_dir.health.note(error));
        }
        if bytes + SNAPSHOT_SPARE_BYTES > free_space.bytes() {
            free_space.release_reserve();
        }
        Ok(())
    }

    fn save(&self) -> Result<()> {
        let shared = self.shared();
        if shared.is_stopping() {
            return Err(shared.stopped());
        }
        self.find_space()?;
        let generation = self.next_generation();
        let (senders, receivers): (Vec<_>, Vec<_>) =
            shared.owners.iter().map(|_| piece_channel()).unzip();
        shared.cuts.announce(shared.owners.iter().map(|owner| &owner.gate), senders);
        shared.wake_owners();
        let sources = receivers.into_iter().enumerate().collect();
        // An owner that is waiting to send learns from this that nobody is listening.
        self.write(generation, sources, false).inspect_err(|_| shared.wake_owners())
    }

    /// Writes what the shards of `sources` capture. Only the snapshot that `is_last` outlasts a stop.
    fn write(
        &self,
        generation: Generation,
        mut sources: Vec<(usize, Receiver<Piece>)>,
        is_last: bool,
    ) -> Result<()> {
        let shared = self.shared();
        let began = Instant::now();
        let taken = shared.clock.skew().onto_wall(shared.clock.now());
        let mut changes = vec![0; sources.len()];
        shared.snapshots().running = true;
        let written = write_snapshot(&shared.data_dir, generation, taken, || {
            while !sources.is_empty() {
                if shared.is_stopping() && !is_last {
                    return Err(shared.stopped());
                }
                let mut select = Select::new();
                for (_, source) in &sources {
                    select.recv(source);
                }
                let Ok(ready) = select.select_timeout(STOP_CHECK_INTERVAL) else { continue };
                let index = ready.index();
                let (shard, source) = &sources[index];
                let piece = ready.recv(source).map_err(|_| shared.data_dir.health.error())?;
                shared.owners[*shard].doorbell.wake();
                match piece {
                    Piece::Records(records) => return Ok(Some(records)),
                    Piece::End(count) => changes[sources.swap_remove(index).0] = count,
                }
            }
            Ok(None)
        });
        let mut snapshots = shared.snapshots();
        snapshots.running = false;
        written?;
        snapshots.finish(taken, began, changes);
        tracing::debug!(elapsed = ?began.elapsed(), "snapshot saved");
        Ok(())
    }

    fn close(&self, reports: Vec<CloseReport>) -> Result<()> {
        let saved = self.shared().snapshots().changes.clone();
        let changed = reports.iter().any(|report| report.changes != saved[report.shard]);
        let mut logged = Ok(());
        let mut sources = Vec::new();
        for CloseReport { shard, log, pieces, .. } in reports {
            logged = logged.and(log);
            sources.push((shard, pieces));
        }
        let wanted = changed && self.persistence() != Persistence::Aof;
        if wanted || self.owed.is_some() || logged.is_err() || self.shared().is_log_overgrown() {
            match self.find_space().and_then(|()| self.write(self.next_generation(), sources, true))
            {
                Ok(()) => return Ok(()),
                Err(error) if self.persistence() == Persistence::Snapshot => logged = Err(error),
                Err(error) => tracing::warn!("no snapshot was saved at close: {error}"),
            }
        }
        logged.map_err(|error| error.as_storage_failure())
    }
}
