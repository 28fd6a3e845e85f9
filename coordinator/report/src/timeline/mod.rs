//! `--timeline`: when each job of a build waited, travelled and ran.
//!
//! Every make of the build appends its jobs to one temporary file. The make that started that file reads it
//! at its end, works out the critical path and the tracks, and writes the trace or the page.

mod chart;
mod critical;
mod entry;
mod page;
mod perfetto;
mod recorder;
#[cfg(test)]
mod tests;
mod tracks;

pub use recorder::Timeline;
