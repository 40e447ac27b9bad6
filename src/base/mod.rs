//! What every layer stands on: atomics, mapped memory, wake-ups, time and word-wise copying.

pub(crate) mod alarm;
pub(crate) mod checksum;
pub(crate) mod clock;
pub(crate) mod memory;
pub(crate) mod sync;
pub(crate) mod time;
pub(crate) mod words;
