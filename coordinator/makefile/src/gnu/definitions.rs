//! The owner of all that GNU makefiles say, but for the names and recipes in the graph.

use std::io;
use std::rc::Rc;

use foldhash::HashMap;

use super::flags::Flags;
use super::pattern::Pattern;
use super::rules::Rules;
use super::scope::SetId;
use super::search::SearchPaths;
use super::variables::{Origin, Symbol, Variables};
use super::world::World;
use crate::{Environment, NodeId, Span};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operator {
    /// `=`
    Recursive,
    /// `:=` and `::=`
    Simple,
    /// `:::=`
    Escaped,
    /// `+=`
    Append,
    /// `?=`
    IfUndefined,
    /// `!=`
    Shell,
}

/// The words that may stand before an assignment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Modifiers {
    pub origin: Origin,
    pub is_exported: Option<bool>,
    pub is_private: bool,
}

/// An assignment for the targets that match a pattern. It is carried out for each when that is first needed.
pub(super) struct PatternVariable {
    pub pattern: Pattern<'static>,
    pub name: Vec<u8>,
    pub operator: Operator,
    /// Expanded already, if the operator is one that does so at once.
    pub value: Vec<u8>,
    pub modifiers: Modifiers,
    pub at: Span,
}

/// A makefile that was read, or sought in vain. Each is a target to bring up to date before the goals.
pub struct ReadMakefile {
    pub node: NodeId,
    /// The `include` line, if there is one.
    pub at: Span,
    /// Nothing is said if it cannot be made.
    pub is_optional: bool,
    pub error: Option<io::Error>,
}

/// How far the reading has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// That of the files in `MAKEFILES`, which give no default goal.
    Prelude,
    Makefiles,
    /// `$(eval)` may still set variables, but makes no rule.
    Over,
}

pub struct Definitions {
    pub flags: Flags,
    pub rules: Rules,
    pub search: SearchPaths,
    pub makefiles: Vec<ReadMakefile>,
    /// The targets of the command line.
    pub goals: Vec<NodeId>,
    /// Set by each expansion that looks at a file.
    pub has_looked_outside: bool,
    pub(super) world: Rc<dyn World>,
    pub(super) variables: Variables,
    /// Shortest pattern first, so that the most specific has the last word.
    pub(super) pattern_variables: Vec<Rc<PatternVariable>>,
    pub(super) pattern_sets: HashMap<NodeId, Option<SetId>>,
    /// In the order of their first assignment.
    pub(super) command_variables: Vec<Symbol>,
    pub(super) include_directories: Vec<Vec<u8>>,
    /// As the make was started with it.
    pub(super) environment: Environment,
    /// `CURDIR`, whatever a makefile does to that.
    pub(super) directory: Vec<u8>,
    pub(super) level: u32,
    pub(super) recipe_prefix: u8,
    pub(super) stage: Stage,
}

impl Definitions {
    pub fn new(world: Rc<dyn World>, environment: Environment) -> Self {
        Definitions {
            flags: Flags::default(),
            rules: Rules::default(),
            search: SearchPaths::default(),
            makefiles: Vec::new(),
            goals: Vec::new(),
            has_looked_outside: false,
            world,
            variables: Variables::default(),
            pattern_variables: Vec::new(),
            pattern_sets: HashMap::default(),
            command_variables: Vec::new(),
            include_directories: Vec::new(),
            environment,
            directory: Vec::new(),
            level: 0,
            recipe_prefix: b'\t',
            stage: Stage::Makefiles,
        }
    }

    /// Whether any target or pattern has variables, so that a scope is worth working out.
    pub fn has_target_variables(&self) -> bool {
        !self.variables.of_targets.is_empty() || !self.pattern_variables.is_empty()
    }

    pub fn has_makefile(&self) -> bool {
        self.variables.global(b"MAKEFILE_LIST").is_some_and(|list| !list.value.is_empty())
    }

    pub fn is_defined(&self, name: &[u8]) -> bool {
        self.variables.global(name).is_some()
    }

    /// Adds a variable to the environment of commands, whatever the makefile says.
    pub fn hand_down(&mut self, name: &[u8], value: &[u8]) {
        let symbol = self.variables.set(name, value, false, Origin::Override);
        self.variables.export(None, symbol, true);
    }
}
