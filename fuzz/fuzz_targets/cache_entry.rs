//! Reads any bytes as a cache entry, which is then checked against a small tree.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    ferry_fuzz::COORDINATOR.cache_entry(input);
});
