//! The two ways in which jobs are alike.

use std::ffi::{OsStr, OsString};
use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};

use ferry_exec::Job;

#[derive(Clone, Debug)]
pub struct Likeness {
    /// Equal only for the same target in the same directory.
    pub key: u64,
    pub dir: PathBuf,
    /// The target's suffix. Jobs that share it and their directory read much the same files.
    pub suffix: OsString,
    /// The target's last component, less that suffix.
    pub stem: OsString,
    /// Equal for scripts in one directory that differ only in the words of their targets' stems.
    pub shape: u64,
}

impl Likeness {
    pub fn of(job: &Job) -> Self {
        let target = Path::new(&job.target);
        let stem: Vec<&[u8]> = words(target.file_stem().unwrap_or_default().as_encoded_bytes()).collect();
        let mut shape = DefaultHasher::new();
        shape.write(job.dir.as_os_str().as_encoded_bytes());
        for argument in &job.argv {
            for piece in argument.as_encoded_bytes().chunk_by(|one, next| is_word(one) == is_word(next)) {
                shape.write(if stem.contains(&piece) { b"\0" } else { piece });
            }
        }
        Self {
            key: key_of([job.dir.as_os_str(), &job.target]),
            dir: job.dir.clone(),
            suffix: target.extension().unwrap_or_default().to_owned(),
            stem: target.file_stem().unwrap_or_default().to_owned(),
            shape: shape.finish(),
        }
    }
}

/// FNV-1a, which unlike the standard hashers stays the same from one release to the next.
pub fn key_of<'a>(names: impl IntoIterator<Item = &'a OsStr>) -> u64 {
    let bytes = names.into_iter().flat_map(|name| name.as_encoded_bytes().iter().chain(&[0]));
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

fn is_word(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_' || !byte.is_ascii()
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|byte| !is_word(byte)).filter(|word| !word.is_empty())
}
