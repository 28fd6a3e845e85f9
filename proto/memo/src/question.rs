//! A job that is about to run, and the key that it is filed under.

use std::collections::{BTreeMap, BTreeSet};

use ferry_proto::Account;

use crate::variables::{Ignored, without_job_counts, words};
use crate::{Digest, digest_of};

/// Changes whenever a memo of an older ferry could be wrong for this one.
const VERSION: &[u8] = b"ferry memo 1";
const FLAG_VARIABLES: [&[u8]; 3] = [b"MAKEFLAGS", b"MFLAGS", b"CARGO_MAKEFLAGS"];

/// All that a job is started with.
pub struct Recipe {
    pub argv: Vec<Vec<u8>>,
    pub env: Vec<(Vec<u8>, Vec<u8>)>,
    pub dir: Vec<u8>,
    pub umask: u32,
    pub join_stderr: bool,
}

pub struct Question {
    pub key: Digest,
    /// The variables in the key.
    pub env: BTreeMap<Vec<u8>, Vec<u8>>,
    pub(crate) left_out: BTreeMap<Vec<u8>, Vec<u8>>,
    pub(crate) ignored: Ignored,
    pub(crate) script: Vec<u8>,
    pub(crate) dir: Vec<u8>,
    pub(crate) umask: u32,
    pub(crate) user: Digest,
    pub(crate) host: Digest,
    pub(crate) processor: String,
}

impl Question {
    pub fn new(recipe: Recipe, ignored: Ignored, account: &Account, processor: &str) -> Self {
        let Recipe { argv, env, dir, umask, join_stderr } = recipe;
        let script = argv.join(&b'\n');
        let named: BTreeSet<&[u8]> = ignored.named_in(&script).into_iter().collect();
        let (left_out, mut env): (BTreeMap<_, _>, BTreeMap<_, _>) =
            env.into_iter().partition(|(name, _)| ignored.covers(name) && !named.contains(name.as_slice()));
        for name in FLAG_VARIABLES.into_iter().filter(|name| words(&script).all(|word| word != *name)) {
            let flags = env.remove(name).map(|flags| without_job_counts(&flags));
            env.extend(flags.filter(|flags| !flags.is_empty()).map(|flags| (name.to_vec(), flags)));
        }
        // The shell sets it so anyway.
        env.retain(|name, value| name != b"PWD" || *value != dir);
        let key = digest_of([
            VERSION,
            ferry_proto::machine::platform().as_bytes(),
            &digest_of(&argv),
            &digest_of(env.iter().flat_map(|(name, value)| [name, value])),
            &dir,
            &umask.to_le_bytes(),
            &[join_stderr.into()],
        ]);
        let ids = [account.uid, account.gid].into_iter().chain(account.groups.iter().copied());
        let (user, host) = (digest_of(ids.map(u32::to_le_bytes)), digest_of(&account.uname));
        Self { key, env, left_out, ignored, script, dir, umask, user, host, processor: processor.to_owned() }
    }

    /// Stands for the value of a variable; `*` stands for all that were left out of the key.
    pub(crate) fn value_of(&self, name: &[u8]) -> Digest {
        match name {
            b"*" => digest_of(self.left_out.iter().flat_map(|(name, value)| [name, value])),
            _ => digest_of(self.left_out.get(name).or_else(|| self.env.get(name))),
        }
    }
}
