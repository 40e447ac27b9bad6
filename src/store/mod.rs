//! What each request means on one shard, and the stream of changes that results.
//!
//! A [`Store`] runs one [`Request`] at a time, and gives its answer or says what it must [`Wait`]
//! for. It knows nothing of threads, queues or batches.

mod changes;
mod counters;
mod decision;
mod listener;
mod loads;
mod modifiers;
mod request;
mod scan;
mod state;
mod writes;

pub(crate) use counters::ShardReport;
pub(crate) use decision::{Current, Effect, Rules, Scratch, decide};
pub(crate) use listener::RemovalListener;
pub(crate) use loads::{Joined, LoadId, Loaded};
pub(crate) use modifiers::{add_integer, parse_integer};
pub(crate) use request::{Action, Answer, Condition, Expiry, Outcome, Refusal, Reply, Request};
pub(crate) use state::{Store, StoreConfig, Wait};
