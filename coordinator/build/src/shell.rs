//! How the shell that `.SHELL` names is called, for one line or for a whole script.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use ferry_makefile::{Dialect, Makefile, Shell};

use crate::lines::{self, Line};
use crate::local::system::find_program;

/// Linux refuses an argument of 128 KiB.
pub(crate) const LONGEST_ARGUMENT: usize = 120 << 10;

const SYSTEM_SHELL: &[u8] = b"/bin/sh";

pub(crate) struct Interpreter {
    pub shell: Shell,
    dialect: &'static Dialect,
    /// `-dx`
    pub traces: bool,
}

/// A call of a shell: its last word is the text to run.
pub(crate) type Call = Vec<Vec<u8>>;

impl Interpreter {
    pub fn new(makefile: &mut Makefile, traces: bool) -> Interpreter {
        let mut shell = makefile.shell.clone();
        let dialect = makefile.dialect();
        if dialect.macros.shell_macro
            && let Ok(named) = makefile.expand(b"$(SHELL)")
            && !named.trim_ascii().is_empty()
        {
            shell.path = named.trim_ascii().to_vec();
        }
        let search_path = std::env::var_os("PATH");
        if let Some(found) =
            find_program(&shell.path, search_path.as_deref().map(std::ffi::OsStr::as_encoded_bytes))
        {
            shell.path = found;
        }
        Interpreter { shell, dialect, traces }
    }

    /// Whether the makefile spelt out how to echo and check commands.
    pub fn is_described(&self) -> bool {
        let Shell { check, ignore, error_out, echo, quiet, .. } = &self.shell;
        [check, ignore, error_out, echo, quiet].iter().any(|field| !field.is_empty())
    }

    /// Whether the lines of a script share a shell. For csh, ferry cannot write a script of several lines.
    pub fn is_one_shell(&self, is_parallel: bool) -> bool {
        is_parallel
            && self.dialect.jobs.one_shell
            && (self.is_described() || !self.shell.name.ends_with(b"csh"))
    }

    /// One process for all the lines of a target, as a make with or without `-j` runs them.
    pub fn for_lines(&self, lines: &[Line], target: &[u8], is_parallel: bool) -> Call {
        let label = lines::label(target, is_parallel);
        if self.is_one_shell(is_parallel) {
            return self.for_one_shell(lines, &label);
        }
        let notices_to_stderr = !self.dialect.jobs.failures_on_stdout;
        let text = lines::for_separate_shells(lines, &label, notices_to_stderr, |line| self.for_line(line));
        vec![SYSTEM_SHELL.to_vec(), b"-c".to_vec(), text]
    }

    /// Whether a line with no shell syntax does the same without this shell.
    pub fn is_needless(&self) -> bool {
        self.shell.path == SYSTEM_SHELL && !self.traces
    }

    pub fn for_line(&self, line: &Line) -> Call {
        let mut call = vec![self.shell.path.clone()];
        if !line.ignores_failure && self.shell.has_error_control && !self.shell.error_flag.is_empty() {
            call.push(flag(&self.shell.error_flag));
        }
        let checks = self.dialect.jobs.shell_exits_on_error && !line.ignores_failure;
        call.push(
            format!("-{}{}c", if checks { "e" } else { "" }, if self.traces { "x" } else { "" }).into(),
        );
        call.push(line.text.clone());
        call
    }

    fn for_one_shell(&self, lines: &[Line], label: &[u8]) -> Call {
        if !self.is_described() {
            let flags = if self.traces { "-xc" } else { "-c" };
            return vec![self.shell.path.clone(), flags.into(), lines::for_one_shell(lines, label)];
        }
        // Shells echo only what they read from a file, so the script goes to standard input.
        let mut text = b"printf %s ".to_vec();
        let echoes = lines.iter().any(|line| !line.silent);
        let described: Vec<_> =
            lines.iter().flat_map(|line| self.described_line(line, true, echoes)).collect();
        lines::quote(&described, &mut text);
        text.extend_from_slice(b" | ");
        lines::quote(&self.shell.path, &mut text);
        for (wanted, letters) in [(true, &self.shell.error_flag), (echoes, &self.shell.echo_flag)] {
            if wanted && !letters.is_empty() {
                text.push(b' ');
                lines::quote(&flag(letters), &mut text);
            }
        }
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
pub(crate) fn in_pieces(mut call: Call) -> Vec<OsString> {
    if let Some(text) = call.pop_if(|text| text.len() > LONGEST_ARGUMENT) {
        let pieces = text.chunks(LONGEST_ARGUMENT);
        let joined: String = (1..=pieces.len()).map(|number| format!("${{{number}}}")).collect();
        call.extend([format!("eval \"set --; {joined}\"").into_bytes(), call[0].clone()]);
        call.extend(pieces.map(<[u8]>::to_vec));
    }
    call.into_iter().map(OsString::from_vec).collect()
}
