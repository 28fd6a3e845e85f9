//! What `--private` and `--private-env` keep at home. Whatever one make of a build names is private for all of them,
//! from then on.
//!
//! `paths` follows private files through the tree, for the shared paths to leave out. `variables` finds the variables
//! that a job must travel without, and `mentions` the files that show that it wanted one.

mod kubernetes;
mod mentions;
mod paths;
mod variables;
mod withheld;

use std::ffi::OsString;
use std::path::PathBuf;

use ferry_tree::Tree;
use parking_lot::Mutex;

use self::mentions::Mentions;
use self::paths::PrivatePaths;
use self::variables::Variables;
pub use self::variables::{Privacy, Variable, of_this_process};
pub use self::withheld::{Withheld, lists_environment};
use crate::notices::Notices;

/// What one make knows to be private.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Secrets {
    /// Absolute. They need not exist.
    pub paths: Vec<PathBuf>,
    /// Names of variables, where a last `*` matches any ending.
    pub patterns: Vec<String>,
    /// The variables that have been seen to match.
    pub variables: Vec<(OsString, OsString)>,
}

impl Secrets {
    /// The kubeconfig, and all that it shows to be a credential.
    pub fn of_kubernetes(credentials: &ferry_pods::Credentials) -> Self {
        let variables = kubernetes::variables_with_credentials(credentials);
        let patterns = variables.iter().map(|(name, _)| name.to_string_lossy().into_owned()).collect();
        Self { paths: credentials.files.iter().map(PathBuf::from).collect(), patterns, variables }
    }
}

#[derive(Default)]
pub struct Private {
    paths: Mutex<PrivatePaths>,
    variables: Mutex<Variables>,
    pub mentions: Mentions,
}

impl Private {
    /// Looks at files.
    pub fn add(&self, secrets: Secrets, tree: &Tree, notices: &Notices) {
        self.variables.lock().add(secrets.patterns, &secrets.variables);
        if self.paths.lock().add(secrets.paths) {
            self.follow_paths(tree, notices);
        }
    }

    pub fn secrets(&self) -> Secrets {
        let (patterns, variables) = self.variables.lock().all();
        Secrets { paths: self.paths.lock().named().to_vec(), patterns, variables }
    }

    pub fn has_variables(&self) -> bool {
        !self.variables.lock().is_empty()
    }

    pub fn privacy_of(&self, job: &ferry_exec::Job) -> Privacy {
        self.variables.lock().privacy_of(job)
    }

    /// Brings the shared paths up to date with what jobs have done to private ones. Looks at files.
    pub fn follow_paths(&self, tree: &Tree, notices: &Notices) {
        // Held to the end, or another job could start while what has been found is not yet private.
        let mut paths = self.paths.lock();
        let found = paths.scan();
        tree.keep_private(found.names, found.files);
        for path in found.too_large {
            notices.say_once(format!(
                "warning: {} is too large to be searched for hard links, so its files are private only under its \
                 own name; give --private the parts that matter too",
                path.display()
            ));
        }
    }
}
