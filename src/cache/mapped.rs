//! The option and the report of a cache that lives in a mapped file.

use std::path::PathBuf;

use super::builder::Builder;
use super::handle::Cache;
use crate::engine::MmapStart;

impl Builder {
    /// Keeps the rings in the file at `path`, which is created if need be, so that the cache
    /// reopens warm after a clean close. After a crash it starts empty.
    ///
    /// The file takes about as much space as the budget, all reserved at once. It reopens with
    /// any budget, shard count or build; when one of those has changed, the entries are copied to a
    /// new file beside it, which needs room for both. This cannot be combined with
    /// [`Builder::data_dir`].
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// let open = || rondel::Cache::builder().max_bytes(8 << 20).mmap_file(folder.path().join("cache")).build();
    /// let cache = open()?;
    /// cache.set("key", "value")?;
    /// cache.close()?;
    /// assert!(open()?.contains("key")?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn mmap_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.mmap_file = Some(path.into());
        self
    }
}

impl Cache {
    /// What was found in the mapped file at start, or `None` without one.
    pub fn mmap_start(&self) -> Option<MmapStart> {
        self.engine.mmap_start
    }
}
