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
        script::quote(&self.described_script(lines, true), &mut text);
        text.extend_from_slice(b" | ");
        script::quote(&self.shell.path, &mut text);
        let echoes = lines.iter().any(|line| !line.silent);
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

    /// The script in the terms of a `.SHELL` line. Under `-n` it is shown, and `runs` is false.
    pub fn described_script(&self, lines: &[Line], runs: bool) -> Vec<u8> {
        let shell = &self.shell;
        let can_hush = !shell.quiet.is_empty() && lines.iter().any(|line| !line.silent);
        let mut script = Vec::new();
        let mut write = |template: &[u8], text: &[u8]| {
            script.extend(template.replacen("%s", text, 1));
            if !script.ends_with(b"\n") && !template.is_empty() {
                script.push(b'\n');
            }
        };
        for line in lines {
            let by_template = !shell.has_error_control && !shell.check.is_empty();
            let hushed = can_hush && if line.silent { runs } else { by_template };
            if hushed {
                write(&shell.quiet, b"");
            }
            if shell.has_error_control {
                let switch = |command: &[u8], write: &mut dyn FnMut(&[u8], &[u8])| match can_hush && !hushed {
                    true => [&shell.quiet, command, &shell.echo].iter().for_each(|part| write(part, b"")),
                    false => write(command, b""),
                };
                if line.ignores_failure {
                    switch(&shell.ignore, &mut write);
                }
                write(b"%s", &line.text);
                if line.ignores_failure {
                    switch(&shell.check, &mut write);
                }
            } else {
                if !line.silent {
                    write(&shell.check, &escape_for_double_quotes(&line.text));
                }
                let is_comment = line.text.first() == shell.comment.first().or(Some(&b'#'));
                let template =
                    if line.ignores_failure || is_comment { &shell.ignore } else { &shell.error_out };
                write(if template.contains_str("%s") { template } else { b"%s" }, &line.text);
            }
            if hushed {
                write(&shell.echo, b"");
            }
        }
        script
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
