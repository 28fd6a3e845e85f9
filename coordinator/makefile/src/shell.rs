//! Descriptions of shells, and running a command for its output.

use crate::budget::STEPS_PER_SYSTEM_TASK;
use crate::problem::Problem;
use crate::text::{Show, find, split_path, trim_start};
use crate::{Fatal, Makefile, Origin, number};

/// The shell that runs commands, as `.SHELL` describes it. A field that was not given is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Shell {
    pub name: Vec<u8>,
    pub path: Vec<u8>,
    pub has_error_control: bool,
    pub check: Vec<u8>,
    pub ignore: Vec<u8>,
    pub error_out: Vec<u8>,
    pub echo: Vec<u8>,
    pub quiet: Vec<u8>,
    pub filter: Vec<u8>,
    pub error_flag: Vec<u8>,
    pub echo_flag: Vec<u8>,
    pub newline: Vec<u8>,
    pub comment: Vec<u8>,
}

impl Shell {
    pub(crate) fn standard() -> Shell {
        Shell::at_path(b"/bin/sh")
    }

    /// The shell at a path, taken for a Bourne shell unless it is named as a C shell.
    pub(crate) fn at_path(path: &[u8]) -> Shell {
        let name = split_path(path).1;
        let newline: &[u8] = if name.ends_with(b"csh") { b"'\\\n'" } else { b"'\n'" };
        Shell { name: name.to_vec(), path: path.to_vec(), newline: newline.to_vec(), ..Shell::default() }
    }

    /// Reads the `field=value` words of a `.SHELL` line.
    pub(crate) fn describe(words: &[Vec<u8>]) -> Result<Shell, String> {
        let mut shell = Shell::default();
        for word in words {
            let (field, value) =
                find(word, b'=').map_or((&b""[..], &b""[..]), |at| (&word[..at], &word[at + 1..]));
            let slot = match field {
                b"name" => &mut shell.name,
                b"path" => &mut shell.path,
                b"check" => &mut shell.check,
                b"ignore" => &mut shell.ignore,
                b"errout" => &mut shell.error_out,
                b"echo" => &mut shell.echo,
                b"quiet" => &mut shell.quiet,
                b"filter" => &mut shell.filter,
                b"errFlag" => &mut shell.error_flag,
                b"echoFlag" => &mut shell.echo_flag,
                b"newline" => &mut shell.newline,
                b"comment" => &mut shell.comment,
                b"hasErrCtl" => {
                    shell.has_error_control = number::boolean(value, false);
                    continue;
                }
                _ => return Err(format!("`{}` is not one of its fields", Show(word))),
            };
            *slot = value.to_vec();
        }
        if shell.path.is_empty() {
            return match &shell.name[..] {
                b"sh" | b"ksh" | b"csh" => Ok(Shell::at_path(&[b"/bin/", &shell.name[..]].concat())),
                b"" => Err("it has neither a name nor a path".into()),
                other => Err(format!("no shell is known by the name `{}`", Show(other))),
            };
        }
        let defaults = Shell::at_path(&shell.path);
        if shell.name.is_empty() {
            shell.name = defaults.name;
        }
        if shell.newline.is_empty() {
            shell.newline = defaults.newline;
        }
        Ok(shell)
    }
}

impl Makefile {
    pub fn shell(&self) -> &Shell {
        &self.shell
    }

    /// Whether `!=`, `:sh` or their like have run a command since the last call. It may have changed any file.
    pub fn take_ran_command(&mut self) -> bool {
        std::mem::take(&mut self.ran_command)
    }

    pub(crate) fn use_shell(&mut self, shell: Shell) {
        self.set(b".SHELL", &shell.path, Origin::ReadOnly);
        self.shell = shell;
    }

    /// A command's output on one line, and what went wrong, which the caller weighs.
    pub(crate) fn command_output<'c>(
        &mut self,
        command: &'c [u8],
    ) -> Result<(Vec<u8>, Option<Problem<'c>>), Fatal> {
        self.permit_side_effect()?;
        self.spend(STEPS_PER_SYSTEM_TASK)?;
        self.debug(b'v', || format!("running `{}` for its output", Show(command)));
        let environment = self.environment(None)?;
        self.expander.note_effect();
        self.before_command();
        self.ran_command = true;
        let output = match self.host.run(&self.shell.path, command, &environment) {
            Ok(output) => output,
            Err(cause) => return Ok((Vec::new(), Some(Problem::CommandNotRun(command, cause)))),
        };
        let mut text = output.stdout;
        self.make_room(text.len())?;
        text.pop_if(|last| *last == b'\n');
        text.truncate(find(&text, 0).unwrap_or(text.len()));
        text.iter_mut().filter(|byte| **byte == b'\n').for_each(|byte| *byte = b' ');
        if self.options.dialect.macros.trims_command_output {
            text = trim_start(&text).to_vec();
        }
        Ok((text, (output.status != 0).then_some(Problem::CommandFailed(command, output.status))))
    }
}
