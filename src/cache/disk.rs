//! The options and calls of the disk tier.

use std::time::Duration;

use super::builder::Builder;

impl Builder {
    /// Turns on the disk tier, with this budget for its files in [`Builder::data_dir`]. Every entry
    /// then lives on disk, and memory holds the ones in use.
    pub fn disk_bytes(mut self, bytes: u64) -> Self {
        self.storage.disk_bytes = Some(bytes);
        self
    }

    /// The part of [`Builder::max_bytes`] that is set aside for the disk tier's index, which takes
    /// up to 32 bytes for each key. When it is full, the oldest segments are dropped.
    ///
    /// The default suits entries of 1 KiB, within an eighth to a half of the memory budget.
    pub fn disk_index_bytes(mut self, bytes: usize) -> Self {
        self.storage.disk_index_bytes = Some(bytes);
        self
    }

    /// Compaction drops a segment, with its entries, this long after it was last written. By
    /// default only the budget drops segments.
    pub fn disk_max_age(mut self, age: Duration) -> Self {
        self.storage.disk_max_age = Some(age);
        self
    }

    /// No entry is dropped from disk until its segment is this old. Default zero. When the budget
    /// is full of younger segments, writes are refused until the oldest comes of age.
    pub fn disk_min_age(mut self, age: Duration) -> Self {
        self.storage.disk_min_age = age;
        self
    }

    /// How often the disk tier looks for segments that are too old or mostly dead. Default one
    /// minute. The budget is enforced as writes arrive.
    pub fn disk_compaction_interval(mut self, interval: Duration) -> Self {
        self.storage.disk_compaction_interval = interval;
        self
    }
}
