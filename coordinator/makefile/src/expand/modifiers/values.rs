//! Modifiers that give an expression a value from elsewhere, or give its value to a variable:
//! `:U`, `:D`, `:L`, `:P`, `:?`, `:@`, `:!`, `:sh`, `::=` and `:_`.

use crate::budget::SCANNED_PER_STEP;
use crate::expand::chain::{Applied, Chain, Definition, Special, Stop};
use crate::expand::condition::{self, Test};
use crate::expand::context::{Context, Scope};
use crate::expand::expander::Expander;
use crate::problem::Problem;
use crate::variables::Table;
use crate::{Attributes, Fatal};

/// `:U` and `:D`
pub(super) fn fallback(chain: &mut Chain, expander: &mut Expander) -> Applied {
    let applies = (chain.cursor.peek() == b'D') == (chain.expression.definition == Definition::Variable);
    let context = chain.expression.context.only_if(applies);
    let close = chain.close;
    let mut value = chain.expression.buffer();
    let cursor = &mut *chain.cursor;
    cursor.at += 1;
    loop {
        value.extend_from_slice(
            cursor.take_while(|byte| byte != close && !matches!(byte, b':' | b'$' | b'\\')),
        );
        match *cursor.rest() {
            [b'$', ..] => _ = expander.expression(cursor, context, &mut value)?,
            [b'\\', escaped, ..] if escaped == close || matches!(escaped, b':' | b'$' | b'\\') => {
                value.push(escaped);
                cursor.at += 2;
            }
            [b'\\', ..] => {
                value.push(b'\\');
                cursor.at += 1;
            }
            _ => break,
        }
    }
    chain.expression.define();
    if context.evaluate {
        chain.expression.set(value);
    } else {
        chain.expression.spare = value;
    }
    Ok(())
}

/// `:L` and `:P`
pub(super) fn name_as_value(chain: &mut Chain, expander: &mut Expander) -> Applied {
    let name = chain.expression.name;
    let has_path = |node| !expander.graph[node].attributes.contains(Attributes::NOPATH);
    let mut path = None;
    if chain.cursor.peek() == b'P' && chain.evaluates() && expander.graph.find(name).is_some_and(has_path) {
        expander.expansions.has_looked_outside = true;
        path = expander.paths.find_file(name, expander.suffixes.of_file(name), expander.diagnostics);
    }
    chain.cursor.at += 1;
    chain.expression.define();
    chain.expression.set(path.unwrap_or_else(|| name.to_vec()));
    Ok(())
}

/// `:?then:else`
pub(super) fn choose(chain: &mut Chain, expander: &mut Expander) -> Applied {
    let context = chain.expression.context;
    let verdict = if context.evaluate {
        condition::evaluate(chain.expression.name, Test::in_modifier(context), expander)?
    } else {
        None
    };
    chain.cursor.at += 1;
    let then = chain.part_with(b':', context.only_if(verdict == Some(true)), Special::Nothing, expander)?;
    let otherwise = chain.last_part(context.only_if(verdict == Some(false)), expander)?;
    match verdict {
        Some(verdict) => chain.expression.set(if verdict { then } else { otherwise }.into_owned()),
        None if context.evaluate => return Err(Stop::Reported),
        None => {}
    }
    chain.expression.define();
    Ok(())
}

/// `:@variable@text@`
pub(super) fn for_each_word(chain: &mut Chain, expander: &mut Expander) -> Applied {
    chain.cursor.at += 1;
    let variable = chain.part_with(b'@', Context::PARSE, Special::Nothing, expander)?;
    if variable.contains(&b'$') {
        return Err(chain.bad_argument("a variable name without `$`", expander.diagnostics));
    }
    let body = chain.part_with(b'@', Context::PARSE, Special::Nothing, expander)?;
    if !chain.evaluates() {
        return Ok(());
    }
    let context = Context { keep_dollars: false, ..chain.expression.context };
    let old = expander.variables.get(context.table(), &variable);
    if old.is_some_and(|old| expander.expansions.is_expanding(&old.value)) {
        return Err(expander.diagnostics.fatal(Problem::RemovedInUse(&variable)).into());
    }
    let mut out = Vec::new();
    let mut piece = Vec::new();
    for word in chain.words().into_iter().filter(|word| !word.is_empty()) {
        expander.variables.store(context.table(), &variable, word, expander.diagnostics);
        expander.diagnostics.spend(body.len() / SCANNED_PER_STEP)?;
        piece.clear();
        expander.nested(|expander| expander.expand_into(&body, context, &mut piece))?;
        // A newline separates by itself.
        if out.last().is_some_and(|&last| last != b'\n') && piece.first().is_some_and(|&first| first != b'\n')
        {
            out.push(b' ');
        }
        out.extend_from_slice(&piece);
        expander.diagnostics.check_size(out.len())?;
    }
    expander.variables.remove(context.table(), &variable, expander.diagnostics);
    chain.expression.set(out);
    Ok(())
}

/// `:!command!`
pub(super) fn command(chain: &mut Chain, expander: &mut Expander) -> Applied {
    chain.cursor.at += 1;
    let command = chain.part(b'!', expander)?;
    if chain.evaluates() {
        chain.expression.set(output_of(&command, expander)?.0);
    }
    chain.expression.define();
    Ok(())
}

/// `:sh`, and `:sh1`, which runs the command once and keeps its output for the variable
pub(super) fn run_value(chain: &mut Chain, expander: &mut Expander) -> Applied {
    let once = chain.take(b"sh1");
    if !once && !chain.take(b"sh") {
        return Err(Stop::Unknown);
    }
    if !chain.evaluates() {
        return Ok(());
    }
    let kept = [b".MAKE.SH1.", chain.expression.name].concat();
    let output = match expander.variables.lookup(&kept, None).filter(|_| once) {
        Some(output) => output.to_vec(),
        None => output_of(&chain.expression.value, expander)?.0,
    };
    if once && !chain.expression.name.is_empty() {
        expander.variables.store(Table::Global, &kept, &output, expander.diagnostics);
    }
    chain.expression.set(output);
    Ok(())
}

/// A command's output, and whether it succeeded.
fn output_of(command: &[u8], expander: &mut Expander) -> Result<(Vec<u8>, bool), Fatal> {
    let (output, problem) = expander.command_output(command)?;
    let succeeded = problem.is_none();
    if let Some(problem) = problem {
        expander.diagnostics.complain(problem);
    }
    Ok((output, succeeded))
}

/// `::=`, `::?=`, `::+=` and `::!=`
pub(super) fn assign(chain: &mut Chain, expander: &mut Expander) -> Applied {
    let (operator, length) = match chain.cursor.rest() {
        [_, b'=', ..] => (b'=', 2),
        [_, operator @ (b'?' | b'+' | b'!'), b'=', ..] => (*operator, 3),
        _ => return Err(Stop::Unknown),
    };
    let name = chain.expression.name;
    let context = chain.expression.context;
    if name.is_empty() {
        chain.cursor.at += 1;
        return Err(Stop::Bad);
    }
    chain.cursor.at += length;
    let value = chain.last_part(context, expander)?;
    if context.evaluate {
        expander.diagnostics.permit_side_effect()?;
    }
    let defined = chain.expression.definition == Definition::Variable;
    let is_local = expander.variables.get(context.table(), name).is_some();
    let stays_local = is_local || (!defined && context.locals().is_some());
    let table = if stays_local { context.table() } else { Table::Global };
    match operator {
        _ if !context.evaluate => {}
        b'+' => {
            let length = expander.variables.append(table, name, &value, expander.diagnostics);
            expander.diagnostics.check_size(length)?;
        }
        b'!' => {
            if let (output, true) = output_of(&value, expander)? {
                expander.variables.store(table, name, &output, expander.diagnostics);
            }
        }
        b'?' if defined => {}
        _ => expander.variables.store(table, name, &value, expander.diagnostics),
    }
    chain.expression.set(Vec::new());
    Ok(())
}

/// `:_` and `:_=variable`
pub(super) fn remember(chain: &mut Chain, expander: &mut Expander) -> Applied {
    let named = chain.take_with_argument(b"_")?;
    let name = if named { chain.cursor.take_while(|byte| !matches!(byte, b':' | b')' | b'}')) } else { b"_" };
    let context = chain.expression.context;
    if context.evaluate {
        expander.diagnostics.permit_side_effect()?;
        let table = if matches!(context.scope, Scope::Overriding) { Table::Global } else { context.table() };
        expander.variables.store(table, name, &chain.expression.value, expander.diagnostics);
    }
    Ok(())
}
