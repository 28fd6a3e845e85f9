//! The logical lines of a text, each with its continuations still in it.

use crate::Span;
use crate::gnu::syntax::end_of_line;

pub(super) struct Lines<'t> {
    rest: &'t [u8],
    next: Span,
    /// All that `$(eval)` reads counts as the line that it stands in.
    counts: bool,
}

impl<'t> Lines<'t> {
    pub fn new(text: &'t [u8], first: Span, counts: bool) -> Self {
        Lines { rest: text, next: first, counts }
    }

    /// Where the next line is, or would be.
    pub fn position(&self) -> Span {
        self.next
    }
}

impl<'t> Iterator for Lines<'t> {
    type Item = (&'t [u8], Span);

    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.is_empty() {
            return None;
        }
        let (end, continued) = end_of_line(self.rest);
        let line = (&self.rest[..end], self.next);
        self.rest = self.rest.get(end + 1..).unwrap_or_default();
        if self.counts {
            self.next.line = self.next.line.saturating_add(continued + 1);
        }
        Some(line)
    }
}
