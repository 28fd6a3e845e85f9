//! The two ways in which a build tells of trouble, beside the console's warnings.

use ferry_makefile::{Dialect, Fatal, Makefile, Severity, Span};
use ferry_report::Console;

/// Reports an error of the line `at`, with `mark` pointed out in it. The result is for a caller that cannot go on.
pub fn report_error(
    makefile: &mut Makefile,
    at: Span,
    mark: &[u8],
    message: impl AsRef<[u8]>,
    help: &str,
) -> Fatal {
    makefile.diagnostics.report_at(Severity::Error, at, mark, message.as_ref(), help.as_bytes());
    Fatal { status: 2 }
}

/// BSD makes tell of failures on standard output; POSIX wants that on standard error.
pub fn notice(dialect: &Dialect, console: &mut Console, text: impl AsRef<[u8]>) {
    match dialect.jobs.failures_on_stdout {
        true => console.say(text),
        false => console.complain(text.as_ref().trim_ascii()),
    }
}
