//! What meta mode adds while building: which targets have a `.meta` file, and the variables that list them.

mod judge;
mod record;

use ferry_makefile::{Attributes, NodeId};
use foldhash::{HashMap, HashSet};

pub(super) use self::record::Draft;
use super::Build;
use crate::meta::scope::Scope;
use crate::meta::{Mode, file};
use crate::plan::Role;

#[derive(Default)]
pub(super) struct Memory {
    scope: Option<Scope>,
    builds_in_source_directory: Option<bool>,
    /// Inputs by name. Most are read by many jobs.
    inputs: HashMap<Vec<u8>, Option<judge::Times>>,
    /// The targets that only their `.meta` files made out of date.
    outdated: HashSet<NodeId>,
    /// Those in `.MAKE.META.FILES`.
    listed: HashSet<NodeId>,
    /// The user knows that jobs cannot be traced at all.
    has_told_of_no_tracer: bool,
}

impl Memory {
    pub fn forget_inputs(&mut self) {
        self.inputs.clear();
    }
}

impl Build<'_> {
    /// The mode and the absolute name of the target's `.meta` file, or else why it has none.
    fn meta_file(&mut self, node: NodeId) -> Result<(Mode, Vec<u8>), &'static str> {
        let mode = self.options.meta.ok_or("meta mode is off")?;
        let objects = self.makefile.paths.object_directory();
        let is_in_source = *self.meta.builds_in_source_directory.get_or_insert_with(|| {
            crate::path(objects).canonicalize().ok() == crate::path(&self.options.start).canonicalize().ok()
        });
        let exempt = Attributes::PHONY | Attributes::SPECIAL | Attributes::MAKE;
        if !self.plan.has_script(node) {
            return Err("it has no commands");
        } else if self.has(node, Attributes::NOMETA) {
            return Err("it is marked .NOMETA");
        } else if self.has(node, exempt) && !self.has(node, Attributes::META) {
            return Err("it is phony, special or marked .MAKE, and is not marked .META");
        } else if is_in_source && !mode.in_source_directory {
            return Err(".OBJDIR is .CURDIR, and .MAKE.MODE has no curdirOk=yes");
        }
        let earlier_rules = match self.plan.step(node).role {
            Role::Rule { of } => self.plan.written_sources(of).take_while(|&rule| rule != node).count(),
            _ => 0,
        };
        Ok((mode, file::name_for(objects, self.makefile.graph.name(node), earlier_rules)))
    }

    fn list_meta_file(&mut self, node: NodeId, file: &[u8]) {
        if self.meta.listed.insert(node) {
            self.makefile.append(b".MAKE.META.FILES", file);
        }
    }
}
