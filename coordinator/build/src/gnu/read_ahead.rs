//! Reads a long list of included makefiles on a second thread, ahead of the reader.
//!
//! A project has a `.d` file for each object. Opening them takes as long as parsing them.

use std::io::{self, Read};
use std::sync::mpsc::{Receiver, sync_channel};

use crate::path;
use crate::times::Mtime;

/// A shorter list does not pay for the thread.
const LEAST_FILES: usize = 64;
const BATCH: usize = 32;
/// How many batches may wait, which bounds the memory.
const MOST_WAITING: usize = 8;
/// A larger file is left to the reader.
const LARGEST: u64 = 1 << 20;

type Text = Option<(Vec<u8>, Mtime)>;

pub(super) struct ReadAhead {
    names: std::iter::Peekable<std::vec::IntoIter<Vec<u8>>>,
    texts: std::iter::Flatten<std::sync::mpsc::IntoIter<Vec<Text>>>,
}

impl ReadAhead {
    pub fn start(files: &[Vec<u8>]) -> Option<ReadAhead> {
        if files.len() < LEAST_FILES {
            return None;
        }
        let (sender, receiver): (_, Receiver<Vec<Text>>) = sync_channel(MOST_WAITING);
        let theirs = files.to_vec();
        let work = move || {
            theirs
                .chunks(BATCH)
                .try_for_each(|batch| sender.send(batch.iter().map(|it| read(it).ok()).collect()))
        };
        std::thread::Builder::new().name("read-ahead".to_owned()).spawn(work).ok()?;
        Some(ReadAhead {
            names: Vec::from(files).into_iter().peekable(),
            texts: receiver.into_iter().flatten(),
        })
    }

    /// The text and the time of a file, if it is the next of the list and could be read.
    pub fn take(&mut self, file: &[u8]) -> Text {
        self.names.next_if(|next| next == file)?;
        self.texts.next()?
    }

    pub fn is_over(&mut self) -> bool {
        self.names.peek().is_none()
    }
}

fn read(name: &[u8]) -> io::Result<(Vec<u8>, Mtime)> {
    use rustix::fs::{FileType, Mode, OFlags};
    // A pipe must not hold the thread up, nor lose its text to it.
    let file = rustix::fs::open(path(name), OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty())?;
    let status = rustix::fs::fstat(&file)?;
    let size = u64::try_from(status.st_size).unwrap_or(u64::MAX);
    if FileType::from_raw_mode(status.st_mode) != FileType::RegularFile || size > LARGEST {
        return Err(io::ErrorKind::Unsupported.into());
    }
    // One read that gives just the size has met the end.
    let mut text = vec![0; size as usize + 1];
    if std::fs::File::from(file).read(&mut text)? as u64 != size {
        return Err(io::ErrorKind::Interrupted.into());
    }
    text.pop();
    Ok((text, Mtime::from_stat(Ok(status))))
}
