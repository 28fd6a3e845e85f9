//! GNU make's recipes as jobs.
//!
//! `hook` has each make call `greeting` when it starts, and hand each line to `recipe`. That gets back what the way
//! there has hidden: from `environment` the line's variables, from `line` whether make would have used a shell, and
//! from `declared` what the makefiles say of its target. `unseen` reports the recipes that were left to make.

mod declared;
mod environment;
mod greeting;
pub mod hook;
mod line;
mod recipe;
mod statements;
pub mod unseen;
mod values;

use bstr::ByteSlice;
use ferry_build::{Ending, Resources, path};

use self::hook::ARGUMENT;
use crate::process::Process;

/// `here` holds the arguments after [`ARGUMENT`]. `join` gives the pool, which only a job needs.
pub fn serve(mut here: Process, join: impl FnOnce() -> Resources) -> Result<Ending, String> {
    let number = |word: &[u8]| word.to_str().ok()?.parse::<i32>().ok();
    match &here.argv[..] {
        [verb, directory, goals] if verb == b"greet" => {
            Ok(greeting::greet(path(directory), number(goals).is_some_and(|goals| goals > 1)))
        }
        [verb, holder, _, ..] if verb == b"line" => {
            if let Some(original) = number(holder).and_then(environment::take_from) {
                here.env = original;
            }
            here.argv.drain(..2);
            recipe::run(here, join)
        }
        _ => Err(format!("{ARGUMENT} is for GNU make to give, under `ferryctl run`")),
    }
}
