//! What each GNU make asks before it reads its makefiles: for a directory of its own, and whether it may run in parallel.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use ferry_build::Ending;
use ferry_build::makeflags::asks_for_jobs;
use ferry_report::Console;

/// In the hook's directory, if `-j` is `ferryctl`'s idea and not the user's.
pub(super) const JOBS_ARE_OURS: &str = "jobs-are-ours";
/// In a make's directory: a link to where it works, and a file if its goals were made one after another.
pub(super) const WORKS_IN: &str = "works-in";
pub(super) const SERIAL: &str = "serial";

/// Prints the answer for `hook.mk`.
pub(super) fn greet(hook: &Path, has_several_goals: bool) -> Ending {
    // Without `-j`, `make clean all` has cleaned before it looks at `all`.
    let is_serial = has_several_goals && hook.join(JOBS_ARE_OURS).exists() && !make_has_own_jobs();
    let mut console = Console::default();
    match make_directory(hook, is_serial) {
        Ok(directory) => {
            let mode = if is_serial { SERIAL } else { "" };
            console.say([directory.as_os_str().as_bytes(), b" ", mode.as_bytes()].concat());
        }
        Err(error) => {
            console.complain(format!(
                "ferryctl: warning: this make's recipes run here, one at a time: cannot write to {}: {}",
                hook.display(),
                ferry_exec::cause(&error)
            ));
            console.say(SERIAL);
        }
    }
    Ending::Status(0)
}

fn make_directory(hook: &Path, is_serial: bool) -> io::Result<PathBuf> {
    let directory = tempfile::Builder::new().prefix("make-").rand_bytes(12).tempdir_in(hook)?.keep();
    std::os::unix::fs::symlink(std::env::current_dir()?, directory.join(WORKS_IN))?;
    if is_serial {
        std::fs::write(directory.join(SERIAL), "")?;
    }
    Ok(directory)
}

/// A script may have given it `-j`, which `MAKEFLAGS` does not tell from ours.
fn make_has_own_jobs() -> bool {
    let parent = rustix::process::getppid().map_or(0, |pid| pid.as_raw_nonzero().get());
    let words = std::fs::read(format!("/proc/{parent}/cmdline")).unwrap_or_default();
    words.split(|&byte| byte == 0).skip(1).any(asks_for_jobs)
}
