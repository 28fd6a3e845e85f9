//! Finding a file's holes, as both sides must.

use std::fs::File;
use std::io;

use ferry_model::{Holes, Status};

/// None if there are more than the model holds. It moves the file's position.
pub fn holes_of(file: &File) -> io::Result<Option<Holes>> {
    let status = Status::from(&file.metadata()?);
    // Room that was set aside and never written reads as a hole too, but it is counted in the blocks.
    if !status.may_have_holes() {
        return Ok(Some(Holes::default()));
    }
    let mut holes = Vec::new();
    let mut reached = 0;
    while reached < status.size && holes.len() <= Holes::MOST {
        let Some(start) = next(file, reached, true)?.filter(|&start| start < status.size) else { break };
        reached = next(file, start, false)?.unwrap_or(status.size).clamp(start + 1, status.size);
        holes.push(start..reached);
    }
    Ok(Holes::new(holes, status.size))
}

/// Where the next hole starts, or the next data.
#[cfg(any(target_os = "linux", target_os = "freebsd", target_os = "macos"))]
fn next(file: &File, from: u64, hole: bool) -> io::Result<Option<u64>> {
    use rustix::fs::{SeekFrom, seek};
    match seek(file, if hole { SeekFrom::Hole(from) } else { SeekFrom::Data(from) }) {
        Ok(offset) => Ok(Some(offset)),
        Err(rustix::io::Errno::NXIO) => Ok(None),
        Err(errno) => Err(errno.into()),
    }
}

#[cfg(not(any(target_os = "linux", target_os = "freebsd", target_os = "macos")))]
fn next(_: &File, _: u64, _: bool) -> io::Result<Option<u64>> {
    Err(io::ErrorKind::Unsupported.into())
}
