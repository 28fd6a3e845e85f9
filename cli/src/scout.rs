//! ferry as the process that confines a scout. Its standard input is the scout's door.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use ferry_remote::{AS_SCOUT, DOOR, IN_OVERLAY};
use ferry_sandbox::scout::{self, Plan};

use crate::options::USAGE;
use crate::process::complain;

/// The words are those after [`AS_SCOUT`].
pub fn main(words: &[OsString]) -> ExitCode {
    ferry_build::reset_child_signal();
    let [confinement, project, dir, descriptors, outputs_are_one, name, arguments @ ..] = words else {
        complain("ferry", format!("{AS_SCOUT} is for ferry's own use; see ferry --help"));
        return ExitCode::from(USAGE);
    };
    let descriptors = Vec::from_iter(descriptors.to_string_lossy().split(',').flat_map(str::parse));
    let door = rustix::stdio::stdin();
    let run = || -> io::Result<()> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg0(name).args(arguments);
        let plan = Plan {
            command,
            dir: dir.as_ref(),
            door: (door, DOOR),
            descriptors: &descriptors,
            outputs_are_one: outputs_are_one == "true",
        };
        if confinement == IN_OVERLAY {
            scout::run_in_overlay(plan, project.as_ref())
        } else {
            scout::run_read_only(plan)
        }
    };
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = rustix::io::write(door, error.to_string().as_bytes());
            ExitCode::FAILURE
        }
    }
}
