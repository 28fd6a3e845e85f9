//! What the user has said about the pool.

use std::path::PathBuf;

use ferry_tls::Identity;

use crate::link::Address;

/// As ferry's first argument, makes it `ferry-worker`, so that one program is all that has to be there.
pub const AS_WORKER: &str = "--as-worker";

#[derive(Clone)]
pub struct Options {
    pub addresses: Vec<Address>,
    /// Needed where an address is a host's.
    pub identity: Option<Identity>,
    /// Whether a job that can travel must.
    pub require: bool,
    /// Jobs in all; none for every slot there is.
    pub jobs: Option<usize>,
    pub local_jobs: usize,
    pub share: Vec<PathBuf>,
    pub private: Vec<PathBuf>,
    pub private_env: Vec<String>,
    /// The shell command that `ssh://` addresses are reached by.
    pub ssh: String,
    /// The `ferry` program, which embedded and `ssh://` workers run.
    pub program: PathBuf,
}
