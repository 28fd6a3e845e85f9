//! How the shell that `.SHELL` names is called, for one line or for a whole script.

use bstr::ByteSlice;
use ferry_makefile::Shell;

use crate::script::{self, Line};

/// Linux refuses an argument of 128 KiB.
pub(crate) const LONGEST_ARGUMENT: usize = 120 << 10;

const SYSTEM_SHELL: &[u8] = b"/bin/sh";

pub(crate) struct Interpreter {
    pub shell: Shell,
    /// POSIX has `-e` in effect for each line whose failure counts.
    pub strict: bool,
    /// `-dx`
    pub traces: bool,
}

/// A call of a shell: its last word is the text to run.
pub(crate) type Call = Vec<Vec<u8>>;

impl Interpreter {
    /// Whether the makefile spelt out how to echo and check commands.
    pub fn is_described(&self) -> bool {
        let Shell { check, ignore, error_out, echo, quiet, .. } = &self.shell;
        [check, ignore, error_out, echo, quiet].iter().any(|field| !field.is_empty())
    }

    /// Whether ferry can write a script of several lines for this shell.
    pub fn takes_whole_scripts(&self) -> bool {
        self.is_described() || !self.shell.name.ends_with(b"csh")
    }

    pub fn for_line(&self, line: &Line) -> Call {
        let mut call = vec![self.shell.path.clone()];
        if !line.ignores_failure && self.shell.has_error_control && !self.shell.error_flag.is_empty() {
            call.push(flag(&self.shell.error_flag));
        }
        let checks = self.strict && !line.ignores_failure;
        call.push(
            format!("-{}{}c", if checks { "e" } else { "" }, if self.traces { "x" } else { "" }).into(),
        );
        call.push(line.text.clone());
        call
    }

    /// One shell for all the lines.
    pub fn for_script(&self, lines: &[Line], label: &[u8]) -> Call {
        if !self.is_described() {
            let flags = if self.traces { "-xc" } else { "-c" };
            return vec![self.shell.path.clone(), flags.into(), script::for_one_shell(lines, label)];
        }
        // Shells echo only what they read from a file, so the script goes to standard input.
        let mut text = b"printf %s ".to_vec();
        let echoes = lines.iter().any(|line| !line.silent);
        let described: Vec<_> =
            lines.iter().flat_map(|line| self.described_line(line, true, echoes)).collect();
        script::quote(&described, &mut text);
        text.extend_from_slice(b" | ");
        script::quote(&self.shell.path, &mut text);
        for (wanted, letters) in [(true, &self.shell.error_flag), (echoes, &self.shell.echo_flag)] {
            if wanted && !letters.is_empty() {
                text.push(b' ');
                script::quote(&flag(letters), &mut text);
            }
        }
        vec![SYSTEM_SHELL.to_vec(), b"-c".to_vec(), text]
    }

    /// One process that gives each line a shell of its own.
    pub fn for_lines(&self, lines: &[Line], label: &[u8], notices_to_stderr: bool) -> Call {
        let text = script::for_separate_shells(lines, label, notices_to_stderr, |line| self.for_line(line));
        vec![SYSTEM_SHELL.to_vec(), b"-c".to_vec(), text]
    }

    /// A line in the terms of the `.SHELL` description. Under `-n` it is only shown, and `runs` is false.
    pub fn described_line(&self, line: &Line, runs: bool, script_echoes: bool) -> Vec<u8> {
        let shell = &self.shell;
        let can_hush = script_echoes && !shell.quiet.is_empty();
        let is_bare = line.ignores_failure && !runs;
        let by_template = !shell.has_error_control && !shell.check.is_empty() && !is_bare;
        let hushed = can_hush && if line.silent { runs } else { by_template };
        let mut parts: Vec<Vec<u8>> = Vec::from_iter(hushed.then(|| shell.quiet.clone()));
        if by_template {
            parts.extend(
                (!line.silent).then(|| shell.check.replacen("%s", escape_for_double_quotes(&line.text), 1)),
            );
            let is_comment = line.text.first() == shell.comment.first().or(Some(&b'#'));
            let template = if line.ignores_failure || is_comment { &shell.ignore } else { &shell.error_out };
            parts.push(if template.contains_str("%s") {
                template.replacen("%s", &line.text, 1)
            } else {
                line.text.clone()
            });
        } else if line.ignores_failure && shell.has_error_control && runs {
            let switch = |command: &Vec<u8>| match can_hush && !hushed {
                true => vec![shell.quiet.clone(), command.clone(), shell.echo.clone()],
                false => vec![command.clone()],
            };
            parts.extend([switch(&shell.ignore), vec![line.text.clone()], switch(&shell.check)].concat());
        } else {
            parts.push(line.text.clone());
        }
        parts.extend((hushed || (can_hush && line.silent)).then(|| shell.echo.clone()));
        parts
            .iter()
            .filter(|part| !part.is_empty())
            .flat_map(|part| [part.strip_suffix(b"\n").unwrap_or(part), b"\n"].concat())
            .collect()
    }
}

fn flag(letters: &[u8]) -> Vec<u8> {
    [b"-", letters.strip_prefix(b"-").unwrap_or(letters)].concat()
}

fn escape_for_double_quotes(text: &[u8]) -> Vec<u8> {
    let escape = |&byte: &u8| b"$\\`\"".contains(&byte).then_some(b'\\').into_iter().chain([byte]);
    text.iter().flat_map(escape).collect()
}

/// Passes a text that is too long for one argument in several, which the shell joins again.
pub(crate) fn in_pieces(mut call: Call) -> Call {
    let Some(text) = call.pop_if(|text| text.len() > LONGEST_ARGUMENT) else { return call };
    let pieces = text.chunks(LONGEST_ARGUMENT);
    let joined: String = (1..=pieces.len()).map(|number| format!("${{{number}}}")).collect();
    call.extend([format!("eval \"set --; {joined}\"").into_bytes(), call[0].clone()]);
    call.extend(pieces.map(<[u8]>::to_vec));
    call
}
