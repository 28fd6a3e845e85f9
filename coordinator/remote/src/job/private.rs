//! A job and the private variables of its environment.
//!
//! A job that uses one runs at home, and is never cached. Most uses show in its script. Any other job goes to a worker
//! without them, or into the local sandbox with them, and its result counts only if it shows no sign of a use.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ferry_cache::{CacheEntry, Depth};
use ferry_exec::{Exit, Job};
use ferry_model::path_of;
use ferry_tree::Delivery;
use memchr::memmem;

use super::attempts::Running;
use super::{Driver, Site, Verdict};
use crate::pool::Pool;
use crate::private::{Privacy, SHORTEST_SECRET, Variable};
use crate::{blocking, printable};

/// The private variables of a job that is not known to use them.
pub(super) struct Withheld {
    variables: Vec<Variable>,
    /// The job with all its variables.
    pub whole: Arc<Job>,
}

/// Takes the private variables out of a job that may travel. Fails with the reason why it may not.
pub(super) fn withhold(pool: &Pool, job: &mut Job) -> Result<Option<Arc<Withheld>>, String> {
    if let Some(path) =
        job.file.iter().chain([&job.dir]).find(|path| pool.tree.policy().names_as_private(path))
    {
        return Err(format!("needs {}, which is private", path.display()));
    }
    let variables = match pool.private.privacy_of(job) {
        Privacy::Uses(name) => return Err(format!("uses the private variable {}", name.display())),
        Privacy::Without(variables) => variables,
    };
    let stays_on_this_machine = !pool.options.reaches_out();
    if variables.is_empty() || (stays_on_this_machine && pool.cache_for(job).is_none()) {
        return Ok(None);
    }
    let whole = Arc::new(job.clone());
    // Where nothing leaves the machine they stay in the cache's key, which covers even a use that shows no sign.
    if !stays_on_this_machine {
        job.env.retain(|variable| !variables.contains(variable));
    }
    Ok(Some(Arc::new(Withheld { variables, whole })))
}

impl Withheld {
    fn names(&self) -> Vec<OsString> {
        self.variables.iter().map(|(name, _)| name.clone()).collect()
    }

    /// For a message.
    fn list(&self) -> String {
        Vec::from_iter(self.variables.iter().map(|(name, _)| name.to_string_lossy())).join(", ")
    }

    /// Looks at files.
    fn named_in<'p>(&self, pool: &Pool, mut files: impl Iterator<Item = &'p Path>) -> Option<String> {
        let names = self.names();
        files.find_map(|file| {
            let name = pool.private.mentions.find(file, &names).transpose()?;
            let file = file.display();
            Some(match name {
                Ok(name) => format!("uses the private variable {}, which {file} names", name.display()),
                Err(_) => format!("may use a private variable, since {file} cannot be searched for its name"),
            })
        })
    }

    /// `pieces` are searched as one text.
    fn value_in(&self, pieces: impl Iterator<Item = Vec<u8>>) -> Option<String> {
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
    fn shown_by(&self, delivery: &Delivery) -> Option<String> {
        let programs = delivery.trace.iter().flat_map(|trace| &trace.programs);
        let arguments = programs.flat_map(|program| program.argv.iter().cloned());
        let written = delivery.data.pieces(0, delivery.data.len()).flatten();
        let listed =
            || lists_environment(delivery).then(|| format!("lists the private variable {}", self.list()));
        self.value_in(arguments.chain(written)).or_else(listed)
    }
}

/// Whether the job ran `env` or `printenv` with no operand.
fn lists_environment(delivery: &Delivery) -> bool {
    let mut programs = delivery.trace.iter().flat_map(|trace| &trace.programs);
    programs.any(|program| {
        program.argv.split_first().is_some_and(|(name, arguments)| {
            let name = path_of(name).file_name().unwrap_or_default();
            (name == "env" || name == "printenv") && arguments.iter().all(|word| word.starts_with(b"-"))
        })
    })
}

impl Driver {
    /// Sends the job home if the attempt shows that it uses a private variable. Call it before the commit, which may
    /// remove what the job read.
    pub(super) async fn mind_private_variables(
        &self,
        running: &Running,
        delivery: &Arc<Delivery>,
        exit: Exit,
    ) -> Option<Verdict> {
        let withheld = self.withheld.clone()?;
        let had_them = matches!(running.site, Site::LocalSandbox(_));
        let is_final = exit != Exit::Code(0) || self.pool.cache_for(&self.job).is_none();
        let reason = match had_them {
            // It is what a plain run gives, and goes nowhere else.
            true if is_final => return None,
            true => {
                let mut cursor = 0;
                let printed = std::iter::from_fn(|| running.attempt.inbox.output(&mut cursor).ok()?);
                withheld.value_in(printed.map(|(_, bytes)| bytes))
            }
            false => (exit != Exit::Code(0))
                .then(|| format!("failed without the private variable {}", withheld.list())),
        };
        let (pool, result, private) = (self.pool.clone(), delivery.clone(), withheld.clone());
        let reason = blocking(move || {
            let named = private.named_in(&pool, result.reads.opened().map(|snapshot| &*snapshot.path));
            named.or(reason).or_else(|| had_them.then(|| private.shown_by(&result))?)
        });
        let reason = reason.await;
        if reason.is_none() && lists_environment(delivery) {
            self.pool.notices.say_once(printable(&format!(
                "warning: `{}' lists its environment on a worker, without the private {}; .NOEXPORT keeps it here",
                self.job.target.display(),
                withheld.list()
            )));
        }
        reason.map(|reason| Verdict::Home { reason, alone: false })
    }

    /// Why a cache entry is no answer. Its key leaves the private variables out, so a run that lacked them has it too.
    pub(super) async fn private_variable_in(&self, entry: &CacheEntry) -> Option<String> {
        let withheld = self.withheld.clone()?;
        let opened = entry.dependencies.iter().filter(|dependency| dependency.depth() == Depth::Content);
        let files: Vec<PathBuf> = opened.map(|dependency| path_of(&dependency.path).to_owned()).collect();
        let pool = self.pool.clone();
        blocking(move || withheld.named_in(&pool, files.iter().map(PathBuf::as_path))).await
    }
}
