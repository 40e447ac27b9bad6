//! Persistence and the disk tier, on a real file system.

mod amendments;
mod damage;
mod disk;
mod disk_space;
mod faults;
mod formats;
mod key_set;
#[cfg(feature = "cli")]
mod kills;
mod losses;
mod protection;
mod resources;
mod restart;
#[cfg(feature = "cli")]
#[path = "../support/mod.rs"]
mod server;
mod snapshots;
mod support;
mod transfer;
