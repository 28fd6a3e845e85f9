//! ninja without a launcher: ferry's own program is started in the place of each command's shell.

use std::path::Path;

use bstr::ByteSlice;
use ferry_build::{Ending, Resources};
use ferry_makefile::fields;

use crate::command::{Known, describe};
use crate::job::run_job;
use crate::process::Process;

/// As ferry's first argument, makes it the process that starts ninja and redirects its shells.
pub const AS_REDIRECTOR: &str = "--as-ninja-redirector";
/// CMake and Meson write the manifest anew with these, and run ninja's own tools on its log.
const REGENERATES: [&str; 2] = ["--regenerate-during-build", "--internal regenerate"];

/// Whether `tool` is ninja, or will run it in `dir`.
pub(crate) fn is_run_by(tool: &Process, is_ninja: bool, dir: &Path) -> bool {
    let drives = matches!(tool.name().rsplit_str("/").next(), Some(b"cmake" | b"meson"))
        && tool.argv.get(1).is_some_and(|word| word == b"--build" || word == b"compile");
    cfg!(target_os = "linux")
        && tool.program().is_some()
        && (is_ninja || (drives && dir.join("build.ninja").is_file()))
}

pub(crate) fn redirected(tool: &Process) -> Option<Process> {
    let ferry = std::env::current_exe().ok()?.into_os_string().into_encoded_bytes();
    Some(Process { argv: [&[ferry, AS_REDIRECTOR.into()], &tool.argv[..]].concat(), env: tool.env.clone() })
}

/// Runs one of ninja's commands, which is a call of the shell.
pub fn serve(here: Process, join: impl FnOnce() -> Resources) -> Result<Ending, String> {
    let text = here.argv.last().map_or(&[][..], Vec::as_slice);
    // One with a launcher finds the pool by itself.
    if text.contains_str("ferryctl exec") || REGENERATES.iter().any(|it| text.contains_str(it)) {
        return Ok(here.hand_over());
    }
    let words = Vec::from_iter(fields(text).map(<[u8]>::to_vec));
    // Without a manifest to ask, only a named output shows that a command is not run for its effect alone.
    let is_uncached = !words.iter().any(|word| word == b"-o");
    ferry_build::reset_child_signal();
    run_job(describe(here, Known { words: Some(words), is_uncached, ..Known::default() })?, &mut join())
}
