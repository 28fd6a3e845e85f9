//! GNU make's recipes as jobs: `hook` has make hand each line to `ferryctl`, where `recipe` takes it up.

pub mod hook;
pub mod recipe;

use bstr::ByteSlice;

/// The part of `MAKEFLAGS` that holds flags, and the rest, which holds variables.
pub fn split_makeflags(value: &[u8]) -> (&[u8], &[u8]) {
    value.split_at(value.find(" -- ").unwrap_or(value.len()))
}

pub fn is_job_word(word: &[u8]) -> bool {
    word.starts_with(b"--jobserver-")
        || word.strip_prefix(b"-j").is_some_and(|rest| rest.iter().all(u8::is_ascii_digit))
}

pub fn without_job_words(value: &[u8]) -> Vec<u8> {
    let (flags, variables) = split_makeflags(value);
    [&bstr::join(" ", flags.split_str(" ").filter(|word| !is_job_word(word))), variables].concat()
}
