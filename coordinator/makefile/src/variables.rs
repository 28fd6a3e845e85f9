//! Where variables are kept, and which of several of one name is in force.
//!
//! From the strongest: a target's own, the command line, the makefiles, the environment (above the makefiles
//! under `-e`), and the built-in defaults.

use std::rc::Rc;

use foldhash::HashMap;

use crate::budget::COPIED_PER_STEP;
use crate::locals::canonical;
use crate::text::Show;
use crate::{Fatal, Locals, Makefile, NodeId, Operator, Span, number};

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Table {
    Default,
    Global,
    CommandLine,
    Target(NodeId),
}

/// Shared, so that a value can be expanded while the expansion assigns to its variable.
pub(crate) type Value = Rc<Vec<u8>>;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Export {
    #[default]
    No,
    /// The environment has the value.
    Done,
    /// The value holds expressions, and is expanded for each command.
    Deferred,
}

#[derive(Default)]
pub(crate) struct Variable {
    pub value: Value,
    pub read_only: bool,
    /// Assigned with `::=`, so `+=` expands what it adds.
    pub immediate: bool,
    pub export: Export,
    /// The environment has this name only by its export, so `-e` does not apply.
    pub is_new_to_environment: bool,
    /// Its latest assignment.
    pub at: Span,
}

type Map = HashMap<Box<[u8]>, Variable>;

#[derive(Default)]
pub(crate) struct Variables {
    defaults: Map,
    pub globals: Map,
    command_line: Map,
    targets: HashMap<NodeId, Map>,
    /// `.MAKE.SAVE_DOLLARS`
    pub save_dollars: bool,
}

impl Variables {
    pub fn get(&self, table: Table, name: &[u8]) -> Option<&Variable> {
        match table {
            Table::Default => self.defaults.get(name),
            Table::Global => self.globals.get(name),
            Table::CommandLine => self.command_line.get(name),
            Table::Target(node) => self.targets.get(&node)?.get(name),
        }
    }

    pub fn map(&mut self, table: Table) -> &mut Map {
        match table {
            Table::Default => &mut self.defaults,
            Table::Global => &mut self.globals,
            Table::CommandLine => &mut self.command_line,
            Table::Target(node) => self.targets.entry(node).or_default(),
        }
    }

    /// Whether a makefile or the command line gave a value.
    pub fn is_assigned(&self, name: &[u8]) -> bool {
        self.command_line.contains_key(name) || self.globals.contains_key(name)
    }

    pub fn target_has_any(&self, node: NodeId) -> bool {
        self.targets.get(&node).is_some_and(|map| !map.is_empty())
    }
}

impl Makefile {
    pub fn set(&mut self, name: &[u8], value: &[u8], origin: Origin) {
        match origin {
            Origin::Default => self.store(Table::Default, name, value),
            Origin::Makefile => self.store(Table::Global, name, value),
            Origin::CommandLine => self.assign(Table::CommandLine, name, value),
            Origin::ReadOnly => {
                self.set_read_only(name, false);
                self.store(Table::Global, name, value);
                self.set_read_only(name, true);
            }
        }
    }

    /// As `name += value` in a makefile.
    pub fn append(&mut self, name: &[u8], value: &[u8]) {
        self.append_in(Table::Global, name, value);
    }

    /// As `.undef name`.
    pub fn unset(&mut self, name: &[u8]) {
        self.remove(Table::Global, name);
    }

    /// The unexpanded value, as `-V` prints it.
    pub fn raw_value(&mut self, name: &[u8]) -> Option<Vec<u8>> {
        let value = self.lookup(name, None).or_else(|| self.computed(name, None))?;
        Some(value.to_vec())
    }

    /// Every variable that is not only in the environment, sorted, with its unexpanded value.
    pub fn variables(&self) -> Vec<(Vec<u8>, Vec<u8>, Origin)> {
        let Variables { defaults, globals, command_line, .. } = &self.variables;
        let mut all = std::collections::BTreeMap::new();
        for (map, origin) in
            [(defaults, Origin::Default), (globals, Origin::Makefile), (command_line, Origin::CommandLine)]
        {
            for (name, variable) in map {
                all.insert(
                    name,
                    (&variable.value, if variable.read_only { Origin::ReadOnly } else { origin }),
                );
            }
        }
        all.into_iter().map(|(name, (value, origin))| (name.to_vec(), value.to_vec(), origin)).collect()
    }

    /// A variable read as a truth value; `default` if it is undefined or empty.
    pub fn boolean(&mut self, name: &[u8], default: bool) -> Result<bool, Fatal> {
        let Some(value) = self.lookup(name, None) else { return Ok(default) };
        Ok(number::boolean(&self.expand(&value)?, default))
    }

    /// The unexpanded value in force, for a target or outside any.
    pub(crate) fn lookup(&self, name: &[u8], locals: Option<&Locals>) -> Option<Value> {
        if name.is_empty() {
            return None;
        }
        let name = canonical(name);
        let of = |table| self.variables.get(table, name).map(|variable| variable.value.clone());
        if let Some(locals) = locals {
            if let Some(value) = of(locals.table()) {
                return Some(value);
            }
            if let [short] = *name
                && let Some(value) = locals.get(short)
            {
                return Some(self.local_value(value));
            }
        }
        of(Table::CommandLine)
            .or_else(|| self.is_overridden_by_environment(name).then(|| self.inherited(name)).flatten())
            .or_else(|| of(Table::Global))
            .or_else(|| self.inherited(name))
            .or_else(|| of(Table::Default))
    }

    /// bmake expands a `$` in a file's name once more; the other dialects leave it alone.
    pub(crate) fn local_value(&self, value: &[u8]) -> Value {
        Rc::new(if self.options.dialect.macros.expands_locals_again {
            value.to_vec()
        } else {
            crate::text::double_dollars(value)
        })
    }

    fn is_overridden_by_environment(&self, name: &[u8]) -> bool {
        self.options.environment_overrides
            && !self.variables.globals.get(name).is_some_and(|variable| variable.is_new_to_environment)
    }

    fn inherited(&self, name: &[u8]) -> Option<Value> {
        // POSIX: the user's login shell is not the SHELL macro.
        let hidden = self.options.dialect.macros.shell_macro && name == b"SHELL";
        self.environment.get(name).filter(|_| !hidden).map(|value| Rc::new(value.clone()))
    }

    /// The variables that are worked out when they are asked for.
    pub(crate) fn computed(&self, name: &[u8], locals: Option<&Locals>) -> Option<Value> {
        let words: Vec<&[u8]> = match name {
            b".SUFFIXES" => self.suffixes().iter().map(|suffix| &suffix.name[..]).collect(),
            b".SYSPATH" => self.files.system_path.iter().map(Vec::as_slice).collect(),
            b".ALLTARGETS" => {
                let graph = &self.graph;
                let is_cohort = |id: NodeId| graph[id].operator == Some(Operator::Double);
                let listed =
                    graph.ids().filter(|&id| graph.find(graph.name(id)) == Some(id) || is_cohort(id));
                let end = (locals.is_some() && graph.find(b".END").is_none()).then_some(&b".END"[..]);
                // bmake's value starts with a space.
                std::iter::once(&b""[..]).chain(listed.map(|id| graph.name(id))).chain(end).collect()
            }
            _ => return None,
        };
        Some(Rc::new(words.join(&b' ')))
    }

    /// An assignment. One on the command line is passed on to other makes and to commands.
    pub(crate) fn assign(&mut self, table: Table, name: &[u8], value: &[u8]) {
        if table != Table::CommandLine {
            return self.store(table, name, value);
        }
        if !self.may_change(table, name) {
            return;
        }
        self.variables.globals.remove(name);
        self.store(table, name, value);
        if !name.starts_with(b".") {
            let private = self.options.keep_command_line_private
                || (self.options.dialect.macros.shell_macro && name == b"SHELL");
            if !private {
                self.set_environment(name, Some(value));
            }
            self.append(b".MAKEOVERRIDES", name);
        }
    }

    fn may_change(&self, table: Table, name: &[u8]) -> bool {
        let overridden = match table {
            Table::Global => self.variables.command_line.contains_key(name),
            // A Mach conditional macro is an assignment in a makefile like any other.
            Table::Target(_) => {
                self.options.dialect.macros.command_line_overrides_targets
                    && self.variables.command_line.contains_key(name)
            }
            _ => false,
        };
        let read_only = || self.variables.globals.get(name).is_some_and(|variable| variable.read_only);
        let protected = matches!(table, Table::Global | Table::CommandLine) && read_only();
        !(overridden || protected || matches!(name, b"" | b".SUFFIXES" | b".SYSPATH"))
    }

    pub(crate) fn store(&mut self, table: Table, name: &[u8], value: &[u8]) {
        let name = canonical(name);
        if !self.may_change(table, name) {
            return self.debug(b'v', || format!("{} = {} is ignored", Show(name), Show(value)));
        }
        self.debug(b'v', || format!("{} = {}", Show(name), Show(value)));
        self.expander.note_effect();
        self.budget.note(1 + (name.len() + value.len()) / COPIED_PER_STEP);
        if name == b".MAKE.SAVE_DOLLARS" {
            self.variables.save_dollars = number::boolean(value, self.variables.save_dollars);
        }
        let map = self.variables.map(table);
        let Some(variable) = map.get_mut(name) else {
            map.insert(
                name.into(),
                Variable { value: Rc::new(value.to_vec()), at: self.at, ..Variable::default() },
            );
            return;
        };
        match Rc::get_mut(&mut variable.value) {
            Some(unshared) => value.clone_into(unshared),
            None => variable.value = Rc::new(value.to_vec()),
        }
        (variable.immediate, variable.at) = (false, self.at);
        if variable.export != Export::No {
            self.export_by_name(name);
        }
    }

    /// Adds a space and `value`, and returns the new length. Only a global starts from an inherited value.
    pub(crate) fn append_in(&mut self, table: Table, name: &[u8], value: &[u8]) -> usize {
        let name = canonical(name);
        if !self.may_change(table, name) {
            return 0;
        }
        self.expander.note_effect();
        self.budget.note(1 + value.len() / COPIED_PER_STEP);
        if let Some(variable) = self.variables.map(table).get_mut(name) {
            variable.at = self.at;
            let text = Rc::make_mut(&mut variable.value);
            text.push(b' ');
            text.extend_from_slice(value);
            let length = text.len();
            // As in bmake, an exported global keeps in the environment the value it was exported with.
            if table == Table::CommandLine && self.environment.contains_key(name) {
                let whole = variable.value.clone();
                self.set_environment(name, Some(&whole));
            }
            self.debug(b'v', || format!("{} += {}", Show(name), Show(value)));
            return length;
        }
        let whole = match self.lookup(name, None).filter(|_| table == Table::Global) {
            Some(inherited) => [&inherited[..], value].join(&b' '),
            None => value.to_vec(),
        };
        self.assign(table, name, &whole);
        whole.len()
    }

    pub(crate) fn remove(&mut self, table: Table, name: &[u8]) {
        let name = canonical(name);
        if self.variables.get(table, name).is_none_or(|variable| variable.read_only) {
            return;
        }
        self.debug(b'v', || format!("{} is undefined", Show(name)));
        self.expander.note_effect();
        if self.variables.map(table).remove(name).is_some_and(|variable| variable.export != Export::No) {
            self.set_environment(name, None);
        }
    }

    pub(crate) fn set_read_only(&mut self, name: &[u8], read_only: bool) {
        if let Some(variable) = self.variables.globals.get_mut(name) {
            variable.read_only = read_only;
        }
    }
}
