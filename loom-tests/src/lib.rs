//! Loom models of the production source files. docs/loom.md says what they cover.

#![cfg(test)]

#[allow(dead_code, reason = "the models use a part of it")]
mod base;
#[allow(dead_code, unused_imports, reason = "the models use a part of it")]
#[allow(clippy::modulo_one, reason = "its tables have one cell here, so that keys collide")]
#[path = "../../src/handoff/mod.rs"]
mod handoff;
#[allow(clippy::arc_with_non_send_sync, reason = "loom's threads share one system thread")]
mod models;
#[allow(dead_code, unused_imports, reason = "the models use a part of it")]
#[path = "../../src/shard/mod.rs"]
mod shard;
