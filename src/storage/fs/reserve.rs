//! Space that is set aside on a real file system, for when that is full.
//!
//! A little of it is in the file `space.reserve`, which has blocks but no length, and is there for a start on a
//! full disk. The rest is for what a running cache has yet to write. It is in a file with no name, and so
//! goes with the process.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::process::{Resource, getrlimit};

const RESERVE_FILE: &str = "space.reserve";
const LASTING_BYTES: u64 = 256 << 10;

#[derive(Debug, Default)]
pub(super) struct Reserve {
    files: Vec<File>,
}

impl Reserve {
    /// False means that the file system lacks the space. One that cannot set any aside is not full for that.
    pub(super) fn take(&mut self, directory: &Path, bytes: u64) -> bool {
        // Passing the limit on a file's size would raise a signal.
        let bytes = bytes.min(getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX));
        let lasting = bytes.min(LASTING_BYTES);
        let mut options = OpenOptions::new();
        options.write(true).mode(0o600);
        let named = options
            .clone()
            .create(true)
            .custom_flags(libc::O_NOFOLLOW)
            .open(directory.join(RESERVE_FILE));
        let unnamed = options.custom_flags(libc::O_TMPFILE).open(directory);
        self.files.clear();
        [(named, lasting), (unnamed, bytes - lasting)].into_iter().all(|(file, bytes)| {
            let allocated = file.and_then(|file| {
                fallocate(&file, FallocateFlags::KEEP_SIZE, 0, bytes)?;
                self.files.push(file);
                Ok(())
            });
            let kind = allocated.err().map(|error| error.kind());
            !matches!(kind, Some(io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded))
        })
    }

    pub(super) fn release(&mut self) {
        // A file that cannot be cut leaves the disk as full as it was.
        self.files.drain(..).for_each(|file| drop(file.set_len(0)));
    }

    /// Gives back all but what lasts.
    pub(super) fn close(&mut self) {
        self.files.clear();
    }
}
