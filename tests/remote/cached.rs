//! Builds with a cache of their own and no workers.

use std::process::Command;

use crate::support::{Run, Tree};

pub struct Cached {
    pub tree: Tree,
    /// Holds the cache, the report and the coordinator's own state.
    pub files: Tree,
}

impl Cached {
    pub fn with_makefile(text: &str) -> Self {
        Self { tree: Tree::with_makefile(text), files: Tree::empty() }
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.tree.command(arguments);
        command.env("FERRY_CACHE", self.files.path("results")).env("FERRY_REPORT", self.files.path("report"));
        command.env("XDG_CACHE_HOME", self.files.path("state")).env("HOME", self.files.path("home"));
        command
    }

    pub fn make(&self, arguments: &[&str]) -> Run {
        self.tree.run(&mut self.command(arguments))
    }

    /// Where each job of the last build ran, as in `a:cache b:local`.
    pub fn places(&self) -> String {
        let jobs = self.files.report("report");
        let place = |job: &serde_json::Value| format!("{}:{}", job["target"], job["ran"]).replace('"', "");
        let mut places: Vec<_> = jobs.iter().map(place).collect();
        places.sort();
        places.join(" ")
    }

    /// Makes `out` anew with these variables, and checks where it came from.
    #[track_caller]
    pub fn remake(&self, environment: &[(&str, &str)], ran: &str) -> Run {
        let _ = std::fs::remove_file(self.tree.path("out"));
        let run = self.tree.run(self.command(&["--explain", "out"]).envs(environment.iter().copied()));
        run.succeeds();
        assert_eq!(self.places(), format!("out:{ran}"), "{}{}", run.stdout, run.stderr);
        run
    }

    /// Fills the cache, and shows that it then hits.
    #[track_caller]
    pub fn warm(self) -> Self {
        self.remake(&[], "local");
        self.remake(&[], "cache");
        self
    }

    pub fn ferryctl(&self, arguments: &[&str]) -> Run {
        let mut command =
            self.files.program(env!("CARGO_BIN_EXE_ferryctl"), &[&["cache"], arguments].concat());
        self.files.run(command.env("FERRY_CACHE", self.files.path("results")))
    }
}
