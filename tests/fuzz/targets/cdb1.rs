//! A CDB 0001 file is refused, or is written back as it was.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| rondel::fuzzing::cdb1(input));
