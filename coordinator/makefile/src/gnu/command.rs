//! From a line of a recipe to the program that runs it: the shell, or the command itself if it needs none.

use super::syntax::end_of_line;
use crate::text::{ByteSet, is_blank, split_path};

const SYSTEM_SHELL: &[u8] = b"/bin/sh";

/// Any of these outside single quotes leaves a line to the shell.
const SPECIAL: ByteSet = ByteSet::of(b"#;\"*?[]&|<>(){}$`^~!");

const BUILT_IN: &str = ". : alias bg break case cd command continue eval exec exit export fc fg for getopts hash if \
    jobs login logout read readonly return set shift test times trap type ulimit umask unalias unset wait while";

/// `SHELL`, `.SHELLFLAGS` and `IFS`, as they are for one target.
#[derive(Clone, Debug)]
pub struct Shell {
    pub(super) program: Vec<u8>,
    /// `None` if the makefile has left them to POSIX, which wants `-e` where a failure counts.
    pub(super) flags: Option<Vec<u8>>,
    pub(super) separators: Vec<u8>,
}

impl Shell {
    /// Whether `@`, `-` and `+` would mean nothing to it at the start of a line.
    pub fn is_bourne(&self) -> bool {
        is_bourne(&self.program)
    }

    /// The program and its arguments. Empty for a line that has no command.
    pub fn arguments(&self, line: &[u8], ignores_failure: bool, is_script: bool) -> Vec<Vec<u8>> {
        let flags: &[u8] = self.flags.as_deref().unwrap_or(if ignores_failure { b"-c" } else { b"-ec" });
        let is_default = self.program == SYSTEM_SHELL
            && is_usual(flags)
            && self.separators.iter().all(|byte| b" \t\n".contains(byte));
        if is_default
            && !(is_script && line.contains(&b'\n'))
            && let Some(words) = plain_command(line)
        {
            return words;
        }
        if line.iter().all(|&byte| is_blank(byte)) {
            return Vec::new();
        }
        let split = |text: &[u8]| {
            text.split(|&byte| is_blank(byte)).filter(|word| !word.is_empty()).map(<[u8]>::to_vec).collect()
        };
        let mut words: Vec<Vec<u8>> = split(&self.program);
        words.extend(quoted_words(flags).unwrap_or_else(|| split(flags)));
        words.push(line.to_vec());
        words
    }
}

fn is_bourne(shell: &[u8]) -> bool {
    matches!(split_path(shell).1, b"sh" | b"bash" | b"dash" | b"ksh" | b"rksh" | b"zsh" | b"ash")
}

fn is_usual(flags: &[u8]) -> bool {
    matches!(flags, b"-c" | b"-ec")
}

/// Whether these arguments only start a shell to do nothing.
pub fn does_nothing(arguments: &[Vec<u8>]) -> bool {
    let [shell, flags, line] = arguments else { return false };
    is_usual(flags) && if shell == SYSTEM_SHELL { is_idle(line) } else { line == b":" && is_bourne(shell) }
}

/// Whether a line has no more than `:`, `set -e` and traps for signals. kbuild has such a line for each object, even one
/// that is up to date.
fn is_idle(line: &[u8]) -> bool {
    if line.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t') {
        return false;
    }
    let mut rest = line.trim_ascii_start();
    while let Some(after) = after_idle_command(rest) {
        match after.trim_ascii_start() {
            [] => return true,
            [b';', next @ ..] if next.trim_ascii().is_empty() => return true,
            [b';', next @ ..] => rest = next.trim_ascii_start(),
            _ => break,
        }
    }
    false
}

fn after_idle_command(text: &[u8]) -> Option<&[u8]> {
    let Some(action) = text.strip_prefix(b"trap '") else {
        return text.strip_prefix(b":").or_else(|| text.strip_prefix(b"set -e"));
    };
    // One that starts with a sign would be taken for an option.
    let end = memchr::memchr(b'\'', action).filter(|_| action[0].is_ascii_alphabetic())?;
    let signal = action[end + 1..].strip_prefix(b" ")?;
    ["HUP", "INT", "PIPE", "QUIT", "TERM"].iter().find_map(|name| signal.strip_prefix(name.as_bytes()))
}

/// The words of a line that make runs without its usual shell.
pub fn plain_command(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let is_built_in = |word: &Vec<u8>| BUILT_IN.split_whitespace().any(|name| name.as_bytes() == word);
    plain_words(line).filter(|words| !words.first().is_some_and(is_built_in))
}

/// The flags are split as a shell would split them.
fn quoted_words(text: &[u8]) -> Option<Vec<Vec<u8>>> {
    if text.iter().any(|byte| b"'\"\\".contains(byte)) { crate::split_arguments(text) } else { None }
}

/// The words of a line that has nothing of the shell's in it but blanks, backslashes and single quotes.
fn plain_words(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    let mut word: Option<Vec<u8>> = None;
    let mut rest = line;
    while let Some(&byte) = rest.split_off_first() {
        match byte {
            _ if SPECIAL.has(byte) => return None,
            b'=' if words.is_empty() => return None,
            b' ' | b'\t' => words.extend(word.take()),
            b'\'' => {
                let end = memchr::memchr(b'\'', rest)?;
                word.get_or_insert_default().extend_from_slice(&rest[..end]);
                rest = &rest[end + 1..];
            }
            b'\\' => match rest.split_off_first() {
                Some(b'\n') | None => {}
                Some(&quoted) => word.get_or_insert_default().push(quoted),
            },
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words.extend(word);
    Some(words)
}

/// The lines of a command once it is expanded. A variable may have brought in several.
pub fn command_lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let (end, _) = end_of_line(text);
        rest = text.get(end + 1..);
        Some(&text[..end])
    })
}
