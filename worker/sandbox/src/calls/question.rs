//! Reading a stopped call as a question for the system call cache, just as the code in `sys/stub.rs` would.

use super::trap::Trap;
use crate::sys::stub;
use crate::syscall_cache::{Ask, Question};
use crate::view::cache_answer;

/// After the call has been answered: lets the system call cache answer it from now on, if it may.
pub fn cache(trap: &mut Trap) {
    if let Some(question) = trap.view.root.syscall_cache.as_ref().and_then(|_| question(trap)) {
        cache_answer(trap.view, question);
    }
}

fn question(trap: &Trap) -> Option<Question> {
    let [first, second, third, fourth, ..] = trap.arguments;
    let (ask, directory) = match u32::try_from(trap.number).ok()? {
        stub::READLINK => (Ask::Link, libc::AT_FDCWD),
        stub::ACCESS if second as u32 <= 7 => (Ask::Access(second as u8), libc::AT_FDCWD),
        stub::OPENAT if third as u32 & !stub::PLAIN_OPEN == 0 => (Ask::Open, first as i32),
        stub::FSTATAT if fourth as u32 & !stub::PLAIN_STAT == 0 => {
            (Ask::Status { follow: fourth as i32 & libc::AT_SYMLINK_NOFOLLOW == 0 }, first as i32)
        }
        _ => return None,
    };
    let path = trap.last_path.take();
    (path.starts_with(b"/") || (directory == libc::AT_FDCWD && !path.is_empty()))
        .then(|| Question { ask, path: path.into() })
}
