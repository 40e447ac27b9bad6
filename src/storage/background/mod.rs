//! The one background thread of a data directory: a snapshotter or, with a disk tier, a segment
//! compactor. This thread is the last of a cache's to end, and lets go of the directory.

pub(crate) mod compactor;
pub(crate) mod context;
mod retiring;
pub(crate) mod snapshotter;
