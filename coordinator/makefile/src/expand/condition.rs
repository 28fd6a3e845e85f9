//! The conditions of `.if` and of the `:?` modifier.

use std::borrow::Cow;

use super::context::Context;
use super::expander::{Expander, Outcome};
use crate::problem::Problem;
use crate::text::{Cursor, Show, is_blank, is_space, trim};
use crate::{Fatal, Graph, number, pattern};

/// What a directive makes of a word that stands alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Bare {
    /// `.if`: a word is a variable's name, and an expression is true if it is not empty.
    Plain,
    /// `.ifdef`
    Defined,
    /// `.ifmake`
    Make,
}

#[derive(Clone, Copy)]
pub(crate) struct Test<'a> {
    bare: Bare,
    /// `.ifndef` and `.ifnmake` negate each word, not the whole.
    negated: bool,
    /// The condition of `:?` has been expanded already, so any text may stand on the left.
    in_modifier: bool,
    context: Context<'a>,
}

impl<'a> Test<'a> {
    pub fn directive(bare: Bare, negated: bool) -> Self {
        Test { bare, negated, in_modifier: false, context: Context::CONDITION }
    }

    pub fn in_modifier(outer: Context<'a>) -> Self {
        let context = outer
            .locals()
            .map_or(Context::CONDITION, |locals| Context { in_condition: true, ..Context::target(locals) });
        Test { bare: Bare::Plain, negated: false, in_modifier: true, context }
    }
}

enum Trouble {
    Malformed(&'static str),
    Reported,
    Fatal(Fatal),
}

impl From<Fatal> for Trouble {
    fn from(fatal: Fatal) -> Trouble {
        Trouble::Fatal(fatal)
    }
}

type Verdict = Result<bool, Trouble>;

struct Operand {
    text: Vec<u8>,
    quoted: bool,
}

/// Each method takes `live`, which is false for a part that cannot change the result and is only parsed.
struct Parser<'e, 'm, 't> {
    expander: &'e mut Expander<'m>,
    cursor: Cursor<'t>,
    test: Test<'t>,
}

/// `None` if the condition is malformed, which has then been reported.
pub(crate) fn evaluate(text: &[u8], test: Test, expander: &mut Expander) -> Result<Option<bool>, Fatal> {
    let mut parser = Parser { expander, cursor: Cursor::new(text), test };
    let verdict = parser.whole();
    let place = parser.cursor.rest();
    match verdict {
        Ok(verdict) => {
            expander.diagnostics.debug(b'c', || format!("condition {} is {verdict}", Show(trim(text))));
            return Ok(Some(verdict));
        }
        Err(Trouble::Fatal(fatal)) => return Err(fatal),
        Err(Trouble::Reported) => {}
        Err(Trouble::Malformed(why)) => {
            expander.diagnostics.complain(Problem::BadCondition { condition: trim(text), place, why })
        }
    }
    expander.diagnostics.tally.failed |= !test.in_modifier;
    Ok(None)
}

fn is_goal(graph: &Graph, wanted: &[u8]) -> bool {
    graph.goals.iter().any(|goal| pattern::matches(wanted, goal))
}

/// Whether a name is a target, and if `with_commands`, one that has commands.
fn is_target(graph: &Graph, name: &[u8], with_commands: bool) -> bool {
    // To bmake `.DEFAULT` is a kind of suffix rule.
    graph.find(name).filter(|_| name != b".DEFAULT").is_some_and(|node| {
        let mut rules = std::iter::once(&node).chain(graph.cohorts(node));
        graph[node].operator.is_some()
            && (!with_commands || rules.any(|&rule| !graph[rule].commands.is_empty()))
    })
}

impl<'t> Parser<'_, '_, 't> {
    fn whole(&mut self) -> Verdict {
        let verdict = self.any(true)?;
        match self.cursor.peek() {
            0 | b'#' | b'\n' => Ok(verdict),
            b')' => Err(Trouble::Malformed("this `)` closes nothing")),
            _ => Err(Trouble::Malformed("an operator such as `==`, `&&` or `||` is missing here")),
        }
    }

    fn any(&mut self, live: bool) -> Verdict {
        let mut verdict = self.all(live)?;
        while self.logical_operator(b'|')? {
            verdict |= self.all(live && !verdict)?;
        }
        Ok(verdict)
    }

    fn all(&mut self, live: bool) -> Verdict {
        let mut verdict = self.term(live)?;
        while self.logical_operator(b'&')? {
            verdict &= self.term(live && verdict)?;
        }
        Ok(verdict)
    }

    fn logical_operator(&mut self, symbol: u8) -> Verdict {
        self.cursor.take_while(is_blank);
        let found = self.cursor.eat(&[symbol]);
        if found && !self.cursor.eat(&[symbol]) && self.expander.diagnostics.lint {
            return Err(Trouble::Malformed("write `&&` and `||` with two characters"));
        }
        Ok(found)
    }

    fn term(&mut self, live: bool) -> Verdict {
        let negations = self.cursor.take_while(|byte| is_blank(byte) || byte == b'!');
        let negated = negations.iter().filter(|&&byte| byte == b'!').count() % 2 == 1;
        let verdict = match self.cursor.peek() {
            b'(' => self.parenthesised(live),
            0 | b'#' | b'\n' | b')' | b'&' | b'|' => Err(Trouble::Malformed("something to test is missing")),
            b'"' | b'$' | b'0'..=b'9' | b'-' | b'+' => self.comparison(live),
            _ => self.call_or_word(live),
        };
        Ok(verdict? != negated)
    }

    fn parenthesised(&mut self, live: bool) -> Verdict {
        self.cursor.at += 1;
        let Parser { expander, cursor, test } = self;
        let verdict = expander.nested(|expander| {
            let mut inner = Parser { expander, cursor: *cursor, test: *test };
            let verdict = inner.any(live);
            *cursor = inner.cursor;
            Ok(verdict)
        })??;
        if self.cursor.eat(b")") { Ok(verdict) } else { Err(Trouble::Malformed("a `)` is missing")) }
    }

    fn call_or_word(&mut self, live: bool) -> Verdict {
        let start = self.cursor;
        let function = self.cursor.take_while(|byte| byte.is_ascii_lowercase());
        self.cursor.skip_space();
        if self.cursor.peek() == b'(' {
            match function {
                b"empty" => return self.empty(live),
                b"defined" | b"make" | b"exists" | b"target" | b"commands" => {
                    return self.call(function, live);
                }
                _ => {}
            }
        }
        self.cursor = start;
        let word = self.word(live)?;
        if matches!(self.cursor.peek(), b'=' | b'!' | b'<' | b'>') {
            self.cursor = start;
            return self.comparison(live);
        }
        Ok(live && self.bare(&word))
    }

    /// The argument of `empty` is an expression without its `$`.
    fn empty(&mut self, live: bool) -> Verdict {
        self.cursor.at -= 1;
        let mut value = Vec::new();
        match self.expander.expression(&mut self.cursor, self.test.context.only_if(live), &mut value)? {
            Outcome::Failed => Err(Trouble::Reported),
            _ => Ok(value.iter().all(|&byte| is_space(byte))),
        }
    }

    fn call(&mut self, function: &[u8], live: bool) -> Verdict {
        self.cursor.at += 1;
        let argument = self.word(live)?;
        if !self.cursor.eat(b")") {
            return Err(Trouble::Malformed("a function takes one word, and then `)`"));
        }
        Ok(live
            && !argument.is_empty()
            && match function {
                b"defined" => self.is_defined(&argument),
                b"make" => is_goal(self.expander.graph, &argument),
                b"exists" => {
                    self.expander.expansions.has_looked_outside = true;
                    self.expander.paths.exists(&argument, self.expander.diagnostics)
                }
                _ => is_target(self.expander.graph, &argument, function == b"commands"),
            })
    }

    fn is_defined(&self, name: &[u8]) -> bool {
        self.expander.variables.lookup(name, self.test.context.locals()).is_some() || name == b".ALLTARGETS"
    }

    fn bare(&self, word: &[u8]) -> bool {
        let holds = if self.test.bare == Bare::Make {
            is_goal(self.expander.graph, word)
        } else {
            self.is_defined(word)
        };
        holds != self.test.negated
    }

    /// A bare word or the argument of a function, and the blanks around it.
    fn word(&mut self, live: bool) -> Result<Cow<'t, [u8]>, Fatal> {
        self.cursor.take_while(is_blank);
        let mut depth = 0;
        let mut plain = |byte| {
            depth += i32::from(byte == b'(') - i32::from(byte == b')');
            !(is_blank(byte) || byte == b'$' || depth < 0 || (depth == 0 && matches!(byte, b'&' | b'|')))
        };
        let mut word = Cow::Borrowed(self.cursor.take_while(&mut plain));
        while self.cursor.peek() == b'$' {
            let context = Context { strict: true, ..self.test.context }.only_if(live);
            self.expander.expression(&mut self.cursor, context, word.to_mut())?;
            word.to_mut().extend_from_slice(self.cursor.take_while(&mut plain));
        }
        self.cursor.take_while(is_blank);
        Ok(word)
    }

    fn comparison(&mut self, live: bool) -> Verdict {
        let left = self.operand(live, self.test.in_modifier)?;
        self.cursor.skip_space();
        let operators: [&[u8]; 6] = [b"==", b"!=", b"<=", b">=", b"<", b">"];
        let Some(operator) = operators.into_iter().find(|operator| self.cursor.eat(operator)) else {
            return Ok(live && self.truth(&left));
        };
        self.cursor.skip_space();
        if self.cursor.peek() == 0 {
            self.expander.diagnostics.tally.failed = true;
            return Err(Trouble::Malformed("the right side of the comparison is missing"));
        }
        let right = self.operand(live, true)?;
        Ok(live && self.compare(&left, operator, &right)?)
    }

    fn truth(&self, operand: &Operand) -> bool {
        match number::operand(&operand.text) {
            Some(number) if !operand.quoted => number != 0.0,
            _ if operand.quoted || self.test.bare == Bare::Plain => !operand.text.is_empty(),
            _ => self.bare(&operand.text),
        }
    }

    fn compare(&mut self, left: &Operand, operator: &[u8], right: &Operand) -> Verdict {
        let numeric = |side: &Operand| if side.quoted { None } else { number::operand(&side.text) };
        match (numeric(left).zip(numeric(right)), operator) {
            (Some((left, right)), b"==" | b"!=") => Ok((left == right) == (operator == b"==")),
            (Some((left, right)), b"<") => Ok(left < right),
            (Some((left, right)), b"<=") => Ok(left <= right),
            (Some((left, right)), b">") => Ok(left > right),
            (Some((left, right)), _) => Ok(left >= right),
            (None, b"==" | b"!=") => Ok((left.text == right.text) == (operator == b"==")),
            (None, _) => {
                self.expander.diagnostics.error(Problem::NotNumbers {
                    left: &left.text,
                    operator,
                    right: &right.text,
                });
                Err(Trouble::Reported)
            }
        }
    }

    fn operand(&mut self, live: bool, any_text: bool) -> Result<Operand, Trouble> {
        let first = self.cursor.peek();
        let quoted = self.cursor.eat(b"\"");
        let mut text = Vec::new();
        loop {
            match self.cursor.peek() {
                0 => break,
                b'"' if quoted => {
                    self.cursor.at += 1;
                    break;
                }
                b')' | b'!' | b'=' | b'<' | b'>' | b' ' | b'\t' if !quoted => break,
                b'\\' => {
                    text.extend(self.cursor.rest().get(1));
                    self.cursor.at += 2;
                }
                b'$' => {
                    self.embedded(Context { strict: !quoted, ..self.test.context }.only_if(live), &mut text)?
                }
                byte if any_text || matches!(first, b'"' | b'$' | b'0'..=b'9') || byte == b'"' => {
                    text.push(byte);
                    self.cursor.at += 1;
                }
                _ => {
                    return Err(Trouble::Malformed(
                        "start with a variable such as ${NAME}, a \"string\" or a digit",
                    ));
                }
            }
        }
        Ok(Operand { text, quoted })
    }

    fn embedded(&mut self, context: Context, text: &mut Vec<u8>) -> Result<(), Trouble> {
        let start = self.cursor.at;
        let errors = self.expander.diagnostics.tally.errors;
        if self.expander.expression(&mut self.cursor, context, text)? != Outcome::Failed {
            return Ok(());
        }
        if self.expander.diagnostics.tally.errors == errors {
            let expression = self.cursor.since(start);
            self.expander.diagnostics.complain(if expression == b"$" {
                Problem::LoneDollar
            } else {
                Problem::UndefinedInCondition(expression)
            });
        }
        Err(Trouble::Reported)
    }
}
