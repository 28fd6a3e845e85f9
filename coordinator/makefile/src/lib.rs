//! Makefile text to dependency graph, for ferry.
//!
//! [`Makefile`] is the one evaluator. `read` turns lines into variables and rules, `expand` evaluates
//! `${...}`, and both reach files and the shell only through a [`Host`]. Nothing here decides what is out
//! of date or runs a target's commands.
//!
//! This interface is internal to ferry and changes without notice.

mod budget;
mod builtins;
mod condition;
mod diagnostic;
pub mod dialect;
mod expand;
mod export;
mod graph;
mod guards;
mod host;
mod huge_pages;
pub mod limits;
mod locals;
mod makefile;
mod number;
mod options;
mod pattern;
mod problem;
mod read;
mod regex;
mod search;
mod shell;
mod side_effects;
mod suffixes;
mod text;
mod time;
mod variables;
mod wildcards;
mod words;

pub use budget::BYTES_PER_SOURCE;
pub use diagnostic::{Diagnostic, Fatal, Severity, Span};
pub use dialect::Dialect;
pub use graph::{Attributes, Command, Graph, Node, NodeId, Operator, PatternRule, archive_member};
pub use guards::Guards;
pub use host::{Driver, Environment, FileInfo, Host, Include, ShellOutput, System};
pub use locals::Locals;
pub use makefile::Makefile;
pub use number::boolean;
pub use options::{Options, Switches};
pub use pattern::matches;
pub use read::declares_posix;
pub use shell::Shell;
pub use suffixes::{Suffix, Transform};
pub use variables::Origin;
pub use words::split_arguments;
