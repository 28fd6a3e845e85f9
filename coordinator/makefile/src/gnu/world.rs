//! What GNU's functions ask of the world outside, beyond what every dialect does.

use std::io;

use super::flags::Flags;
use crate::{Environment, Host, ShellOutput};

pub trait World: Host {
    /// How messages without a place start: the make's name, with its level in a sub-make.
    fn program(&self) -> &str;

    /// Writes to standard output.
    fn say(&self, text: &[u8]);

    /// Writes to standard error.
    fn complain(&self, text: &[u8]);

    /// A makefile may change the flags as it is read, and some of them bear on what is printed.
    fn flags_changed(&self, _flags: &Flags) {}

    /// Runs a program for `$(shell)` and `!=`. One that cannot start is reported, and has the status 127.
    fn capture(&self, arguments: &[Vec<u8>], environment: &Environment) -> io::Result<ShellOutput>;

    /// For `$(file)`. An error comes with the name of the step that failed.
    fn write(&self, file: &[u8], text: &[u8], appends: bool) -> Result<(), (&'static str, io::Error)>;

    /// The names of an archive's members. None if it cannot be read.
    fn members_of(&self, _archive: &[u8]) -> Vec<Vec<u8>> {
        Vec::new()
    }

    /// For `$(wildcard)`.
    fn exists(&self, file: &[u8]) -> bool {
        self.stat(file).is_some()
    }

    /// For `~user`.
    fn home_of(&self, _user: &[u8]) -> Option<Vec<u8>> {
        None
    }

    /// These makefiles are about to be read, in this order.
    fn expect_makefiles(&self, _files: &[Vec<u8>]) {}

    fn read_makefile(&self, file: &[u8]) -> io::Result<Vec<u8>> {
        self.read(file)
    }
}
