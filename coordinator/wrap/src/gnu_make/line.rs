//! The text of a recipe's line: whether make would give it to a shell, and its words.

use bstr::ByteSlice;
use ferry_makefile::fields;

/// make leaves a line that starts with one of these to the shell, even on a system that has such a program.
const FOR_THE_SHELL: &[u8] = b". : alias bg break case cd command continue eval exec exit export fc fg for getopts hash \
    if jobs login logout read readonly return set shift test times trap type ulimit umask unalias unset wait while";

/// With its default shell, make starts a plain command itself, and makefiles can tell: the program `echo` knows
/// `-e`, and that of dash does not. `argv` is the shell, its flags and the line.
pub(super) fn without_shell(argv: &[Vec<u8>], separators: &[u8]) -> Option<Vec<Vec<u8>>> {
    let [shell, flags, line] = argv else { return None };
    let is_default =
        shell == b"/bin/sh" && (flags == b"-c" || flags == b"-ec") && separators.trim_ascii().is_empty();
    let words = plain_words(line).filter(|_| is_default)?;
    let name = words.first()?;
    (!name.contains(&b'=') && !fields(FOR_THE_SHELL).any(|known| known == name)).then_some(words)
}

/// Whether all that the line does is to print, so that it cannot be the one that makes its target.
pub(super) fn only_prints(line: &[u8]) -> bool {
    const HARMLESS: &[u8] = b": echo printf set true";
    let is_harmless = |command: &[u8]| {
        fields(command).next().is_none_or(|name| fields(HARMLESS).any(|known| known == name))
    };
    line.find_byteset("<>`(").is_none() && line.split(|byte| b";&|\n".contains(byte)).all(is_harmless)
}

/// The words of a line that has no shell syntax but for single quotes and backslashes.
fn plain_words(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut bytes = line.iter().copied();
    let mut quoted = false;
    let mut words = Vec::new();
    let mut word = None::<Vec<u8>>;
    while let Some(byte) = bytes.next() {
        match byte {
            b'\'' => {
                quoted = !quoted;
                word.get_or_insert_default();
            }
            _ if quoted => word.get_or_insert_default().push(byte),
            b'\\' => match bytes.next()? {
                b'\n' => {}
                escaped => word.get_or_insert_default().push(escaped),
            },
            b' ' | b'\t' => words.extend(word.take()),
            _ if b"!\"#$&()*;<>?[]^`{|}~\n".contains(&byte) => return None,
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words.extend(word);
    (!quoted).then_some(words)
}

/// Near enough to a shell's words for finding names among them. `>` is a word too.
pub(super) fn words(line: &[u8]) -> Vec<Vec<u8>> {
    let spaced = line.replace(">", " > ");
    let words = spaced.split(|byte| b" \t\n\\;&|()<`'\"".contains(byte));
    words.filter(|word| !word.is_empty()).map(<[u8]>::to_vec).collect()
}
