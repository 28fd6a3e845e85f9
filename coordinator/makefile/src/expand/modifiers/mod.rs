//! The modifiers, by their first characters. Each reads its own text from the cursor and changes the value.

mod select;
mod substitute;
mod transform;
mod values;

use super::chain::{Applied, Chain, Stop};
use crate::Makefile;
use crate::text::{Cursor, fields};

impl Makefile {
    pub(super) fn next_modifier(&mut self, chain: &mut Chain) -> Applied {
        let applied = match chain.cursor.peek() {
            // Without BSD's modifiers, `$(X:S=s)` is a plain substitution.
            _ if self.options.dialect.macros.substitution_before_modifiers
                && is_plain_substitution(chain) =>
            {
                Err(Stop::Unknown)
            }
            b'e' | b'h' | b'r' | b't' | b'u'
                if self.options.dialect.macros.csh_modifiers && chain.is_delimiter(chain.cursor.ahead(1)) =>
            {
                mach_modifier(chain)
            }
            b'$' => self.indirect(chain),
            b'!' => self.command(chain),
            b':' => self.assign_modifier(chain),
            b'?' => self.choose(chain),
            b'@' => self.for_each_word(chain),
            b'[' => self.select_words(chain),
            b'_' => self.remember(chain),
            b'C' => self.substitute_regex(chain),
            b'D' | b'U' => self.fallback(chain),
            b'E' | b'H' | b'R' | b'T' => transform::path_part(chain),
            b'L' | b'P' => self.name_as_value(chain),
            b'M' | b'N' => self.filter(chain),
            b'O' => self.order(chain),
            b'Q' | b'q' => self.quote(chain),
            b'S' => self.substitute(chain),
            b'g' | b'l' => self.format_time(chain),
            b'h' => transform::hash(chain),
            b'm' => self.modification_times(chain),
            b'r' => self.range(chain),
            b's' => self.run_value(chain),
            b't' => self.convert(chain),
            b'u' => select::unique(chain),
            _ => Err(Stop::Unknown),
        };
        if matches!(applied, Err(Stop::Unknown)) {
            chain.cursor.at = chain.start;
            return self.substitute_suffix(chain);
        }
        applied
    }

    /// `${X:${MODIFIERS}}`
    fn indirect(&mut self, chain: &mut Chain) -> Applied {
        let mut modifiers = Vec::new();
        self.expression(chain.cursor, chain.expression.context, &mut modifiers)?;
        let next = chain.cursor.peek();
        if next != 0 && !chain.is_delimiter(next) && (!modifiers.is_empty() || next == b'=') {
            return Err(Stop::Unknown);
        }
        if !modifiers.is_empty() {
            let mut cursor = Cursor::new(&modifiers);
            self.nested(|makefile| makefile.apply_modifiers(chain.expression, &mut cursor, 0, 0, 0))?;
            if chain.expression.failed {
                return Err(Stop::Reported);
            }
        }
        Ok(())
    }
}

fn is_plain_substitution(chain: &Chain) -> bool {
    let mut cursor = *chain.cursor;
    cursor.take_while(|byte| byte.is_ascii_alphanumeric() || b"._-%".contains(&byte));
    cursor.peek() == b'='
}

/// Mach's `:u`, which drops every repeat, and csh's `:h`, `:t`, `:r` and `:e`.
fn mach_modifier(chain: &mut Chain) -> Applied {
    let letter = chain.cursor.peek();
    chain.cursor.at += 1;
    if letter != b'u' {
        return transform::keep_path_part(chain, letter.to_ascii_uppercase());
    }
    let mut seen = foldhash::HashSet::default();
    let unique: Vec<&[u8]> = fields(&chain.expression.value).filter(|&word| seen.insert(word)).collect();
    chain.expression.set(unique.join(&b' '));
    Ok(())
}
