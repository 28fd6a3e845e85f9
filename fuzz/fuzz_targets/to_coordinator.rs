//! Reads any bytes as what a worker sends to its coordinator.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    ferry_fuzz::COORDINATOR.messages(input);
});
