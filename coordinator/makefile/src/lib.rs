//! Makefile text to dependency graph, for ferry.
//!
//! This interface is internal to ferry and changes without notice.
#![allow(unused)]

mod graph;
mod host;
pub mod limits;

use std::sync::Arc;

pub use graph::{Attributes, Command, Graph, Node, NodeId, Operator, archive_member};
pub use host::{Driver, Environment, FileInfo, Host, ShellOutput, System};

/// A line of a makefile. The default is "nowhere".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    file: u32,
    pub line: u32,
}

/// An error that has been reported and must end the make, with this exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fatal {
    pub status: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Info,
    Warning,
    Error,
}

pub struct Diagnostic {
    pub severity: Severity,
}

impl Diagnostic {
    pub fn render(&self, colour: bool) -> Vec<u8> {
        todo!()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    Bsd,
    Posix,
    Mach,
}

/// What the command line asks of the evaluator. Each field may change at any time.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub dialect: Dialect,
    /// `-e`
    pub environment_overrides: bool,
    /// `-W`
    pub warnings_are_errors: bool,
    /// `-X`
    pub keep_command_line_private: bool,
    /// `-dL`
    pub lint: bool,
    /// The other letters of `-d`; the evaluator heeds `c`, `d`, `f`, `p`, `s` and `v`.
    pub debug: Vec<u8>,
    /// `-I`
    pub include_path: Vec<Vec<u8>>,
}

/// What special targets without sources have switched on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Switches {
    /// `.IGNORE:`
    pub ignore_errors: bool,
    /// `.SILENT:`
    pub silent: bool,
    /// `.PRECIOUS:`
    pub all_precious: bool,
    /// `.NOTPARALLEL:` or `.NO_PARALLEL:`
    pub not_parallel: bool,
    /// `.SINGLESHELL:`, which acts as `-B`
    pub compatible: bool,
    /// `.DELETE_ON_ERROR:`
    pub delete_on_error: bool,
}

/// Where a value comes from, which decides what may override it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A built-in default, which the environment overrides too.
    Default,
    /// As `NAME = value` in a makefile.
    Makefile,
    /// As `NAME=value` in the arguments: it is also exported and added to `.MAKEOVERRIDES`.
    CommandLine,
    /// A fact such as `.MAKE.PID`, which assignments leave alone.
    ReadOnly,
}

/// The variables of the target whose sources or commands are expanded. `None` is undefined.
#[derive(Clone, Debug, Default)]
pub struct Locals {
    /// Whose own assignments (`target: NAME = value`) apply.
    pub node: Option<NodeId>,
    /// `$@`
    pub target: Option<Vec<u8>>,
    /// `$*`
    pub prefix: Option<Vec<u8>>,
    /// `$>` and `$^`
    pub all_sources: Option<Vec<u8>>,
    /// `$+`
    pub repeated_sources: Option<Vec<u8>>,
    /// `$?`
    pub newer_sources: Option<Vec<u8>>,
    /// `$<`
    pub implied_source: Option<Vec<u8>>,
    /// `$!`
    pub archive: Option<Vec<u8>>,
    /// `$%`
    pub member: Option<Vec<u8>>,
}

/// The shell that runs commands, as `.SHELL` describes it. A field that was not given is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Shell {
    pub name: Vec<u8>,
    pub path: Vec<u8>,
    pub has_error_control: bool,
    pub check: Vec<u8>,
    pub ignore: Vec<u8>,
    pub error_out: Vec<u8>,
    pub echo: Vec<u8>,
    pub quiet: Vec<u8>,
    pub filter: Vec<u8>,
    pub error_flag: Vec<u8>,
    pub echo_flag: Vec<u8>,
    pub newline: Vec<u8>,
    pub comment: Vec<u8>,
}

/// A suffix rule. `from` and `to` index [`Makefile::suffixes`]; `to` is `None` for a single-suffix rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transform {
    pub from: usize,
    pub to: Option<usize>,
    /// Holds the commands, sources and attributes.
    pub rule: NodeId,
}

#[derive(Clone, Debug)]
pub struct Suffix {
    pub name: Vec<u8>,
    /// Named by `.LIBS`.
    pub is_library: bool,
}

/// A `%` rule of the Mach dialect.
#[derive(Clone, Debug)]
pub struct PatternRule {
    pub targets: Vec<Vec<u8>>,
    pub sources: Vec<Vec<u8>>,
    /// Holds the commands.
    pub rule: NodeId,
}

/// Whether the first line of this makefile that is not a comment is `.POSIX:`.
pub fn declares_posix(text: &[u8]) -> bool {
    todo!()
}

/// Splits at white space and removes quotes and backslashes, as for `MAKEFLAGS`. `None` if a quote is open.
pub fn split_arguments(text: &[u8]) -> Option<Vec<Vec<u8>>> {
    todo!()
}

/// The evaluator: the variables, rules and paths of all makefiles read so far.
pub struct Makefile {
    pub options: Options,
    pub switches: Switches,
    pub graph: Graph,
    pub pattern_rules: Vec<PatternRule>,
    pub host: Box<dyn Host>,
}

impl Makefile {
    /// Sets `.CURDIR`, `.OBJDIR` (both `directory`), `.newline`, `.SHELL`; the caller sets the rest.
    pub fn new(
        host: Box<dyn Host>,
        options: Options,
        directory: &[u8],
        environment: Environment,
    ) -> Makefile {
        todo!()
    }

    // Variables.

    pub fn set(&mut self, name: &[u8], value: &[u8], origin: Origin) {
        todo!()
    }
    /// As `name += value` in a makefile.
    pub fn append(&mut self, name: &[u8], value: &[u8]) {
        todo!()
    }
    pub fn unset(&mut self, name: &[u8]) {
        todo!()
    }
    /// Carries out an argument such as `A=b` or `A+=b`. False if it is not an assignment.
    pub fn assign_argument(&mut self, argument: &[u8]) -> Result<bool, Fatal> {
        todo!()
    }
    /// The unexpanded value, as `-V` prints it.
    pub fn raw_value(&mut self, name: &[u8]) -> Option<Vec<u8>> {
        todo!()
    }
    /// Every variable that is not only in the environment, sorted, with its unexpanded value.
    pub fn variables(&self) -> Vec<(Vec<u8>, Vec<u8>, Origin)> {
        todo!()
    }
    /// A variable read as a truth value; `default` if it is undefined or empty.
    pub fn boolean(&mut self, name: &[u8], default: bool) -> Result<bool, Fatal> {
        todo!()
    }
    /// Expands text outside any target. An error that is not fatal is reported and counted.
    pub fn expand(&mut self, text: &[u8]) -> Result<Vec<u8>, Fatal> {
        todo!()
    }
    /// Expands a command, or other text written at `at`, for a target.
    pub fn expand_for(&mut self, text: &[u8], at: Span, locals: &Locals) -> Result<Vec<u8>, Fatal> {
        todo!()
    }

    // The environment of commands.

    pub fn set_environment(&mut self, name: &[u8], value: Option<&[u8]>) {
        todo!()
    }
    /// What a command inherits. While nothing changes, each call returns the same allocation.
    pub fn environment(&mut self, locals: Option<&Locals>) -> Result<Arc<Environment>, Fatal> {
        todo!()
    }
    pub fn shell(&self) -> &Shell {
        todo!()
    }

    // Reading.

    /// Adds a directory of `-m` or `MAKESYSPATH`, resolving a leading `.../`.
    pub fn add_system_directory(&mut self, directory: &[u8]) {
        todo!()
    }
    /// Looks for a file such as `sys.mk` in the system directories.
    pub fn find_system_makefile(&mut self, name: &[u8]) -> Option<Vec<u8>> {
        todo!()
    }
    /// Looks for a makefile of `-f` or `.depend`: in `.CURDIR`, `.OBJDIR`, then `-I` and system directories.
    pub fn find_makefile(&mut self, name: &[u8]) -> Option<Vec<u8>> {
        todo!()
    }
    /// Reads a makefile whose bytes the caller fetched (with `self.host.read`, or from standard input).
    /// Fails after the last line if any line had an error.
    pub fn read(&mut self, path: &[u8], text: Vec<u8>, driver: &mut dyn Driver) -> Result<(), Fatal> {
        todo!()
    }
    /// As `read`, for `.depend`: new nodes are marked `FROM_DEPEND`.
    pub fn read_depend(&mut self, path: &[u8], text: Vec<u8>, driver: &mut dyn Driver) -> Result<(), Fatal> {
        todo!()
    }
    /// Reads the dialect's built-in macros, and its built-in rules too unless `-r` was given.
    pub fn read_builtins(&mut self, with_rules: bool) -> Result<(), Fatal> {
        todo!()
    }
    /// After the last makefile: applies `VPATH`, and sets `.INCLUDES` and `.LIBS`.
    pub fn finish_reading(&mut self) -> Result<(), Fatal> {
        todo!()
    }
    /// Enters a directory, relative to `.CURDIR`, and sets `.OBJDIR` and `PWD`. False if it cannot.
    pub fn set_object_directory(&mut self, directory: &[u8]) -> bool {
        todo!()
    }
    pub fn object_directory(&self) -> &[u8] {
        todo!()
    }

    // Targets.

    /// Notes a target of the command line, for `make()` and `.TARGETS`.
    pub fn add_goal(&mut self, name: &[u8]) {
        todo!()
    }
    /// What to make: the targets of the command line, else those of `.MAIN`, else the first target.
    pub fn goals(&mut self) -> Vec<NodeId> {
        todo!()
    }
    /// Replaces each `UNEXPANDED` source of a node (dynamic sources, wildcards) by the nodes it stands
    /// for. `locals` needs `target` and `prefix`. Call it only if `has_unexpanded_sources`.
    pub fn expand_sources(&mut self, node: NodeId, locals: &Locals) -> Result<(), Fatal> {
        todo!()
    }
    pub fn has_unexpanded_sources(&self, node: NodeId) -> bool {
        todo!()
    }
    /// In the order of `.SUFFIXES`.
    pub fn suffixes(&self) -> &[Suffix] {
        todo!()
    }
    /// The suffix that `.NULL` named.
    pub fn null_suffix(&self) -> Option<usize> {
        todo!()
    }
    /// The suffix rules in force, ordered by `to` and then `from`. Worked out at each call.
    pub fn transforms(&self) -> Vec<Transform> {
        todo!()
    }

    // The search path. Directories are listed once; `suffix` selects `.PATH.suffix`, before `.PATH`.

    /// Where a file is: here, or along the path, in the order that `.DOTLAST` asks for.
    pub fn find_file(&mut self, name: &[u8], suffix: Option<usize>) -> Option<Vec<u8>> {
        todo!()
    }
    /// As `find_file`, but never looks in the working directory. Free when there is no path.
    pub fn find_elsewhere(&mut self, name: &[u8], suffix: Option<usize>) -> Option<Vec<u8>> {
        todo!()
    }
    /// Whether `.DOTLAST` puts the working directory after the path.
    pub fn searches_here_last(&self) -> bool {
        todo!()
    }
    /// Every directory of `.PATH`, `.PATH.suffix` and `VPATH`, with `.CURDIR` if it is not `.OBJDIR`.
    pub fn search_directories(&self) -> Vec<Vec<u8>> {
        todo!()
    }
    pub fn add_search_directory(&mut self, directory: &[u8]) {
        todo!()
    }
    /// Drops the remembered listings, after commands may have changed the directories.
    pub fn forget_listings(&mut self) {
        todo!()
    }

    // Diagnostics.

    /// The path of the makefile that holds a line. `None` for the default span.
    pub fn file_of(&self, at: Span) -> Option<&[u8]> {
        todo!()
    }
    /// Reports the caller's own message in the common form: `file:line`, the line with `mark` (a word of
    /// it; may be empty) underlined, the chain of includes, and `help` (may be empty).
    pub fn report_at(&mut self, severity: Severity, at: Span, mark: &[u8], message: &[u8], help: &[u8]) {
        todo!()
    }
    /// How many errors have been reported.
    pub fn error_count(&self) -> usize {
        todo!()
    }
}
