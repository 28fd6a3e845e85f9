//! `.if`, `.elif`, `.else` and `.endif`: which lines are read.

use crate::expand::Expander;
use crate::expand::condition::{self, Bare, Test};
use crate::problem::Problem;
use crate::text::{Cursor, is_blank, trim};
use crate::{Diagnostics, Fatal, Span};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Branch {
    /// No branch has been taken yet.
    Waiting,
    Taken,
    /// No later branch may be taken.
    Over,
}

struct Open {
    branch: Branch,
    seen_else: bool,
    at: Span,
}

/// The conditionals open in one file, or in one turn of a loop.
#[derive(Default)]
pub(super) struct Conditionals(Vec<Open>);

fn test_of(keyword: &[u8]) -> Option<Test<'static>> {
    Some(match keyword {
        b"if" => Test::directive(Bare::Plain, false),
        b"ifdef" => Test::directive(Bare::Defined, false),
        b"ifndef" => Test::directive(Bare::Defined, true),
        b"ifmake" => Test::directive(Bare::Make, false),
        b"ifnmake" => Test::directive(Bare::Make, true),
        _ => return None,
    })
}

/// A malformed condition takes no branch at all.
fn decide(expander: &mut Expander, text: &[u8], test: Test) -> Result<Branch, Fatal> {
    Ok(match condition::evaluate(text, test, expander)? {
        Some(true) => Branch::Taken,
        Some(false) => Branch::Waiting,
        None => Branch::Over,
    })
}

impl Conditionals {
    pub fn skipping(&self) -> bool {
        self.0.last().is_some_and(|open| open.branch != Branch::Taken)
    }

    /// Acts on a line that starts with a dot. False if it is not a conditional directive.
    pub fn consider(&mut self, expander: &mut Expander, line: &[u8]) -> Result<bool, Fatal> {
        let mut cursor = Cursor::new(&line[1..]);
        cursor.take_while(is_blank);
        let keyword = cursor.take_while(|byte| byte.is_ascii_alphabetic());
        let rest = cursor.rest();
        if let Some(test) = test_of(keyword) {
            let branch = if self.skipping() { Branch::Over } else { decide(expander, rest, test)? };
            self.0.push(Open { branch, seen_else: false, at: expander.diagnostics.at });
            return Ok(true);
        }
        let test = keyword.strip_prefix(b"el").and_then(test_of);
        if test.is_none() && keyword != b"else" && keyword != b"endif" {
            return Ok(false);
        }
        if test.is_none() && !rest.is_empty() {
            expander.diagnostics.error(Problem::UnwantedArgument(keyword, trim(rest)));
        }
        match self.0.last_mut() {
            None => expander.diagnostics.error(Problem::WithoutOpening { closing: keyword, opening: "if" }),
            Some(_) if keyword == b"endif" => _ = self.0.pop(),
            Some(open) => {
                if open.seen_else {
                    expander.diagnostics.warn(Problem::AfterElse(keyword));
                }
                open.branch = match (open.branch, test) {
                    (Branch::Waiting, Some(test)) => decide(expander, rest, test)?,
                    (Branch::Waiting, None) => Branch::Taken,
                    _ => Branch::Over,
                };
                open.seen_else |= test.is_none();
            }
        }
        Ok(true)
    }

    pub fn finish(self, diagnostics: &mut Diagnostics) {
        if let Some(open) = self.0.last() {
            diagnostics.at = open.at;
            diagnostics.error(Problem::UnclosedIf);
        }
    }
}
