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
    /// Whether scouts may be started.
    pub scouts: bool,
    /// Whether to say why the cache missed, and why a scout stopped.
    pub explain: bool,
}

/// `--remote`
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remote {
    Auto,
    Require,
    Never,
}
