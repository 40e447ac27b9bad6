//! A real directory and its files.

use std::fs::{self, DirBuilder, OpenOptions, TryLockError};
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::directory::{Access, Capacity, Directory, File, Listed, Source, temporary};
use super::executor;
use super::lock::lock_patiently;
use super::reserve::Reserve;
use crate::error::{Error, Result};

const DAMAGED: &str = "damaged";

#[derive(Debug)]
pub(crate) struct LocalDirectory {
    path: PathBuf,
    /// The open directory, which carries the lock.
    handle: fs::File,
    reserve: Mutex<Reserve>,
}

fn sync_directory(path: &Path) -> io::Result<()> {
    fs::File::open(path)?.sync_all()
}

/// Creates `path` and its missing parents, durably and for this user alone.
fn create_directory(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.exists()) else { return Ok(()) };
    create_directory(parent)?;
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    sync_directory(parent)
}

impl LocalDirectory {
    /// Creates the directory if need be, and locks out everyone else.
    pub(crate) fn for_writing(path: &Path) -> Result<Self> {
        let failed = |verb| Error::io(format!("{verb} the data directory {path:?}"));
        std::path::absolute(path)
            .and_then(|path| create_directory(&path))
            .map_err(failed("create"))?;
        let directory = Self::locked(path, fs::File::try_lock)?;
        let writable = rustix::fs::Access::WRITE_OK;
        let flags = rustix::fs::AtFlags::EACCESS;
        rustix::fs::accessat(rustix::fs::CWD, path, writable, flags)
            .map_err(|errno| failed("write to")(errno.into()))?;
        Ok(directory)
    }

    /// Changes nothing, and locks out only writers.
    pub(crate) fn for_reading(path: &Path) -> Result<Self> {
        Self::locked(path, fs::File::try_lock_shared)
    }

    fn locked(path: &Path, lock: fn(&fs::File) -> Result<(), TryLockError>) -> Result<Self> {
        let failed = |verb| Error::io(format!("{verb} the data directory {path:?}"));
        let handle = OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(path);
        let handle = handle.map_err(failed("open"))?;
        lock_patiently(path, || match lock(&handle) {
            Ok(()) => Ok(Some(())),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(failed("lock")(error)),
        })?;
        // Absolute, since the process may change its working directory.
        Ok(Self {
            path: std::path::absolute(path).map_err(failed("open"))?,
            handle,
            reserve: Mutex::default(),
        })
    }

    fn reserve(&self) -> MutexGuard<'_, Reserve> {
        self.reserve.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Directory for LocalDirectory {
    fn path(&self) -> &Path {
        &self.path
    }

    fn list(&self) -> io::Result<Vec<Listed>> {
        let mut listing = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            let Ok(name) = entry.file_name().into_string() else { continue };
            match fs::metadata(entry.path()) {
                Ok(about) if about.is_file() => {
                    listing.push(Listed { name, bytes: about.len(), modified: about.modified()? });
                }
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(listing)
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let mut options = OpenOptions::new();
        options.read(true).write(access != Access::Read).mode(0o600);
        options.create(access == Access::Create).truncate(access == Access::Create);
        options.custom_flags(match access {
            Access::WriteThrough => libc::O_DSYNC,
            // A name that can be guessed must not lead a privileged user to write somewhere else.
            Access::Create => libc::O_NOFOLLOW,
            Access::Read | Access::Write => 0,
        });
        Ok(Arc::new(options.open(self.path.join(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        self.handle.sync_all()
    }

    fn keep_aside(&self, name: &str) -> io::Result<PathBuf> {
        let original = self.path.join(name);
        let damaged = self.path.join(DAMAGED);
        let kept = damaged.join(name);
        create_directory(&damaged)?;
        // A link takes no space, and recovery never writes to a file that it found damaged.
        if !kept.exists() && fs::hard_link(&original, &kept).is_err() {
            // Half a copy must not pass for a kept file at the next attempt.
            let draft = damaged.join(temporary(name));
            fs::copy(&original, &draft)?;
            fs::File::open(&draft)?.sync_all()?;
            fs::rename(&draft, &kept)?;
        }
        sync_directory(&damaged).map(|()| kept)
    }

    fn capacity(&self) -> Option<Capacity> {
        let about = rustix::fs::fstatvfs(&self.handle).ok().filter(|about| about.f_blocks > 0)?;
        let bytes = |blocks: u64| blocks.saturating_mul(about.f_frsize);
        Some(Capacity { total: bytes(about.f_blocks), free: bytes(about.f_bavail) })
    }

    fn take_reserve(&self, bytes: u64) -> bool {
        self.reserve().take(&self.path, bytes)
    }

    fn release_reserve(&self) {
        self.reserve().release();
    }

    fn release(&self) {
        self.reserve().close();
        // Closing would not be enough while a forked child shares the descriptor.
        let _ = self.handle.unlock();
    }
}

impl Drop for LocalDirectory {
    fn drop(&mut self) {
        self.release();
    }
}

impl Source for fs::File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            match FileExt::read_at(self, &mut buffer[done..], offset + done as u64) {
                Ok(0) => break,
                Ok(read) => done += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }
}

/// Writes and syncs go through io_uring on a thread that has an executor.
impl File for fs::File {
    fn write_at(&self, bytes: Vec<u8>, offset: u64) -> io::Result<usize> {
        match executor::current() {
            Some(executor) => executor.write_at(self.as_fd(), bytes, offset),
            None => FileExt::write_at(self, &bytes, offset),
        }
    }

    fn write_slices_at(&self, slices: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        let slices = &slices[..slices.len().min(libc::UIO_MAXIOV as usize)];
        match executor::current() {
            Some(executor) => executor.write_slices_at(self.as_fd(), slices, offset),
            None => Ok(rustix::io::pwritev(self, slices, offset)?),
        }
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        executor::current().map_or_else(|| self.sync_data(), |executor| executor.sync(self.as_fd()))
    }

    fn start_writeback(&self, offset: u64, len: u64) {
        // SAFETY: the call touches no memory. Without a flag to wait it consumes no write error
        // either, so the sync that follows still reports one.
        unsafe {
            libc::sync_file_range(
                self.as_raw_fd(),
                offset as _,
                len as _,
                libc::SYNC_FILE_RANGE_WRITE,
            );
        }
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.as_fd())
    }
}
