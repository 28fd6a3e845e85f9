//! `ferryctl exec`: one command as a job.

use std::ffi::OsString;
use std::process::ExitCode;

use ferry_build::Ending;
use ferry_build::other_tools::{self, Process};

use super::command::{self, IN_JOB, Known};
use super::{Invocation, close, end, hand_over, join, open, process, variable};

pub fn exec(Invocation { command }: Invocation, options: &[OsString]) -> ExitCode {
    ferry_build::reset_child_signal();
    let mut here = process(&command);
    if is_in_job(&here) {
        return end(Ok(hand_over(&here)));
    }
    end(open(options, &mut here).and_then(|(_, mut resources)| {
        let job = command::describe(here, Known::default());
        let ending = job.map(|job| other_tools::run_job(job, &mut resources));
        let status = *ending.as_ref().unwrap_or(&Ending::Status(other_tools::OWN_FAILURE));
        ending.and(Ok(close(resources, true, status)))
    }))
}

/// None if no pool is open, so that the settings are needed after all.
pub fn as_client(here: Process) -> Option<Result<Ending, String>> {
    if is_in_job(&here) {
        return Some(Ok(hand_over(&here)));
    }
    let mut resources = join();
    resources.executor.as_ref()?;
    ferry_build::reset_child_signal();
    Some(command::describe(here, Known::default()).map(|job| other_tools::run_job(job, &mut resources)))
}

/// A launcher in a recipe that has travelled whole is where it should be already.
fn is_in_job(process: &Process) -> bool {
    !variable(&process.env, IN_JOB).is_empty()
}
