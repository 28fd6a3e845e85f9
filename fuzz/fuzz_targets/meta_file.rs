//! Reads any bytes as a `.meta` file.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    ferry_build::fuzzing::meta_file(input);
});
