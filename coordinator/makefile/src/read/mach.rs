//! The two kinds of line that only the Mach dialect has: `%` rules and conditional macros.

use super::Reader;
use super::assignment::Assignment;
use super::lists::{bracketed_word, split_command, take_target};
use crate::text::{Cursor, contains, fields, trim, trim_start};
use crate::variables::Table;
use crate::{Attributes, Dialect, Fatal, Operator, PatternRule};

impl Reader<'_> {
    /// Takes a `%` rule, or a conditional macro of several targets. False for any other line.
    pub(super) fn mach_line(&mut self, written: &[u8]) -> Result<bool, Fatal> {
        let mut cursor = Cursor::new(trim_start(written));
        while !take_target(&mut cursor, &Dialect::MACH, b"").is_empty() {
            cursor.skip_space();
        }
        let targets = cursor.since(0);
        if cursor.eat(b":=")
            && let Some(assignment) = Assignment::parse(cursor.rest(), &Dialect::MACH)
        {
            self.rule.close();
            return self.conditional_macro(targets, &assignment).map(|()| true);
        }
        let targets = self.makefile.expand(targets)?;
        if !targets.contains(&b'%') || !(cursor.eat(b"::") || cursor.eat(b":")) {
            return Ok(false);
        }
        let (mut rest, command) = split_command(cursor.rest());
        let mut sources = Vec::new();
        while let text @ [_, ..] = trim_start(rest) {
            let word;
            (word, rest) = text.split_at(bracketed_word(text));
            // `$%` is known only once the rule has matched.
            if [&b"$%"[..], b"$(%", b"${%"].iter().any(|form| contains(word, form)) {
                sources.push(word.to_vec());
            } else {
                let names = self.makefile.expand(word)?;
                self.makefile.each_source(&names, |_, name| sources.push(name.to_vec()))?;
            }
        }
        let guard_of = |name: &[u8]| Attributes::of_source(name).unwrap_or_default() & Attributes::GUARDS;
        let guards: Attributes = sources.iter().map(|name| guard_of(name)).collect();
        sources.retain(|name| guard_of(name).is_empty());
        let rule = self.makefile.graph.add_unlisted(trim(&targets));
        self.makefile.graph[rule].attributes = Attributes::TRANSFORM | guards;
        let targets = fields(&targets).map(<[u8]>::to_vec).collect();
        self.makefile.pattern_rules.push(PatternRule { targets, sources, rule });
        self.rule.open(self.makefile.at);
        self.add_target(rule, Operator::Depends);
        if let Some(command) = command {
            self.command(trim_start(command))?;
        }
        Ok(true)
    }

    /// `targets := NAME = value`
    pub(super) fn conditional_macro(&mut self, targets: &[u8], assignment: &Assignment) -> Result<(), Fatal> {
        for name in fields(&self.makefile.expand(targets)?) {
            let node = self.makefile.node(name);
            self.assignment(assignment, Table::Target(node))?;
        }
        Ok(())
    }
}
