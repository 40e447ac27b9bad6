//! Recovery from a log segment, with a manifest that passes its checksums and lists any files.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    rondel_fuzz::recover(&rondel::fuzzing::listed_segment(input));
});
