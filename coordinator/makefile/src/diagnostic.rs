//! Places in makefiles, and the one form in which every message about them is printed.
//!
//! The wording of the evaluator's own messages is in `problem`.

use std::io::Write;
use std::ops::Range;
use std::rc::Rc;

use crate::Makefile;
use crate::budget::{SCANNED_PER_STEP, STEPS_PER_SYSTEM_TASK};
use crate::limits::MAX_PRINTED_ERRORS;
use crate::problem::Problem;
use crate::text::{Show, split_path, trim, trim_end, trim_start};

/// A line of a makefile. The default is "nowhere".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// One more than an index of `Makefile::inputs`.
    pub(crate) input: u32,
    pub line: u32,
}

/// An error that has been reported and must end the make, with this exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fatal {
    pub status: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Info,
    Warning,
    Error,
}

pub(crate) struct File {
    pub path: Vec<u8>,
    pub text: Vec<u8>,
}

/// One reading of a file, or one `.for` loop within it.
pub(crate) struct Input {
    pub file: Rc<File>,
    /// The `.include` or `.for` line that led here.
    pub via: Span,
    pub is_loop: bool,
}

/// The last line that was looked up, so that many messages about one large file do not each rescan it.
#[derive(Default)]
pub(crate) struct Bookmark {
    file: Option<Rc<File>>,
    line: u32,
    offset: usize,
}

#[derive(Clone, Debug)]
struct Excerpt {
    line: u32,
    text: Vec<u8>,
    mark: Range<usize>,
}

#[derive(Clone, Debug)]
pub struct Diagnostic {
    severity: Severity,
    /// The file and the line.
    place: Option<(Vec<u8>, u32)>,
    message: Vec<u8>,
    excerpt: Option<Excerpt>,
    /// The includes and loops that led here, innermost first.
    via: Vec<String>,
    help: Vec<u8>,
}

impl Diagnostic {
    pub fn render(&self, colour: bool) -> Vec<u8> {
        let paint = |code| if colour { format!("\x1b[{code}m") } else { String::new() };
        let (label, tint) = match self.severity {
            Severity::Info => ("", paint("1")),
            Severity::Warning => ("warning: ", paint("1;33")),
            Severity::Error => ("error: ", paint("1;31")),
        };
        let (bold, plain) = (paint("1"), paint("0"));
        let place = self.place.as_ref().map(|(file, line)| format!("{bold}{}:{line}:{plain} ", Show(file)));
        let mut out = format!("ferry: {}{tint}{label}{plain}", place.unwrap_or_default()).into_bytes();
        out.extend_from_slice(&self.message);
        out.push(b'\n');
        // Writing to a vector cannot fail.
        if let Some(excerpt) = &self.excerpt {
            let (line, indent, width) = excerpt.layout();
            let _ = writeln!(out, "{:>5} | {line}", excerpt.line);
            let _ = writeln!(out, "{:>5} | {:indent$}{tint}{}{plain}", "", "", "^".repeat(width));
        }
        for step in &self.via {
            let _ = writeln!(out, "      = {step}");
        }
        if !self.help.is_empty() {
            let _ = writeln!(out, "      = {bold}help:{plain} {}", String::from_utf8_lossy(&self.help));
        }
        out
    }
}

impl Excerpt {
    /// The part of the line around the mark, and the mark's column and width in it.
    fn layout(&self) -> (String, usize, usize) {
        const CONTEXT: usize = 70;
        let printable = |bytes: &[u8]| {
            let text = String::from_utf8_lossy(bytes).replace('\t', "    ");
            text.replace(char::is_control, "\u{fffd}")
        };
        let mark_end = self.mark.end.min(self.mark.start + 2 * CONTEXT);
        let (start, end) = (self.mark.start.saturating_sub(CONTEXT), self.text.len().min(mark_end + CONTEXT));
        let dots = |cut| if cut { "..." } else { "" };
        let before = format!("{}{}", dots(start > 0), printable(&self.text[start..self.mark.start]));
        let marked = printable(&self.text[self.mark.start..mark_end]);
        let after = printable(&self.text[mark_end..end]);
        let line = format!("{before}{marked}{after}{}", dots(end < self.text.len()));
        (line, before.chars().count(), marked.chars().count().max(1))
    }
}

impl Makefile {
    /// The path of the makefile that holds a line. `None` for the default span.
    pub fn file_of(&self, at: Span) -> Option<&[u8]> {
        self.input(at).map(|input| &input.file.path[..])
    }

    /// Reports the caller's own message in the common form: `file:line`, the line with `mark` (a word of
    /// it; may be empty) underlined, the chain of includes, and `help` (may be empty).
    pub fn report_at(&mut self, severity: Severity, at: Span, mark: &[u8], message: &[u8], help: &[u8]) {
        self.emit(severity, at, Some(mark), message, help);
    }

    /// How many errors have been reported.
    pub fn error_count(&self) -> usize {
        self.errors
    }

    /// Reports a mistake that fails the makefile once all of it has been read.
    #[cold]
    pub(crate) fn error(&mut self, problem: Problem) {
        self.failed = true;
        self.complain(problem);
    }

    /// Reports a mistake that bmake carries on after, and that makefiles in use may therefore hold.
    #[cold]
    pub(crate) fn complain(&mut self, problem: Problem) {
        self.describe(Severity::Error, problem);
    }

    #[cold]
    pub(crate) fn warn(&mut self, problem: Problem) {
        self.failed |= self.options.warnings_are_errors;
        self.warned = true;
        self.describe(Severity::Warning, problem);
    }

    /// Warns of what bmake passes in silence, so `-W` does not make it an error.
    #[cold]
    pub(crate) fn caution(&mut self, problem: Problem) {
        self.describe(Severity::Warning, problem);
    }

    #[cold]
    pub(crate) fn fatal(&mut self, problem: Problem) -> Fatal {
        self.errors = self.errors.min(MAX_PRINTED_ERRORS - 1);
        self.error(problem);
        Fatal { status: 2 }
    }

    /// Prints the text of `.info`, `.warning` or `.error`.
    pub(crate) fn announce(&mut self, severity: Severity, message: &[u8]) {
        let mut diagnostic = self.diagnose(severity, self.at, None, message, b"");
        // As in bmake, a makefile may speak under another name by assigning to `.PARSEFILE`.
        if let (Some((file, _)), Some(name)) = (&mut diagnostic.place, self.lookup(b".PARSEFILE", None)) {
            file.splice(file.len() - split_path(file).1.len().., name.iter().copied());
        }
        self.host.report(&diagnostic);
    }

    #[inline]
    pub(crate) fn debug(&mut self, flag: u8, line: impl FnOnce() -> String) {
        if !self.options.debug.is_empty() && self.options.debug.contains(&flag) {
            self.host.debug(line().as_bytes());
        }
    }

    fn describe(&mut self, severity: Severity, problem: Problem) {
        if severity == Severity::Error && self.errors >= MAX_PRINTED_ERRORS {
            self.errors += 1;
            return;
        }
        let wording = problem.wording();
        self.emit(severity, self.at, Some(wording.mark), wording.message.as_bytes(), wording.help.as_bytes());
    }

    fn emit(&mut self, severity: Severity, at: Span, mark: Option<&[u8]>, message: &[u8], help: &[u8]) {
        if self.permit_side_effect().is_ok() {
            let diagnostic = self.diagnose(severity, at, mark, message, help);
            self.host.report(&diagnostic);
        }
    }

    fn diagnose(
        &mut self,
        severity: Severity,
        at: Span,
        mark: Option<&[u8]>,
        message: &[u8],
        help: &[u8],
    ) -> Diagnostic {
        self.errors += usize::from(severity == Severity::Error);
        self.budget.note(STEPS_PER_SYSTEM_TASK + message.len() / SCANNED_PER_STEP);
        Diagnostic {
            severity,
            place: self.file_of(at).map(|file| (file.to_vec(), at.line)),
            message: message.to_vec(),
            excerpt: mark.and_then(|mark| self.excerpt(at, mark)),
            via: if severity == Severity::Info { Vec::new() } else { self.chain(at) },
            help: help.to_vec(),
        }
    }

    pub(crate) fn input(&self, at: Span) -> Option<&Input> {
        self.inputs.get((at.input as usize).checked_sub(1)?)
    }

    fn chain(&self, mut at: Span) -> Vec<String> {
        const SHOWN: usize = 12;
        let mut steps = Vec::new();
        while let Some(input) = self.input(at)
            && let Some(file) = self.file_of(input.via)
        {
            let place = format!("{}:{}", Show(file), input.via.line);
            steps.push(match self.loops.iter().find(|running| running.input == at.input) {
                Some(running) => format!("in the .for loop at {place}, with {}", running.bindings()),
                None if input.is_loop => format!("in the .for loop at {place}"),
                None => format!("included from {place}"),
            });
            at = input.via;
        }
        if steps.len() > SHOWN {
            let hidden = steps.len() - SHOWN;
            steps.splice(SHOWN / 2..SHOWN / 2 + hidden, [format!("... {hidden} more")]);
        }
        steps
    }

    /// Of the physical lines that make up the line at `at`, the one that holds `mark`, or else the first.
    fn excerpt(&mut self, at: Span, mark: &[u8]) -> Option<Excerpt> {
        let file = self.input(at)?.file.clone();
        let offset = self.bookmark.seek(&file, at.line)?;
        let mut lines = file.text[offset..].split(|&byte| byte == b'\n').zip(at.line..).peekable();
        let first = trim_end(lines.peek()?.0);
        for (text, line) in lines.take_while(|_| !mark.is_empty()) {
            if let Some(start) = memchr::memmem::find(text, mark) {
                return Some(Excerpt { line, text: text.to_vec(), mark: start..start + mark.len() });
            }
            if !text.ends_with(b"\\") {
                break;
            }
        }
        let whole = first.len() - trim_start(first).len()..first.len();
        (!trim(first).is_empty()).then(|| Excerpt { line: at.line, text: first.to_vec(), mark: whole })
    }
}

impl Bookmark {
    fn seek(&mut self, file: &Rc<File>, line: u32) -> Option<usize> {
        if line < self.line || !self.file.as_ref().is_some_and(|known| Rc::ptr_eq(known, file)) {
            *self = Bookmark { file: Some(file.clone()), line: 1, offset: 0 };
        }
        while self.line < line {
            self.offset += memchr::memchr(b'\n', &file.text[self.offset..])? + 1;
            self.line += 1;
        }
        Some(self.offset)
    }
}
