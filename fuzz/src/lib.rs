//! What the targets share. The evaluator is cut off from the machine: it runs no command and touches no file.
//!
//! This interface is internal to ferry and changes without notice.

use std::io;
use std::rc::Rc;
use std::sync::LazyLock;

use ferry_makefile::{Diagnostic, Dialect, Environment, FileInfo, Host, Makefile, ShellOutput};
use ferry_remote::fuzzing::Coordinator;

/// A world of one directory, `d`, and one makefile, `inc`. A command prints its own text.
struct Sealed;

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

/// The input's length chooses the dialect and `-dL`, so that any makefile can seed the corpus.
pub fn evaluator(input: &[u8]) -> Makefile {
    let dialect = [&Dialect::BSD, &Dialect::BSD, &Dialect::POSIX, &Dialect::MACH][input.len() % 4];
    let environment = Environment::from([(b"E".to_vec(), b"e $A".to_vec())]);
    let mut makefile = Makefile::new(Rc::new(Sealed), dialect, b"/top", environment);
    makefile.diagnostics.lint = input.len().is_multiple_of(5);
    makefile
}

/// One serves a whole run, since it has a directory on disk.
pub static COORDINATOR: LazyLock<Coordinator> =
    LazyLock::new(|| Coordinator::new().expect("cannot make a temporary directory"));
