//! Finished segments, and what compaction does to their files.

use std::time::SystemTime;

use super::super::depot::Depot;
use super::super::files::{Access, Listed};
use super::super::inventory::{Depth, Part};
use super::super::names::SegmentName;
use super::super::record::{Head, Kind};
use super::super::scanner::Window;
use super::hints::Hint;
use crate::base::time::Timestamp;
use crate::error::Result;

/// What a segment holds that matters for as long as any older segment exists.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Summary {
    pub(crate) removal_bytes: u64,
    pub(crate) has_clear: bool,
}

impl Summary {
    #[inline]
    pub(in crate::storage) fn add(&mut self, head: Head) {
        match head.kind() {
            Kind::Put => {}
            Kind::Delete => self.removal_bytes += head.record_len() as u64,
            Kind::Clear => self.has_clear = true,
        }
    }
}

/// A segment that is durable and will not grow, or a snapshot from before the tier was turned on.
#[derive(Clone, Debug)]
pub(crate) struct Shelved {
    pub(crate) name: SegmentName,
    pub(crate) bytes: u64,
    /// What its hint counts for in the budget, whether or not that could be written.
    pub(in crate::storage) hint_bytes: u64,
    pub(crate) has_hint: bool,
    pub(crate) is_damaged: bool,
    /// Rewriting it has failed.
    pub(crate) is_unreadable: bool,
    /// When it was last written, on the cache's clock.
    pub(crate) written: Timestamp,
    pub(crate) summary: Summary,
}

impl Shelved {
    /// Gives `each` the records. Returns whether that was all of them.
    pub(crate) fn read(
        &self,
        depot: &Depot,
        depth: Depth,
        mut each: impl FnMut(Window) -> Result<()>,
    ) -> Result<bool> {
        let file =
            Listed { name: self.name.file(), bytes: self.bytes, modified: SystemTime::UNIX_EPOCH };
        let segment = (!self.name.is_snapshot()).then_some(self.name);
        let part = Part {
            file,
            generation: self.name.generation,
            segment,
            hint_bytes: self.has_hint.then_some(self.hint_bytes),
        };
        let (_, scanned) = part.scan(&*depot.directory, depth, |_, window| each(window))?;
        Ok(scanned.flaws.is_empty())
    }

    /// Makes the hint that a crash kept its writer from making.
    pub(crate) fn write_hint(&mut self, depot: &Depot) -> Result<()> {
        let mut hint = Hint::default();
        let is_whole = self.read(depot, Depth::Values, |window| {
            window.records().for_each(|record| hint.add(record.head, record.key));
            Ok(())
        })?;
        if is_whole {
            hint.write(&*depot.directory, self.name)?;
            depot.add_file_bytes(hint.file_bytes() as i64 - self.hint_bytes as i64);
            (self.hint_bytes, self.has_hint) = (hint.file_bytes(), true);
        }
        Ok(())
    }

    pub(crate) fn keep_aside(&self, depot: &Depot) -> Result<()> {
        let (directory, name) = (&depot.directory, self.name.file());
        let kept =
            directory.keep_aside(&name).map_err(directory.failed("keep a copy of", &name))?;
        tracing::warn!("a damaged file is kept as {kept:?}");
        Ok(())
    }

    /// Removes its files. `before` runs once they are held open, so that whoever it makes close one
    /// is not left with the work of freeing it.
    pub(crate) fn remove(&self, depot: &Depot, before: impl FnOnce() -> Result<()>) -> Result<()> {
        let directory = &depot.directory;
        let _held = directory.open(&self.name.file(), Access::Read);
        before()?;
        // If a crash kept this removal and undid an earlier one, an older value could come back.
        directory.sync().map_err(directory.failed("sync", ""))?;
        directory.discard(&self.name.hint_file())?;
        directory.discard(&self.name.file())?;
        depot.note_removed(self.bytes + self.hint_bytes);
        Ok(())
    }
}
