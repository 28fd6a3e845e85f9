//! The directives other than conditionals, loops and includes: messages, `.undef` and the `.export` family.

use super::lines::Lines;
use super::{Flow, Reader};
use crate::expand::Context;
use crate::problem::Problem;
use crate::text::{Cursor, is_space, trim, trim_end, trim_start};
use crate::words::words;
use crate::{Fatal, Severity};

impl Reader<'_> {
    /// Acts on a line that starts with a dot. `None` if it is no directive.
    pub(super) fn directive(&mut self, line: &[u8], lines: &mut Lines) -> Result<Option<Flow>, Fatal> {
        let mut cursor = Cursor::new(&line[1..]);
        cursor.skip_space();
        let name = cursor.take_while(|byte| byte.is_ascii_alphabetic() || byte == b'-');
        let argument = trim_start(cursor.rest());
        let is_include = matches!(name, b"include" | b"sinclude" | b"-include" | b"dinclude");
        if !(cursor.peek() == 0
            || is_space(cursor.peek())
            || is_include && matches!(cursor.peek(), b'"' | b'<'))
        {
            return Ok(None);
        }
        let makefile = &mut *self.makefile;
        match name {
            _ if is_include => self.include_directive(name, argument)?,
            b"for" => self.for_loop(argument, lines)?,
            b"endfor" => makefile.error(Problem::WithoutOpening { closing: name, opening: "for" }),
            b"break" | b"unexport-env" | b"export-all" if !argument.is_empty() => {
                makefile.error(Problem::UnwantedArgument(name, argument));
            }
            b"break" if makefile.input(makefile.at).is_some_and(|input| input.is_loop) => {
                return Ok(Some(Flow::Break));
            }
            b"break" => makefile.error(Problem::WithoutOpening { closing: name, opening: "for" }),
            b"info" | b"warning" | b"error" | b"undef" if argument.is_empty() => {
                makefile.error(Problem::MissingArgument(name));
            }
            b"info" | b"warning" | b"error" => self.message(name, argument)?,
            b"export-all" | b"export" if argument.is_empty() => makefile.exports_all = true,
            b"unexport" if argument.is_empty() => makefile.unexport(None)?,
            b"unexport-env" => makefile.clear_environment()?,
            b"undef" | b"export" | b"export-env" | b"export-literal" | b"unexport" => {
                let names = makefile.expanded(argument, Context::GLOBAL)?;
                match name {
                    b"undef" => words(&names).for_each(|name| makefile.unset(name)),
                    b"export" => makefile.export(&names)?,
                    b"export-env" => makefile.export_once(&names)?,
                    b"export-literal" => makefile.export_literal(&names),
                    _ => makefile.unexport(Some(&names))?,
                }
            }
            _ => return Ok(None),
        }
        Ok(Some(Flow::Next))
    }

    fn message(&mut self, directive: &[u8], text: &[u8]) -> Result<(), Fatal> {
        let makefile = &mut *self.makefile;
        let text = makefile.expanded(text, Context::OVERRIDING)?;
        match directive {
            b"info" => makefile.announce(Severity::Info, &text),
            b"warning" => {
                makefile.announce(Severity::Warning, &text);
                makefile.warned = true;
                makefile.failed |= makefile.options.warnings_are_errors;
            }
            _ => {
                makefile.announce(Severity::Error, &text);
                return Err(Fatal { status: 1 });
            }
        }
        Ok(())
    }

    /// `export NAME=value`, which sets the environment alone. False for any other line.
    pub(super) fn plain_export(&mut self, line: &[u8]) -> Result<bool, Fatal> {
        let Some(rest) =
            line.strip_prefix(b"export").filter(|rest| rest.first().copied().is_some_and(is_space))
        else {
            return Ok(false);
        };
        let mut cursor = Cursor::new(trim_start(rest));
        let bare_name = cursor.take_while(|byte| !is_space(byte) && !b"=:+?!".contains(&byte));
        cursor.skip_space();
        let spaced_name = cursor.since(0);
        if bare_name.is_empty() || !cursor.eat(b"=") {
            return Ok(false);
        }
        // bmake splits the line at `=`, and the blanks on either side are part of the name and of the value.
        let (name, value) = match self.makefile.options.dialect.syntax.export_keeps_blanks {
            true => (spaced_name, trim_end(cursor.rest())),
            false => (bare_name, trim(cursor.rest())),
        };
        if name != bare_name {
            self.makefile.caution(Problem::BlankInExportedName(bare_name));
        }
        let name = self.makefile.expanded(name, Context::OVERRIDING)?;
        let value = self.makefile.expanded(value, Context::OVERRIDING)?;
        if !name.is_empty() {
            self.makefile.set_environment(&name, Some(&value));
        }
        Ok(true)
    }
}
