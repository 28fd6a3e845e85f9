//! The names that `.NOEXPORT` and `.NOCACHE` were given.
//!
//! Other attributes mark the one node of that name, and their wildcards match only files that exist. A guard that
//! missed its target in that way would fail in silence, so these are kept as written and asked for each job.

use foldhash::HashMap;

use super::attributes::Attributes;
use crate::pattern;
use crate::text::plain_name;

#[derive(Default)]
pub struct Guards {
    names: HashMap<Vec<u8>, Attributes>,
    patterns: Vec<(Vec<u8>, Attributes)>,
}

impl Guards {
    /// `word` is a name, or a pattern of the shell's kind or with `%`.
    pub fn add(&mut self, word: &[u8], attributes: Attributes) {
        let mut word = plain_name(word).into_owned();
        *self.names.entry(word.clone()).or_default() |= attributes;
        if word.iter().any(|byte| b"*?[%".contains(byte)) {
            for byte in word.iter_mut().filter(|byte| **byte == b'%') {
                *byte = b'*';
            }
            self.patterns.push((word, attributes));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    /// What holds for a target of this name.
    pub fn of(&self, name: &[u8]) -> Attributes {
        let name = plain_name(name);
        let mut found = self.names.get(&name[..]).copied().unwrap_or_default();
        for (pattern, attributes) in &self.patterns {
            if pattern::matches(pattern, &name) {
                found |= *attributes;
            }
        }
        found
    }
}
