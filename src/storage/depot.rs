//! An open data directory: what the owners and the storage threads of one cache share.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};

use crossbeam::channel::{Receiver, Sender, unbounded};

use super::checksum::Salt;
use super::files::Directory;
use super::names::{Generation, Role, SegmentName};
use super::options::StorageOptions;
use super::tier::Shelved;
use crate::error::{Error, Result};

/// Its atomics are counters that publish nothing else, so all are relaxed.
pub(crate) struct Depot {
    pub(crate) directory: Arc<dyn Directory>,
    /// With the driver that was chosen.
    pub(crate) options: StorageOptions,
    /// The generation that this run began in.
    pub(crate) opened: Generation,
    pub(crate) health: Arc<Health>,
    segments_named: AtomicU64,
    file_bytes: AtomicU64,
    segments: AtomicU64,
    /// With a disk tier, the segments that the writers have finished.
    pub(super) finished: (Sender<Shelved>, Receiver<Shelved>),
}

impl Depot {
    pub(crate) fn new(
        directory: Arc<dyn Directory>,
        options: StorageOptions,
        opened: Generation,
    ) -> Result<Self> {
        let (mut file_bytes, mut segments) = (0, 0);
        for file in directory.listing()? {
            let role = Role::of(&file.name);
            file_bytes += role.map_or(0, |_| file.bytes);
            segments += u64::from(matches!(role, Some(Role::Segment(_) | Role::Snapshot(_))));
        }
        let (file_bytes, segments, finished) = (file_bytes.into(), segments.into(), unbounded());
        let (segments_named, health) = Default::default();
        Ok(Self {
            directory,
            options,
            opened,
            health,
            segments_named,
            file_bytes,
            segments,
            finished,
        })
    }

    pub(crate) fn finished(&self) -> &Receiver<Shelved> {
        &self.finished.1
    }

    /// How many segments a disk tier has.
    pub(crate) fn segments(&self) -> u64 {
        self.segments.load(Relaxed)
    }

    pub(super) fn note_removed(&self, bytes: u64) {
        self.segments.fetch_sub(1, Relaxed);
        self.add_file_bytes(-(bytes as i64));
    }

    pub(super) fn name_segment(&self, generation: Generation) -> SegmentName {
        let sequence = Some(self.segments_named.fetch_add(1, Relaxed));
        self.segments.fetch_add(1, Relaxed);
        SegmentName { generation, sequence, salt: Salt::random() }
    }

    /// The size of our files, counting what is on its way to them.
    pub(crate) fn file_bytes(&self) -> u64 {
        self.file_bytes.load(Relaxed)
    }

    pub(super) fn add_file_bytes(&self, bytes: i64) {
        self.file_bytes.update(Relaxed, Relaxed, |total| total.saturating_add_signed(bytes));
    }

    /// Removes the files that a durable snapshot of `generation` has replaced.
    pub(super) fn remove_before(&self, generation: Generation) -> Result<()> {
        for file in self.directory.listing()? {
            if Role::of(&file.name).and_then(Role::generation).is_some_and(|its| its < generation) {
                self.directory.discard(&file.name)?;
                self.add_file_bytes(-(file.bytes as i64));
            }
        }
        Ok(())
    }
}

/// Whether the directory is failing, and how. The lock is taken only when it is, and for statistics.
#[derive(Default)]
pub(crate) struct Health {
    outages: AtomicU32,
    errors: AtomicU64,
    last_error: Mutex<Option<String>>,
}

/// The directory counts as failing while one of these exists.
pub(crate) struct Outage(Arc<Health>);

impl Health {
    pub(crate) fn note(&self, error: &Error) {
        self.errors.fetch_add(1, Relaxed);
        *self.last_error.lock().unwrap_or_else(PoisonError::into_inner) = Some(match error {
            Error::Storage { reason } => reason.clone(),
            other => other.to_string(),
        });
    }

    /// Records `error`, and begins an outage unless `outage` already is one.
    pub(crate) fn fail(self: &Arc<Self>, outage: &mut Option<Outage>, error: &Error) {
        self.note(error);
        outage.get_or_insert_with(|| {
            tracing::error!("{error}; trying again until it works");
            self.outages.fetch_add(1, Relaxed);
            Outage(self.clone())
        });
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.outages.load(Relaxed) > 0
    }

    pub(crate) fn errors(&self) -> u64 {
        self.errors.load(Relaxed)
    }

    pub(crate) fn last_error(&self) -> Option<String> {
        self.last_error.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// The error for a caller whom the last failure has let down.
    pub(crate) fn error(&self) -> Error {
        let reason = self.last_error().unwrap_or_else(|| "a storage thread panicked".into());
        Error::Storage { reason }
    }
}

impl Drop for Outage {
    fn drop(&mut self) {
        self.0.outages.fetch_sub(1, Relaxed);
    }
}
