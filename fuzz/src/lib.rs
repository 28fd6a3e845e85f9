//! What the targets share. The evaluator is cut off from the machine: it runs no command and touches no file.
//!
//! This interface is internal to ferry and changes without notice.

pub mod gnu;
mod sealed;

use std::rc::Rc;
use std::sync::LazyLock;

use ferry_makefile::{Dialect, Environment, Makefile};
use ferry_remote::fuzzing::Coordinator;

use sealed::Sealed;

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
