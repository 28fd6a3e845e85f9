//! A place in a makefile, and the one form in which every message about it is printed.

use std::io::Write;
use std::ops::Range;

use crate::text::Show;

/// A line of a makefile. The default is "nowhere".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// One more than the index of an input in `Sources`.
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

#[derive(Clone, Debug)]
pub(crate) struct Excerpt {
    pub line: u32,
    pub text: Vec<u8>,
    pub mark: Range<usize>,
}

#[derive(Clone, Debug)]
pub struct Diagnostic {
    pub(crate) severity: Severity,
    /// The file and the line.
    pub(crate) place: Option<(Vec<u8>, u32)>,
    pub(crate) message: Vec<u8>,
    pub(crate) excerpt: Option<Excerpt>,
    /// The includes and loops that led here, innermost first.
    pub(crate) via: Vec<String>,
    pub(crate) help: Vec<u8>,
}

impl Diagnostic {
    pub fn render(&self, colour: bool) -> Vec<u8> {
        let paint = |code| if colour { format!("\x1b[{code}m") } else { String::new() };
        let (label, tint) = match self.severity {
            Severity::Info => ("", paint("1")),
            Severity::Warning => ("warning: ", paint("1;33")),
            Severity::Error => ("error: ", paint("1;31")),
        };
        let bold = paint("1");
        let plain = paint("0");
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
        let start = self.mark.start.saturating_sub(CONTEXT);
        let end = self.text.len().min(mark_end + CONTEXT);
        let dots = |cut| if cut { "..." } else { "" };
        let before = format!("{}{}", dots(start > 0), printable(&self.text[start..self.mark.start]));
        let marked = printable(&self.text[self.mark.start..mark_end]);
        let after = printable(&self.text[mark_end..end]);
        let line = format!("{before}{marked}{after}{}", dots(end < self.text.len()));
        (line, before.chars().count(), marked.chars().count().max(1))
    }
}
