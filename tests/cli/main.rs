//! The `rondel` command, run as a user runs it.
#![cfg(feature = "cli")]

#[path = "../support/mod.rs"]
mod support;

mod bench;
mod config;
mod data;
mod offline;
mod run;
mod serve;
mod terminal;
