//! Any stream of commands gets well-formed replies from a real shard.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| rondel::fuzzing::resp_session(input));
