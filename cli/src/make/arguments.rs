//! Sorts words into flags and operands: those of the command line, of `MAKEFLAGS` and of `.MAKEFLAGS:`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use ferry_build::Address;

use crate::settings::Settings;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Argument {
    /// The value is empty for a flag that takes none.
    Flag(u8, Vec<u8>),
    /// An assignment or a target.
    Operand(Vec<u8>),
}

/// The short flags of a dialect.
#[derive(Clone, Copy)]
pub struct Letters {
    plain: &'static [u8],
    valued: &'static [u8],
    /// Those that mean nothing in `MAKEFLAGS`.
    uninherited: &'static [u8],
}

pub const BSD_LETTERS: Letters =
    Letters { plain: b"BeikNnpqrSstWwX", valued: b"CDdfIJjmTVv", uninherited: b"" };

pub const MACH_LETTERS: Letters =
    Letters { plain: b"bCcdeFikmNnpqrSstUuxy", valued: b"fJj", uninherited: b"fpr" };

/// Takes the long options and their values out of a command line.
pub fn take_long_options(words: &mut Vec<Vec<u8>>) -> Vec<OsString> {
    let mut long = Vec::new();
    let mut all = std::mem::take(words).into_iter();
    while let Some(word) = all.next() {
        match word.strip_prefix(b"--") {
            Some(b"") => words.extend([word].into_iter().chain(all.by_ref())),
            Some(name) => {
                let wants_value = !name.contains(&b'=')
                    && Settings::find(&name.to_str_lossy())
                        .is_some_and(|option| !option.is_require_equals_set());
                long.extend([word].into_iter().chain(all.by_ref().take(usize::from(wants_value))));
            }
            None => words.push(word),
        }
    }
    long.into_iter().map(OsString::from_vec).collect()
}

/// Flags may stand among the operands, up to a `--`.
pub fn parse(words: &[Vec<u8>], letters: Letters) -> Result<Vec<Argument>, String> {
    let mut arguments = Vec::new();
    let mut words = words.iter();
    while let Some(word) = words.next() {
        let mut rest = match word.as_slice() {
            b"--" => {
                arguments.extend(words.by_ref().cloned().map(Argument::Operand));
                break;
            }
            [b'-', b'-', ..] => return Err(format!("{} belongs on the command line", word.as_bstr())),
            [b'-', rest @ ..] => rest,
            _ => {
                arguments.push(Argument::Operand(word.clone()));
                continue;
            }
        };
        while let Some((&letter, tail)) = rest.split_first() {
            let flag = [letter].escape_ascii().to_string();
            rest = tail;
            let value = if letters.plain.contains(&letter) {
                &[]
            } else if !letters.valued.contains(&letter) {
                return Err(format!("unknown flag -{flag}"));
            } else if rest.is_empty() {
                words.next().ok_or_else(|| format!("the flag -{flag} needs a value"))?.as_slice()
            } else {
                std::mem::take(&mut rest)
            };
            arguments.push(Argument::Flag(letter, value.to_vec()));
        }
    }
    Ok(arguments)
}

/// What a parent make, of any kind, has left in `MAKEFLAGS`.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Inheritance {
    pub arguments: Vec<Argument>,
    pub jobserver: Option<Address>,
}

/// Nothing here is an error: what ferry does not know is another make's business.
pub fn parse_makeflags(text: &[u8], letters: Letters) -> Inheritance {
    let text = &*ferry_build::makeflags::simplified(text);
    let is_gnu = text.contains_str("--jobserver-") || text.contains_str(" -- ") || text.starts_with(b"-- ");
    let words = (!is_gnu)
        .then(|| ferry_makefile::split_arguments(text))
        .flatten()
        .unwrap_or_else(|| split_as_gnu(text));
    let mut inheritance = Inheritance::default();
    let mut words = words.into_iter().peekable();
    if let Some(bare) = words.next_if(|first| !first.is_empty() && first.iter().all(u8::is_ascii_alphabetic))
    {
        // GNU's -B and -W mean other things, and no make inherits -p.
        let known =
            bare.into_iter().filter(|letter| letters.plain.contains(letter) && !b"BWp".contains(letter));
        inheritance.arguments.extend(known.map(|letter| Argument::Flag(letter, Vec::new())));
    }
    while let Some(word) = words.next() {
        let address = ["--jobserver-auth=", "--jobserver-fds="]
            .iter()
            .find_map(|name| word.strip_prefix(name.as_bytes()));
        if let Some(address) = address {
            inheritance.jobserver = Address::parse(address);
            continue;
        }
        let mut unit = vec![word];
        // GNU's -j alone means no limit.
        if unit[0] == b"-j"
            && !words
                .peek()
                .is_some_and(|next| next == b"auto" || next.first().is_some_and(u8::is_ascii_digit))
        {
            unit.push(b"1C".to_vec());
        }
        if unit[0].last().is_some_and(|last| letters.valued.contains(last)) && parse(&unit, letters).is_err()
        {
            unit.extend(words.next_if(|_| !unit[0].starts_with(b"--")));
        }
        for argument in parse(&unit, letters).unwrap_or_default() {
            match argument {
                Argument::Flag(b'J', address) => inheritance.jobserver = Address::parse(&address),
                other => inheritance.arguments.push(other),
            }
        }
    }
    let is_void =
        |it: &Argument| matches!(it, Argument::Flag(letter, _) if letters.uninherited.contains(letter));
    inheritance.arguments.retain(|argument| !is_void(argument));
    inheritance
}

/// ferry's long options do not count in `MAKEFLAGS`. One that would have kept something at home must not pass unnoticed.
pub fn refuse_guards(makeflags: &[u8]) -> Result<(), String> {
    let words = split_as_gnu(makeflags);
    let mut names =
        words.iter().take_while(|word| *word != b"--").filter_map(|word| word.split_str("=").next());
    match names.find(|name| matches!(*name, b"--private" | b"--private-env" | b"--remote")) {
        None => Ok(()),
        Some(name) => Err(format!(
            "{} does not count in MAKEFLAGS; give it on the command line, or by its FERRY_ variable",
            name.as_bstr()
        )),
    }
}

/// GNU make escapes blanks and backslashes, and leaves quotes as they are.
fn split_as_gnu(text: &[u8]) -> Vec<Vec<u8>> {
    let mut words = Vec::new();
    let mut word = Vec::new();
    let mut bytes = text.iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        match byte {
            b' ' | b'\t' => words.push(std::mem::take(&mut word)),
            b'\\' => word.extend(bytes.next()),
            b'$' => word.push(bytes.next_if_eq(&b'$').unwrap_or(byte)),
            _ => word.push(byte),
        }
    }
    words.push(word);
    words.retain(|word| !word.is_empty());
    words
}
