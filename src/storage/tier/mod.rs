//! The disk tier: the log as the place where values live.
//!
//! It adds to the log an index that finds each key's newest record, a reader for those records, and
//! a hint beside each finished segment that lists its keys.

mod hints;
mod index;
mod pool;
mod reader;
mod ring;
mod room;
mod shelves;
mod table;

pub(super) use hints::{HINT_HEADER_BYTES, Hint};
pub(crate) use index::{DiskIndex, Spot};
pub(crate) use pool::ReadPool;
pub(crate) use reader::{Fetched, Read, Reader};
pub(crate) use room::Room;
pub(crate) use shelves::{Shelved, Summary};
