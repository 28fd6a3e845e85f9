//! What a coordinator and its runner say to each other by way of a build farm, where they cannot converse.
//!
//! The runner starts in the action's input root, with the digest of its [`Task`] as its argument. Every input
//! is named by its SHA-256 in hex, and so is every file that it leaves in [`KEPT`].

use crate::{Change, Facts, Finished, Hello, Look, Output, Read, Start, Time};

/// The version of these messages, and of the places below.
pub const FORMAT: u32 = 1;

pub const REPORT: &str = "ferry-report";
pub const KEPT: &str = "ferry-outputs";
/// A job that prints more runs at home.
pub const MOST_OUTPUT_BYTES: usize = 64 << 20;

/// Where an input is. The toolchain's files are kept apart from those that change with each job, and spread
/// over sixteen directories, so that most directories are ones that the farm has already.
pub fn input_path(digest: &[u8; 32], standing: bool) -> String {
    let name = hex(digest);
    if standing { format!("ferry/standing/{}/{name}", &name[..1]) } else { format!("ferry/changing/{name}") }
}

pub fn hex(digest: &[u8; 32]) -> String {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    digest.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect()
}

#[derive(Clone, prost::Message)]
pub struct Task {
    #[prost(uint32, tag = "1")]
    pub format: u32,
    #[prost(message, optional, tag = "2")]
    pub hello: Option<Hello>,
    #[prost(message, optional, tag = "3")]
    pub start: Option<Start>,
    /// The digests of inputs that each hold a [`Sheet`].
    #[prost(bytes = "vec", repeated, tag = "4")]
    pub sheets: Vec<Vec<u8>>,
}

/// Standing facts, which many tasks share.
pub type Sheet = Facts;

/// One of `finished`, `missing` and `unfit` is set.
#[derive(Clone, prost::Message)]
pub struct Report {
    /// The farm's time when the runner started.
    #[prost(message, optional, tag = "1")]
    pub clock: Option<Time>,
    #[prost(message, repeated, tag = "2")]
    pub output: Vec<Output>,
    #[prost(message, repeated, tag = "3")]
    pub reads: Vec<Read>,
    #[prost(message, repeated, tag = "4")]
    pub changes: Vec<Change>,
    #[prost(message, optional, tag = "5")]
    pub finished: Option<Finished>,
    /// What the job needed, and was not sent.
    #[prost(message, optional, tag = "6")]
    pub missing: Option<Look>,
    /// Why no job can run on this farm.
    #[prost(string, optional, tag = "7")]
    pub unfit: Option<String>,
}
