//! What stands in for the machine.

use std::io;

use ferry_makefile::{Diagnostic, Environment, FileInfo, Host, ShellOutput};

/// A world of one directory, `d`, and one makefile, `inc`. A command prints its own text.
pub struct Sealed;

impl Host for Sealed {
    fn read(&self, file: &[u8]) -> io::Result<Vec<u8>> {
        if file.ends_with(b"inc") {
            Ok(b"INC += ${.PARSEFILE}\ninc: a\n".to_vec())
        } else {
            Err(io::ErrorKind::NotFound.into())
        }
    }

    fn stat(&self, file: &[u8]) -> Option<FileInfo> {
        let is_directory = file.ends_with(b"d");
        (is_directory || file.ends_with(b"inc")).then_some(FileInfo { is_directory, modified: 1 })
    }

    fn list(&self, directory: &[u8], each: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        match directory {
            b"." => each(b"d"),
            b"d" => each(b"inc"),
            _ => return Err(io::ErrorKind::NotFound.into()),
        }
        Ok(())
    }

    fn real_path(&self, _: &[u8]) -> Option<Vec<u8>> {
        None
    }

    fn change_directory(&self, _: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn run(&self, _: &[u8], command: &[u8], _: &Environment) -> io::Result<ShellOutput> {
        Ok(ShellOutput { stdout: command.to_vec(), status: (command.len() % 2) as i32 })
    }

    fn report(&self, diagnostic: &Diagnostic) {
        assert!(diagnostic.render(false).ends_with(b"\n"));
    }

    fn debug(&self, _: &[u8]) {}
}
