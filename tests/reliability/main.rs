//! Linearizability of the library and both protocols at once.
//!
//! `RONDEL_TEST_SCALE=100` runs a hundred times as many rounds.

#![cfg(feature = "server")]

mod checker;
mod clients;
mod history;
mod linearizability;
mod transactions;
