//! The line that is being worked on, what has been reported, and the refusal of a makefile that passes a limit.
//!
//! The wording is in `problem`, and the form in `message`.

use std::rc::Rc;

use crate::budget::{BYTES_PER_NODE, Budget, COPIED_PER_STEP, SCANNED_PER_STEP, STEPS_PER_SYSTEM_TASK};
use crate::limits::{MAX_PRINTED_ERRORS, MAX_VALUE};
use crate::problem::Problem;
use crate::sources::{File, Input, Sources};
use crate::text::split_path;
use crate::{Diagnostic, Fatal, Host, Severity, Span};

/// The words of a shorter text cannot fill much memory.
const LONG_TEXT: usize = 1 << 18;

#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub errors: usize,
    /// Whether the makefile being read is to fail at its end.
    pub failed: bool,
    pub warned: bool,
}

/// In force while commands are expanded ahead of their time, which must leave no trace.
struct Ban {
    before: Tally,
    has_refused: bool,
}

pub struct Diagnostics {
    /// `-W`
    pub warnings_are_errors: bool,
    /// `-dL`
    pub lint: bool,
    /// The other letters of `-d`. This crate heeds `c`, `d`, `f`, `h`, `p`, `s`, `t` and `v`.
    pub debug: Vec<u8>,
    pub(crate) sources: Sources,
    /// The line being read or expanded.
    pub(crate) at: Span,
    pub(crate) tally: Tally,
    pub(crate) budget: Budget,
    ban: Option<Ban>,
    host: Rc<dyn Host>,
}

impl Diagnostics {
    pub(crate) fn new(host: Rc<dyn Host>) -> Diagnostics {
        Diagnostics {
            warnings_are_errors: false,
            lint: false,
            debug: Vec::new(),
            sources: Sources::default(),
            at: Span::default(),
            tally: Tally::default(),
            budget: Budget::default(),
            ban: None,
            host,
        }
    }

    /// The path of the makefile that holds a line. `None` for the default span.
    pub fn file_of(&self, at: Span) -> Option<&[u8]> {
        self.sources.file_of(at)
    }

    /// Notes a file or loop that the current line leads to. Returns the `input` of its spans.
    pub(crate) fn add_input(&mut self, file: Rc<File>, is_loop: bool) -> u32 {
        self.sources.inputs.push(Input { file, via: self.at, is_loop });
        self.sources.inputs.len() as u32
    }

    /// Reports a message in the common form: `file:line`, the line with `mark` (a word of it; may be empty)
    /// underlined, the chain of includes, and `help` (may be empty).
    fn report_at(&mut self, severity: Severity, at: Span, mark: &[u8], message: &[u8], help: &[u8]) {
        if self.permit_side_effect().is_ok() {
            let excerpt = self.sources.excerpt(at, mark);
            let diagnostic = self.diagnose(severity, at, message);
            self.host.report(&Diagnostic { excerpt, help: help.to_vec(), ..diagnostic });
        }
    }

    /// Reports an error of the line `at`, with `mark` pointed out in it. The result is for a caller that cannot go on.
    pub fn refuse_at(&mut self, at: Span, mark: &[u8], message: impl AsRef<[u8]>, help: &str) -> Fatal {
        self.report_at(Severity::Error, at, mark, message.as_ref(), help.as_bytes());
        Fatal { status: 2 }
    }

    /// Reports a fatal error that has no place in a makefile.
    pub fn refuse(&mut self, message: &str, help: &str) -> Fatal {
        self.refuse_at(Span::default(), b"", message, help)
    }

    /// How many errors have been reported.
    pub fn error_count(&self) -> usize {
        self.tally.errors
    }

    /// Reports a mistake that fails the makefile once all of it has been read.
    #[cold]
    pub(crate) fn error(&mut self, problem: Problem) {
        self.tally.failed = true;
        self.complain(problem);
    }

    /// Reports a mistake that bmake carries on after, and that makefiles in use may therefore hold.
    #[cold]
    pub(crate) fn complain(&mut self, problem: Problem) {
        self.describe(Severity::Error, problem);
    }

    #[cold]
    pub(crate) fn warn(&mut self, problem: Problem) {
        self.count_warning();
        self.describe(Severity::Warning, problem);
    }

    /// Warns of what bmake passes in silence, so `-W` does not make it an error.
    #[cold]
    pub(crate) fn caution(&mut self, problem: Problem) {
        self.describe(Severity::Warning, problem);
    }

    #[cold]
    pub(crate) fn fatal(&mut self, problem: Problem) -> Fatal {
        self.tally.errors = self.tally.errors.min(MAX_PRINTED_ERRORS - 1);
        self.error(problem);
        Fatal { status: 2 }
    }

    #[cold]
    pub(crate) fn fatal_at(&mut self, at: Span, problem: Problem) -> Fatal {
        let outer = std::mem::replace(&mut self.at, at);
        let fatal = self.fatal(problem);
        self.at = outer;
        fatal
    }

    /// Prints the text of `.info`, `.warning` or `.error`, as if from a file of this base name.
    pub(crate) fn announce(&mut self, severity: Severity, message: &[u8], base_name: Option<&Vec<u8>>) {
        let mut diagnostic = self.diagnose(severity, self.at, message);
        if let (Some((file, _)), Some(name)) = (&mut diagnostic.place, base_name) {
            file.splice(file.len() - split_path(file).1.len().., name.iter().copied());
        }
        self.host.report(&diagnostic);
        if severity == Severity::Warning {
            self.count_warning();
        }
    }

    #[inline]
    pub(crate) fn debug(&self, flag: u8, line: impl FnOnce() -> String) {
        if !self.debug.is_empty() && self.debug.contains(&flag) {
            self.host.debug(line().as_bytes());
        }
    }

    fn count_warning(&mut self) {
        self.tally.failed |= self.warnings_are_errors;
        self.tally.warned = true;
    }

    fn describe(&mut self, severity: Severity, problem: Problem) {
        if severity == Severity::Error && self.tally.errors >= MAX_PRINTED_ERRORS {
            self.tally.errors += 1;
            return;
        }
        let wording = problem.wording();
        self.report_at(severity, self.at, wording.mark, wording.message.as_bytes(), wording.help.as_bytes());
    }

    fn diagnose(&mut self, severity: Severity, at: Span, message: &[u8]) -> Diagnostic {
        self.tally.errors += usize::from(severity == Severity::Error);
        self.budget.note(STEPS_PER_SYSTEM_TASK + message.len() / SCANNED_PER_STEP);
        let place = self.file_of(at).map(|file| (file.to_vec(), at.line));
        let via = if severity == Severity::Info { Vec::new() } else { self.sources.chain(at) };
        Diagnostic { severity, place, message: message.to_vec(), excerpt: None, via, help: Vec::new() }
    }

    /// Until side effects are allowed again, nothing is reported, no command is run and no modifier assigns.
    pub fn ban_side_effects(&mut self) {
        self.ban = Some(Ban { before: self.tally, has_refused: false });
    }

    /// False if the expansions under the ban would have had one, and so are of no use.
    pub fn allow_side_effects(&mut self) -> bool {
        let Some(ban) = self.ban.take() else { return false };
        self.tally = ban.before;
        !ban.has_refused
    }

    /// Comes before each side effect.
    pub(crate) fn permit_side_effect(&mut self) -> Result<(), Fatal> {
        let Some(ban) = &mut self.ban else { return Ok(()) };
        ban.has_refused = true;
        Err(Fatal { status: 2 })
    }

    #[inline]
    pub fn spend(&mut self, steps: usize) -> Result<(), Fatal> {
        self.budget.note(steps);
        if self.budget.is_check_due() { self.check_budget(0) } else { Ok(()) }
    }

    /// Comes before the graph gains what will take this much memory by the time that it is built.
    #[inline]
    pub fn promise(&mut self, bytes: usize) -> Result<(), Fatal> {
        self.budget.note_promise(bytes);
        self.spend(0)
    }

    /// Comes before this much is taken all at once.
    #[inline]
    pub(crate) fn make_room(&mut self, bytes: usize) -> Result<(), Fatal> {
        if bytes < LONG_TEXT { self.spend(bytes / COPIED_PER_STEP) } else { self.check_budget(bytes) }
    }

    /// Comes before a text is split into words, each of which may become a node.
    #[inline]
    pub(crate) fn make_room_for_words(&mut self, text: &[u8]) -> Result<(), Fatal> {
        if text.len() < LONG_TEXT {
            return Ok(());
        }
        let blanks = memchr::memchr3_iter(b' ', b'\t', b'\n', text).count();
        self.check_budget(text.len() + blanks.saturating_mul(BYTES_PER_NODE))
    }

    #[inline]
    pub(crate) fn check_size(&mut self, size: usize) -> Result<(), Fatal> {
        if size > MAX_VALUE { Err(self.fatal(Problem::TooLarge)) } else { Ok(()) }
    }

    #[cold]
    fn check_budget(&mut self, wanted: usize) -> Result<(), Fatal> {
        self.budget.check(wanted).map_err(|problem| self.fatal(problem))
    }
}
