//! The user's options, as far as the pool's decisions go.

use crate::place::Limits;

#[derive(Clone, Debug)]
pub struct Config {
    pub limits: Limits,
    /// `--workers`, as the user wrote them.
    pub addresses: Vec<String>,
    pub has_cache: bool,
    /// `--cache-verify`: a job that hits runs all the same.
    pub verifies: bool,
    pub repair: bool,
    /// Whether to say why the cache missed.
    pub explain: bool,
}

/// `--remote`
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remote {
    Auto,
    Require,
    Never,
}
