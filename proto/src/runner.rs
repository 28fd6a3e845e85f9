//! What a coordinator and its runner say to each other by way of a build farm, where they cannot converse.
//!
//! The runner starts in the action's input root, with the digest of its [`Task`] as its argument. Every input
//! is named by its SHA-256 in hex, and so is every file that it leaves in [`KEPT`].

use std::io::{self, Read};
use std::ops::Range;

use crate::{Change, Finished, Hello, Look, Output, Start, Time, hex};

/// The version of these messages, and of the places below.
pub const FORMAT: u32 = 1;

pub const REPORT: &str = "ferry-report";
pub const KEPT: &str = "ferry-outputs";
/// A job that prints more runs at home.
pub const MOST_OUTPUT_BYTES: usize = 64 << 20;

pub fn input_path(digest: &[u8; 32]) -> String {
    format!("ferry/inputs/{}", hex(digest))
}

#[derive(Clone, prost::Message)]
pub struct Task {
    #[prost(uint32, tag = "1")]
    pub format: u32,
    #[prost(message, optional, tag = "2")]
    pub hello: Option<Hello>,
    #[prost(message, optional, tag = "3")]
    pub start: Option<Start>,
    /// The digests of inputs that each hold stable snapshots, as [`crate::Facts`], which many tasks share.
    #[prost(bytes = "vec", repeated, tag = "4")]
    pub stable: Vec<Vec<u8>>,
    /// The digests of inputs that each hold [`Contents`], and then those files end to end.
    #[prost(bytes = "vec", repeated, tag = "5")]
    pub bundles: Vec<Vec<u8>>,
}

/// How a bundle starts: the number of its files, and each one's digest and size. Numbers are little-endian.
pub struct Contents;

impl Contents {
    pub fn write(files: impl ExactSizeIterator<Item = ([u8; 32], u64)>) -> Vec<u8> {
        let mut bytes = (files.len() as u64).to_le_bytes().to_vec();
        for (digest, size) in files {
            bytes.extend(digest.into_iter().chain(size.to_le_bytes()));
        }
        bytes
    }

    /// Each file's digest, and its place in the bundle.
    pub fn read(mut bundle: impl Read) -> io::Result<Vec<([u8; 32], Range<u64>)>> {
        fn next<const N: usize>(bundle: &mut impl Read) -> io::Result<[u8; N]> {
            let mut bytes = [0; N];
            bundle.read_exact(&mut bytes).map(|()| bytes)
        }
        let count = u64::from_le_bytes(next(&mut bundle)?);
        let mut end = count.saturating_mul(40).saturating_add(8);
        let file = |_| {
            let digest = next(&mut bundle)?;
            let start = end;
            end = end.saturating_add(u64::from_le_bytes(next(&mut bundle)?));
            Ok((digest, start..end))
        };
        (0..count).map(file).collect()
    }
}

/// One of `finished`, `missing` and `unfit` is set.
#[derive(Clone, prost::Message)]
pub struct Report {
    /// The farm's time when the runner started.
    #[prost(message, optional, tag = "1")]
    pub clock: Option<Time>,
    #[prost(message, repeated, tag = "2")]
    pub output: Vec<Output>,
    #[prost(message, repeated, tag = "3")]
    pub reads: Vec<crate::Read>,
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
