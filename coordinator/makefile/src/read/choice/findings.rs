//! The kinds of sign that a dialect leaves in a makefile, and the first line that shows each.

use std::fmt;

use crate::text::Show;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sign {
    /// A line that GNU make would stop at, such as `.if`. It ends the scan.
    OnlyBsd,
    /// A line that the BSD reader would stop at, such as `ifeq`. It ends the scan.
    OnlyGnu,
    /// BSD's syntax where GNU make would pass over it, such as `${.TARGET}`.
    LikelyBsd,
    /// GNU's syntax where the BSD reader would pass over it, such as a pattern rule.
    LikelyGnu,
    /// `.POSIX:` comes first.
    Posix,
    /// Common syntax that relies on what only GNU make supplies, such as `$(RM)`.
    NeedsGnu,
    /// The same, for what a `sys.mk` supplies too, such as `$(CXX)`.
    NeedsGnuOrSystem,
    /// Every recipe only passes the work to GNU make, or asks for it.
    Stub,
}

const SIGNS: usize = Sign::Stub as usize + 1;

/// A line of one of the files that have been scanned.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub file: usize,
    pub line: u32,
}

#[derive(Clone, Debug)]
pub struct Evidence {
    file: Vec<u8>,
    line: u32,
    /// What the line has, as a noun.
    what: String,
}

impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{} has {}", Show(&self.file), self.line, self.what)
    }
}

#[derive(Default)]
pub struct Findings {
    files: Vec<Vec<u8>>,
    first: [Option<Evidence>; SIGNS],
}

impl Findings {
    pub fn get(&self, sign: Sign) -> Option<&Evidence> {
        self.first[sign as usize].as_ref()
    }

    /// Whether no later line can matter.
    pub fn are_final(&self) -> bool {
        self.get(Sign::OnlyBsd).is_some() || self.get(Sign::OnlyGnu).is_some()
    }

    /// Returns the `file` of its places.
    pub(super) fn add_file(&mut self, name: &[u8]) -> usize {
        self.files.push(name.to_vec());
        self.files.len() - 1
    }

    pub(super) fn note(&mut self, sign: Sign, at: Place, what: impl fmt::Display) {
        if self.get(sign).is_none() && !self.are_final() {
            let file = self.files.get(at.file).cloned().unwrap_or_default();
            self.first[sign as usize] = Some(Evidence { file, line: at.line, what: what.to_string() });
        }
    }

    pub(super) fn forget(&mut self, sign: Sign) {
        self.first[sign as usize] = None;
    }

    /// For a sign that is a piece of the line.
    pub(super) fn quote(&mut self, sign: Sign, at: Place, text: &[u8]) {
        self.note(sign, at, format_args!("`{}`", Show(text)));
    }
}
