//! The two ways in which jobs are alike.

use std::ffi::OsString;
use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};

use ferry_build::executor::Job;

#[derive(Clone, Debug)]
pub struct Likeness {
    pub dir: PathBuf,
    /// The target's suffix. Jobs that share it and their directory read much the same files.
    pub suffix: OsString,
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
            dir: job.dir.clone(),
            suffix: target.extension().unwrap_or_default().to_owned(),
            shape: shape.finish(),
        }
    }
}

fn is_word(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_' || !byte.is_ascii()
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|byte| !is_word(byte)).filter(|word| !word.is_empty())
}
