//! What the commands of `ferryctl` share: their settings, their complaints and their ends.

use std::ffi::OsString;
use std::process::ExitCode;

use crate::settings::Settings;

pub const PROGRAM: &str = "ferryctl";

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

pub type Outcome = Result<ExitCode>;

pub fn settings(options: &[OsString]) -> std::result::Result<Settings, String> {
    let settings = Settings::resolve(options, &Settings::defaults()?)?;
    for warning in &settings.misspelt {
        complain(format_args!("warning: {warning}"));
    }
    Ok(settings)
}

pub fn complain(problem: impl std::fmt::Display) {
    crate::complain(PROGRAM, problem);
}

pub fn exit_code(success: bool) -> ExitCode {
    if success { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
