//! Reads any bytes as what a make and its pool say to each other.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    ferry_remote::fuzzing::socket(input);
});
