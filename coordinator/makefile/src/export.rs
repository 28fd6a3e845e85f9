//! The environment that commands inherit, and the `.export` family that changes it.

use std::sync::Arc;

use crate::budget::{COPIED_PER_STEP, SCANNED_PER_STEP};
use crate::expand::Context;
use crate::limits::MAX_ENVIRONMENT;
use crate::problem::Problem;
use crate::text::fields;
use crate::variables::Export;
use crate::{Environment, Fatal, Locals, Makefile, Origin};

const EXPORTED: &[u8] = b".MAKE.EXPORTED";

fn may_export(name: &[u8]) -> bool {
    !matches!(name, [] | [b'.' | b'-', ..] | [b'@' | b'%' | b'*' | b'!' | b'<' | b'>' | b'?'])
        && !name.contains(&b'=')
}

impl Makefile {
    pub fn set_environment(&mut self, name: &[u8], value: Option<&[u8]>) {
        if self.environment.get(name).map(Vec::as_slice) == value {
            return;
        }
        self.expander.note_effect();
        self.budget.note(value.map_or(0, <[u8]>::len) / COPIED_PER_STEP);
        let environment = Arc::make_mut(&mut self.environment);
        match value {
            Some(value) => environment.insert(name.to_vec(), value.to_vec()),
            None => environment.remove(name),
        };
    }

    /// What a command inherits. While nothing changes, each call returns the same allocation.
    pub fn environment(&mut self, locals: Option<&Locals>) -> Result<Arc<Environment>, Fatal> {
        let names = self.exported_names()?;
        // An exported value may run a command, which must not set off the same exports again.
        if !std::mem::replace(&mut self.expander.exporting, true) {
            let exported = names.iter().try_for_each(|name| self.export_current_value(name));
            self.expander.exporting = false;
            exported?;
        }
        let mut environment = self.environment.clone();
        self.check_environment(&environment)?;
        if let Some(locals) = locals
            && locals.node.is_some_and(|node| self.variables.target_has_any(node))
        {
            for name in names {
                if let Some(value) = self.value_of(&name, Context::target(locals))? {
                    Arc::make_mut(&mut environment).insert(name, value);
                }
            }
            self.check_environment(&environment)?;
        }
        Ok(environment)
    }

    /// It is copied for each command.
    fn check_environment(&mut self, environment: &Environment) -> Result<(), Fatal> {
        let size: usize = environment.iter().map(|(name, value)| name.len() + value.len()).sum();
        if size > MAX_ENVIRONMENT {
            return Err(self.fatal(Problem::EnvironmentTooLarge));
        }
        self.spend(environment.len() + size / COPIED_PER_STEP)
    }

    fn exported_names(&mut self) -> Result<Vec<Vec<u8>>, Fatal> {
        let mut names: Vec<Vec<u8>> = if self.exports_all {
            self.variables.globals.keys().map(|name| name.to_vec()).collect()
        } else {
            fields(&self.value_of(EXPORTED, Context::GLOBAL)?.unwrap_or_default())
                .map(<[u8]>::to_vec)
                .collect()
        };
        names.retain(|name| may_export(name));
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    fn export_current_value(&mut self, name: &[u8]) -> Result<(), Fatal> {
        match self.variables.globals.get(name) {
            Some(variable) if variable.export == Export::Done => return Ok(()),
            Some(variable) if self.expander.is_expanding(&variable.value) => return Ok(()),
            None if !self.options.dialect.macros.exports_any_name => return Ok(()),
            _ => {}
        }
        // An inherited value is in the environment already, and expanding it again would change it.
        if (self.variables.is_assigned(name) || !self.environment.contains_key(name))
            && let Some(value) = self.value_of(name, Context::GLOBAL)?
        {
            self.export_value(name, &value);
        }
        Ok(())
    }

    fn export_value(&mut self, name: &[u8], value: &[u8]) {
        if let Some(variable) = self.variables.globals.get_mut(name) {
            variable.is_new_to_environment |= !self.environment.contains_key(name);
        }
        self.set_environment(name, Some(value));
    }

    /// Marks a global as exported. False if there is none, or it cannot be.
    pub(crate) fn export_by_name(&mut self, name: &[u8]) -> bool {
        let Some(variable) = self.variables.globals.get_mut(name).filter(|_| may_export(name)) else {
            return false;
        };
        variable.export = if variable.value.contains(&b'$') { Export::Deferred } else { Export::Done };
        if variable.export == Export::Done {
            let value = variable.value.clone();
            self.export_value(name, &value);
        }
        true
    }

    /// `.export`
    pub(crate) fn export(&mut self, names: &[u8]) -> Result<(), Fatal> {
        for name in fields(names) {
            self.spend(1)?;
            if self.export_by_name(name) || self.options.dialect.macros.exports_any_name {
                self.append(EXPORTED, name);
            }
        }
        Ok(())
    }

    /// `.export-env`
    pub(crate) fn export_once(&mut self, names: &[u8]) -> Result<(), Fatal> {
        fields(names).filter(|name| may_export(name)).try_for_each(|name| self.export_current_value(name))
    }

    /// `.export-literal`
    pub(crate) fn export_literal(&mut self, names: &[u8]) {
        for name in fields(names).filter(|name| may_export(name)) {
            if let Some(variable) =
                self.variables.globals.get(name).filter(|known| known.export == Export::No)
            {
                let value = variable.value.clone();
                self.set_environment(name, Some(&value));
            }
        }
    }

    /// `.unexport`; without names, of all that `.export` named.
    pub(crate) fn unexport(&mut self, names: Option<&[u8]>) -> Result<(), Fatal> {
        let listed = self.value_of(EXPORTED, Context::GLOBAL)?.unwrap_or_default();
        for name in fields(names.unwrap_or(&listed)) {
            if let Some(variable) = self.variables.globals.get_mut(name)
                && std::mem::take(&mut variable.export) != Export::No
            {
                self.set_environment(name, None);
            }
        }
        match names {
            Some(names) if !listed.is_empty() => {
                self.spend(listed.len() / SCANNED_PER_STEP)?;
                let gone: foldhash::HashSet<_> = fields(names).collect();
                let kept: Vec<_> = fields(&listed).filter(|name| !gone.contains(name)).collect();
                self.set(EXPORTED, &kept.join(&b' '), Origin::Makefile);
            }
            Some(_) => {}
            None => {
                self.unset(EXPORTED);
                self.exports_all = false;
            }
        }
        Ok(())
    }

    /// `.unexport-env`. The depth of recursion is still passed on, as are ferry's own settings.
    pub(crate) fn clear_environment(&mut self) -> Result<(), Fatal> {
        self.unexport(None)?;
        self.expander.note_effect();
        Arc::make_mut(&mut self.environment)
            .retain(|name, _| name == b"MAKELEVEL" || name.starts_with(b"FERRY_"));
        Ok(())
    }
}
