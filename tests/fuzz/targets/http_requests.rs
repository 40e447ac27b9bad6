//! Any stream of requests is answered by a real shard.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| rondel::fuzzing::http_session(input));
