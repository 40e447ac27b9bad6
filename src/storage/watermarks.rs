//! The levels of use at which the disk tier frees space, and at which writes wait for it.

/// Levels of use of the disk budget. A step is one segment for each shard.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Watermarks {
    pub(crate) budget: u64,
    pub(crate) step: u64,
    pub(crate) index_bytes: IndexBytes,
}

/// The memory of one shard's index. It grows at the ring's expense.
#[derive(Clone, Copy, Debug)]
pub(crate) struct IndexBytes {
    pub(crate) at_first: usize,
    pub(crate) at_most: usize,
}

impl Watermarks {
    /// The smallest index that a shard works with.
    pub(crate) const INDEX_BYTES_MIN: usize = 4 << 10;

    /// Compaction frees space above this.
    pub(crate) fn trim_at(self) -> u64 {
        self.budget - 4 * self.step
    }

    /// Values wait for space above this.
    pub(crate) fn for_values(self) -> u64 {
        self.budget - 2 * self.step
    }

    /// Removals wait above this. The rest is for what compaction moves.
    pub(crate) fn for_removals(self) -> u64 {
        self.budget - self.step
    }

    pub(crate) fn value_bytes_max(self) -> usize {
        (self.budget / 8) as usize
    }
}
