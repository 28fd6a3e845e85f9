//! Reads any bytes as the report of a farm's runner.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    ferry_fuzz::COORDINATOR.runner_report(input);
});
