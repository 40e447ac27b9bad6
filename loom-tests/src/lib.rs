//! Loom models of the production source files. docs/loom.md says what they cover.

#![cfg(test)]

#[allow(dead_code, reason = "the models use a part of it")]
mod base;
#[allow(dead_code, unused_imports, reason = "the models use a part of it")]
#[path = "../../src/handoff/mod.rs"]
mod handoff;
mod models;
#[allow(dead_code, unused_imports, reason = "the models use a part of it")]
#[path = "../../src/shard/mod.rs"]
mod shard;
