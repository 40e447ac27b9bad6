//! Locking, reserving, marking and replacing the mapped file.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use memmap2::Mmap;
use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::format::{self, Geometry, MANIFESTS_AT, Parsed, Saved};
use crate::base::clock::Skew;
use crate::base::memory::Region;
use crate::base::sync::AtomicU64;
use crate::base::words::WORD_BYTES;
use crate::error::{Error, Result};
use crate::shard::Seeds;
use crate::storage::fs::lock::lock_patiently;

/// What the file held when it was opened.
pub(crate) enum Previous {
    Nothing,
    /// A clean close's description, and all the file's bytes.
    Closed(Saved, Mmap),
    LeftOpen,
    Damaged,
}

/// A file that is ours, locked for as long as this lives.
pub(crate) struct MappedFile {
    path: PathBuf,
    file: File,
}

impl MappedFile {
    /// Opens or creates the file, and changes nothing in it.
    pub(crate) fn open(path: &Path) -> Result<(Self, Previous)> {
        let this = Self::lock(path)?;
        let metadata = this.file.metadata().map_err(this.failure("inspect"))?;
        let refuse = |problem: String| Error::Format { file: path.to_owned(), problem };
        if !metadata.is_file() {
            return Err(refuse("it is not a regular file".into()));
        }
        if metadata.len() == 0 {
            return Ok((this, Previous::Nothing));
        }
        // SAFETY: we hold the lock, so no other cache changes the file, and our caller drops these
        // bytes before it writes to the file itself.
        let bytes = unsafe { Mmap::map(&this.file) }.map_err(this.failure("map"))?;
        let previous = match format::parse(&bytes).map_err(refuse)? {
            Parsed::Closed(saved) => Previous::Closed(saved, bytes),
            Parsed::LeftOpen => Previous::LeftOpen,
            Parsed::Damaged => Previous::Damaged,
        };
        Ok((this, previous))
    }

    fn lock(path: &Path) -> Result<Self> {
        let failure = || Error::io(format!("open the mapped file {path:?}"));
        lock_patiently(path, || {
            let mut options = File::options();
            options.read(true).write(true).create(true).mode(0o600);
            let file = options.open(path).map_err(failure())?;
            match file.try_lock() {
                // The last holder may have put another file in its place before letting go.
                Ok(()) if is_at(&file, path).map_err(failure())? => {
                    Ok(Some(Self { path: fs::canonicalize(path).map_err(failure())?, file }))
                }
                Err(TryLockError::Error(error)) => Err(failure()(error)),
                _ => Ok(None),
            }
        })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    fn failure(&self, verb: &str) -> impl FnOnce(io::Error) -> Error + use<> {
        Error::io(format!("{verb} the mapped file {:?}", self.path))
    }

    /// Whether the file is long enough for `geometry`.
    pub(crate) fn spans(&self, geometry: Geometry) -> bool {
        self.file.metadata().is_ok_and(|metadata| metadata.len() >= geometry.file_bytes() as u64)
    }

    fn write_durably(&self, bytes: &[u8], offset: usize) -> Result<()> {
        self.file
            .write_all_at(bytes, offset as u64)
            .and_then(|()| self.file.sync_data())
            .map_err(self.failure("write"))
    }

    /// Marks the file as in use, which must come before any change to a ring.
    pub(crate) fn mark_open(&self, geometry: Geometry, seeds: Seeds) -> Result<()> {
        self.write_durably(&format::encode_header(geometry, seeds, Skew::default(), None), 0)
    }

    /// Gives the file its size, and disk space for all of it. A write through a mapping that found
    /// no space would be a SIGBUS.
    pub(crate) fn reserve(&self, geometry: Geometry) -> Result<()> {
        let bytes = geometry.file_bytes() as u64;
        let before = self.file.metadata().map_err(self.failure("inspect"))?.len();
        let allocate = |flags| fallocate(&self.file, flags, 0, bytes);
        // Blocks that a reflinked copy shares need new space when they are written.
        let reserved = match allocate(FallocateFlags::UNSHARE_RANGE) {
            Ok(()) | Err(Errno::OPNOTSUPP | Errno::INVAL) => allocate(FallocateFlags::empty()),
            refused => refused,
        };
        let reserved = reserved.map_err(io::Error::from);
        // A reservation that failed may still have taken all the space there was.
        let resized = self.file.set_len(if reserved.is_ok() { bytes } else { before });
        reserved.and(resized).map_err(self.failure(&format!("reserve {bytes} bytes for")))
    }

    pub(crate) fn map_ring(&self, geometry: Geometry, shard: usize) -> Result<Region<AtomicU64>> {
        let span = geometry.ring(shard);
        Region::in_file(&self.file, span.start, span.len() / WORD_BYTES)
            .map_err(self.failure("map"))
    }

    /// Makes the rings and their manifests durable, and only then marks the file closed.
    pub(crate) fn mark_closed(&self, saved: &Saved) -> Result<()> {
        let manifests = format::encode_manifests(&saved.manifests);
        self.write_durably(&manifests, MANIFESTS_AT)?;
        self.write_durably(
            &format::encode_header(saved.geometry, saved.seeds, saved.skew, Some(&manifests)),
            0,
        )
    }

    /// Where a replacement for this file is built.
    fn replacement_path(&self) -> PathBuf {
        self.path.with_added_extension("new")
    }

    /// Opens a file beside this one, for [`MappedFile::replace_with`].
    pub(crate) fn open_replacement(&self) -> Result<Self> {
        Ok(Self::open(&self.replacement_path())?.0)
    }

    /// Removes a replacement that was never put in place, if it is ours.
    pub(crate) fn discard_replacement(&self) {
        if self.replacement_path().is_file() && self.open_replacement().is_ok() {
            let _ = fs::remove_file(self.replacement_path());
        }
    }

    /// Puts `new` in this file's place, durably: this one's values must not return after a crash.
    pub(crate) fn replace_with(&self, mut new: Self) -> Result<Self> {
        let directory = self.path.parent().unwrap_or(Path::new("/"));
        fs::rename(&new.path, &self.path)
            .and_then(|()| File::open(directory)?.sync_all())
            .map_err(self.failure("replace"))?;
        new.path.clone_from(&self.path);
        Ok(new)
    }
}

fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    let ours = file.metadata()?;
    let there = fs::metadata(path)?;
    Ok((ours.dev(), ours.ino()) == (there.dev(), there.ino()))
}

impl Drop for MappedFile {
    fn drop(&mut self) {
        // Mappings share the lock, and a handle to a closed cache may keep them for long.
        let _ = self.file.unlock();
    }
}
