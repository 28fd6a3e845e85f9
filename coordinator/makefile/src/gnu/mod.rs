//! GNU make's language. Its grammar and its variables have little in common with the other dialects', so it has a
//! reader and an expander of its own. The graph's names and commands, and the limits, are the [`crate::Makefile`]'s.
//!
//! [`Definitions`] owns all else that the makefiles say, and an [`Evaluator`] reads and expands for its callers.

mod assignment;
mod builtins;
mod command;
mod database;
mod definitions;
mod environment;
mod evaluator;
mod expander;
mod flags;
mod functions;
mod glob;
mod implicit;
mod makeflags;
mod mistake;
mod names;
mod pattern;
mod read;
mod rules;
mod scope;
mod search;
mod shell;
mod sources;
mod special;
mod startup;
mod syntax;
mod variables;
mod world;

pub use self::command::{Shell, command_lines, does_nothing, plain_command};
pub use self::definitions::{Definitions, ReadMakefile};
pub use self::evaluator::Evaluator;
pub use self::flags::{Debugging, Flags, Jobs, OutputSync, Shuffle};
pub use self::glob::has_wildcard;
pub use self::names::without_dot;
pub use self::pattern::Pattern;
pub use self::rules::{Kind, Marks, PatternRule, PatternSources, Rules, Source, Target};
pub use self::scope::{Automatic, Scope};
pub use self::search::SearchPaths;
pub use self::sources::{DeferredSources, Named};
pub use self::startup::{Identity, VERSION};
pub use self::world::World;
