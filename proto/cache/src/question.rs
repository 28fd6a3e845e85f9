//! A job that is about to run, and the key that it is filed under.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ferry_proto::Account;
use prost::Message;

use crate::variables::{DESCRIPTORS, OF_FLAGS, matches, without_job_counts, words};
use crate::{Digest, Scanner, digest_of};

/// Changes only when the entries of an older ferry can no longer be read.
const VERSION: &[u8] = b"ferry memo 1";

/// Among an entry's variables, this stands for every one that is not in the key.
pub(crate) const ALL_VARIABLES: &[u8] = b"*";

/// All that a job is started with.
pub struct Recipe {
    pub argv: Vec<Vec<u8>>,
    /// Whether its first program is the shell.
    pub has_shell: bool,
    pub env: Vec<(Vec<u8>, Vec<u8>)>,
    pub dir: Vec<u8>,
    pub umask: u32,
    pub join_stderr: bool,
    pub descriptors: Vec<u32>,
}

type Variables = BTreeMap<Vec<u8>, Vec<u8>>;

pub struct Question {
    pub key: Digest,
    /// The variables in the key.
    pub env: Variables,
    pub(crate) left_out: Variables,
    /// The whole values of those that are in the key in part.
    abridged: Variables,
    descriptors: Vec<u32>,
    pub(crate) scanner: Arc<Scanner>,
    pub argv: Vec<Vec<u8>>,
    pub(crate) dir: Vec<u8>,
    pub(crate) umask: u32,
    pub(crate) uid: u32,
    pub(crate) user: Digest,
    pub(crate) host: Digest,
    pub(crate) machine: Digest,
    pub(crate) processor: String,
}

impl Question {
    pub fn new(recipe: Recipe, scanner: Arc<Scanner>, account: &Account, processor: &str) -> Self {
        let Recipe { argv, has_shell, env, dir, umask, join_stderr, descriptors } = recipe;
        let script = argv.join(&b'\n');
        let ignored = scanner.ignored();
        let named: BTreeSet<&[u8]> = ignored.named_in(&script).into_iter().collect();
        let (left_out, mut env): (Variables, Variables) =
            env.into_iter().partition(|(name, _)| ignored.covers(name) && !named.contains(name.as_slice()));
        let mut abridged = Variables::new();
        for name in OF_FLAGS.iter().map(|name| name.as_bytes()) {
            if words(&script).all(|word| word != name)
                && let Some(flags) = env.remove(name)
            {
                let rest = without_job_counts(&flags);
                env.extend((!rest.is_empty()).then(|| (name.to_vec(), rest)));
                abridged.insert(name.to_vec(), flags);
            }
        }
        // The shell sets it so anyway. Without one, a job that lacks it can tell.
        if !has_shell {
            env.entry(b"PWD".to_vec()).or_insert_with(|| vec![0]);
        }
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
        let machine_files = account.machine.iter().map(Message::encode_to_vec);
        Self {
            key,
            env,
            left_out,
            abridged,
            descriptors,
            scanner,
            argv,
            dir,
            umask,
            uid: account.uid,
            user: digest_of(ids.map(u32::to_le_bytes)),
            host: digest_of(&account.uname),
            machine: digest_of(machine_files.chain([account.cores.to_le_bytes().to_vec()])),
            processor: processor.to_owned(),
        }
    }

    /// Stands for the value of a variable. A name that ends in `*` stands for all that start so.
    pub(crate) fn value_of(&self, name: &[u8]) -> Digest {
        if name == DESCRIPTORS {
            digest_of(self.descriptors.iter().filter(|&&fd| fd > 2).map(|fd| fd.to_le_bytes()))
        } else if name.ends_with(b"*") {
            let outside_the_key = self.left_out.iter().chain(&self.abridged);
            let matching = outside_the_key.filter(|(other, _)| matches(name, other));
            digest_of(matching.flat_map(|(name, value)| [name, value]))
        } else {
            digest_of([&self.left_out, &self.abridged, &self.env].into_iter().find_map(|all| all.get(name)))
        }
    }
}
