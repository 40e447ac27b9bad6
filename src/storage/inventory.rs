//! Which files of a data directory hold its state, and in what order.

use std::sync::Arc;

use super::files::{Access, Directory, File, Listed};
use super::names::{Generation, Role, SegmentName};
use super::report::{Damage, RecoveryReport};
use super::scanner::{Flaw, Layout, Unreadable};
use crate::error::{Error, Result};

/// A snapshot or a segment.
#[derive(Clone, Debug)]
pub(super) struct Part {
    pub(super) file: Listed,
    pub(super) generation: Generation,
    /// `None` for the snapshot.
    pub(super) segment: Option<SegmentName>,
}

impl Part {
    pub(super) fn open(
        &self,
        directory: &(dyn Directory + 'static),
    ) -> Result<(Arc<dyn File>, Layout)> {
        let Listed { name, bytes, .. } = &self.file;
        let file = directory.open(name, Access::Read).map_err(directory.failed("open", name))?;
        let layout = match self.segment {
            Some(segment) => Layout::of_segment(&*file, *bytes, segment.salt),
            None => Layout::of_snapshot(&*file, *bytes),
        };
        match layout {
            Ok(layout) => Ok((file, layout)),
            Err(Unreadable::Io(error)) => Err(directory.failed("read", name)(error)),
            Err(Unreadable::Version(problem)) => {
                Err(Error::Format { file: directory.path().join(name), problem })
            }
        }
    }

    pub(super) fn damage(&self, directory: &dyn Directory, (place, kind): Flaw) -> Damage {
        let file = directory.path().join(&self.file.name);
        Damage { file, offset: place.start, bytes: place.end - place.start, kind }
    }
}

pub(super) struct Inventory {
    /// The newest snapshot, if any, and then the segments after it, oldest first.
    pub(super) parts: Vec<Part>,
    pub(super) hints: Vec<(SegmentName, Listed)>,
    /// Unfinished files, and those that the snapshot has replaced.
    pub(super) obsolete: Vec<String>,
    /// Later than every file's.
    pub(super) next_run: Generation,
}

impl Inventory {
    pub(super) fn take(directory: &(dyn Directory + 'static)) -> Result<Self> {
        let listing = directory.listing()?.into_iter();
        let files: Vec<_> =
            listing.filter_map(|file| Some((Role::of(&file.name)?, file))).collect();
        let snapshots = files.iter().filter(|(role, _)| matches!(role, Role::Snapshot(_)));
        let base = snapshots.filter_map(|(role, _)| role.generation()).max().unwrap_or_default();
        let last = files.iter().filter_map(|(role, _)| role.generation()).max().unwrap_or_default();
        let run = last.run.checked_add(1).ok_or_else(|| Error::Format {
            file: directory.path().into(),
            problem: format!("a file in it has the last possible run number, {}", last.run),
        })?;
        let (mut parts, mut hints, mut obsolete) = (Vec::new(), Vec::new(), Vec::new());
        for (role, file) in files {
            match (role, role.generation().filter(|&generation| generation >= base)) {
                (_, None) => obsolete.push(file.name),
                (Role::Hint(segment), _) => hints.push((segment, file)),
                (Role::Segment(segment), Some(generation)) => {
                    parts.push(Part { file, generation, segment: Some(segment) });
                }
                (_, Some(generation)) => parts.push(Part { file, generation, segment: None }),
            }
        }
        parts.sort_by_key(|part| part.segment);
        hints.sort_by_key(|(segment, _)| *segment);
        Ok(Self { parts, hints, obsolete, next_run: Generation { run, cut: 0 } })
    }

    /// A report that names the files, and says nothing yet of what is in them.
    pub(super) fn blank_report(&self, directory: &dyn Directory) -> RecoveryReport {
        let snapshot = self.parts.first().filter(|part| part.segment.is_none());
        RecoveryReport {
            snapshot: snapshot.map(|part| directory.path().join(&part.file.name)),
            segments: self.parts.iter().filter(|part| part.segment.is_some()).count() as u64,
            bytes: self.parts.iter().map(|part| part.file.bytes).sum(),
            ..RecoveryReport::default()
        }
    }
}
