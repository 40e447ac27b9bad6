//! What compaction does to the files of sealed segments.

use crate::error::Result;
use crate::storage::data_dir::DataDir;
use crate::storage::format::hint::Hint;
use crate::storage::format::record::Kind;
use crate::storage::format::scanner::Window;
use crate::storage::format::sealed::SealedSegment;
use crate::storage::fs::directory::Access;
use crate::storage::recovery::inventory::{Depth, Part};

impl SealedSegment {
    /// Gives `each` the records. Returns whether that was all of them.
    pub(crate) fn read(
        &self,
        data_dir: &DataDir,
        depth: Depth,
        mut each: impl FnMut(Window) -> Result<()>,
    ) -> Result<bool> {
        let hint_bytes = self.has_hint.then_some(self.hint_bytes);
        let part = Part { hint_bytes, ..Part::new(self.name, self.bytes) };
        let (_, scanned) = part.scan(&*data_dir.directory, depth, |_, window| each(window))?;
        Ok(scanned.flaws.is_empty())
    }

    /// Makes the hint that a crash kept its writer from making.
    pub(crate) fn write_hint(&mut self, data_dir: &DataDir) -> Result<()> {
        let mut hint = Hint::default();
        let mut is_intact = true;
        let is_whole = self.read(data_dir, Depth::Values, |window| {
            for record in window.records() {
                // A hint vouches for the values that it holds.
                is_intact &= record.head.kind() != Kind::Amend || record.value().is_some();
                hint.add(record.head, record.hinted().unwrap_or_default());
            }
            Ok(())
        })?;
        if is_whole && is_intact {
            hint.write(&*data_dir.directory, self.name)?;
            data_dir.add_file_bytes(hint.file_bytes() as i64 - self.hint_bytes as i64);
            self.hint_bytes = hint.file_bytes();
            self.has_hint = true;
        }
        Ok(())
    }

    pub(crate) fn keep_aside(&self, data_dir: &DataDir) -> Result<()> {
        let directory = &data_dir.directory;
        let name = self.name.file();
        let kept =
            directory.keep_aside(&name).map_err(directory.failed("keep a copy of", &name))?;
        tracing::warn!("a damaged file is kept as {kept:?}");
        Ok(())
    }

    /// Removes the segment's files. `before` runs once no restart can find them, and they are held open
    /// here, so that an owner who closes one is not left with the work of freeing its blocks.
    pub(crate) fn remove(
        &self,
        data_dir: &DataDir,
        before: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let directory = &data_dir.directory;
        let _held = directory.open(&self.name.file(), Access::Read);
        data_dir.unlist(&[self.name])?;
        before()?;
        directory.discard(&self.name.hint_file())?;
        directory.discard(&self.name.file())?;
        data_dir.note_removed(self.bytes + self.hint_bytes);
        Ok(())
    }
}
