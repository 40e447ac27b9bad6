//! An open data directory: what the owners and the storage threads of one cache share.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};

use super::checksum::Salt;
use super::files::Directory;
use super::names::{Generation, Role, SegmentName};
use super::options::StorageOptions;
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
}

impl Depot {
    pub(crate) fn new(
        directory: Arc<dyn Directory>,
        options: StorageOptions,
        opened: Generation,
    ) -> Result<Self> {
        let ours = directory.listing()?.into_iter().filter(|file| Role::of(&file.name).is_some());
        let file_bytes = AtomicU64::new(ours.map(|file| file.bytes).sum());
        let (segments_named, health) = Default::default();
        Ok(Self { directory, options, opened, health, segments_named, file_bytes })
    }

    pub(super) fn name_segment(&self, generation: Generation) -> SegmentName {
        let sequence = self.segments_named.fetch_add(1, Relaxed);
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
        *self.last_error.lock().unwrap_or_else(PoisonError::into_inner) = Some(error.to_string());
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
