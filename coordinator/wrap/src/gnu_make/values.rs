//! All the words that a list such as `$(PROGRAMS) $(NAME).sig` may have stood for in a GNU makefile.
//!
//! Asking make would give the variables' last values, which need not be those that the line saw, and would run
//! their `$(shell ...)` again. So a variable may hold any word that any assignment gives it. Functions are not known.

use std::collections::BTreeSet;

use ferry_makefile::{Environment, matches};
use foldhash::HashMap;

use super::statements::{Operator, find_unbracketed};

/// Past these, a list counts as unknown.
const MOST_WORDS: usize = 20_000;
const MOST_LOOKUPS: usize = 10_000;
const DEEPEST: usize = 50;

type Words = BTreeSet<Vec<u8>>;
/// The text is None where it does not show the value.
type Assignment = (Operator, Option<Vec<u8>>);

#[derive(Default)]
pub(super) struct Values {
    assigned: HashMap<Vec<u8>, Vec<Assignment>>,
    /// Patterns for the names that assignments such as `$(1)_OBJECTS = ...` may set.
    computed: BTreeSet<Vec<u8>>,
}

/// What a variable may hold.
#[derive(Default)]
struct Value {
    words: Words,
    may_be_list: bool,
}

impl Values {
    pub fn assign(&mut self, name: &[u8], operator: Operator, value: &[u8], is_template: bool) {
        if name.contains(&b'$') {
            let literal = |piece| if let Piece::Text(text) = piece { text } else { b"*" };
            self.computed.insert(pieces(name).flat_map(literal).copied().collect());
            return;
        }
        let is_known = operator != Operator::Opaque && !(is_template && value.contains(&b'$'));
        self.assigned.entry(name.to_vec()).or_default().push((operator, is_known.then(|| value.to_vec())));
    }

    /// The words, and whether they are all. `env` has the variables of the command line too.
    pub fn words_of(&self, list: &[u8], env: &Environment) -> (Words, bool) {
        let mut search = Search { values: self, env, open: Vec::new(), lookups: 0, is_complete: true };
        let words = search.list(list).words;
        (words, search.is_complete)
    }
}

struct Search<'a> {
    values: &'a Values,
    env: &'a Environment,
    /// The variables that are being looked into.
    open: Vec<Vec<u8>>,
    lookups: usize,
    is_complete: bool,
}

impl Search<'_> {
    fn unknown(&mut self) -> Value {
        self.is_complete = false;
        Value::default()
    }

    fn list(&mut self, mut text: &[u8]) -> Value {
        // A blank at the end of a value parts it from what follows the reference.
        let may_be_list = find_unbracketed(text.trim_ascii_start(), b" \t").is_some();
        let mut all = Value { words: Words::new(), may_be_list };
        while let rest @ [_, ..] = text.trim_ascii_start() {
            let word;
            (word, text) = rest.split_at(find_unbracketed(rest, b" \t").unwrap_or(rest.len()).max(1));
            let value = self.word(word);
            all.words.extend(value.words);
            all.may_be_list |= value.may_be_list;
        }
        all
    }

    fn word(&mut self, word: &[u8]) -> Value {
        let mut whole = Value::default();
        // The ways in which the word that is under way may have begun.
        let mut starts = Words::from([Vec::new()]);
        for piece in pieces(word) {
            let mut value = match piece {
                Piece::Text(text) if text.iter().any(|byte| b"\\~(".contains(byte)) => return self.unknown(),
                Piece::Text(text) => Value { words: Words::from([text.to_vec()]), may_be_list: false },
                Piece::Reference(name) => self.variable(name),
            };
            // The variable may not have been set yet.
            value.words.extend(matches!(piece, Piece::Reference(_)).then(Vec::new));
            if starts.len() * value.words.len() > MOST_WORDS {
                return self.unknown();
            }
            starts = starts
                .iter()
                .flat_map(|start| value.words.iter().map(move |end| [&start[..], end].concat()))
                .collect();
            if value.may_be_list {
                // Its first word ends what has begun, and its last begins anew.
                starts.extend(value.words);
                whole.words.extend(starts.iter().cloned());
                whole.may_be_list = true;
            }
        }
        whole.words.extend(starts);
        whole.words.remove(&b""[..]);
        whole
    }

    fn variable(&mut self, name: &[u8]) -> Value {
        let assignments = self.values.assigned.get(name).map_or(&[][..], Vec::as_slice);
        let inherited = self.env.get(name);
        self.lookups += 1;
        let is_beyond_limits = self.lookups > MOST_LOOKUPS || self.open.len() > DEEPEST;
        // A function's call is no variable's name, and make's own variables have no assignment.
        if is_beyond_limits
            || (assignments.is_empty() && inherited.is_none())
            || self.open.iter().any(|open| open == name)
        {
            return self.unknown();
        }
        if self.values.computed.iter().any(|pattern| matches(pattern, name)) {
            self.is_complete = false;
        }
        self.open.push(name.to_vec());
        let mut all = Value::default();
        let texts = assignments.iter().map(|(operator, text)| (*operator, text.as_ref()));
        for (operator, text) in texts.chain(inherited.map(|text| (Operator::Set, Some(text)))) {
            let value = match text {
                Some(text) => self.list(text),
                None => self.unknown(),
            };
            all.words.extend(value.words);
            all.may_be_list |= value.may_be_list || operator == Operator::Append;
        }
        self.open.pop();
        all
    }
}

#[derive(Clone, Copy)]
enum Piece<'t> {
    Text(&'t [u8]),
    /// What stands in the brackets after `$`, or the one byte.
    Reference(&'t [u8]),
}

fn pieces(mut word: &[u8]) -> impl Iterator<Item = Piece<'_>> {
    std::iter::from_fn(move || {
        let (piece, length) = match word {
            [] => return None,
            [b'$', b'(' | b'{', inner @ ..] => {
                let end = find_unbracketed(inner, b")}").unwrap_or(inner.len());
                (Piece::Reference(&inner[..end]), end + 3)
            }
            [b'$', rest @ ..] => (Piece::Reference(&rest[..rest.len().min(1)]), 2),
            _ => {
                let end = memchr::memchr(b'$', word).unwrap_or(word.len());
                (Piece::Text(&word[..end]), end)
            }
        };
        word = word.get(length..).unwrap_or_default();
        Some(piece)
    })
}
