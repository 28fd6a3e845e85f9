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

/// Whether `-j` or `-l` takes this word. ferry's own forms of `-j` are among them.
pub fn is_number(word: &[u8]) -> bool {
    let digits = word.strip_suffix(b"C").or(word.strip_suffix(b"c")).unwrap_or(word);
    word == b"auto"
        || (!digits.is_empty() && digits.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.'))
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

/// Where a command line says that the makefiles are, and which variables it sets.
#[derive(Default)]
pub struct Whereabouts {
    /// `-C`
    pub directories: Vec<Vec<u8>>,
    /// `-f`
    pub makefiles: Vec<Vec<u8>>,
    /// `-I`
    pub search: Vec<Vec<u8>>,
    /// Assignments and targets.
    pub operands: Vec<Vec<u8>>,
}

impl Whereabouts {
    /// These three letters mean the same to BSD and GNU makes. Any other is passed over.
    pub fn add_flag(&mut self, letter: u8, value: &[u8]) {
        match letter {
            b'C' => self.directories.push(value.to_vec()),
            b'f' => self.makefiles.push(value.to_vec()),
            b'I' => self.search.push(value.to_vec()),
            _ => {}
        }
    }
}

#[derive(Default)]
pub struct Survey {
    /// ferry's long options, with their values.
    pub own: Vec<OsString>,
    /// All the other words.
    pub words: Vec<Vec<u8>>,
    pub whereabouts: Whereabouts,
    /// The first word that GNU make would refuse.
    pub refused: Option<Vec<u8>>,
    /// The first word with a flag that the other dialects lack, or would want a value for.
    pub only_gnu: Option<Vec<u8>>,
    /// `--help` or `--version`, in any spelling.
    pub is_question: bool,
    /// `--eval`, whose text may be all the makefile that there is.
    pub evaluates: bool,
}

type Words<'w> = std::iter::Peekable<std::slice::Iter<'w, Vec<u8>>>;

impl Survey {
    pub fn of(words: &[Vec<u8>]) -> Survey {
        let mut survey = Survey::default();
        let mut words = words.iter().peekable();
        while let Some(word) = words.next() {
            if let Some(option) = word.strip_prefix(b"--")
                && survey.take_own(option, &mut words)
            {
                continue;
            }
            survey.words.push(word.clone());
            let is_accepted = match word.as_slice() {
                b"--" => {
                    survey.whereabouts.operands.extend(words.clone().cloned());
                    survey.words.extend(words.by_ref().cloned());
                    true
                }
                [b'-', b'-', ..] => survey.long(word, &mut words),
                [b'-', ..] => survey.short(word, &mut words),
                _ => {
                    survey.whereabouts.operands.push(word.clone());
                    true
                }
            };
            if !is_accepted {
                survey.refused.get_or_insert_with(|| word.clone());
            }
        }
        survey
    }

    /// False if ferry has no such option.
    fn take_own(&mut self, option: &[u8], words: &mut Words) -> bool {
        let name = option.split_str("=").next().unwrap_or_default();
        // Asking for ferry's options takes longer, and none has the name of one of these.
        if name.is_empty() || LONG_OPTIONS.iter().any(|known| known.0.as_bytes() == name) {
            return false;
        }
        let Some(own) = Settings::find(&name.to_str_lossy()) else { return false };
        self.own.push(OsString::from_vec([b"--", option].concat()));
        if name == option && !own.is_require_equals_set() {
            self.own.extend(words.next().cloned().map(OsString::from_vec));
        }
        true
    }

    fn long(&mut self, word: &[u8], words: &mut Words) -> bool {
        let (name, attached) =
            word[2..].split_once_str("=").map_or((&word[2..], None), |(name, value)| (name, Some(value)));
        let Some((letter, kind)) = long_option(name) else { return false };
        if !matches!(letter, b'h' | b'v') {
            self.only_gnu.get_or_insert_with(|| word.to_vec());
        }
        (kind != Value::None || attached.is_none()) && self.flag(letter, kind, attached, words)
    }

    fn short(&mut self, word: &[u8], words: &mut Words) -> bool {
        // `-workers` has lost a dash, though it could be read as `-w -o rkers`.
        let name = word[1..].split_str("=").next().unwrap_or_default();
        if name.len() > 2
            && name.iter().all(|byte| !byte.is_ascii_digit())
            && Settings::find(&name.to_str_lossy()).is_some()
        {
            return false;
        }
        for (position, &letter) in word.iter().enumerate().skip(1) {
            let Some(kind) = short_flag(letter) else { return false };
            let attached = Some(&word[position + 1..]).filter(|rest| !rest.is_empty());
            let is_bare = attached.is_none() && !words.peek().is_some_and(|next| is_number(next));
            if b"bELlOoRdm".contains(&letter) || (letter == b'j' && is_bare) {
                self.only_gnu.get_or_insert_with(|| word.to_vec());
            }
            if kind != Value::None {
                return self.flag(letter, kind, attached, words);
            }
            self.flag(letter, kind, None, words);
        }
        true
    }

    /// Takes the flag's value, if it is in the next word. False if the value is missing or of the wrong kind.
    fn flag(&mut self, letter: u8, kind: Value, attached: Option<&[u8]>, words: &mut Words) -> bool {
        let takes = |next: &&Vec<u8>| kind == Value::Required || (kind == Value::Number && is_number(next));
        let next = words.next_if(|next| attached.is_none() && takes(next));
        self.words.extend(next.cloned());
        self.is_question |= matches!(letter, b'h' | b'v');
        self.evaluates |= letter == b'E';
        let Some(value) = attached.or(next.map(Vec::as_slice)) else { return kind != Value::Required };
        self.whereabouts.add_flag(letter, value);
        match letter {
            b'O' => matches!(value, b"line" | b"none" | b"recurse" | b"target"),
            _ => kind != Value::Number || is_number(value),
        }
    }
}
