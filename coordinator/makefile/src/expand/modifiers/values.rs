//! Modifiers that give an expression a value from elsewhere, or give its value to a variable:
//! `:U`, `:D`, `:L`, `:P`, `:?`, `:@`, `:!`, `:sh`, `::=` and `:_`.

use crate::budget::SCANNED_PER_STEP;
use crate::condition::Test;
use crate::expand::chain::{Applied, Chain, Definition, Stop};
use crate::expand::parts::Special;
use crate::expand::{Context, Scope};
use crate::problem::Problem;
use crate::variables::Table;
use crate::words::words;
use crate::{Attributes, Fatal, Makefile};

impl Makefile {
    /// `:U` and `:D`
    pub(super) fn fallback(&mut self, chain: &mut Chain) -> Applied {
        let applies = (chain.cursor.peek() == b'D') == (chain.expression.definition == Definition::Variable);
        let (context, close) = (chain.expression.context.only_if(applies), chain.close);
        let mut value = chain.expression.buffer();
        let cursor = &mut *chain.cursor;
        cursor.at += 1;
        loop {
            value.extend_from_slice(
                cursor.take_while(|byte| byte != close && !matches!(byte, b':' | b'$' | b'\\')),
            );
            match *cursor.rest() {
                [b'$', ..] => _ = self.expression(cursor, context, &mut value)?,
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
    pub(super) fn name_as_value(&mut self, chain: &mut Chain) -> Applied {
        let name = chain.expression.name;
        let searched = chain.cursor.peek() == b'P'
            && chain.evaluates()
            && self
                .graph
                .find(name)
                .is_some_and(|node| !self.graph[node].attributes.contains(Attributes::NOPATH));
        chain.cursor.at += 1;
        if searched {
            self.note_look_outside();
        }
        let path = searched.then(|| self.find_file(name, self.suffixes.of_file(name))).flatten();
        chain.expression.define();
        chain.expression.set(path.unwrap_or_else(|| name.to_vec()));
        Ok(())
    }

    /// `:?then:else`
    pub(super) fn choose(&mut self, chain: &mut Chain) -> Applied {
        let context = chain.expression.context;
        let verdict = if context.evaluate {
            self.condition(chain.expression.name, Test::in_modifier(context))?
        } else {
            None
        };
        chain.cursor.at += 1;
        let then = self.part_with(chain, b':', context.only_if(verdict == Some(true)), Special::Nothing)?;
        let otherwise = self.last_part(chain, context.only_if(verdict == Some(false)))?;
        match verdict {
            Some(verdict) => chain.expression.set(if verdict { then } else { otherwise }.into_owned()),
            None if context.evaluate => return Err(Stop::Reported),
            None => {}
        }
        chain.expression.define();
        Ok(())
    }

    /// `:@variable@text@`
    pub(super) fn for_each_word(&mut self, chain: &mut Chain) -> Applied {
        chain.cursor.at += 1;
        let variable = self.part_with(chain, b'@', Context::PARSE, Special::Nothing)?;
        if variable.contains(&b'$') {
            self.error(Problem::BadArgument {
                modifier: chain.text(),
                wanted: "a variable name without `$`",
            });
            return Err(Stop::Reported);
        }
        let body = self.part_with(chain, b'@', Context::PARSE, Special::Nothing)?;
        if !chain.evaluates() {
            return Ok(());
        }
        let context = Context { keep_dollars: false, ..chain.expression.context };
        if self
            .variables
            .get(context.table(), &variable)
            .is_some_and(|old| self.expander.is_expanding(&old.value))
        {
            return Err(self.fatal(Problem::RemovedInUse(&variable)).into());
        }
        let value = &chain.expression.value[..];
        let list: Vec<&[u8]> = if chain.one_word { vec![value] } else { words(value).collect() };
        let (mut out, mut piece) = (Vec::new(), Vec::new());
        for word in list.into_iter().filter(|word| !word.is_empty()) {
            self.store(context.table(), &variable, word);
            self.spend(body.len() / SCANNED_PER_STEP)?;
            piece.clear();
            self.nested(|makefile| makefile.expand_into(&body, context, &mut piece))?;
            // A newline separates by itself.
            if out.last().is_some_and(|&last| last != b'\n')
                && piece.first().is_some_and(|&first| first != b'\n')
            {
                out.push(b' ');
            }
            out.extend_from_slice(&piece);
            self.check_size(out.len())?;
        }
        self.remove(context.table(), &variable);
        chain.expression.set(out);
        Ok(())
    }

    /// `:!command!`
    pub(super) fn command(&mut self, chain: &mut Chain) -> Applied {
        chain.cursor.at += 1;
        let command = self.part(chain, b'!')?;
        if chain.evaluates() {
            chain.expression.set(self.output_of(&command)?.0);
        }
        chain.expression.define();
        Ok(())
    }

    /// `:sh`, and `:sh1`, which runs the command once and keeps its output for the variable
    pub(super) fn run_value(&mut self, chain: &mut Chain) -> Applied {
        let once = chain.take(b"sh1");
        if !once && !chain.take(b"sh") {
            return Err(Stop::Unknown);
        }
        if !chain.evaluates() {
            return Ok(());
        }
        let kept = [b".MAKE.SH1.", chain.expression.name].concat();
        let output = match self.lookup(&kept, None).filter(|_| once) {
            Some(output) => output.to_vec(),
            None => self.output_of(&chain.expression.value)?.0,
        };
        if once && !chain.expression.name.is_empty() {
            self.store(Table::Global, &kept, &output);
        }
        chain.expression.set(output);
        Ok(())
    }

    /// A command's output, and whether it succeeded.
    fn output_of(&mut self, command: &[u8]) -> Result<(Vec<u8>, bool), Fatal> {
        let (output, problem) = self.command_output(command)?;
        let succeeded = problem.is_none();
        if let Some(problem) = problem {
            self.complain(problem);
        }
        Ok((output, succeeded))
    }

    /// `::=`, `::?=`, `::+=` and `::!=`
    pub(super) fn assign_modifier(&mut self, chain: &mut Chain) -> Applied {
        let (operator, length) = match chain.cursor.rest() {
            [_, b'=', ..] => (b'=', 2),
            [_, operator @ (b'?' | b'+' | b'!'), b'=', ..] => (*operator, 3),
            _ => return Err(Stop::Unknown),
        };
        let (name, context) = (chain.expression.name, chain.expression.context);
        if name.is_empty() {
            chain.cursor.at += 1;
            return Err(Stop::Bad);
        }
        chain.cursor.at += length;
        let value = self.last_part(chain, context)?;
        if context.evaluate {
            self.permit_side_effect()?;
        }
        let defined = chain.expression.definition == Definition::Variable;
        let is_local = self.variables.get(context.table(), name).is_some();
        let table = if is_local || (!defined && context.locals().is_some()) {
            context.table()
        } else {
            Table::Global
        };
        match operator {
            _ if !context.evaluate => {}
            b'+' => {
                let length = self.append_in(table, name, &value);
                self.check_size(length)?;
            }
            b'!' => {
                if let (output, true) = self.output_of(&value)? {
                    self.store(table, name, &output);
                }
            }
            b'?' if defined => {}
            _ => self.store(table, name, &value),
        }
        chain.expression.set(Vec::new());
        Ok(())
    }

    /// `:_` and `:_=variable`
    pub(super) fn remember(&mut self, chain: &mut Chain) -> Applied {
        let named = chain.take_with_argument(b"_")?;
        let name =
            if named { chain.cursor.take_while(|byte| !matches!(byte, b':' | b')' | b'}')) } else { b"_" };
        let context = chain.expression.context;
        if context.evaluate {
            self.permit_side_effect()?;
            let table =
                if matches!(context.scope, Scope::Overriding) { Table::Global } else { context.table() };
            self.store(table, name, &chain.expression.value);
        }
        Ok(())
    }
}
