//! Persistence and the disk tier, on a real file system.

mod damage;
mod faults;
mod formats;
mod resources;
mod restart;
mod snapshots;
mod support;
mod transfer;
