//! Which variables a command inherits, and with what values.

use super::expander::Expander;
use super::variables::{Origin, Symbol};
use crate::limits::MAX_ENVIRONMENT;
use crate::problem::Problem;
use crate::{Environment, Fatal};

pub(super) fn environment(expander: &mut Expander) -> Result<Environment, Fatal> {
    // The user's own shell is for the commands, and the makefile's only if it is exported. ferry's options must reach
    // its sub-makes whatever the makefile unexports.
    let inherited = expander.definitions.environment.iter();
    let kept = inherited.filter(|(name, _)| *name == b"SHELL" || name.starts_with(b"FERRY_"));
    let mut environment: Environment = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
    let mut size = 0;
    for symbol in expander.definitions.variables.exportable() {
        let Some(value) = exported_value(symbol, expander)? else { continue };
        size += value.len();
        if size > MAX_ENVIRONMENT {
            return Err(expander.diagnostics.fatal(Problem::TooLarge));
        }
        environment.insert(expander.definitions.variables.name(symbol).to_vec(), value);
    }
    if let Some(level) = environment.get_mut(&b"MAKELEVEL"[..]) {
        *level = (expander.definitions.level + 1).to_string().into_bytes();
    }
    expander.note_size(size + 32 * environment.len())?;
    Ok(environment)
}

fn exported_value(symbol: Symbol, expander: &mut Expander) -> Result<Option<Vec<u8>>, Fatal> {
    let variables = &expander.definitions.variables;
    let Some((level, variable)) = variables.find(symbol, expander.scope, 0) else { return Ok(None) };
    let name = variables.name(symbol);
    // A target's variable is exported if the one that it hides is.
    let hidden = std::iter::successors(Some((level, variable)), |&(level, _)| {
        variables.find(symbol, expander.scope, level + 1)
    });
    let is_exported = hidden.filter_map(|(_, variable)| variable.is_exported).next().unwrap_or_else(|| {
        let is_wanted = match variable.origin {
            Origin::Default | Origin::Automatic => false,
            Origin::File | Origin::Override => variables.exports_all,
            Origin::Environment | Origin::EnvironmentOverride | Origin::CommandLine => true,
        };
        is_wanted && is_identifier(name)
    });
    if !is_exported {
        return Ok(None);
    }
    // What came from the environment goes back as it came.
    if variable.origin.is_environment() && &name[..] != b"MAKEFLAGS" {
        return Ok(Some(variable.value.to_vec()));
    }
    let mut value = Vec::new();
    expander.variable(symbol, level, false, &mut value)?;
    Ok(Some(value))
}

fn is_identifier(name: &[u8]) -> bool {
    name.first().is_some_and(|first| !first.is_ascii_digit())
        && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
}
