//! Local variables: their `D` and `F` forms, and how they wait for a target when met outside one.

use super::Context;
use crate::Makefile;
use crate::limits::MAX_VALUE;
use crate::text::split_path;
use crate::variables::Value;
use crate::words::words;

/// What `$@` and its like stand for until there is a target.
pub(super) fn long_form(letter: u8) -> Option<&'static [u8]> {
    Some(match letter {
        b'@' => b"$(.TARGET)",
        b'%' => b"$(.MEMBER)",
        b'*' => b"$(.PREFIX)",
        b'!' => b"$(.ARCHIVE)",
        _ => return None,
    })
}

/// Whether a variable may be used in a dynamic source.
pub(super) fn is_dynamic(name: &[u8]) -> bool {
    match name {
        [letter] | [letter, b'D' | b'F'] => long_form(*letter).is_some(),
        _ => matches!(name, b".TARGET" | b".MEMBER" | b".PREFIX" | b".ARCHIVE"),
    }
}

impl Makefile {
    /// The value of a name that no table holds.
    pub(super) fn derived(&self, name: &[u8], context: Context) -> Option<Value> {
        let [letter, part @ (b'D' | b'F')] = *name else { return self.computed(name, context.locals()) };
        let whole = context.locals()?.get(letter)?;
        // The builder has cut such a list short, and it must stay too long to be used.
        if whole.len() > MAX_VALUE {
            return Some(self.local_value(whole));
        }
        let parts: Vec<&[u8]> = words(whole)
            .filter(|word| !word.is_empty())
            .map(|word| match (part, split_path(word)) {
                (b'F', (_, file)) => file,
                (_, (Some([]), _)) if self.options.dialect.macros.root_is_slash => b"/",
                (_, (directory, _)) => directory.unwrap_or(b"."),
            })
            .collect();
        Some(self.local_value(&parts.join(&b' ')))
    }
}
