//! Reading the arguments of modifiers, such as each half of `:S/old/new/`.

use std::borrow::Cow;

use super::Context;
use super::chain::{Chain, Stop};
use crate::Makefile;
use crate::problem::Problem;
use crate::text::Cursor;

/// What is special in a part, besides its delimiter.
pub(super) enum Special<'s> {
    Nothing,
    /// A final `$` is an anchor; it is left out and noted here.
    Anchor(&'s mut bool),
    /// `&` stands for this text.
    Ampersand(&'s [u8]),
}

impl Makefile {
    pub(super) fn part<'t>(
        &mut self,
        chain: &mut Chain<'_, '_, 't>,
        delimiter: u8,
    ) -> Result<Cow<'t, [u8]>, Stop> {
        self.part_with(chain, delimiter, chain.expression.context, Special::Nothing)
    }

    /// A part that runs to the end of the expression. The cursor stays on the closing bracket.
    pub(super) fn last_part<'t>(
        &mut self,
        chain: &mut Chain<'_, '_, 't>,
        context: Context,
    ) -> Result<Cow<'t, [u8]>, Stop> {
        let part = self.part_with(chain, chain.close, context, Special::Nothing)?;
        chain.cursor.at -= 1;
        Ok(part)
    }

    /// Reads past `delimiter`. Expressions are expanded, or copied if the context is for parsing alone.
    pub(super) fn part_with<'t>(
        &mut self,
        chain: &mut Chain<'_, '_, 't>,
        delimiter: u8,
        context: Context,
        mut special: Special,
    ) -> Result<Cow<'t, [u8]>, Stop> {
        let cursor = &mut *chain.cursor;
        let ampersand = matches!(special, Special::Ampersand(_));
        let plain = |byte| byte != delimiter && !matches!(byte, b'\\' | b'$' | b'&');
        let mut part = Cow::Borrowed(cursor.take_while(plain));
        loop {
            let (byte, next) = (cursor.peek(), cursor.ahead(1));
            let escapes = next != 0
                && (next == delimiter || matches!(next, b'\\' | b'$') || (ampersand && next == b'&'));
            match (byte, &mut special) {
                _ if byte == delimiter => {
                    cursor.at += 1;
                    return Ok(part);
                }
                (0, _) => {
                    self.complain(Problem::UnfinishedModifier {
                        modifier: cursor.since(chain.start),
                        missing: delimiter,
                    });
                    return Err(Stop::Reported);
                }
                (b'\\', _) if escapes => {
                    part.to_mut().push(next);
                    cursor.at += 2;
                }
                (b'&', Special::Ampersand(text)) => {
                    part.to_mut().extend_from_slice(text);
                    self.check_size(part.len())?;
                    cursor.at += 1;
                }
                (b'$', Special::Anchor(anchored)) if next == delimiter => {
                    **anchored = true;
                    cursor.at += 1;
                }
                (b'$', _) if next != delimiter && context.evaluate => {
                    self.expression(cursor, Context { keep_dollars: false, ..context }, part.to_mut())?;
                }
                (b'$', _) if next != delimiter && matches!(next, b'(' | b'{') => {
                    part.to_mut().extend_from_slice(skip_expression(cursor));
                }
                _ => {
                    part.to_mut().push(byte);
                    cursor.at += 1;
                }
            }
            let more = cursor.take_while(plain);
            if !more.is_empty() {
                part.to_mut().extend_from_slice(more);
            }
        }
    }
}

/// Passes over `${...}` by counting brackets, and returns its text.
fn skip_expression<'t>(cursor: &mut Cursor<'t>) -> &'t [u8] {
    let (start, open) = (cursor.at, cursor.ahead(1));
    let close = if open == b'(' { b')' } else { b'}' };
    let (mut depth, mut previous) = (1, open);
    cursor.at += 2;
    cursor.take_while(|byte| {
        let inside = depth > 0;
        if std::mem::replace(&mut previous, byte) != b'\\' {
            depth += i32::from(byte == open) - i32::from(byte == close);
        }
        inside
    });
    cursor.since(start)
}
