//! Working on a data directory while no server does.

use std::path::Path;
use std::time::Duration;

use serde_json::Value as Json;

use super::failure::{Failure, Result};
use super::output::progress;
use super::store::{Store, Visit};
use crate::server::cache_json;
use crate::{Builder, Cache};

/// What to do about a directory that is not there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfAbsent {
    Create,
    /// It is more likely a typing mistake than an empty cache.
    Refuse,
}

/// Opens a cache that holds all of `directory`, whatever the budget and limits of its server.
pub(super) fn open(directory: &Path, absent: IfAbsent, ttl: Option<Duration>) -> Result<Cache> {
    if absent == IfAbsent::Refuse {
        directory.read_dir().map_err(Failure::to(format!("open {}", directory.display())))?;
    }
    let _progress = progress("loading", None);
    let builder = Builder::offline(directory)?;
    Ok(ttl.into_iter().fold(builder, Builder::default_ttl).build()?)
}

impl Store for Cache {
    fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(Cache::get(self, key)?)
    }

    fn set(&mut self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<()> {
        Ok(match ttl {
            Some(ttl) => self.set_with_ttl(key, value, ttl),
            None => Cache::set(self, key, value),
        }?)
    }

    fn remove(&mut self, key: &[u8]) -> Result<bool> {
        Ok(Cache::remove(self, key)?)
    }

    fn scan(&mut self, prefix: &[u8], visit: Visit<'_>) -> Result<()> {
        for key in self.keys(prefix) {
            if visit(&key?)?.is_break() {
                break;
            }
        }
        Ok(())
    }

    fn stats(&mut self) -> Result<Json> {
        Ok(cache_json(&Cache::stats(self)?, &self.shard_stats()?))
    }

    fn compact(&mut self) -> Result<()> {
        Ok(Cache::compact(self)?)
    }

    fn snapshot(&mut self) -> Result<()> {
        Ok(Cache::snapshot(self)?)
    }

    fn commit(&mut self) -> Result<()> {
        Ok(self.sync()?)
    }

    fn close(self: Box<Self>) -> Result<()> {
        Ok(Cache::close(&self)?)
    }
}
