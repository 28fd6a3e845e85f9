//! Expands references to variables, and calls functions. What each function does is left to `functions`.

use std::fmt::Display;
use std::rc::Rc;

use super::definitions::Definitions;
use super::mistake::{Mistake, shown};
use super::pattern::Pattern;
use super::rules::Marks;
use super::scope::Scope;
use super::syntax::{List, closing};
use super::variables::{Origin, Symbol, Value, Variable};
use crate::limits::{MAX_CALL_DEPTH, REFERENCES_PER_STEP, with_stack};
use crate::problem::Problem;
use crate::text::{closer, is_space, trim_start};
use crate::{Diagnostics, Fatal, Graph, NodeId, Span};

pub(super) type Done = Result<(), Fatal>;

pub(super) struct Function {
    pub name: &'static str,
    pub least: usize,
    /// The last argument takes any further commas.
    pub most: usize,
    /// Otherwise it expands those arguments that it needs.
    pub takes_expanded: bool,
    pub run: fn(&mut Expander, &[&[u8]], &mut Vec<u8>) -> Done,
}

/// Variables that make uses itself, and so are no mistake to leave undefined.
const OPTIONAL: &[&str] = &[
    "-*-command-variables-*-",
    "-*-eval-flags-*-",
    ".DEFAULT",
    ".EXTRA_PREREQS",
    "GNUMAKEFLAGS",
    "GPATH",
    "MAKECMDGOALS",
    "MAKEOVERRIDES",
    "MAKE_RESTARTS",
    "MAKE_TERMERR",
    "MAKE_TERMOUT",
    "VPATH",
];

pub(super) struct Expander<'e> {
    pub definitions: &'e mut Definitions,
    pub graph: &'e mut Graph,
    pub diagnostics: &'e mut Diagnostics,
    pub scope: &'e Scope,
    pub progress: Progress,
}

/// How far an expansion has come. One in another scope carries on from it.
#[derive(Clone, Copy)]
pub(super) struct Progress {
    pub find_function: fn(&[u8]) -> Option<&'static Function>,
    depth: usize,
    references: usize,
    /// How many makefiles are open.
    pub includes: usize,
    /// Where the innermost variable was assigned.
    variable_at: Span,
    /// The most numbered arguments that a `call` under way has.
    pub arguments: usize,
    /// The environment of `$(shell)` is being made, for which a variable may well need itself.
    pub is_for_shell: bool,
}

impl Progress {
    pub fn new(find_function: fn(&[u8]) -> Option<&'static Function>) -> Self {
        Progress {
            find_function,
            depth: 0,
            references: 0,
            includes: 0,
            variable_at: Span::default(),
            arguments: 0,
            is_for_shell: false,
        }
    }
}

impl Expander<'_> {
    pub fn within<'s>(&'s mut self, scope: &'s Scope) -> Expander<'s> {
        let Expander { definitions, graph, diagnostics, progress, .. } = self;
        Expander { definitions, graph, diagnostics, scope, progress: *progress }
    }

    pub fn expanded(&mut self, text: &[u8]) -> Result<Vec<u8>, Fatal> {
        let mut out = Vec::new();
        self.expand(text, &mut out)?;
        Ok(out)
    }

    /// The value of a variable that make itself has a use for. It may well be undefined.
    pub fn value_of(&mut self, name: &[u8]) -> Result<Vec<u8>, Fatal> {
        let warns = std::mem::take(&mut self.definitions.flags.warns_of_undefined);
        let mut out = Vec::new();
        let expanded = self.reference(name, &mut out);
        self.definitions.flags.warns_of_undefined |= warns;
        expanded.map(|()| out)
    }

    pub fn expand(&mut self, mut text: &[u8], out: &mut Vec<u8>) -> Done {
        while let Some(dollar) = memchr::memchr(b'$', text) {
            out.extend_from_slice(&text[..dollar]);
            text = match text[dollar + 1..] {
                [] => {
                    out.push(b'$');
                    &[]
                }
                [b'$', ref rest @ ..] => {
                    out.push(b'$');
                    rest
                }
                [open @ (b'(' | b'{'), ref inner @ ..] => self.deeper(|it| it.bracketed(open, inner, out))?,
                [name, ref rest @ ..] => {
                    self.deeper(|it| it.reference(&[name], out))?;
                    rest
                }
            };
            self.diagnostics.check_size(out.len())?;
        }
        out.extend_from_slice(text);
        Ok(())
    }

    /// Takes one more level of a recursion, within the limits.
    #[inline]
    pub fn deeper<R>(&mut self, level: impl FnOnce(&mut Self) -> Result<R, Fatal>) -> Result<R, Fatal> {
        self.progress.references += 1;
        if self.progress.references.is_multiple_of(REFERENCES_PER_STEP) {
            self.diagnostics.spend(1)?;
        }
        if self.progress.depth >= MAX_CALL_DEPTH {
            return Err(self.diagnostics.fatal(Problem::CallsTooDeep));
        }
        self.progress.depth += 1;
        let result = with_stack(self.progress.depth, || level(self));
        self.progress.depth -= 1;
        result
    }

    /// `text` follows the opening bracket. Returns what follows the closing one.
    fn bracketed<'t>(&mut self, open: u8, text: &'t [u8], out: &mut Vec<u8>) -> Result<&'t [u8], Fatal> {
        let word = text.iter().take_while(|&&byte| byte.is_ascii_lowercase() || byte == b'-').count();
        if text.get(word).is_none_or(|&next| is_space(next))
            && let Some(function) = (self.progress.find_function)(&text[..word])
        {
            return self.call_written(function, open, trim_start(&text[word..]), out);
        }
        let Some(first) = memchr::memchr(closer(open), text) else {
            return Err(self.fail_here(Mistake::UnterminatedReference));
        };
        if !text[..first].contains(&b'$') {
            self.named(&text[..first], out)?;
            return Ok(&text[first + 1..]);
        }
        let Some(end) = closing(text, open) else {
            self.named(&text[..first], out)?;
            return Ok(&[]);
        };
        self.note_size(end)?;
        let name = self.expanded(&text[..end])?;
        self.named(&name, out)?;
        Ok(&text[end + 1..])
    }

    /// A name, perhaps followed by `:old=new`.
    fn named(&mut self, text: &[u8], out: &mut Vec<u8>) -> Done {
        let colon = text.iter().position(|&byte| byte == b':');
        let equals = colon.and_then(|colon| Some(colon + memchr::memchr(b'=', &text[colon..])?));
        let (Some(colon), Some(equals)) = (colon, equals) else { return self.reference(text, out) };
        let mut value = Vec::new();
        self.reference(&text[..colon], &mut value)?;
        let old = Pattern::new(&text[colon + 1..equals]);
        let new = &text[equals + 1..];
        match old.has_percent() {
            true => old.substitute(&Pattern::new(new), &value, out),
            false => Pattern::ending(old.text()).substitute(&Pattern::ending(new), &value, out),
        }
        self.note_size(value.len())
    }

    fn call_written<'t>(
        &mut self,
        function: &Function,
        open: u8,
        text: &'t [u8],
        out: &mut Vec<u8>,
    ) -> Result<&'t [u8], Fatal> {
        let close = closer(open);
        let mut arguments = Vec::with_capacity(function.most.min(4));
        let mut start = 0;
        let mut depth = 0usize;
        for (at, &byte) in text.iter().enumerate() {
            if byte == open {
                depth += 1;
            } else if byte == close && depth > 0 {
                depth -= 1;
            } else if byte == close {
                arguments.push(&text[start..at]);
                self.note_size(at)?;
                self.call_with(function, &arguments, out)?;
                return Ok(&text[at + 1..]);
            } else if byte == b',' && depth == 0 && arguments.len() + 1 < function.most {
                arguments.push(&text[start..at]);
                start = at + 1;
            }
        }
        Err(self.fail_here(Mistake::UnterminatedCall { function: function.name, closer: close }))
    }

    fn call_with(&mut self, function: &Function, written: &[&[u8]], out: &mut Vec<u8>) -> Done {
        if !function.takes_expanded {
            return self.call(function, written, out);
        }
        let mut text = Vec::new();
        let mut ends = Vec::with_capacity(written.len());
        for argument in written {
            self.expand(argument, &mut text)?;
            ends.push(text.len());
        }
        let mut start = 0;
        let arguments =
            Vec::from_iter(ends.iter().map(|&end| &text[std::mem::replace(&mut start, end)..end]));
        self.note_size(text.len())?;
        self.call(function, &arguments, out)
    }

    pub fn call(&mut self, function: &Function, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
        if arguments.len() < function.least {
            let mistake = Mistake::TooFewArguments { function: function.name, given: arguments.len() };
            return Err(self.fail_here(mistake));
        }
        if arguments.is_empty() { Ok(()) } else { (function.run)(self, arguments, out) }
    }

    /// Counts the work of going through this many bytes.
    #[inline]
    pub fn note_size(&mut self, bytes: usize) -> Done {
        match bytes / (32 * REFERENCES_PER_STEP) {
            0 => Ok(()),
            steps => self.diagnostics.spend(steps),
        }
    }

    /// The variable of a name that is in force, for those that do not want its value expanded.
    pub fn lookup(&self, name: &[u8]) -> Option<Variable> {
        let automatic = |value| Variable {
            value,
            ..Variable::new(Vec::new(), false, Origin::Automatic, Span::default())
        };
        let variables = &self.definitions.variables;
        let symbol = variables.symbol(name);
        if let Some(bound) = symbol.and_then(|symbol| variables.bound(symbol)) {
            return Some(automatic(bound.clone()));
        }
        if let Some(value) = self.scope.automatic.as_ref().and_then(|it| it.get(name)) {
            return Some(automatic(Rc::new(value.to_vec())));
        }
        variables.find(symbol?, self.scope, 0).map(|(_, variable)| variable.clone())
    }

    pub fn reference(&mut self, name: &[u8], out: &mut Vec<u8>) -> Done {
        self.reference_as(name, false, out)
    }

    /// Through `call`, a variable may refer to itself.
    pub fn reference_as(&mut self, name: &[u8], may_recur: bool, out: &mut Vec<u8>) -> Done {
        let variables = &self.definitions.variables;
        let symbol = variables.symbol(name);
        let bound = symbol.and_then(|symbol| variables.bound(symbol)).map(|value| &value[..]);
        if let Some(value) = bound.or_else(|| self.scope.automatic.as_ref()?.get(name)) {
            out.extend_from_slice(value);
            let size = value.len();
            return self.note_size(size / 16);
        }
        if name == b".VARIABLES" {
            let mut list = List::new(out);
            for (name, _) in variables.globals() {
                list.add(name);
            }
            return Ok(());
        }
        match symbol.and_then(|symbol| Some((symbol, variables.find(symbol, self.scope, 0)?.0))) {
            Some((symbol, level)) => self.variable(symbol, level, may_recur, out),
            None => self.warn_undefined(name),
        }
    }

    /// Expands the variable that the scope has at `level`.
    pub fn variable(&mut self, symbol: Symbol, level: usize, may_recur: bool, out: &mut Vec<u8>) -> Done {
        let home = self.scope.sets.get(level).copied();
        let Some(variable) = self.definitions.variables.get_mut(home, symbol) else { return Ok(()) };
        if !variable.appends && (!variable.is_recursive || !variable.value.contains(&b'$')) {
            out.extend_from_slice(&variable.value);
            let size = variable.value.len();
            return self.note_size(size / 16);
        }
        let Variable { at, appends, is_recursive, is_expanding: was_expanding, .. } = *variable;
        if was_expanding && !may_recur {
            return self.self_reference(symbol, at, out);
        }
        variable.is_expanding = true;
        let value = variable.value.clone();
        let outer_line = self.diagnostics.at;
        let outer_variable = self.progress.variable_at;
        if at != Span::default() {
            self.progress.variable_at = at;
        }
        if outer_line == Span::default() {
            self.diagnostics.at = at;
        }
        let inherited = if appends { self.inherited(symbol, level, out) } else { Ok(()) };
        let result = inherited.and_then(|()| self.copy_or_expand(&value, is_recursive, out));
        self.diagnostics.at = outer_line;
        self.progress.variable_at = outer_variable;
        if let Some(variable) = self.definitions.variables.get_mut(home, symbol) {
            variable.is_expanding = was_expanding;
        }
        result
    }

    fn copy_or_expand(&mut self, value: &Value, is_recursive: bool, out: &mut Vec<u8>) -> Done {
        if is_recursive {
            return self.expand(value, out);
        }
        out.extend_from_slice(value);
        Ok(())
    }

    /// What a target's `+=` adds to.
    fn inherited(&mut self, symbol: Symbol, level: usize, out: &mut Vec<u8>) -> Done {
        let start = out.len();
        if let Some((outer, _)) = self.definitions.variables.find(symbol, self.scope, level + 1) {
            self.deeper(|it| it.variable(symbol, outer, false, out))?;
        }
        if out.len() > start {
            out.push(b' ');
        }
        Ok(())
    }

    fn self_reference(&mut self, symbol: Symbol, at: Span, out: &mut Vec<u8>) -> Done {
        let name = self.definitions.variables.name(symbol).clone();
        if self.progress.is_for_shell {
            out.extend_from_slice(self.definitions.environment.get(&name[..]).map_or(&[], Vec::as_slice));
            return Ok(());
        }
        let mistake = Mistake::SelfReference(&name);
        Err(if at == Span::default() { self.fail_here(mistake) } else { self.fail(at, mistake) })
    }

    pub fn warn_undefined(&mut self, name: &[u8]) -> Done {
        if self.definitions.flags.warns_of_undefined && !OPTIONAL.iter().any(|known| known.as_bytes() == name)
        {
            self.diagnostics.permit_side_effect()?;
            self.warn(self.diagnostics.at, format_args!("warning: undefined variable '{}'", shown(name)));
        }
        Ok(())
    }

    /// The node of a name, which is known to the makefile from now on.
    #[inline]
    pub fn enter(&mut self, name: &[u8], marks: Marks) -> NodeId {
        let node = self.graph.find(name).unwrap_or_else(|| {
            let node = self.graph.add(name);
            self.definitions.world.node_added(node, name);
            node
        });
        self.definitions.rules[node].marks |= marks | Marks::KNOWN;
        node
    }

    /// Writes a line that starts with its place, or else with the make's name.
    pub fn tell(&mut self, at: Span, text: &[u8]) {
        if self.diagnostics.permit_side_effect().is_err() {
            return;
        }
        let world = &self.definitions.world;
        let head = match self.diagnostics.file_of(at) {
            Some(file) => [file, format!(":{}: ", at.line).as_bytes()].concat(),
            None => format!("{}: ", world.program()).into_bytes(),
        };
        world.complain(&[&head, text, b"\n"].concat());
    }

    pub fn warn(&mut self, at: Span, text: impl Display) {
        self.tell(at, text.to_string().as_bytes());
    }

    pub fn stop(&mut self, at: Span, text: &[u8]) -> Fatal {
        self.tell(at, &[b"*** ", text, b".  Stop."].concat());
        Fatal { status: 2 }
    }

    #[cold]
    pub fn fail(&mut self, at: Span, mistake: Mistake) -> Fatal {
        self.stop(at, mistake.to_string().as_bytes())
    }

    /// For a mistake in the line that is being read.
    #[cold]
    pub fn fail_line(&mut self, mistake: Mistake) -> Fatal {
        self.fail(self.diagnostics.at, mistake)
    }

    /// For a mistake in the text that is being expanded, which may be a variable's value.
    #[cold]
    pub fn fail_here(&mut self, mistake: Mistake) -> Fatal {
        match self.progress.variable_at {
            at if at == Span::default() => self.fail_line(mistake),
            at => self.fail(at, mistake),
        }
    }
}
