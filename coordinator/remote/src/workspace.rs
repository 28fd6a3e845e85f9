//! This machine's side of a build: the tree as workers may see it, and what is remembered of the project.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ferry_exec::{Job, Layout};
use ferry_tree::{Digests, Guesses, Policy, Tree};
use parking_lot::Mutex;

use crate::history::History;
use crate::notices::Notices;
use crate::options::Options;
use crate::private::{Private, Secrets};

/// Bytes to and from other machines.
#[derive(Default)]
pub struct Traffic {
    sent: AtomicU64,
    received: AtomicU64,
}

impl Traffic {
    pub fn add(&self, (sent, received): (u64, u64)) {
        self.sent.fetch_add(sent, Relaxed);
        self.received.fetch_add(received, Relaxed);
    }

    /// Sent and received.
    pub fn get(&self) -> (u64, u64) {
        (self.sent.load(Relaxed), self.received.load(Relaxed))
    }
}

pub struct Workspace {
    pub options: Options,
    /// Where ferry keeps what it remembers.
    pub state: Option<PathBuf>,
    pub tree: Tree,
    pub guesses: Guesses,
    pub private: Private,
    pub notices: Notices,
    pub traffic: Traffic,
    /// The top of the first make's project, which that make names before its first job.
    project: OnceLock<Option<PathBuf>>,
    /// That, widened to hold the directories in which that make looks for sources.
    cache_root: OnceLock<Option<PathBuf>>,
    history: OnceLock<Mutex<History>>,
    /// The shapes of the jobs that need a loopback.
    pub listeners: Mutex<HashSet<u64>>,
}

impl Workspace {
    /// `own` are ferry's directories other than `state`.
    pub fn new(options: Options, state: Option<PathBuf>, own: Option<PathBuf>, notices: Notices) -> Self {
        let home = std::env::var_os("HOME").map(PathBuf::from);
        let own = Vec::from_iter(state.iter().cloned().chain(own));
        let mut policy = Policy::new(home.as_deref(), &options.share, &own);
        policy.shares_toolchains = options.shares_toolchains;
        for dir in &options.writable {
            policy.admit_writable(dir.clone());
        }
        let workspace = Self {
            tree: Tree::new(policy, Digests::new(state.as_deref())),
            guesses: Guesses::default(),
            private: Private::default(),
            traffic: Traffic::default(),
            project: OnceLock::new(),
            cache_root: OnceLock::new(),
            history: OnceLock::new(),
            listeners: Mutex::default(),
            options,
            state,
            notices,
        };
        workspace.keep_private(workspace.options.terms.secrets.clone());
        if let Some(cluster) = &workspace.options.kubernetes {
            workspace.keep_private(Secrets::of_kubernetes(&cluster.credentials));
        }
        workspace
    }

    pub fn has_admitted(&self, layout: &Layout) -> bool {
        self.tree.policy().has_admitted(layout) && self.history.get().is_some()
    }

    /// Shares a make's directories. Looks at files.
    pub fn admit(&self, layout: &Layout) {
        let project = self.tree.admit(layout);
        let project = self.project.get_or_init(|| project);
        self.cache_root.get_or_init(|| Some(self.tree.policy().widest(project.as_deref()?, &layout.search)));
        self.history.get_or_init(|| History::load(self.state.as_deref(), project.as_deref()).into());
    }

    pub fn project(&self) -> Option<&std::path::Path> {
        self.project.get()?.as_deref()
    }

    /// The directory from which the cache counts the paths of a result that may move.
    pub fn cache_root(&self) -> Option<&std::path::Path> {
        self.cache_root.get()?.as_deref()
    }

    /// None until a make has been admitted.
    pub fn with_history<R>(&self, work: impl FnOnce(&mut History) -> R) -> Option<R> {
        Some(work(&mut self.history.get()?.lock()))
    }

    /// Looks at files.
    pub fn keep_private(&self, secrets: Secrets) {
        self.private.add(secrets, &self.tree, &self.notices);
    }

    /// Stops sharing what jobs have made private, by moving a private file. Looks at files.
    pub fn follow_private_paths(&self) {
        self.private.follow_paths(&self.tree, &self.notices);
    }

    /// Does that, and shares the directories and the toolchains that the job's variables and script name.
    pub fn admit_variables(&self, job: &Job) {
        self.follow_private_paths();
        if self.tree.policy().has_news(&job.env) {
            self.tree.change_policy(|policy| policy.admit_variables(&job.env));
        }
        let programs = self.tree.policy().new_programs(&job.argv);
        if !programs.is_empty() {
            self.tree.change_policy(|policy| policy.admit_programs(programs));
        }
    }

    /// Writes down what later builds can use.
    pub fn save(&self) {
        self.tree.digests.save();
        self.with_history(|history| history.save());
    }
}
