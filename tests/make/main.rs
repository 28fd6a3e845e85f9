//! `ferry` as a make, without workers.

#[path = "../support/recent.rs"]
mod recent;
#[path = "../support/mod.rs"]
mod support;

mod aliases;
mod archives;
mod choice;
mod contributing;
mod dates;
mod flags;
mod formats;
mod gnu;
mod inference;
mod jobs;
mod language;
mod mach;
#[cfg(target_os = "linux")]
mod meta;
mod neighbours;
mod output;
mod posix;
mod scale;
mod seeing;
mod signals;
mod special;
mod startup;
mod timeline;
