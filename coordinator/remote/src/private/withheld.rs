//! A job and the private variables of its environment.
//!
//! A job that uses one runs at home, and is never cached. Most uses show in its script. Any other job goes to a worker
//! without them, or into the local sandbox with them, and its result counts only if it shows no sign of a use.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ferry_exec::Job;
use ferry_model::path_of;
use ferry_tree::Delivery;
use memchr::memmem;

use super::mentions::Mentions;
use super::variables::{SHORTEST_SECRET, Variable};

/// The private variables of a job that is not known to use them.
pub struct Withheld {
    pub variables: Vec<Variable>,
    /// The job with all its variables.
    pub whole: Job,
}

impl Withheld {
    /// For a message.
    pub fn list(&self) -> String {
        Vec::from_iter(self.variables.iter().map(|(name, _)| name.to_string_lossy())).join(", ")
    }

    /// Looks at files.
    pub fn named_in<'p>(
        &self,
        mentions: &Mentions,
        mut files: impl Iterator<Item = &'p Path>,
    ) -> Option<String> {
        let names: Vec<OsString> = self.variables.iter().map(|(name, _)| name.clone()).collect();
        files.find_map(|file| {
            let name = mentions.find(file, &names).transpose()?;
            let file = file.display();
            Some(match name {
                Ok(name) => format!("uses the private variable {}, which {file} names", name.display()),
                Err(_) => format!("may use a private variable, since {file} cannot be searched for its name"),
            })
        })
    }

    /// `pieces` are searched as one text.
    pub fn value_in(&self, pieces: impl Iterator<Item = Vec<u8>>) -> Option<String> {
        let telling = || self.variables.iter().filter(|(_, value)| value.len() >= SHORTEST_SECRET);
        let overlap = telling().map(|(_, value)| value.len()).max()?;
        let mut text = Vec::new();
        for piece in pieces {
            text.drain(..text.len().saturating_sub(overlap));
            text.extend(piece);
            if let Some((name, _)) =
                telling().find(|(_, value)| memmem::find(&text, value.as_bytes()).is_some())
            {
                return Some(format!("passes on the value of the private variable {}", name.display()));
            }
        }
        None
    }

    /// What only a job that had the variables can show.
    pub fn shown_by(&self, delivery: &Delivery) -> Option<String> {
        let programs = delivery.trace.iter().flat_map(|trace| &trace.programs);
        let arguments = programs.flat_map(|program| program.argv.iter().cloned());
        let written = delivery.data.pieces(0, delivery.data.len()).flatten();
        let listed =
            || lists_environment(delivery).then(|| format!("lists the private variable {}", self.list()));
        self.value_in(arguments.chain(written)).or_else(listed)
    }
}

/// Whether the job ran `env` or `printenv` with no operand.
pub fn lists_environment(delivery: &Delivery) -> bool {
    let mut programs = delivery.trace.iter().flat_map(|trace| &trace.programs);
    programs.any(|program| {
        program.argv.split_first().is_some_and(|(name, arguments)| {
            let name = path_of(name).file_name().unwrap_or_default();
            (name == "env" || name == "printenv") && arguments.iter().all(|word| word.starts_with(b"-"))
        })
    })
}
