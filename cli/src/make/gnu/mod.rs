//! A make of the GNU dialect: from the arguments that `invocation` has left it to its exit status.

use std::process::ExitCode;

use ferry_makefile::Environment;

use super::session;
use crate::settings::Settings;

#[expect(dead_code)]
pub struct Start {
    /// ferry's own long options.
    pub settings: Settings,
    pub called_as: Vec<u8>,
    /// All other arguments, untouched and in order.
    pub words: Vec<Vec<u8>>,
    /// With the variables through which sub-makes inherit the settings and the dialect.
    pub environment: Environment,
    /// The name as given to `-f`, and the text, of each makefile that has been read and cannot be read again.
    pub read_early: Vec<(Vec<u8>, Vec<u8>)>,
}

pub fn main(start: Start) -> ExitCode {
    let program = session::program(&start.called_as, &start.environment);
    session::exit_code(&program, Err("the GNU dialect cannot read makefiles yet".to_owned()))
}
