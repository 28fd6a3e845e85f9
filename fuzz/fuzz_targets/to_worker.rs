//! Reads any bytes as what a coordinator sends to a worker, or to a farm's runner.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    ferry_agent::fuzzing::messages(input);
    ferry_agent::fuzzing::runner_input(input);
});
