//! Bytes from a worker that are held until its result is committed or dropped.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

const MOST_IN_MEMORY: usize = 256 << 10;

/// In memory while it is small, and then in a file without a name.
#[derive(Default)]
pub struct Spool {
    /// Where that file goes. `/tmp` may be memory too, and is the second choice.
    dir: Option<PathBuf>,
    memory: Vec<u8>,
    file: Option<File>,
    length: u64,
}

impl Spool {
    pub fn new(dir: Option<PathBuf>) -> Self {
        Self { dir, ..Self::default() }
    }

    pub fn len(&self) -> u64 {
        self.length
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.file.is_none() && self.memory.len() + bytes.len() > MOST_IN_MEMORY {
            let mut file = self.dir.as_ref().map_or_else(tempfile::tempfile, tempfile::tempfile_in)?;
            file.write_all(&std::mem::take(&mut self.memory))?;
            self.file = Some(file);
        }
        match &mut self.file {
            Some(file) => file.write_all(bytes)?,
            None => self.memory.extend_from_slice(bytes),
        }
        self.length += bytes.len() as u64;
        Ok(())
    }

    pub fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let Some(file) = &self.file else {
            let bytes = self.memory.get(offset as usize..).and_then(|rest| rest.get(..length));
            return bytes.map(<[u8]>::to_vec).ok_or(io::ErrorKind::UnexpectedEof.into());
        };
        let mut bytes = vec![0; length];
        file.read_exact_at(&mut bytes, offset).map(|()| bytes)
    }

    pub fn reader(&self, offset: u64) -> impl io::Read {
        Reader { spool: self, offset }
    }

    /// The bytes of a range, a piece at a time.
    pub fn pieces(&self, offset: u64, length: u64) -> impl Iterator<Item = io::Result<Vec<u8>>> {
        let starts = (0..length).step_by(MOST_IN_MEMORY);
        starts
            .map(move |start| self.read(offset + start, (length - start).min(MOST_IN_MEMORY as u64) as usize))
    }
}

struct Reader<'s> {
    spool: &'s Spool,
    offset: u64,
}

impl io::Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.spool.length.saturating_sub(self.offset).min(buffer.len() as u64) as usize;
        buffer[..length].copy_from_slice(&self.spool.read(self.offset, length)?);
        self.offset += length as u64;
        Ok(length)
    }
}
