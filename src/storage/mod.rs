//! The files of a data directory.
#![allow(dead_code, unused_imports)]

mod options;
mod probe;
mod report;

pub(crate) use options::StorageOptions;
pub use options::{Fsync, IoMode, Persistence};
pub(crate) use probe::probe_uring;
pub use report::{Damage, DamageKind, RecoveryReport};
