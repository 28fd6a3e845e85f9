//! The functions that print, run, write or define something.

use std::io::ErrorKind;

use crate::Fatal;
use crate::budget::STEPS_PER_SYSTEM_TASK;
use crate::gnu::expander::{Done, Expander};
use crate::gnu::mistake::Mistake;
use crate::gnu::read::evaluate;
use crate::gnu::shell::{Trim, capture};
use crate::text::trim;

/// Through `call`, a function may be given more arguments than it takes.
fn message(arguments: &[&[u8]], expander: &mut Expander) -> Result<Vec<u8>, Fatal> {
    expander.diagnostics.permit_side_effect()?;
    expander.diagnostics.spend(STEPS_PER_SYSTEM_TASK / 10)?;
    Ok(arguments.join(&b", "[..]))
}

pub(super) fn info(expander: &mut Expander, arguments: &[&[u8]], _: &mut Vec<u8>) -> Done {
    let mut text = message(arguments, expander)?;
    text.push(b'\n');
    expander.definitions.world.say(&text);
    Ok(())
}

pub(super) fn warning(expander: &mut Expander, arguments: &[&[u8]], _: &mut Vec<u8>) -> Done {
    let text = message(arguments, expander)?;
    expander.tell(expander.diagnostics.at, &text);
    Ok(())
}

pub(super) fn error(expander: &mut Expander, arguments: &[&[u8]], _: &mut Vec<u8>) -> Done {
    let text = message(arguments, expander)?;
    Err(expander.stop(expander.diagnostics.at, &text))
}

pub(super) fn eval(expander: &mut Expander, arguments: &[&[u8]], _: &mut Vec<u8>) -> Done {
    expander.diagnostics.permit_side_effect()?;
    evaluate(arguments[0], expander)
}

pub(super) fn shell(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    capture(arguments[0], Trim::All, expander, out)
}

pub(super) fn guile(expander: &mut Expander, _: &[&[u8]], _: &mut Vec<u8>) -> Done {
    Err(expander.fail_here(Mistake::Unsupported("guile")))
}

pub(super) fn file(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let (operation, name) = match trim(arguments[0]) {
        [b'>', b'>', name @ ..] => (">>", trim(name)),
        [b'>', name @ ..] => (">", trim(name)),
        [b'<', name @ ..] => ("<", trim(name)),
        _ => return Err(expander.fail_here(Mistake::FileOperation(arguments[0]))),
    };
    if name.is_empty() {
        return Err(expander.fail_here(Mistake::FileWithoutName));
    }
    expander.diagnostics.spend(STEPS_PER_SYSTEM_TASK / 10)?;
    if operation == "<" {
        return match arguments.len() {
            1 => read(name, expander, out),
            _ => Err(expander.fail_here(Mistake::FileWithText)),
        };
    }
    expander.diagnostics.permit_side_effect()?;
    let text = match arguments.get(1) {
        Some(text) if !text.ends_with(b"\n") => [text, &b"\n"[..]].concat(),
        text => text.map_or(Vec::new(), |text| text.to_vec()),
    };
    let written = expander.definitions.world.write(name, &text, operation == ">>");
    written
        .map_err(|(step, error)| expander.fail_line(Mistake::FileFailed { step, file: name, error: &error }))
}

fn read(name: &[u8], expander: &mut Expander, out: &mut Vec<u8>) -> Done {
    expander.definitions.has_looked_outside = true;
    match expander.definitions.world.read(name) {
        Ok(text) => {
            let line = text.strip_suffix(b"\n").map(|line| line.strip_suffix(b"\r").unwrap_or(line));
            out.extend_from_slice(line.unwrap_or(&text));
            expander.note_size(text.len())
        }
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) => {
            let step = if error.kind() == ErrorKind::IsADirectory { "read" } else { "open" };
            Err(expander.fail_line(Mistake::FileFailed { step, file: name, error: &error }))
        }
    }
}
