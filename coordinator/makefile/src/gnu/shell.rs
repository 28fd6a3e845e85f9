//! The shell that the variables describe, and running a command in it for its output.

use super::command::Shell;
use super::environment::environment;
use super::expander::{Done, Expander};
use super::mistake::Mistake;
use super::variables::Origin;
use crate::Fatal;
use crate::budget::STEPS_PER_SYSTEM_TASK;
use crate::text::trim_start;

pub(super) fn shell(expander: &mut Expander) -> Result<Shell, Fatal> {
    let is_left_to_posix = expander.definitions.rules.modes.is_posix
        && expander.lookup(b".SHELLFLAGS").is_some_and(|flags| flags.origin == Origin::Default);
    Ok(Shell {
        program: expander.value_of(b"SHELL")?,
        flags: if is_left_to_posix { None } else { Some(expander.value_of(b".SHELLFLAGS")?) },
        separators: expander.value_of(b"IFS")?,
    })
}

/// What becomes of the newlines that end a command's output.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trim {
    /// `$(shell)`
    All,
    /// `!=`
    Last,
}

/// Appends a command's output, with spaces for its newlines, and sets `.SHELLSTATUS`.
pub(super) fn capture(command: &[u8], trim: Trim, expander: &mut Expander, out: &mut Vec<u8>) -> Done {
    expander.diagnostics.permit_side_effect()?;
    expander.diagnostics.spend(STEPS_PER_SYSTEM_TASK)?;
    let is_script = expander.definitions.rules.modes.has_one_shell;
    let arguments = shell(expander)?.arguments(trim_start(command), false, is_script);
    if arguments.is_empty() {
        return Ok(());
    }
    let outer = std::mem::replace(&mut expander.progress.is_for_shell, true);
    let environment = environment(expander);
    expander.progress.is_for_shell = outer;
    let world = expander.definitions.world.clone();
    let output = world.capture(&arguments, &environment?);
    let output = output.map_err(|error| expander.fail_line(Mistake::ShellFailed(&error)))?;
    let status = if output.status < 0 { 128 - output.status } else { output.status };
    expander.definitions.variables.set(
        b".SHELLSTATUS",
        status.to_string().as_bytes(),
        false,
        Origin::Override,
    );
    let text = output.stdout.split(|&byte| byte == 0).next().unwrap_or_default();
    fold_newlines(text, trim, out);
    Ok(())
}

fn fold_newlines(mut text: &[u8], trim: Trim, out: &mut Vec<u8>) {
    while let Some(line) = text.strip_suffix(b"\n") {
        text = line.strip_suffix(b"\r").unwrap_or(line);
        if trim == Trim::Last {
            break;
        }
    }
    for line in text.split_inclusive(|&byte| byte == b'\n') {
        match line.strip_suffix(b"\n") {
            Some(line) => {
                out.extend_from_slice(line.strip_suffix(b"\r").unwrap_or(line));
                out.push(b' ');
            }
            None => out.extend_from_slice(line),
        }
    }
}
