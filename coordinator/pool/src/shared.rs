//! What one job's step may look at and change beyond the job itself.

use std::time::Instant;

use crate::action::Action;
use crate::config::Config;
use crate::first_runs::FirstRuns;
use crate::members::Members;
use crate::outcomes::Outcomes;
use crate::outlay::Outlay;
use crate::place::Placer;
use crate::reachability::Reachability;
use crate::targets::Targets;

/// How the build's jobs have ended.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub local: usize,
    pub remote: usize,
    pub cached: usize,
    pub retried: usize,
}

pub struct Shared {
    pub config: Config,
    pub now: Instant,
    pub placer: Placer,
    pub members: Members,
    pub reachability: Reachability,
    pub outcomes: Outcomes,
    pub first_runs: FirstRuns,
    pub targets: Targets,
    pub totals: Totals,
    /// The lookups that are under way, each up to its miss or the end of its commit.
    pub lookups: usize,
    pub commits: u64,
    pub outlay: Outlay,
    /// Set when something has happened that a waiting job may be waiting for.
    pub has_news: bool,
    pub actions: Vec<Action>,
}

impl Shared {
    pub fn new(config: Config, now: Instant) -> Self {
        Self {
            now,
            placer: Placer::new(config.limits),
            members: Members::default(),
            reachability: Reachability::new(&config.addresses, config.limits.patience),
            outcomes: Outcomes::default(),
            first_runs: FirstRuns::default(),
            targets: Targets::default(),
            totals: Totals::default(),
            lookups: 0,
            commits: 0,
            outlay: Outlay::default(),
            has_news: false,
            actions: Vec::new(),
            config,
        }
    }
}
