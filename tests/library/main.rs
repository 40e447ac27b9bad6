//! The library, through its public interface.

mod asynchronous;
mod backed;
mod boundaries;
mod expiry;
mod handoff;
mod keys;
mod loader;
mod local;
mod model;
mod operations;
mod owners;
mod races;
mod stats;
mod support;
