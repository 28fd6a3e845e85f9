//! Reading a stopped call as a question for the system call cache, just as the code in `sys/stub.rs` would.

use super::trap::Trap;
use crate::outcome::Stop;
use crate::sys::stub;
use crate::syscall_cache::{Ask, Question};
use crate::view::cache_answer;

/// After the call has been answered: whether the system call cache can answer it from now on.
pub fn cache(trap: &mut Trap) -> Result<bool, Stop> {
    match trap.view.root.syscall_cache.as_ref().and_then(|_| question(trap)) {
        Some(question) => cache_answer(trap.view.root, trap.view.origin, question),
        None => Ok(false),
    }
}

fn question(trap: &Trap) -> Option<Question> {
    let [first, second, third, fourth, ..] = trap.arguments;
    let (ask, address) = match u32::try_from(trap.number).ok()? {
        stub::READLINK => (Ask::Link, first),
        stub::ACCESS if second as u32 <= 7 => (Ask::Access(second as u8), first),
        stub::OPENAT if third as u32 & !stub::PLAIN_OPEN == 0 => (Ask::Open, second),
        stub::FSTATAT if fourth as u32 & !stub::PLAIN_STAT == 0 => {
            (Ask::Status { follow: fourth as i32 & libc::AT_SYMLINK_NOFOLLOW == 0 }, second)
        }
        stub::FSTAT => return about_descriptor(trap, first as i32),
        _ => return None,
    };
    match trap.tracee.string(address, libc::PATH_MAX as usize).ok()? {
        path if path.starts_with(b"/") => Some(Question { ask, path }),
        path if path.is_empty() && trap.number == stub::FSTATAT.into() => {
            about_descriptor(trap, first as i32)
        }
        _ => None,
    }
}

/// Such a question is cached with that of the `open`, which keeps the file in its place.
fn about_descriptor(trap: &Trap, fd: i32) -> Option<Question> {
    let (device, inode) = trap.tracee.descriptor_status(fd).ok()?.identity();
    let (node, _) = trap.view.root.unchanged((device, inode))?;
    let question = Question { ask: Ask::Descriptor(device, inode), path: trap.view.path(node).to_vec() };
    trap.view.root.syscall_cache.as_ref()?.has(&question).then_some(question)
}
