//! The bytes of a result, which are held until it is committed or dropped.

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;

use crate::file_system::{FileSystem, Open, OpenFile, Reader};
use crate::real::REAL;

const MOST_IN_MEMORY: usize = 256 << 10;
/// Each costs a descriptor, and so may the bytes that follow it.
const MOST_BORROWED: usize = 4;

/// In memory while it is small, and then in a file without a name.
pub struct Spool {
    fs: Arc<dyn FileSystem>,
    /// Where that file goes. `/tmp` may be memory too, and is the second choice.
    dir: Option<PathBuf>,
    /// Each with its offset.
    parts: Vec<(u64, Part)>,
    length: u64,
}

enum Part {
    Memory(Vec<u8>),
    File(Box<dyn OpenFile>),
    Borrowed(Box<dyn OpenFile>),
}

impl Default for Spool {
    fn default() -> Self {
        Self::new(None)
    }
}

impl Spool {
    pub fn new(dir: Option<PathBuf>) -> Self {
        Self::on(REAL.clone(), dir)
    }

    pub fn on(fs: Arc<dyn FileSystem>, dir: Option<PathBuf>) -> Self {
        Self { fs, dir, parts: Vec::new(), length: 0 }
    }

    pub fn len(&self) -> u64 {
        self.length
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let part = match self.parts.last_mut() {
            Some((_, part @ (Part::Memory(_) | Part::File(_)))) => part,
            _ => &mut self.parts.push_mut((self.length, Part::Memory(Vec::new()))).1,
        };
        match part {
            Part::Memory(memory) if memory.len() + bytes.len() <= MOST_IN_MEMORY => {
                memory.extend_from_slice(bytes)
            }
            Part::Memory(memory) => {
                let dir = self.dir.clone().unwrap_or_else(std::env::temp_dir);
                let file = self.fs.open(&dir, Open::Scratch)?;
                file.append(memory)?;
                file.append(bytes)?;
                *part = Part::File(file);
            }
            Part::File(file) | Part::Borrowed(file) => file.append(bytes)?,
        }
        self.length += bytes.len() as u64;
        Ok(())
    }

    /// Appends a file that should have `length` bytes, and that nobody changes. A large one is not copied.
    pub fn append_file(&mut self, file: impl OpenFile + 'static, length: u64) -> io::Result<()> {
        let borrowed = self.parts.iter().filter(|(_, part)| matches!(part, Part::Borrowed(_))).count();
        if length <= MOST_IN_MEMORY as u64 || borrowed == MOST_BORROWED {
            return pieces(length)
                .try_for_each(|(start, length)| self.append(&read_at(&file, start, length)?));
        }
        if file.status()?.size != length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.parts.push((self.length, Part::Borrowed(Box::new(file))));
        self.length += length;
        Ok(())
    }

    /// The range must not run into or out of what [`Spool::append_file`] added.
    pub fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let bytes = match self.parts.iter().rfind(|(start, _)| *start <= offset) {
            Some((start, Part::File(file) | Part::Borrowed(file))) => {
                return read_at(&**file, offset - start, length);
            }
            Some((start, Part::Memory(memory))) => {
                memory.get((offset - start) as usize..).unwrap_or_default()
            }
            None => &[],
        };
        bytes.get(..length).map(<[u8]>::to_vec).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    /// The bytes of a range, a piece at a time.
    pub fn pieces(&self, offset: u64, length: u64) -> impl Iterator<Item = io::Result<Vec<u8>>> {
        pieces(length).map(move |(start, length)| self.read(offset + start, length))
    }
}

fn pieces(length: u64) -> impl Iterator<Item = (u64, usize)> {
    let starts = (0..length).step_by(MOST_IN_MEMORY);
    starts.map(move |start| (start, (length - start).min(MOST_IN_MEMORY as u64) as usize))
}

fn read_at(file: &(dyn OpenFile + 'static), offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    Reader { file, offset }.read_exact(&mut bytes).map(|()| bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_come_out_as_they_went_in_whether_borrowed_or_copied() {
        let sizes = [0, 300_000, 5, 200_000, 200_000, 600_000, 300_000, 0, 300_000, 300_000, 7];
        let files = Vec::from_iter(
            sizes.map(|size| Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(size))),
        );
        let mut spool = Spool::default();
        for bytes in &files {
            let file = tempfile::tempfile().unwrap();
            file.append(bytes).unwrap();
            spool.append_file(file, bytes.len() as u64).unwrap();
        }
        let mut offset = 0;
        for bytes in &files {
            assert!(
                spool.pieces(offset, bytes.len() as u64).flat_map(Result::unwrap).eq(bytes.iter().copied())
            );
            offset += bytes.len() as u64;
        }
        for length in [1, 1 << 20] {
            assert!(Spool::default().append_file(tempfile::tempfile().unwrap(), length).is_err());
        }
    }
}
