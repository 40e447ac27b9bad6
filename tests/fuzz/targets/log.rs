//! Recovery from a log segment with any contents.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| rondel_fuzz::recover(&[rondel::fuzzing::segment(
    input
)]));
