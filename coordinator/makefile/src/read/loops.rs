//! `.for` loops. Each turn reads the body with every `${variable` rewritten to `${:Uword`.

use std::ops::Range;

use super::lines::Lines;
use super::{Flow, Reader};
use crate::budget::SCANNED_PER_STEP;
use crate::expand::Context;
use crate::problem::Problem;
use crate::text::{Cursor, Show, closing_bracket, find, is_space};
use crate::words::words;
use crate::{Fatal, Span};

/// A loop that is running, for messages.
pub(crate) struct Loop {
    pub input: u32,
    variables: Vec<Vec<u8>>,
    words: Vec<Vec<u8>>,
}

impl Loop {
    pub fn bindings(&self) -> String {
        let pairs = self.variables.iter().zip(&self.words);
        pairs.map(|(name, word)| format!("{} = {}", Show(name), Show(word))).collect::<Vec<_>>().join(", ")
    }
}

/// A use of a loop variable in the body.
struct Hole {
    /// The name, without its `$` and bracket.
    name: Range<usize>,
    variable: usize,
    /// The closing bracket; `None` for `$x`.
    close: Option<u8>,
}

fn find_holes(body: &[u8], variables: &[&[u8]]) -> Vec<Hole> {
    let (mut cursor, mut holes) = (Cursor::new(body), Vec::new());
    while let Some(dollar) = find(cursor.rest(), b'$') {
        let next = cursor.ahead(dollar + 1);
        cursor.at += dollar + 2;
        if let b'(' | b'{' = next {
            let close = if next == b'(' { b')' } else { b'}' };
            let ends_name =
                |after: &[u8]| after.first().is_some_and(|byte| [b':', b'\\', close].contains(byte));
            if let Some(variable) =
                variables.iter().position(|name| cursor.rest().strip_prefix(*name).is_some_and(ends_name))
            {
                holes.push(Hole {
                    name: cursor.at..cursor.at + variables[variable].len(),
                    variable,
                    close: Some(close),
                });
                cursor.at += variables[variable].len();
            }
        } else if !b"}):$".contains(&next)
            && let Some(variable) = variables.iter().position(|name| *name == [next])
        {
            holes.push(Hole { name: cursor.at - 1..cursor.at, variable, close: None });
        }
    }
    holes
}

/// Writes a word as the argument of `:U`. Expressions within it stay expressions.
fn write_escaped(word: &[u8], close: u8, out: &mut Vec<u8>) {
    let mut cursor = Cursor::new(word);
    // Each bracket that is never closed costs a search of the rest of the word.
    let mut patience = 100;
    loop {
        out.extend_from_slice(
            cursor.take_while(|byte| byte != close && !matches!(byte, b':' | b'\\' | b'$' | b'\n')),
        );
        let expression = match cursor.rest() {
            [] => return,
            [b'$', inner @ ..] if matches!(inner.first(), Some(b'(' | b'{')) => {
                let end = if patience > 0 { closing_bracket(inner) } else { None };
                patience -= i32::from(end.is_none());
                end.map(|end| end + 2)
            }
            [b'$', next, ..] if *next != b'\n' => Some(2),
            _ => None,
        };
        match expression {
            Some(length) => out.extend_from_slice(&cursor.rest()[..length]),
            None if cursor.peek() == b'\n' => out.push(b' '),
            None => out.extend([b'\\', cursor.peek()]),
        }
        cursor.at += expression.unwrap_or(1);
    }
}

/// Takes the lines up to the matching `.endfor`, which is consumed too.
fn take_body<'t>(lines: &mut Lines<'t>) -> Option<&'t [u8]> {
    let (start, mut depth) = (lines.at, 1);
    loop {
        let end = lines.at;
        let mut cursor = Cursor::new(lines.next()?.text);
        if !cursor.eat(b".") {
            continue;
        }
        cursor.skip_space();
        match cursor.take_while(|byte| !is_space(byte) && byte != b'#' && byte != b'\\') {
            b"for" if is_space(cursor.peek()) || cursor.rest().starts_with(b"\\\n") => depth += 1,
            b"endfor" if depth == 1 => return Some(&lines.text[start..end]),
            b"endfor" => depth -= 1,
            _ => {}
        }
    }
}

impl Reader<'_> {
    /// `header` is what follows `.for`.
    pub(super) fn for_loop(&mut self, header: &[u8], lines: &mut Lines) -> Result<(), Fatal> {
        let (mut cursor, mut variables) = (Cursor::new(header), Vec::new());
        let missing = loop {
            cursor.skip_space();
            match cursor.take_while(|byte| !is_space(byte)) {
                b"" => break Some("`in`"),
                b"in" => break variables.is_empty().then_some("variable"),
                name => variables.push(name),
            }
        };
        if let Some(missing) = missing {
            self.makefile.error(Problem::ForSyntax(missing));
            return Ok(());
        }
        let list = self.makefile.expanded(cursor.rest(), Context::GLOBAL)?;
        self.makefile.spend(list.len() / SCANNED_PER_STEP)?;
        let mut list: Vec<&[u8]> = words(&list).filter(|word| !word.is_empty()).collect();
        if !list.len().is_multiple_of(variables.len()) {
            self.makefile.error(Problem::UnevenLoop { words: list.len(), variables: variables.len() });
            list.clear();
        }
        let first_line = lines.number;
        let Some(body) = take_body(lines) else {
            self.makefile.error(Problem::UnclosedFor);
            return Ok(());
        };
        let Some(file) = self.makefile.input(self.makefile.at).map(|input| input.file.clone()) else {
            return Ok(());
        };
        let input = self.makefile.add_input(file, true);
        let names = variables.iter().map(|name| name.to_vec()).collect();
        self.makefile.loops.push(Loop { input, variables: names, words: vec![Vec::new(); variables.len()] });
        let result = self.run_turns(body, &variables, &list, Span { input, line: first_line });
        self.makefile.loops.pop();
        result
    }

    fn run_turns(
        &mut self,
        body: &[u8],
        variables: &[&[u8]],
        list: &[&[u8]],
        start: Span,
    ) -> Result<(), Fatal> {
        let holes = find_holes(body, variables);
        let mut text = Vec::new();
        for turn in list.chunks(variables.len()) {
            if let Some(running) = self.makefile.loops.last_mut() {
                running.words.iter_mut().zip(turn).for_each(|(slot, word)| (*word).clone_into(slot));
            }
            if !holes.is_empty() && turn.iter().any(|word| word.contains(&b'\n')) {
                self.makefile.error(Problem::NewlineInLoop);
            }
            text.clear();
            let mut copied = 0;
            for hole in &holes {
                text.extend_from_slice(&body[copied..hole.name.start]);
                text.extend_from_slice(if hole.close.is_some() { b":U" } else { b"{:U" });
                write_escaped(turn[hole.variable], hole.close.unwrap_or(b'}'), &mut text);
                text.extend(hole.close.is_none().then_some(b'}'));
                self.makefile.check_size(text.len())?;
                copied = hole.name.end;
            }
            text.extend_from_slice(&body[copied..]);
            self.makefile.debug(b'f', || format!("loop body:\n{}", String::from_utf8_lossy(&text)));
            if self.read_lines(Lines::new(&text, start.line), start.input)? == Flow::Break {
                break;
            }
        }
        Ok(())
    }
}
