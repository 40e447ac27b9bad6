//! Persistence and the disk tier, on a real file system.

mod damage;
mod disk;
mod disk_space;
mod faults;
mod formats;
#[cfg(feature = "cli")]
mod kills;
mod resources;
mod restart;
#[cfg(feature = "cli")]
#[path = "../support/mod.rs"]
mod server;
mod snapshots;
mod support;
mod transfer;
