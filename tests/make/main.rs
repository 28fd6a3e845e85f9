//! `ferry` as a make, without workers.

#[path = "../support/mod.rs"]
mod support;

mod language;
