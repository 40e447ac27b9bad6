//! HTTP framing reads a stream alike however it is cut up.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| rondel::fuzzing::http_framing(input));
