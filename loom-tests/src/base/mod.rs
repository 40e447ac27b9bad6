//! The base layer, with loom in place of the hardware and the kernel.

pub(crate) mod alarm;
pub(crate) mod clock;
pub(crate) mod memory;
pub(crate) mod sync;
#[path = "../../../src/base/time.rs"]
pub(crate) mod time;
#[path = "../../../src/base/words.rs"]
pub(crate) mod words;
