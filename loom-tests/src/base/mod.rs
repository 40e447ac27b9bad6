//! The base layer, with loom in place of the hardware and the kernel.

pub(crate) mod alarm;
#[path = "../../../src/base/burst.rs"]
pub(crate) mod burst;
pub(crate) mod clock;
pub(crate) mod memory;
#[path = "../../../src/base/scratch.rs"]
pub(crate) mod scratch;
pub(crate) mod sync;
#[path = "../../../src/base/time.rs"]
pub(crate) mod time;
#[path = "../../../src/base/words.rs"]
pub(crate) mod words;
