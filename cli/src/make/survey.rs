//! A command line as GNU make would sort it, as far as the choice of a dialect needs it. The GNU make parses its flags
//! in full, and `arguments` those of the others.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;

use crate::settings::Settings;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Value {
    None,
    Required,
    /// Only in the same word.
    Attached,
    /// In the same word, or in the next if that is a number.
    Number,
}

/// GNU make's long options, each with the short flag that means the same, or 0.
const LONG_OPTIONS: &[(&str, u8, Value)] = &[
    ("always-make", b'B', Value::None),
    ("assume-new", b'W', Value::Required),
    ("assume-old", b'o', Value::Required),
    ("check-symlink-times", b'L', Value::None),
    ("debug", 0, Value::Attached),
    ("directory", b'C', Value::Required),
    ("dry-run", b'n', Value::None),
    ("environment-overrides", b'e', Value::None),
    ("eval", b'E', Value::Required),
    ("file", b'f', Value::Required),
    ("help", b'h', Value::None),
    ("ignore-errors", b'i', Value::None),
    ("include-dir", b'I', Value::Required),
    ("jobs", b'j', Value::Number),
    ("jobserver-auth", 0, Value::Required),
    ("jobserver-fds", 0, Value::Required),
    ("jobserver-style", 0, Value::Required),
    ("just-print", b'n', Value::None),
    ("keep-going", b'k', Value::None),
    ("load-average", b'l', Value::Number),
    ("makefile", b'f', Value::Required),
    ("max-load", b'l', Value::Number),
    ("new-file", b'W', Value::Required),
    ("no-builtin-rules", b'r', Value::None),
    ("no-builtin-variables", b'R', Value::None),
    ("no-keep-going", b'S', Value::None),
    ("no-print-directory", 0, Value::None),
    ("no-silent", 0, Value::None),
    ("old-file", b'o', Value::Required),
    ("output-sync", b'O', Value::Attached),
    ("print-data-base", b'p', Value::None),
    ("print-directory", b'w', Value::None),
    ("question", b'q', Value::None),
    ("quiet", b's', Value::None),
    ("recon", b'n', Value::None),
    ("shuffle", 0, Value::Attached),
    ("silent", b's', Value::None),
    ("stop", b'S', Value::None),
    ("touch", b't', Value::None),
    ("trace", 0, Value::None),
    ("version", b'v', Value::None),
    ("warn-undefined-variables", 0, Value::None),
    ("what-if", b'W', Value::Required),
];

fn short_flag(letter: u8) -> Option<Value> {
    match letter {
        b'C' | b'E' | b'f' | b'I' | b'o' | b'W' => Some(Value::Required),
        b'j' | b'l' => Some(Value::Number),
        b'O' => Some(Value::Attached),
        _ => b"BbdehikLmnpqRrSstvw".contains(&letter).then_some(Value::None),
    }
}

/// The option of this name, or the only one whose name starts so.
fn long_option(name: &[u8]) -> Option<(u8, Value)> {
    let meaning = |&(_, letter, value): &(&str, u8, Value)| (letter, value);
    if let Some(exact) = LONG_OPTIONS.iter().find(|option| option.0.as_bytes() == name) {
        return Some(meaning(exact));
    }
    let mut longer = LONG_OPTIONS.iter().filter(|option| option.0.as_bytes().starts_with(name)).map(meaning);
    let first = longer.next()?;
    longer.all(|other| other == first && first.0 != 0).then_some(first)
}

#[derive(Default)]
pub struct Survey {
    /// ferry's long options, with their values.
    pub own: Vec<OsString>,
    /// All the other words.
    pub words: Vec<Vec<u8>>,
}

impl Survey {
    pub fn of(words: &[Vec<u8>]) -> Survey {
        let mut survey = Survey::default();
        let mut rest = words;
        while let Some((word, after)) = rest.split_first() {
            let mut is_own = false;
            let taken = match word.as_slice() {
                b"--" => rest.len(),
                [b'-', b'-', option @ ..] => {
                    let name = option.split_str("=").next().unwrap_or_default();
                    let is_bare = name.len() == option.len();
                    let own = Settings::find(&name.to_str_lossy());
                    is_own = own.is_some();
                    let takes_next = match own {
                        Some(own) => !own.is_require_equals_set(),
                        None => long_option(name).is_some_and(|(_, value)| value == Value::Required),
                    };
                    1 + usize::from(is_bare && takes_next && !after.is_empty())
                }
                [b'-', letters @ ..] => {
                    let valued = letters.iter().position(|&letter| short_flag(letter) != Some(Value::None));
                    let takes_next = valued.is_some_and(|at| {
                        at + 1 == letters.len() && short_flag(letters[at]) == Some(Value::Required)
                    });
                    1 + usize::from(takes_next && !after.is_empty())
                }
                _ => 1,
            };
            let (unit, after) = rest.split_at(taken);
            rest = after;
            match is_own {
                true => survey.own.extend(unit.iter().cloned().map(OsString::from_vec)),
                false => survey.words.extend_from_slice(unit),
            }
        }
        survey
    }
}
