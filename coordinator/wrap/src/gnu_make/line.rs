//! The text of a recipe's line: whether make would give it to a shell, and its words.

use bstr::ByteSlice;
use ferry_makefile::fields;
use ferry_makefile::gnu::{command_lines, plain_command};

/// With its default shell, make starts a plain command itself, and makefiles can tell: the program `echo` knows
/// `-e`, and that of dash does not. `argv` is the shell, its flags and the line.
pub(super) fn without_shell(argv: &[Vec<u8>], separators: &[u8]) -> Option<Vec<Vec<u8>>> {
    let [shell, flags, line] = argv else { return None };
    let is_default =
        shell == b"/bin/sh" && (flags == b"-c" || flags == b"-ec") && separators.trim_ascii().is_empty();
    let is_one_line = command_lines(line).nth(1).is_none();
    plain_command(line).filter(|words| is_default && is_one_line && !words.is_empty())
}

/// Whether all that the line does is to print, so that it cannot be the one that makes its target.
pub(super) fn only_prints(line: &[u8]) -> bool {
    const HARMLESS: &[u8] = b": echo printf set true";
    let is_harmless = |command: &[u8]| {
        fields(command).next().is_none_or(|name| fields(HARMLESS).any(|known| known == name))
    };
    line.find_byteset("<>`(").is_none() && line.split(|byte| b";&|\n".contains(byte)).all(is_harmless)
}

/// Near enough to a shell's words for finding names among them. `>` is a word too.
pub(super) fn words(line: &[u8]) -> Vec<Vec<u8>> {
    let spaced = line.replace(">", " > ");
    let words = spaced.split(|byte| b" \t\n\\;&|()<`'\"".contains(byte));
    words.filter(|word| !word.is_empty()).map(<[u8]>::to_vec).collect()
}
