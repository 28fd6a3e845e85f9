//! Where variables are kept, and which one of a name is in force. Nothing here expands a value.

use std::rc::Rc;

use foldhash::HashMap;

use super::scope::{Scope, SetId};
use crate::{NodeId, Span};

pub(super) type Value = Rc<Vec<u8>>;

/// In rising order of strength: an assignment does nothing to a variable of a stronger origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    Default,
    Environment,
    File,
    EnvironmentOverride,
    CommandLine,
    Override,
    Automatic,
}

impl Origin {
    /// As `$(origin)` gives it.
    pub fn name(self) -> &'static str {
        match self {
            Origin::Default => "default",
            Origin::Environment => "environment",
            Origin::File => "file",
            Origin::EnvironmentOverride => "environment override",
            Origin::CommandLine => "command line",
            Origin::Override => "override",
            Origin::Automatic => "automatic",
        }
    }

    pub fn is_environment(self) -> bool {
        matches!(self, Origin::Environment | Origin::EnvironmentOverride)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Variable {
    pub value: Value,
    pub is_recursive: bool,
    pub origin: Origin,
    pub at: Span,
    /// `None` unless `export` or `unexport` has named it, or it came from the environment.
    pub is_exported: Option<bool>,
    pub is_private: bool,
    /// A target's `+=`: the value follows that which the target would have had without it.
    pub appends: bool,
    pub is_expanding: bool,
}

impl Variable {
    pub fn new(value: Vec<u8>, is_recursive: bool, origin: Origin, at: Span) -> Variable {
        Variable {
            value: Rc::new(value),
            is_recursive,
            origin,
            at,
            is_exported: None,
            is_private: false,
            appends: false,
            is_expanding: false,
        }
    }
}

/// A variable's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Symbol(u32);

/// A set, or `None` for the global variables.
pub(super) type Home = Option<SetId>;

struct Slot {
    name: Rc<[u8]>,
    global: Option<Variable>,
    /// What `foreach`, `let` or `call` has made of the name for the time being.
    bound: Option<Value>,
    is_in_a_set: bool,
    may_be_exported: bool,
}

#[derive(Default)]
pub(super) struct Variables {
    symbols: HashMap<Rc<[u8]>, Symbol>,
    slots: Vec<Slot>,
    sets: Vec<Vec<(Symbol, Variable)>>,
    /// Every name that has ever been exported, so that a job need not go through all the others.
    exportable: Vec<Symbol>,
    pub of_targets: HashMap<NodeId, SetId>,
    /// `-e`
    pub environment_overrides: bool,
    /// `export` without names.
    pub exports_all: bool,
}

impl Variables {
    #[inline]
    pub fn symbol(&self, name: &[u8]) -> Option<Symbol> {
        self.symbols.get(name).copied()
    }

    pub fn intern(&mut self, name: &[u8]) -> Symbol {
        self.symbol(name).unwrap_or_else(|| {
            let symbol = Symbol(self.slots.len() as u32);
            let name = Rc::<[u8]>::from(name);
            self.symbols.insert(name.clone(), symbol);
            self.slots.push(Slot {
                name,
                global: None,
                bound: None,
                is_in_a_set: false,
                may_be_exported: false,
            });
            symbol
        })
    }

    pub fn name(&self, symbol: Symbol) -> &Rc<[u8]> {
        &self.slots[symbol.0 as usize].name
    }

    pub fn new_set(&mut self) -> SetId {
        self.sets.push(Vec::new());
        SetId(self.sets.len() as u32 - 1)
    }

    pub fn set_of_target(&mut self, target: NodeId) -> SetId {
        self.of_targets.get(&target).copied().unwrap_or_else(|| {
            let set = self.new_set();
            self.of_targets.insert(target, set);
            set
        })
    }

    pub fn in_set(&self, set: SetId) -> &[(Symbol, Variable)] {
        &self.sets[set.0 as usize]
    }

    pub fn globals(&self) -> impl Iterator<Item = (&[u8], &Variable)> {
        self.slots.iter().filter_map(|slot| Some((&slot.name[..], slot.global.as_ref()?)))
    }

    pub fn global(&self, name: &[u8]) -> Option<&Variable> {
        self.get(None, self.symbol(name)?)
    }

    #[inline]
    pub fn get(&self, home: Home, symbol: Symbol) -> Option<&Variable> {
        match home {
            None => self.slots[symbol.0 as usize].global.as_ref(),
            Some(set) => {
                self.in_set(set).iter().find(|(own, _)| *own == symbol).map(|(_, variable)| variable)
            }
        }
    }

    #[inline]
    pub fn get_mut(&mut self, home: Home, symbol: Symbol) -> Option<&mut Variable> {
        match home {
            None => self.slots[symbol.0 as usize].global.as_mut(),
            Some(set) => {
                let mut entries = self.sets[set.0 as usize].iter_mut();
                entries.find(|(own, _)| *own == symbol).map(|(_, variable)| variable)
            }
        }
    }

    /// The first variable of a name that the scope shows, from its set number `level` on, with the number of that
    /// set. The global variables come after the last set.
    #[inline]
    pub fn find(&self, symbol: Symbol, scope: &Scope, level: usize) -> Option<(usize, &Variable)> {
        let slot = &self.slots[symbol.0 as usize];
        if slot.is_in_a_set {
            for (level, &set) in scope.sets.iter().enumerate().skip(level) {
                if let Some(variable) = self.get(Some(set), symbol)
                    && (level < scope.own || !variable.is_private)
                {
                    return Some((level, variable));
                }
            }
        }
        let global = slot.global.as_ref().filter(|variable| !(variable.is_private && scope.is_target))?;
        (level <= scope.sets.len()).then_some((scope.sets.len(), global))
    }

    #[inline]
    pub fn bound(&self, symbol: Symbol) -> Option<&Value> {
        self.slots[symbol.0 as usize].bound.as_ref()
    }

    /// Gives the name a value that hides all others, and returns the one to put back afterwards.
    #[inline]
    pub fn bind(&mut self, symbol: Symbol, value: Option<Value>) -> Option<Value> {
        std::mem::replace(&mut self.slots[symbol.0 as usize].bound, value)
    }

    /// Whether an assignment of this origin counts. Under `-e`, the attempt is what makes the environment's stronger.
    pub fn yields_to(&mut self, home: Home, symbol: Symbol, origin: Origin) -> bool {
        let environment_overrides = self.environment_overrides;
        let Some(old) = self.get_mut(home, symbol) else { return true };
        if environment_overrides && old.origin == Origin::Environment {
            old.origin = Origin::EnvironmentOverride;
        }
        origin >= old.origin
    }

    /// Sets a variable, unless it has a stronger origin. It stays exported or private if it was.
    pub fn define(&mut self, home: Home, symbol: Symbol, new: Variable) {
        if !self.yields_to(home, symbol, new.origin) {
            return;
        }
        if new.origin == Origin::CommandLine || new.origin.is_environment() {
            self.note_export(symbol);
        }
        if let Some(old) = self.get_mut(home, symbol) {
            let Variable { is_exported, is_private, is_expanding, .. } = *old;
            *old = Variable { is_exported, is_private, is_expanding, ..new };
            return;
        }
        let slot = &mut self.slots[symbol.0 as usize];
        match home {
            None => slot.global = Some(new),
            Some(set) => {
                slot.is_in_a_set = true;
                // Most targets have one variable, and a makefile may have very many such targets.
                let set = &mut self.sets[set.0 as usize];
                set.reserve_exact(usize::from(set.is_empty()));
                set.push((symbol, new));
            }
        }
    }

    /// Sets a global variable that no line of a makefile has assigned.
    pub fn set(&mut self, name: &[u8], value: &[u8], is_recursive: bool, origin: Origin) -> Symbol {
        let symbol = self.intern(name);
        self.define(None, symbol, Variable::new(value.to_vec(), is_recursive, origin, Span::default()));
        symbol
    }

    pub fn undefine(&mut self, name: &[u8], origin: Origin) {
        if let Some(symbol) = self.symbol(name)
            && self.yields_to(None, symbol, origin)
        {
            self.slots[symbol.0 as usize].global = None;
        }
    }

    pub fn export(&mut self, home: Home, symbol: Symbol, is_exported: bool) {
        if let Some(variable) = self.get_mut(home, symbol) {
            variable.is_exported = Some(is_exported);
        }
        if is_exported {
            self.note_export(symbol);
        }
    }

    fn note_export(&mut self, symbol: Symbol) {
        if !std::mem::replace(&mut self.slots[symbol.0 as usize].may_be_exported, true) {
            self.exportable.push(symbol);
        }
    }

    /// The names that might be in a command's environment.
    pub fn exportable(&self) -> Vec<Symbol> {
        if self.exports_all {
            (0..self.slots.len() as u32).map(Symbol).collect()
        } else {
            self.exportable.clone()
        }
    }
}
