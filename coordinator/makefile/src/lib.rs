//! Makefile text to dependency graph, for ferry.
//!
//! A [`Makefile`] owns the parts: the [`Graph`], the [`Variables`], the [`Paths`] and the [`Diagnostics`]. A [`Reader`]
//! fills them from lines, and `expand` evaluates `${...}`. Files and the shell are reached only through a [`Host`].
//! Nothing here decides what is out of date or runs a target's commands.
//!
//! This interface is internal to ferry and changes without notice.

mod assignment;
mod budget;
mod diagnostics;
pub mod dialect;
mod expand;
mod foreign;
pub mod gnu;
mod graph;
mod host;
pub mod limits;
mod locals;
mod makefile;
mod message;
mod number;
mod paths;
mod pattern;
mod problem;
mod read;
mod regex;
mod shell;
mod sources;
mod suffixes;
mod targets;
mod text;
mod time;
mod variables;
mod wildcards;
mod words;

pub use budget::BYTES_PER_SOURCE;
pub use diagnostics::Diagnostics;
pub use dialect::Dialect;
pub use graph::{
    Attributes, Command, Graph, Guards, Node, NodeId, Operator, PatternRule, Switches, archive_member,
};
pub use host::{Environment, FileInfo, Host, ShellOutput, System, read_bounded};
pub use locals::Locals;
pub use makefile::Makefile;
pub use message::{Diagnostic, Fatal, Severity, Span};
pub use number::boolean;
pub use paths::Paths;
pub use pattern::matches;
pub use read::{Driver, Evidence, Findings, Include, Reader, Scan, Sign, called_make, declared_dialect};
pub use shell::Shell;
pub use suffixes::{Suffix, Suffixes, Transform};
pub use text::{fields, path, plain_name, split_directory};
pub use variables::{Origin, Variables};
pub use words::{append_word, split_arguments};
