//! The directives that act on variables or print a message: `.undef`, the `.export` family, `.info` and its like.

use crate::expand::{Context, Expander};
use crate::problem::Problem;
use crate::text::{Cursor, fields, is_space, trim, trim_end, trim_start};
use crate::variables::{EXPORTED, Table, may_export};
use crate::words::words;
use crate::{Fatal, Severity};

/// False if there is no such directive.
pub(super) fn apply(name: &[u8], argument: &[u8], expander: &mut Expander) -> Result<bool, Fatal> {
    match name {
        b"unexport-env" | b"export-all" if !argument.is_empty() => {
            expander.diagnostics.error(Problem::UnwantedArgument(name, argument));
        }
        b"info" | b"warning" | b"error" | b"undef" if argument.is_empty() => {
            expander.diagnostics.error(Problem::MissingArgument(name));
        }
        b"info" => announce(Severity::Info, argument, expander)?,
        b"warning" => announce(Severity::Warning, argument, expander)?,
        b"error" => announce(Severity::Error, argument, expander)?,
        b"export-all" | b"export" if argument.is_empty() => expander.variables.exports_all = true,
        b"unexport" if argument.is_empty() => unexport(None, expander)?,
        b"unexport-env" => {
            unexport(None, expander)?;
            expander.variables.clear_environment();
        }
        b"undef" | b"export" | b"export-env" | b"export-literal" | b"unexport" => {
            let names = expander.expanded(argument, Context::GLOBAL)?;
            apply_to_names(name, &names, expander)?;
        }
        _ => return Ok(false),
    }
    Ok(true)
}

fn apply_to_names(directive: &[u8], names: &[u8], expander: &mut Expander) -> Result<(), Fatal> {
    match directive {
        b"undef" => {
            for name in words(names) {
                expander.variables.remove(Table::Global, name, expander.diagnostics);
            }
        }
        b"export" => expander.variables.export(names, expander.diagnostics)?,
        b"export-env" => {
            for name in fields(names).filter(|name| may_export(name)) {
                expander.export_current_value(name)?;
            }
        }
        b"export-literal" => expander.variables.export_literal(names, expander.diagnostics),
        _ => unexport(Some(names), expander)?,
    }
    Ok(())
}

fn unexport(names: Option<&[u8]>, expander: &mut Expander) -> Result<(), Fatal> {
    let listed = expander.value_of(EXPORTED, Context::GLOBAL)?.unwrap_or_default();
    expander.variables.unexport(names, &listed, expander.diagnostics)
}

fn announce(severity: Severity, text: &[u8], expander: &mut Expander) -> Result<(), Fatal> {
    let text = expander.expanded(text, Context::OVERRIDING)?;
    // As in bmake, a makefile may speak under another name by assigning to `.PARSEFILE`.
    let file = expander.variables.lookup(b".PARSEFILE", None);
    expander.diagnostics.announce(severity, &text, file.as_deref());
    if severity == Severity::Error { Err(Fatal { status: 1 }) } else { Ok(()) }
}

/// `export NAME=value`, which sets the environment alone. False for any other line.
pub(super) fn plain_export(line: &[u8], expander: &mut Expander) -> Result<bool, Fatal> {
    let Some(rest @ [b' ' | b'\t'..=b'\r', ..]) = line.strip_prefix(b"export") else {
        return Ok(false);
    };
    let mut cursor = Cursor::new(trim_start(rest));
    let bare_name = cursor.take_while(|byte| !is_space(byte) && !b"=:+?!".contains(&byte));
    cursor.skip_space();
    let spaced_name = cursor.since(0);
    if bare_name.is_empty() || !cursor.eat(b"=") {
        return Ok(false);
    }
    let (name, value) = match expander.dialect().syntax.export_keeps_blanks {
        true => (spaced_name, trim_end(cursor.rest())),
        false => (bare_name, trim(cursor.rest())),
    };
    if name != bare_name {
        expander.diagnostics.caution(Problem::BlankInExportedName(bare_name));
    }
    let name = expander.expanded(name, Context::OVERRIDING)?;
    let value = expander.expanded(value, Context::OVERRIDING)?;
    if !name.is_empty() {
        expander.variables.set_environment(&name, Some(&value), expander.diagnostics);
    }
    Ok(true)
}
