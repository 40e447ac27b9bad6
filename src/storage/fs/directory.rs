//! All that storage asks of a file system, so that a simulated one can stand in for it.

use std::io::{self, IoSlice};
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use crate::error::{Error, Result};

/// Something to scan: a file, or a slice of bytes.
pub(crate) trait Source: Send + Sync {
    /// Fills `buffer`, or as much of it as there is before the end.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;

    fn read_vec(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        let read = self.read_at(&mut bytes, offset)?;
        bytes.truncate(read);
        Ok(bytes)
    }
}

impl Source for Vec<u8> {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let rest = self.get(offset as usize..).unwrap_or_default();
        let len = rest.len().min(buffer.len());
        buffer[..len].copy_from_slice(&rest[..len]);
        Ok(len)
    }
}

/// Every call may block. A change survives a crash only once [`File::sync`] has succeeded, and
/// after that has failed once, a later success says nothing about the earlier changes.
pub(crate) trait File: Source {
    /// Writes some or all of `bytes`, and returns how many. The buffer is owned because glommio
    /// needs that.
    fn write_at(&self, bytes: Vec<u8>, offset: u64) -> io::Result<usize>;
    /// Like [`File::write_at`], for bytes that lie in several places and stay the caller's.
    fn write_slices_at(&self, slices: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        self.write_at(slices.iter().flat_map(|slice| slice.iter().copied()).collect(), offset)
    }

    fn truncate(&self, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;

    /// Advises that a range will be synced, so that the disk can start on it.
    fn start_writeback(&self, _offset: u64, _len: u64) {}

    /// For reading without a blocking call, where there is a real file.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    fn write_all_slices_at(
        &self,
        mut slices: &mut [IoSlice<'_>],
        mut offset: u64,
    ) -> io::Result<()> {
        while !slices.is_empty() {
            match self.write_slices_at(slices, offset) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => {
                    IoSlice::advance_slices(&mut slices, written);
                    offset += written as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Writes all of what `make` returns, which is called again after a short write.
    fn write_all_at(&self, make: &dyn Fn() -> Vec<u8>, offset: u64) -> io::Result<()> {
        let mut done = 0;
        loop {
            let mut bytes = make();
            let len = bytes.len();
            bytes.drain(..done);
            match self.write_at(bytes, offset + done as u64) {
                Ok(written) if done + written == len => return Ok(()),
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => done += written,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Listed {
    pub(crate) name: String,
    pub(crate) bytes: u64,
    pub(crate) modified: SystemTime,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    /// Write, and make each write durable before it returns. That says nothing of other bytes.
    WriteThrough,
    /// Write, starting from an empty file.
    Create,
}

/// The size of a file system, in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    pub(crate) total: u64,
    pub(crate) free: u64,
}

/// A change of names survives a crash only once [`Directory::sync`] has succeeded.
pub(crate) trait Directory: std::fmt::Debug + Send + Sync {
    fn path(&self) -> &Path;
    fn list(&self) -> io::Result<Vec<Listed>>;
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Keeps the file's present contents where nothing removes them, and says where.
    fn keep_aside(&self, name: &str) -> io::Result<PathBuf>;

    /// `None` if the file system does not say.
    fn capacity(&self) -> Option<Capacity> {
        None
    }

    /// Sets `bytes` of the file system aside, as far as it can do that. False means that it lacks them.
    fn take_reserve(&self, _bytes: u64) -> bool {
        true
    }

    /// Gives back what was set aside.
    fn release_reserve(&self) {}

    /// Lets another cache have the directory.
    fn release(&self) {}
}

impl dyn Directory {
    /// For `map_err`. `verb` and the file's path complete the sentence "could not …".
    pub(crate) fn failed<'a>(
        &'a self,
        verb: &'a str,
        name: &'a str,
    ) -> impl Fn(io::Error) -> Error + 'a {
        move |source| Error::io(format!("{verb} {:?}", self.path().join(name)))(source)
    }

    pub(crate) fn listing(&self) -> Result<Vec<Listed>> {
        self.list().map_err(self.failed("list", ""))
    }

    /// Removes a file unless it is gone already.
    pub(crate) fn discard(&self, name: &str) -> Result<()> {
        match self.remove(name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.map_err(self.failed("remove", name)),
        }
    }

    /// Creates or replaces `name` durably with what `fill` writes, whole or not at all.
    pub(crate) fn install(
        &self,
        name: &str,
        fill: impl FnOnce(&dyn File) -> Result<()>,
    ) -> Result<Arc<dyn File>> {
        let draft = temporary(name);
        let file = self.open(&draft, Access::Create).map_err(self.failed("create", &draft))?;
        let renamed = fill(&*file)
            .and_then(|()| file.sync().map_err(self.failed("sync", &draft)))
            .and_then(|()| self.rename(&draft, name).map_err(self.failed("rename", &draft)));
        if renamed.is_err() {
            // If this fails too, the next start removes it.
            let _ = self.remove(&draft);
        }
        renamed?;
        self.sync().map_err(self.failed("sync", ""))?;
        Ok(file)
    }
}

/// Added to the name of a file until it is durable.
pub(crate) const TEMPORARY: &str = ".tmp";

pub(crate) fn temporary(name: &str) -> String {
    format!("{name}{TEMPORARY}")
}
