//! GNU make's recipes as jobs: `hook` has make hand each line to `ferryctl`, where `recipe` takes it up.

pub mod hook;
pub mod recipe;
