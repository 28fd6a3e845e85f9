//! Where variables are kept, which of several of one name is in force, and the environment that they are exported to.
//!
//! From the strongest: a target's own, the command line, the makefiles, the environment (above the makefiles
//! under `-e`), and the built-in defaults. Nothing here expands a value.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;

use crate::budget::{COPIED_PER_STEP, SCANNED_PER_STEP};
use crate::locals::canonical;
use crate::text::{Show, double_dollars, fields};
use crate::{Diagnostics, Dialect, Environment, Fatal, Locals, NodeId, Span, number};

/// Lists the names that `.export` was given.
pub(crate) const EXPORTED: &[u8] = b".MAKE.EXPORTED";

/// Where a value comes from, which decides what may override it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A built-in default, which the environment overrides too.
    Default,
    /// As `NAME = value` in a makefile.
    Makefile,
    /// A value such as `.MAKE.PID`, which assignments leave alone.
    ReadOnly,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Table {
    Default,
    Global,
    CommandLine,
    Target(NodeId),
}

impl Table {
    /// Where a target's own variables are kept.
    pub fn of(locals: &Locals) -> Table {
        Table::Target(locals.node.unwrap_or(NodeId::WAIT))
    }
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
    read_only: bool,
    /// Assigned with `::=`, so `+=` expands what it adds.
    pub immediate: bool,
    pub export: Export,
    /// The environment has this name only by its export, so `-e` does not apply.
    is_new_to_environment: bool,
    /// Its latest assignment.
    pub at: Span,
}

type Map = HashMap<Box<[u8]>, Variable>;

pub(crate) fn may_export(name: &[u8]) -> bool {
    !matches!(name, [] | [b'.' | b'-', ..] | [b'@' | b'%' | b'*' | b'!' | b'<' | b'>' | b'?'])
        && !name.contains(&b'=')
}

#[derive(Default)]
pub struct Variables {
    /// `-e`
    pub environment_overrides: bool,
    /// `-X`
    pub keep_command_line_private: bool,
    pub(crate) dialect: &'static Dialect,
    /// `.MAKE.SAVE_DOLLARS`
    pub(crate) save_dollars: bool,
    /// `.export-all`
    pub(crate) exports_all: bool,
    /// Grows with whatever could make the same text expand differently.
    pub(crate) generation: u64,
    defaults: Map,
    globals: Map,
    command_line: Map,
    targets: HashMap<NodeId, Map>,
    environment: Arc<Environment>,
}

impl Variables {
    pub(crate) fn new(dialect: &'static Dialect, environment: Environment) -> Variables {
        Variables { dialect, environment: Arc::new(environment), ..Variables::default() }
    }

    pub(crate) fn get(&self, table: Table, name: &[u8]) -> Option<&Variable> {
        match table {
            Table::Default => self.defaults.get(name),
            Table::Global => self.globals.get(name),
            Table::CommandLine => self.command_line.get(name),
            Table::Target(node) => self.targets.get(&node)?.get(name),
        }
    }

    fn map(&mut self, table: Table) -> &mut Map {
        match table {
            Table::Default => &mut self.defaults,
            Table::Global => &mut self.globals,
            Table::CommandLine => &mut self.command_line,
            Table::Target(node) => self.targets.entry(node).or_default(),
        }
    }

    /// Whether a makefile or the command line gave a value.
    pub(crate) fn is_assigned(&self, name: &[u8]) -> bool {
        self.command_line.contains_key(name) || self.globals.contains_key(name)
    }

    pub(crate) fn target_has_any(&self, node: NodeId) -> bool {
        self.targets.get(&node).is_some_and(|map| !map.is_empty())
    }

    /// Every variable that is not only in the environment, sorted, with its unexpanded value.
    pub fn all(&self) -> BTreeMap<&[u8], &[u8]> {
        let weakest_first = self.defaults.iter().chain(&self.globals).chain(&self.command_line);
        weakest_first.map(|(name, variable)| (&name[..], &variable.value[..])).collect()
    }

    /// The unexpanded value in force, for a target or outside any.
    pub(crate) fn lookup(&self, name: &[u8], locals: Option<&Locals>) -> Option<Value> {
        if name.is_empty() {
            return None;
        }
        let name = canonical(name);
        let of = |table| self.get(table, name).map(|variable| variable.value.clone());
        if let Some(locals) = locals {
            if let Some(value) = of(Table::of(locals)) {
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

    /// The value of `$@` or its like, ready to be expanded.
    pub(crate) fn local_value(&self, value: &[u8]) -> Value {
        Rc::new(if self.dialect.macros.expands_locals_again { value.to_vec() } else { double_dollars(value) })
    }

    fn is_overridden_by_environment(&self, name: &[u8]) -> bool {
        self.environment_overrides
            && !self.globals.get(name).is_some_and(|variable| variable.is_new_to_environment)
    }

    fn inherited(&self, name: &[u8]) -> Option<Value> {
        // POSIX: the user's login shell is not the SHELL macro.
        let hidden = self.dialect.macros.shell_macro && name == b"SHELL";
        self.environment.get(name).filter(|_| !hidden).map(|value| Rc::new(value.clone()))
    }

    /// An assignment. One on the command line is passed on to other makes and to commands.
    pub(crate) fn assign(&mut self, table: Table, name: &[u8], value: &[u8], diagnostics: &mut Diagnostics) {
        if table != Table::CommandLine {
            return self.store(table, name, value, diagnostics);
        }
        if !self.may_change(table, name) {
            return;
        }
        self.globals.remove(name);
        self.store(table, name, value, diagnostics);
        if !name.starts_with(b".") {
            let private =
                self.keep_command_line_private || (self.dialect.macros.shell_macro && name == b"SHELL");
            if !private {
                self.set_environment(name, Some(value), diagnostics);
            }
            self.append(Table::Global, b".MAKEOVERRIDES", name, diagnostics);
        }
    }

    fn may_change(&self, table: Table, name: &[u8]) -> bool {
        let overridden = match table {
            Table::Global => self.command_line.contains_key(name),
            Table::Target(_) => {
                self.dialect.macros.command_line_overrides_targets && self.command_line.contains_key(name)
            }
            _ => false,
        };
        let read_only = || self.globals.get(name).is_some_and(|variable| variable.read_only);
        let protected = matches!(table, Table::Global | Table::CommandLine) && read_only();
        !(overridden || protected || matches!(name, b"" | b".SUFFIXES" | b".SYSPATH"))
    }

    pub(crate) fn store(&mut self, table: Table, name: &[u8], value: &[u8], diagnostics: &mut Diagnostics) {
        let name = canonical(name);
        if !self.may_change(table, name) {
            return diagnostics.debug(b'v', || format!("{} = {} is ignored", Show(name), Show(value)));
        }
        diagnostics.debug(b'v', || format!("{} = {}", Show(name), Show(value)));
        self.generation += 1;
        diagnostics.budget.note(1 + (name.len() + value.len()) / COPIED_PER_STEP);
        if name == b".MAKE.SAVE_DOLLARS" {
            self.save_dollars = number::boolean(value, self.save_dollars);
        }
        let map = self.map(table);
        let Some(variable) = map.get_mut(name) else {
            let value = Rc::new(value.to_vec());
            map.insert(name.into(), Variable { value, at: diagnostics.at, ..Variable::default() });
            return;
        };
        match Rc::get_mut(&mut variable.value) {
            Some(unshared) => value.clone_into(unshared),
            None => variable.value = Rc::new(value.to_vec()),
        }
        variable.immediate = false;
        variable.at = diagnostics.at;
        if variable.export != Export::No {
            self.export_by_name(name, diagnostics);
        }
    }

    /// Adds a space and `value`, and returns the new length. Only a global starts from an inherited value.
    pub(crate) fn append(
        &mut self,
        table: Table,
        name: &[u8],
        value: &[u8],
        diagnostics: &mut Diagnostics,
    ) -> usize {
        let name = canonical(name);
        if !self.may_change(table, name) {
            return 0;
        }
        self.generation += 1;
        diagnostics.budget.note(1 + value.len() / COPIED_PER_STEP);
        if let Some(variable) = self.map(table).get_mut(name) {
            variable.at = diagnostics.at;
            let text = Rc::make_mut(&mut variable.value);
            text.push(b' ');
            text.extend_from_slice(value);
            let length = text.len();
            // As in bmake, an exported global keeps in the environment the value it was exported with.
            let whole = (table == Table::CommandLine).then(|| variable.value.clone());
            if let Some(whole) = whole.filter(|_| self.environment.contains_key(name)) {
                self.set_environment(name, Some(&whole), diagnostics);
            }
            diagnostics.debug(b'v', || format!("{} += {}", Show(name), Show(value)));
            return length;
        }
        let whole = match self.lookup(name, None).filter(|_| table == Table::Global) {
            Some(inherited) => [&inherited[..], value].join(&b' '),
            None => value.to_vec(),
        };
        self.assign(table, name, &whole, diagnostics);
        whole.len()
    }

    pub(crate) fn remove(&mut self, table: Table, name: &[u8], diagnostics: &mut Diagnostics) {
        let name = canonical(name);
        if self.get(table, name).is_none_or(|variable| variable.read_only) {
            return;
        }
        diagnostics.debug(b'v', || format!("{} is undefined", Show(name)));
        self.generation += 1;
        if self.map(table).remove(name).is_some_and(|variable| variable.export != Export::No) {
            self.set_environment(name, None, diagnostics);
        }
    }

    pub(crate) fn set_read_only(&mut self, name: &[u8], read_only: bool) {
        if let Some(variable) = self.globals.get_mut(name) {
            variable.read_only = read_only;
        }
    }

    pub(crate) fn set_immediate(&mut self, table: Table, name: &[u8]) {
        if let Some(variable) = self.map(table).get_mut(name) {
            variable.immediate = true;
        }
    }

    /// The environment as it stands, without the exports that must be expanded for each command.
    pub(crate) fn environment(&self) -> &Arc<Environment> {
        &self.environment
    }

    pub(crate) fn set_environment(
        &mut self,
        name: &[u8],
        value: Option<&[u8]>,
        diagnostics: &mut Diagnostics,
    ) {
        if self.environment.get(name).map(Vec::as_slice) == value {
            return;
        }
        self.generation += 1;
        diagnostics.budget.note(value.map_or(0, <[u8]>::len) / COPIED_PER_STEP);
        let environment = Arc::make_mut(&mut self.environment);
        match value {
            Some(value) => environment.insert(name.to_vec(), value.to_vec()),
            None => environment.remove(name),
        };
    }

    pub(crate) fn global_names(&self) -> Vec<Vec<u8>> {
        self.globals.keys().map(|name| name.to_vec()).collect()
    }

    pub(crate) fn export_value(&mut self, name: &[u8], value: &[u8], diagnostics: &mut Diagnostics) {
        if let Some(variable) = self.globals.get_mut(name) {
            variable.is_new_to_environment |= !self.environment.contains_key(name);
        }
        self.set_environment(name, Some(value), diagnostics);
    }

    /// Marks a global as exported. False if there is none, or it cannot be.
    pub(crate) fn export_by_name(&mut self, name: &[u8], diagnostics: &mut Diagnostics) -> bool {
        let Some(variable) = self.globals.get_mut(name).filter(|_| may_export(name)) else { return false };
        variable.export = if variable.value.contains(&b'$') { Export::Deferred } else { Export::Done };
        if variable.export == Export::Done {
            let value = variable.value.clone();
            self.export_value(name, &value, diagnostics);
        }
        true
    }

    /// `.export`
    pub(crate) fn export(&mut self, names: &[u8], diagnostics: &mut Diagnostics) -> Result<(), Fatal> {
        for name in fields(names) {
            diagnostics.spend(1)?;
            if self.export_by_name(name, diagnostics) || self.dialect.macros.exports_any_name {
                self.append(Table::Global, EXPORTED, name, diagnostics);
            }
        }
        Ok(())
    }

    /// `.export-literal`
    pub(crate) fn export_literal(&mut self, names: &[u8], diagnostics: &mut Diagnostics) {
        for name in fields(names).filter(|name| may_export(name)) {
            if let Some(variable) = self.globals.get(name).filter(|known| known.export == Export::No) {
                let value = variable.value.clone();
                self.set_environment(name, Some(&value), diagnostics);
            }
        }
    }

    /// `.unexport`; without names, of all that are `listed` in the expansion of [`EXPORTED`].
    pub(crate) fn unexport(
        &mut self,
        names: Option<&[u8]>,
        listed: &[u8],
        diagnostics: &mut Diagnostics,
    ) -> Result<(), Fatal> {
        for name in fields(names.unwrap_or(listed)) {
            if let Some(variable) = self.globals.get_mut(name)
                && std::mem::take(&mut variable.export) != Export::No
            {
                self.set_environment(name, None, diagnostics);
            }
        }
        match names {
            Some(names) if !listed.is_empty() => {
                diagnostics.spend(listed.len() / SCANNED_PER_STEP)?;
                let gone: foldhash::HashSet<_> = fields(names).collect();
                let kept: Vec<_> = fields(listed).filter(|name| !gone.contains(name)).collect();
                self.store(Table::Global, EXPORTED, &kept.join(&b' '), diagnostics);
            }
            Some(_) => {}
            None => {
                self.remove(Table::Global, EXPORTED, diagnostics);
                self.exports_all = false;
            }
        }
        Ok(())
    }

    /// The depth of recursion is still passed on, as are ferry's own settings.
    pub(crate) fn clear_environment(&mut self) {
        self.generation += 1;
        Arc::make_mut(&mut self.environment)
            .retain(|name, _| name == b"MAKELEVEL" || name.starts_with(b"FERRY_"));
    }
}
