//! The texts that have been read, so that a [`Span`] can be shown with its line and the includes that led to it.

use std::rc::Rc;

use crate::message::{Excerpt, Span};
use crate::text::{Show, trim, trim_end, trim_start};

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

/// A loop that is running, for messages.
pub(crate) struct Loop {
    pub input: u32,
    pub variables: Vec<Vec<u8>>,
    pub words: Vec<Vec<u8>>,
}

impl Loop {
    fn bindings(&self) -> String {
        let pairs = self.variables.iter().zip(&self.words);
        pairs.map(|(name, word)| format!("{} = {}", Show(name), Show(word))).collect::<Vec<_>>().join(", ")
    }
}

/// The last line that was looked up, so that many messages about one large file do not each rescan it.
#[derive(Default)]
struct Bookmark {
    file: Option<Rc<File>>,
    line: u32,
    offset: usize,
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

#[derive(Default)]
pub(crate) struct Sources {
    pub inputs: Vec<Input>,
    /// The `.for` loops that are running, outermost first.
    pub loops: Vec<Loop>,
    /// The names in `.MAKE.MAKEFILES`.
    pub makefiles: foldhash::HashSet<Vec<u8>>,
    pub in_depend_file: bool,
    bookmark: Bookmark,
}

impl Sources {
    pub fn input(&self, at: Span) -> Option<&Input> {
        self.inputs.get((at.input as usize).checked_sub(1)?)
    }

    pub fn file_of(&self, at: Span) -> Option<&[u8]> {
        self.input(at).map(|input| &input.file.path[..])
    }

    /// Notes the words that the variables of the innermost loop stand for.
    pub fn begin_turn(&mut self, words: &[&[u8]]) {
        let Some(running) = self.loops.last_mut() else { return };
        for (kept, word) in running.words.iter_mut().zip(words) {
            (*word).clone_into(kept);
        }
    }

    pub fn chain(&self, mut at: Span) -> Vec<String> {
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
    pub fn excerpt(&mut self, at: Span, mark: &[u8]) -> Option<Excerpt> {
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
