//! Statistics.

use crate::engine::ShardReport;

/// Counters and sizes, of a whole cache or of one shard.
///
/// Counters run from when the cache opened. They stay at zero if
/// [`Builder::stats`](crate::Builder::stats) is off; the sizes are always there.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads that found a value.
    pub hits: u64,
    /// Reads that found none.
    pub misses: u64,
    /// Values written.
    pub writes: u64,
    /// Removals that found a value.
    pub delete_hits: u64,
    /// Removals that found none.
    pub delete_misses: u64,
    /// Times that a lookup compared its key with another that has the same index tag.
    pub collisions: u64,
    /// Entries dropped to make room.
    pub evictions: u64,
    /// Entries dropped because their deadline had passed.
    pub expirations: u64,
    /// Writes that the admission filter kept out of memory.
    pub refusals: u64,
    /// Ring wraps or generation switches.
    pub rotations: u64,
    /// Compactions finished.
    pub compactions: u64,
    /// Bytes copied within the ring, by eviction and compaction.
    pub bytes_moved: u64,
    /// Entries held, including expired ones that have not been cleaned up yet.
    pub entries: u64,
    /// Bytes of the ring that those entries take, with their headers.
    pub bytes_used: u64,
    /// Bytes of the budget that are backed by memory: touched blocks, and `index_bytes`.
    pub bytes_allocated: u64,
    /// The budget.
    pub bytes_allowed: u64,
    /// Bytes that the index and the eviction policy take.
    pub index_bytes: u64,
    /// The share of the ring's touched memory that holds nothing alive, from 0 to 1.
    pub fragmentation: f64,
}

impl Stats {
    /// The share of reads that found a value, or zero before the first.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits + self.misses).max(1) as f64
    }

    pub(crate) fn of(reports: &[ShardReport]) -> Self {
        let sum = |field: fn(&ShardReport) -> u64| reports.iter().map(field).sum::<u64>();
        let ring_bytes =
            |report: &ShardReport| (report.usage.allocated_bytes - report.usage.index_bytes) as f64;
        let wasted: f64 =
            reports.iter().map(|report| report.fragmentation * ring_bytes(report)).sum();
        Self {
            hits: sum(|report| report.traffic.hits),
            misses: sum(|report| report.traffic.misses),
            writes: sum(|report| report.traffic.writes),
            delete_hits: sum(|report| report.traffic.delete_hits),
            delete_misses: sum(|report| report.traffic.delete_misses),
            collisions: sum(|report| report.usage.collisions),
            evictions: sum(|report| report.usage.evictions),
            expirations: sum(|report| report.usage.expirations),
            refusals: sum(|report| report.usage.refusals),
            rotations: sum(|report| report.usage.rotations),
            compactions: sum(|report| report.usage.compactions),
            bytes_moved: sum(|report| report.usage.moved_bytes),
            entries: sum(|report| report.census.iter().map(|census| census.entries).sum()),
            bytes_used: sum(|report| report.usage.live_bytes),
            bytes_allocated: sum(|report| report.usage.allocated_bytes),
            bytes_allowed: sum(|report| report.usage.allowed_bytes),
            index_bytes: sum(|report| report.usage.index_bytes),
            fragmentation: wasted / reports.iter().map(ring_bytes).sum::<f64>().max(1.0),
        }
    }
}
