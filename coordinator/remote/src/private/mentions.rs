//! Whether a file holds the name of a variable. No system call shows that a program reads its environment, but
//! the name has to come from somewhere: from a script, a program, a library or a configuration file.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ferry_model::{Status, Time};
use ferry_tree::{Digests, REAL};
use memchr::memmem;
use parking_lot::Mutex;

/// A name this long does not turn up by chance, and so counts anywhere. Compilers pack strings end to end.
const DISTINCTIVE_BYTES: usize = 8;
const PIECE_BYTES: u64 = 1 << 20;

/// Remembers each answer, since most jobs read the same toolchain.
#[derive(Default)]
pub struct Mentions(Mutex<HashMap<Key, bool>>);

/// A file's device, inode, size and time of change, and a variable's name.
type Key = (u64, u64, u64, Time, OsString);

fn key(status: &Status, name: &OsStr) -> Key {
    (status.device, status.inode, status.size, status.changed, name.to_owned())
}

impl Mentions {
    /// One of `names` that the file holds.
    pub fn find<'n>(&self, path: &Path, names: &'n [OsString]) -> io::Result<Option<&'n OsString>> {
        let status = Status::from(&path.symlink_metadata()?);
        if !status.is_file() {
            return Ok(None);
        }
        let known: Option<Vec<bool>> = {
            let answers = self.0.lock();
            names.iter().map(|name| answers.get(&key(&status, name)).copied()).collect()
        };
        let answers = match known {
            Some(answers) => answers,
            None => self.scan(path, status, names)?,
        };
        Ok(names.iter().zip(answers).find(|(_, is_held)| *is_held).map(|(name, _)| name))
    }

    fn scan(&self, path: &Path, status: Status, names: &[OsString]) -> io::Result<Vec<bool>> {
        let is_settled = REAL.is_settled(path, &status);
        let mut file = Digests::open(path, &status)?;
        let overlap = names.iter().map(|name| name.len()).max().unwrap_or(0);
        let mut answers = vec![false; names.len()];
        let mut piece = Vec::new();
        while (&mut file).take(PIECE_BYTES).read_to_end(&mut piece)? > 0 {
            for (name, is_held) in names.iter().zip(&mut answers) {
                *is_held = *is_held || mentions(&piece, name.as_bytes());
            }
            piece.drain(..piece.len().saturating_sub(overlap));
        }
        if is_settled {
            let keys = names.iter().map(|name| key(&status, name));
            self.0.lock().extend(keys.zip(answers.iter().copied()));
        }
        Ok(answers)
    }
}

/// A short name does not count as a part of a longer one of its own case: `TOKEN` is not in `CPP_TOKEN`.
pub fn mentions(text: &[u8], name: &[u8]) -> bool {
    let (Some(first), Some(last)) = (name.first(), name.last()) else { return false };
    let continues = |neighbour: Option<&u8>, edge: &u8| match neighbour {
        Some(b'_' | b'0'..=b'9') => true,
        Some(letter) if letter.is_ascii_alphabetic() => {
            letter.is_ascii_lowercase() == edge.is_ascii_lowercase()
        }
        _ => false,
    };
    let stands_alone = |start: usize| {
        !continues(text[..start].last(), first) && !continues(text.get(start + name.len()), last)
    };
    memmem::find_iter(text, name).any(|start| name.len() >= DISTINCTIVE_BYTES || stands_alone(start))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_name_must_stand_alone_and_a_long_one_need_not() {
        for text in ["TOKEN", "${TOKEN:-none}", "\0TOKEN\0", "cannot readTOKENis unset", "CPP_TOKEN $TOKEN"] {
            assert!(mentions(text.as_bytes(), b"TOKEN"), "{text}");
        }
        for text in ["", "token", "CPP_TOKEN", "TOKENS", "TOKEN2"] {
            assert!(!mentions(text.as_bytes(), b"TOKEN"), "{text}");
        }
        assert!(mentions(b"GOMAXPROCSAPI_TOKENHOME", b"API_TOKEN"));
    }

    #[test]
    fn a_name_is_found_across_two_pieces() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, [&vec![0; PIECE_BYTES as usize - 2][..], b"TOKEN"].concat()).unwrap();
        let names = ["OTHER", "TOKEN"].map(OsString::from);
        assert_eq!(Mentions::default().find(file.path(), &names).unwrap(), Some(&names[1]));
    }
}
