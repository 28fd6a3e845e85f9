//! A scout where there are no namespaces. Landlock lets it write no file, and this process looks at each that it opens,
//! since reading a FIFO or a terminal takes the bytes from someone else.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::{Child, Command};

use ferry_model::path_of;
use libc::c_long;

use super::calls;
use crate::calls::decode::{Call, decode};
use crate::sys::landlock::{self, Landlock};
use crate::sys::rights::drop_capabilities;
use crate::sys::scout::{answer_call, take_rules_and_filter};
use crate::sys::tracee::Tracee;
use crate::sys::{DEVICES, filter};

/// Gives the listener too, which must be served for as long as the child is to run.
pub fn spawn(command: &mut Command) -> io::Result<(Child, OwnedFd)> {
    if !Landlock::of_this_kernel()?.covers_truncate {
        return Err(io::Error::other("Landlock needs Linux 6.2 to keep a file from being emptied"));
    }
    let rules = landlock::read_only(&DEVICES)?;
    // Rules and filters bind only the thread that takes them, and its children.
    let confined = || {
        drop_capabilities()?;
        let listener =
            take_rules_and_filter(rules.as_fd(), &filter::untraced_program(calls::under_landlock))?;
        Ok((command.spawn()?, listener))
    };
    let started = std::thread::scope(|scope| scope.spawn(confined).join());
    started.unwrap_or_else(|_| Err(io::Error::other("its thread has failed")))
}

pub fn serve(listener: &OwnedFd) {
    answer_call(listener.as_fd(), |thread, number, arguments| {
        let Some(file) = file_of(thread, number, arguments) else { return false };
        let is_harmless_device =
            |device| DEVICES.iter().flat_map(std::fs::metadata).any(|it| it.rdev() == device);
        // What cannot be looked at cannot be opened either, and the kernel knows the right error.
        file.metadata().map_or(true, |it| it.is_file() || it.is_dir() || is_harmless_device(it.rdev()))
    });
}

/// A name by which this process comes to the file that a thread is opening.
fn file_of(thread: i32, number: c_long, arguments: [u64; 6]) -> Option<PathBuf> {
    let Call::Open { at, .. } = decode(number, arguments) else { return None };
    let name = Tracee::open(thread).ok()?.string(arguments[at.path?], libc::PATH_MAX as usize).ok()?;
    let from = if at.fd == libc::AT_FDCWD { "cwd".to_owned() } else { format!("fd/{}", at.fd) };
    Some(PathBuf::from(format!("/proc/{thread}/{from}")).join(path_of(&name)))
}
