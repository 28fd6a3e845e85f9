//! The modifiers, by their first characters. Each reads its own text from the cursor and changes the value.

mod mach;
mod select;
mod substitute;
mod transform;
mod values;

use super::chain::{Applied, Chain, Definition, Expression, Stop};
use super::context::Context;
use super::expander::{Evaluated, Expander, Outcome};
use crate::Fatal;
use crate::budget::SCANNED_PER_STEP;
use crate::limits::MAX_PRINTED_ERRORS;
use crate::locals::is_dynamic;
use crate::problem::Problem;
use crate::text::{Cursor, closer};

/// Reads what follows the name of the expression that begins at `start`, and appends the expression's value.
pub(crate) fn modify(
    expander: &mut Expander,
    name: &[u8],
    start: usize,
    cursor: &mut Cursor,
    context: Context,
    out: &mut Vec<u8>,
) -> Evaluated {
    if !cursor.eat(b":") {
        return mach::form(expander, name, start, cursor, context, out);
    }
    let found = expander.variable(name, Some(cursor.peek()), Cursor { at: start, ..*cursor }, context)?;
    let mut expression = Expression::new(name, found.is_some(), context, expander.expansions.take_buffers());
    if let Some(value) = found {
        expander.expand_value(name, value, context, &mut expression.value)?;
        expander.diagnostics.check_size(expression.value.len())?;
    }
    apply_all(&mut expression, cursor, Some(start), expander)?;
    cursor.at += usize::from(cursor.peek() != 0);
    let mut outcome = Outcome::Value;
    match expression.definition {
        Definition::None if is_dynamic(name) && context.locals().is_none() => {
            out.extend_from_slice(cursor.since(start))
        }
        Definition::None => outcome = if context.strict { Outcome::Failed } else { Outcome::Undefined },
        _ if expression.failed => outcome = Outcome::Failed,
        _ => out.extend_from_slice(&expression.value),
    }
    expander.expansions.recycle([expression.value, expression.spare]);
    Ok(outcome)
}

/// Applies modifiers up to the closing bracket, and leaves the cursor on it. The expression begins at `from`,
/// unless the modifiers come from a variable.
fn apply_all(
    expression: &mut Expression,
    cursor: &mut Cursor,
    from: Option<usize>,
    expander: &mut Expander,
) -> Result<(), Fatal> {
    let open = from.map_or(0, |from| cursor.text[from + 1]);
    let close = from.map_or(0, |_| closer(open));
    let heeds_quotes = expander.dialect().macros.words_heed_quotes;
    let mut chain = Chain {
        expression,
        cursor,
        start: 0,
        open,
        close,
        separator: Some(b' '),
        one_word: false,
        heeds_quotes,
    };
    let mut must_end_well = chain.cursor.peek() == 0;
    while chain.cursor.peek() != close && chain.cursor.peek() != 0 {
        chain.start = chain.cursor.at;
        expander.diagnostics.make_room_for_words(&chain.expression.value)?;
        let before = chain.expression.value.len();
        match apply(&mut chain, expander) {
            Ok(()) => {
                let after = chain.expression.value.len();
                expander.diagnostics.check_size(after)?;
                let scanned = before.max(after) + chain.cursor.at.saturating_sub(chain.start);
                expander.diagnostics.spend(1 + scanned / SCANNED_PER_STEP)?;
            }
            Err(Stop::Unknown) => {
                expander.diagnostics.error(unknown(&chain));
                chain.cursor.at = chain.start + chain.text().len();
                chain.expression.fail();
                // Each unknown modifier costs a search of the rest for `=`.
                if expander.diagnostics.tally.errors > MAX_PRINTED_ERRORS {
                    return Ok(());
                }
            }
            Err(Stop::Fatal(fatal)) => return Err(fatal),
            Err(stop) => {
                if matches!(stop, Stop::Bad) {
                    expander.diagnostics.complain(Problem::BadModifier(chain.text()));
                }
                chain.expression.fail();
                return Ok(());
            }
        }
        if !chain.cursor.eat(b":") && expander.diagnostics.lint && ![0, close].contains(&chain.cursor.peek())
        {
            expander.diagnostics.error(Problem::MissingColon(chain.cursor.since(chain.start)));
        }
        must_end_well = false;
    }
    if chain.cursor.peek() != close {
        let expression = chain.cursor.since(from.unwrap_or(0));
        expander.diagnostics.complain(Problem::Unclosed { expression, close });
        if must_end_well {
            chain.expression.fail();
        }
    }
    Ok(())
}

fn unknown<'c>(chain: &'c Chain) -> Problem<'c> {
    match chain.expression.name {
        name @ [_, rest @ ..] if rest.contains(&b'?') => Problem::Mach(name),
        _ => Problem::UnknownModifier(chain.text()),
    }
}

fn apply(chain: &mut Chain, expander: &mut Expander) -> Applied {
    let macros = &expander.dialect().macros;
    let applied = match chain.cursor.peek() {
        _ if macros.substitution_before_modifiers && is_plain_substitution(chain) => Err(Stop::Unknown),
        b'e' | b'h' | b'r' | b't' | b'u'
            if macros.csh_modifiers && chain.is_delimiter(chain.cursor.ahead(1)) =>
        {
            mach::csh_modifier(chain)
        }
        b'$' => indirect(chain, expander),
        b'!' => values::command(chain, expander),
        b':' => values::assign(chain, expander),
        b'?' => values::choose(chain, expander),
        b'@' => values::for_each_word(chain, expander),
        b'[' => select::select_words(chain, expander),
        b'_' => values::remember(chain, expander),
        b'C' => substitute::substitute_regex(chain, expander),
        b'D' | b'U' => values::fallback(chain, expander),
        b'E' | b'H' | b'R' | b'T' => transform::path_part(chain),
        b'L' | b'P' => values::name_as_value(chain, expander),
        b'M' | b'N' => select::filter(chain, expander),
        b'O' => select::order(chain, expander.variables),
        b'Q' | b'q' => transform::quote(chain, expander.shell),
        b'S' => substitute::substitute(chain, expander),
        b'g' | b'l' => transform::format_time(chain, expander),
        b'h' => transform::hash(chain),
        b'm' => transform::modification_times(chain, expander),
        b'r' => transform::range(chain, expander),
        b's' => values::run_value(chain, expander),
        b't' => transform::convert(chain, expander),
        b'u' => select::unique(chain),
        _ => Err(Stop::Unknown),
    };
    if matches!(applied, Err(Stop::Unknown)) {
        chain.cursor.at = chain.start;
        return substitute::substitute_suffix(chain, expander);
    }
    applied
}

/// `${X:${MODIFIERS}}`
fn indirect(chain: &mut Chain, expander: &mut Expander) -> Applied {
    let mut modifiers = Vec::new();
    expander.expression(chain.cursor, chain.expression.context, &mut modifiers)?;
    let next = chain.cursor.peek();
    if next != 0 && !chain.is_delimiter(next) && (!modifiers.is_empty() || next == b'=') {
        return Err(Stop::Unknown);
    }
    if !modifiers.is_empty() {
        let mut cursor = Cursor::new(&modifiers);
        expander.nested(|expander| apply_all(chain.expression, &mut cursor, None, expander))?;
        if chain.expression.failed {
            return Err(Stop::Reported);
        }
    }
    Ok(())
}

fn is_plain_substitution(chain: &Chain) -> bool {
    let mut cursor = *chain.cursor;
    cursor.take_while(|byte| byte.is_ascii_alphanumeric() || b"._-%".contains(&byte));
    cursor.peek() == b'='
}
