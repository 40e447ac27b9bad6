//! Recovery from a snapshot with any contents.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| rondel_fuzz::recover(&[rondel::fuzzing::snapshot(
    input
)]));
