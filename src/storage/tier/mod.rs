//! The disk tier: the log as the place where values live.
//!
//! The tier adds to the log an index that finds each key's newest record, a reader for those
//! records, and a hint beside each finished segment that lists its keys.

pub(crate) mod compaction;
pub(crate) mod disk_tier;
pub(crate) mod fetched;
pub(crate) mod index;
pub(crate) mod pool;
pub(crate) mod protection;
pub(crate) mod reader;
pub(crate) mod ring;
pub(crate) mod scan;
pub(crate) mod segments;
pub(crate) mod space;
mod suffixes;
pub(crate) mod table;
