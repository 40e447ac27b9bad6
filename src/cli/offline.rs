//! Working on a data directory while no server does.

use std::collections::HashSet;
use std::fs::{File, Metadata};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::geteuid;
use serde_json::Value as Json;

use super::backend::{Backend, Visit};
use super::failure::{Failure, Result};
use super::output::progress;
use crate::server::cache_json;
use crate::storage::format::names::MANIFEST_FILE;
use crate::{Builder, Cache};

/// What to do about a directory that is not there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfAbsent {
    Create,
    /// A missing directory is more likely a typing mistake than an empty cache.
    Refuse,
}

/// A cache that holds all of a directory, whatever the budget and limits of its server.
pub(super) struct Offline {
    pub(super) cache: Cache,
    /// Dropped after the cache, which writes until it closes.
    _ownership: OwnershipGuard,
}

impl Offline {
    pub(super) fn open(directory: &Path, absent: IfAbsent, ttl: Option<Duration>) -> Result<Self> {
        if absent == IfAbsent::Refuse {
            directory.read_dir().map_err(Failure::to(format!("open {}", directory.display())))?;
        }
        let _progress = progress("loading", None);
        let _ownership = OwnershipGuard::of(directory);
        let mut builder = Builder::offline(directory)?;
        if let Some(ttl) = ttl {
            builder = builder.default_ttl(ttl);
        }
        Ok(Self { cache: builder.build()?, _ownership })
    }
}

/// Files are private to whoever makes them, so a command run with `sudo` would lock the server out
/// of its own directory. Dropping the guard gives new files to the directory's owner.
struct OwnershipGuard {
    directory: PathBuf,
    older: HashSet<PathBuf>,
}

fn paths_in(directory: &Path) -> impl Iterator<Item = PathBuf> {
    directory.read_dir().into_iter().flatten().flatten().map(|entry| entry.path())
}

impl OwnershipGuard {
    fn of(directory: &Path) -> Self {
        Self { directory: directory.into(), older: paths_in(directory).collect() }
    }
}

impl Drop for OwnershipGuard {
    fn drop(&mut self) {
        let is_another_user = |owner: &Metadata| geteuid().is_root() && owner.uid() != 0;
        let Some(owner) = self.directory.metadata().ok().filter(is_another_user) else { return };
        let give = |path: &Path| {
            // The owner could have put a link here, to have root give away some other file.
            let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
            let file = File::options().read(true).custom_flags(flags).open(path)?;
            let found = file.metadata()?;
            match found.is_dir() || found.nlink() == 1 {
                true => fchown(&file, Some(owner.uid()), Some(owner.gid())),
                false => Ok(()),
            }
        };
        // The manifest is replaced under one name.
        let is_new = |path: &PathBuf| !self.older.contains(path) || path.ends_with(MANIFEST_FILE);
        for path in paths_in(&self.directory).filter(is_new) {
            if let Err(error) = give(&path) {
                tracing::warn!("could not give {path:?} to the directory's owner: {error}");
            }
        }
    }
}

impl Backend for Offline {
    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.cache.get(key)?)
    }

    fn set(&mut self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<()> {
        Ok(match ttl {
            Some(ttl) => self.cache.set_with_ttl(key, value, ttl),
            None => self.cache.set(key, value),
        }?)
    }

    fn remove(&mut self, key: &[u8]) -> Result<bool> {
        Ok(self.cache.remove(key)?)
    }

    fn scan(&mut self, prefix: &[u8], visit: Visit<'_>) -> Result<()> {
        for key in self.cache.keys(prefix) {
            if visit(&key?)?.is_break() {
                break;
            }
        }
        Ok(())
    }

    fn stats(&mut self) -> Result<Json> {
        Ok(cache_json(&self.cache.stats()?, &self.cache.shard_stats()?))
    }

    fn compact(&mut self) -> Result<()> {
        Ok(self.cache.compact()?)
    }

    fn snapshot(&mut self) -> Result<()> {
        Ok(self.cache.snapshot()?)
    }

    fn commit(&mut self) -> Result<()> {
        Ok(self.cache.sync()?)
    }

    fn close(self: Box<Self>) -> Result<()> {
        Ok(self.cache.close()?)
    }
}
