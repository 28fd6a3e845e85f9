//! The environment that make gave to a line, as it was before the hook's shell had it.
//!
//! A shell drops variables whose names it does not like, and sets some of its own. Linux keeps the original for each
//! process until that starts another program. So before the shell becomes `ferryctl` it forks a *holder*, which
//! only waits.

use bstr::ByteSlice;
use ferry_makefile::Environment;
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

/// Ends the holder. None if there is none, or the system does not tell.
pub(super) fn take_from(holder: i32) -> Option<Environment> {
    let pid = Pid::from_raw(holder.max(0))?;
    // Only a child that is still running is read, and ended.
    if !matches!(waitpid(Some(pid), WaitOptions::NOHANG), Ok(None)) {
        return None;
    }
    let text = std::fs::read(format!("/proc/{holder}/environ"));
    if kill_process(pid, Signal::KILL).is_ok() {
        let _ = rustix::io::retry_on_intr(|| waitpid(Some(pid), WaitOptions::empty()));
    }
    let text = text.ok()?;
    let pairs = text.split(|&byte| byte == 0).filter_map(|entry| entry.split_once_str("="));
    let original: Environment = pairs.map(|(name, value)| (name.to_vec(), value.to_vec())).collect();
    // The `/proc` of another namespace would have told of another process.
    let has_same = |name: &str| {
        std::env::var_os(name).map(|own| own.into_encoded_bytes()).as_ref() == original.get(name.as_bytes())
    };
    (has_same("FERRY_RECIPE_DIRECTORY") && has_same("FERRY_RECIPE_TARGET")).then_some(original)
}
