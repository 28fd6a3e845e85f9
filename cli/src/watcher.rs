//! ferry as the watcher of a local job: joins the sandbox's tracer to the build's report.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use ferry_build::watch::AS_WATCHER;
use ferry_exec::Codec;
use ferry_sandbox::{Exit, watch};

use crate::options::USAGE;
use crate::process::{complain, end_as_child_did};

/// Still this program after a build has replaced its file.
pub const PROGRAM: &[u8] = b"/proc/self/exe";

/// The words are those after [`AS_WATCHER`].
pub fn main(words: &[OsString]) -> ExitCode {
    ferry_build::reset_child_signal();
    let [report, program, name, arguments @ ..] = words else {
        complain("ferry", format!("{AS_WATCHER} is for ferry's own use; see ferry --help"));
        return ExitCode::from(USAGE);
    };
    let mut command = Command::new(program);
    command.arg0(name).args(arguments);
    // Only for `ps`.
    let _ = rustix::thread::set_name(c"ferry");
    end_as(run(command, report), "ferry", program)
}

/// Ends as `program` did, or says in the name of `speaker` that it could not be run.
fn end_as(ran: io::Result<Exit>, speaker: &str, program: &OsStr) -> ExitCode {
    match ran {
        Ok(Exit::Code(code)) => ExitCode::from(code as u8),
        Ok(Exit::Signal(signal)) => end_as_child_did(signal),
        Err(error) => {
            complain(speaker, format!("cannot run {}: {}", program.display(), ferry_build::cause(&error)));
            ExitCode::from(127)
        }
    }
}

fn run(command: Command, report: &OsString) -> io::Result<Exit> {
    // The job may remove the file. If it cannot be written, the make says that the tracer was lost.
    let report = std::fs::File::options().write(true).open(report);
    let (exit, seen) = watch::run(command, AS_WATCHER.as_ref())?;
    let _ = report.and_then(|mut report| report.write_all(&seen.encode()));
    Ok(exit)
}

/// Runs ninja, with this program for the shell of its commands.
pub fn redirect(words: &[OsString]) -> ExitCode {
    ferry_build::reset_child_signal();
    let Some((program, arguments)) = words.split_first() else { return ExitCode::from(USAGE) };
    let mut command = Command::new(program);
    command.args(arguments);
    let refused = |error| {
        let way_out = "so its commands run here; give it `ferryctl exec --` as a launcher";
        complain(
            "ferryctl",
            format!("cannot trace {} ({}), {way_out}", program.display(), ferry_build::cause(&error)),
        );
    };
    let ferry = format!("/proc/{}/exe", std::process::id());
    end_as(watch::redirect::run(command, ferry.as_bytes(), refused), "ferryctl", program)
}
