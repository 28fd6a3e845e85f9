//! A target's recipe, expanded into the lines that are to run.

use ferry_makefile::gnu::{Marks, Scope, Shell, command_lines, does_nothing};
use ferry_makefile::{Command, Fatal, NodeId, Span};

use super::automatic::{Moment, scope_for};
use super::update::Update;

/// What stands before a command.
#[derive(Clone, Copy, Default)]
pub(super) struct Prefixes {
    pub is_silent: bool,
    pub ignores_failure: bool,
    /// It runs under `-n`, `-q` and `-t` too, and is taken to start a make.
    pub is_recursive: bool,
}

pub(super) struct Line {
    /// As it is echoed.
    pub text: Vec<u8>,
    /// Empty if it would only start a shell to do nothing.
    pub arguments: Vec<Vec<u8>>,
    pub prefixes: Prefixes,
    pub at: Span,
}

#[derive(Default)]
pub(super) struct Recipe {
    pub lines: Vec<Line>,
    pub scope: Scope,
    /// A line has `$(MAKE)` only through another variable. It is no `+` line, but its make needs the pool.
    has_hidden_make: bool,
}

impl Prefixes {
    /// These and those at the start of a text, and the rest of it.
    fn with(self, text: &[u8]) -> (Prefixes, &[u8]) {
        let (head, rest) = text.split_at(text.iter().take_while(|byte| b"@-+ \t".contains(byte)).count());
        let prefixes = Prefixes {
            is_silent: self.is_silent || head.contains(&b'@'),
            ignores_failure: self.ignores_failure || head.contains(&b'-'),
            is_recursive: self.is_recursive || head.contains(&b'+'),
        };
        (prefixes, rest)
    }
}

/// As far as it shows before the command is expanded.
pub(super) fn is_recursive(command: &Command) -> bool {
    Prefixes::default().with(&command.text).0.is_recursive || command.names_make()
}

impl Recipe {
    /// All lines are expanded before the first runs.
    pub fn expand(node: NodeId, update: &mut Update) -> Result<Recipe, Fatal> {
        update.context.makefile.renew_budget();
        let scope = scope_for(node, Moment::Running, update)?;
        let holder = update.target(node).recipe;
        let mut commands =
            holder.map(|holder| update.context.makefile.graph[holder].commands.clone()).unwrap_or_default();
        let is_script = update.definitions.rules.modes.has_one_shell;
        if is_script && let Some(&Command { at, .. }) = commands.first() {
            let text = bstr::join("\n", commands.iter().map(|command| &command.text));
            commands = vec![Command { text: text.into(), at }];
        }
        let texts = commands.iter().map(|command| update.evaluator().expand_command(command, &scope));
        let texts = texts.collect::<Result<Vec<_>, _>>()?;
        let shell = update.evaluator().shell(&scope)?;
        let ignores_failure = update.is(node, Marks::IGNORE);
        let for_target =
            Prefixes { is_silent: update.is(node, Marks::SILENT), ignores_failure, is_recursive: false };
        let mut lines = Vec::new();
        for (command, text) in commands.iter().zip(&texts) {
            let written = Prefixes { is_recursive: command.names_make(), ..for_target }.with(&command.text).0;
            if is_script {
                let (prefixes, text) = written.with(text.trim_ascii_start());
                lines.extend(line(&script_for(&shell, text), prefixes, command.at, &shell, true));
                continue;
            }
            for text in command_lines(text) {
                let (prefixes, text) = written.with(text);
                lines.extend(line(text, prefixes, command.at, &shell, false));
            }
        }
        let make = update.evaluator().value_of(b"MAKE_COMMAND", &scope)?;
        let has_hidden_make = !make.is_empty() && lines.iter().any(|line| has_word(&line.text, &make));
        Ok(Recipe { lines, scope, has_hidden_make })
    }

    pub fn has_commands(&self) -> bool {
        self.lines.iter().any(|line| !line.arguments.is_empty())
    }

    pub fn may_run_make(&self) -> bool {
        self.has_hidden_make || self.lines.iter().any(|line| line.prefixes.is_recursive)
    }
}

fn has_word(text: &[u8], word: &[u8]) -> bool {
    let ends_word = |byte: Option<&u8>| byte.is_none_or(|byte| b" \t\n;&|()`".contains(byte));
    memchr::memmem::find_iter(text, word)
        .any(|at| ends_word(text[..at].last()) && ends_word(text.get(at + word.len())))
}

/// `None` for a line without a command, which is not even echoed.
fn line(text: &[u8], prefixes: Prefixes, at: Span, shell: &Shell, is_script: bool) -> Option<Line> {
    let mut arguments = shell.arguments(text, prefixes.ignores_failure, is_script);
    if arguments.is_empty() {
        return None;
    }
    if does_nothing(&arguments) {
        arguments.clear();
    }
    Some(Line { text: text.to_vec(), arguments, prefixes, at })
}

/// Under `.ONESHELL`, the later lines lose their prefixes, unless those could mean something to the shell.
fn script_for(shell: &Shell, text: &[u8]) -> Vec<u8> {
    match shell.is_bourne() {
        true => bstr::join("\n", command_lines(text).map(|line| Prefixes::default().with(line).1)),
        false => text.to_vec(),
    }
}
