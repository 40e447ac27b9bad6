//! Reaching files: the [`Directory`](directory::Directory) trait, the real one, and its threads.

pub(crate) mod directory;
pub(crate) mod executor;
pub(crate) mod fixed_buffers;
pub(crate) mod io_threads;
pub(crate) mod local;
pub(crate) mod lock;
pub(crate) mod probe;
mod reserve;
mod write_ring;
