//! A job that is about to run, and the key that it is filed under.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bstr::ByteSlice;
use ferry_proto::Account;
use prost::Message;

use crate::root::{MARK, Root};
use crate::variables::{
    DESCRIPTORS, LANGUAGE_OF_LANG, OF_FLAGS, Weight, is_english, matches, without_job_counts, words,
};
use crate::{Digest, Ignored, Scanner, digest_of};

/// Changes only when the entries of an older ferry can no longer be read.
const VERSION: &[u8] = b"ferry memo 1";
const PORTABLE_VERSION: &[u8] = b"ferry portable memo 1";

/// Among an entry's variables, this stands for every one that is not in the key.
pub(crate) const ALL_VARIABLES: &[u8] = b"*";

/// All that a job is started with.
pub struct Recipe {
    pub argv: Vec<Vec<u8>>,
    /// Whether its first program is the shell.
    pub has_shell: bool,
    pub env: Vec<(Vec<u8>, Vec<u8>)>,
    pub dir: Vec<u8>,
    /// The real name of the project's top. If that does not hold `dir`, then `dir` is taken for it.
    pub project: Vec<u8>,
    /// Whether compilers are told that their messages go to a terminal.
    pub has_terminal: bool,
    pub umask: u32,
    pub join_stderr: bool,
    pub descriptors: Vec<u32>,
}

type Variables = BTreeMap<Vec<u8>, Vec<u8>>;

pub struct Question {
    /// The exact key.
    pub key: Digest,
    pub portable_key: Digest,
    /// The exact key as release 0.1 had it, where that differs. It gave every job a shell, and so a `PWD`.
    pub(crate) first_key: Option<Digest>,
    /// The variables in the exact key.
    pub env: Variables,
    /// Those of them that are not in the portable one.
    pub(crate) unkeyed: BTreeMap<Vec<u8>, Weight>,
    project: Vec<u8>,
    names_root: bool,
    pub(crate) has_terminal: bool,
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

fn weight(name: &[u8], argv: &[Vec<u8>], ignored: &Ignored) -> Weight {
    let names_it = |text: &Vec<u8>| text.contains_str(name) && words(text).any(|word| word == name);
    match ignored.weight(name) {
        Weight::Bystander | Weight::Circumstance if argv.iter().any(names_it) => Weight::Key,
        weight => weight,
    }
}

impl Question {
    pub fn new(recipe: Recipe, scanner: Arc<Scanner>, account: &Account, processor: &str) -> Self {
        let Recipe { argv, has_shell, env, dir, project, has_terminal, umask, join_stderr, descriptors } =
            recipe;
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
        let key_with = |env: Digest| {
            let platform = ferry_proto::machine::platform();
            let umask = umask.to_le_bytes();
            digest_of([
                VERSION,
                platform.as_bytes(),
                &digest_of(&argv),
                &env,
                &dir,
                &umask,
                &[join_stderr.into()],
            ])
        };
        let key = key_with(digest_of(env.iter().flat_map(|(name, value)| [name, value])));
        let first_key = env.get(b"PWD".as_slice()).filter(|value| **value == [0]).map(|_| {
            let present = env.iter().filter(|(name, _)| *name != b"PWD");
            key_with(digest_of(present.flat_map(|(name, value)| [name, value])))
        });
        let project =
            if project.starts_with(b"/") && Root(&project).holds(&dir) { project } else { dir.clone() };
        let root = Root(&project);
        let weights = env.keys().map(|name| (name, weight(name, &argv, ignored)));
        let unkeyed = weights.filter(|(_, weight)| *weight != Weight::Key);
        let unkeyed = BTreeMap::from_iter(unkeyed.map(|(name, weight)| (name.clone(), weight)));
        let marked = Vec::from_iter(argv.iter().map(|word| root.marked(word)));
        let keyed = env.iter().filter(|(name, value)| !unkeyed.contains_key(*name) && **value != [0]);
        let portable_key = digest_of([
            PORTABLE_VERSION,
            ferry_proto::machine::platform().as_bytes(),
            &digest_of(&marked),
            &digest_of(keyed.flat_map(|(name, value)| [name.clone(), root.marked(value)])),
            &dir[project.len()..],
            &umask.to_le_bytes(),
            &[join_stderr.into()],
        ]);
        let ids = [account.uid, account.gid].into_iter().chain(account.groups.iter().copied());
        let machine_files = account.machine.iter().map(Message::encode_to_vec);
        Self {
            key,
            portable_key,
            first_key,
            unkeyed,
            names_root: marked.iter().any(|word| word.contains(&MARK)),
            project,
            has_terminal,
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

    /// Two or three, in the order in which they are tried.
    pub fn keys(&self) -> Vec<Digest> {
        [self.portable_key, self.key].into_iter().chain(self.first_key).collect()
    }

    pub fn is_in_project(&self, path: &[u8]) -> bool {
        self.root().holds(path)
    }

    pub(crate) fn root(&self) -> Root<'_> {
        Root(&self.project)
    }

    /// Whether the root is in the script, and is not in the portable key as it is written.
    pub(crate) fn names_root(&self) -> bool {
        self.names_root
    }

    /// Whether the portable key would be the same under any value of this variable.
    pub fn is_unkeyed(&self, name: &[u8]) -> bool {
        weight(name, &self.argv, self.scanner.ignored()) != Weight::Key
    }

    /// Those in the portable key.
    pub(crate) fn keyed_variables(&self) -> impl Iterator<Item = (&Vec<u8>, &Vec<u8>)> {
        self.env.iter().filter(|(name, _)| !self.unkeyed.contains_key(*name))
    }

    pub(crate) fn bystanders(&self) -> impl Iterator<Item = (&Vec<u8>, &Vec<u8>)> {
        self.env.iter().filter(|(name, _)| self.unkeyed.get(*name) == Some(&Weight::Bystander))
    }

    fn variable(&self, name: &str) -> Option<&[u8]> {
        self.env.get(name.as_bytes()).or_else(|| self.left_out.get(name.as_bytes())).map(Vec::as_slice)
    }

    pub(crate) fn search_path(&self) -> Option<&[u8]> {
        self.variable("PATH")
    }

    pub(crate) fn temporary_directory(&self) -> Option<&[u8]> {
        self.variable("TMPDIR").filter(|dir| dir.starts_with(b"/"))
    }

    /// Stands for both of those.
    pub(crate) fn surroundings(&self) -> Digest {
        digest_of([self.search_path(), self.temporary_directory()].into_iter().map(digest_of))
    }

    /// Stands for the value of a variable. A name that ends in `*` stands for all that start so.
    pub(crate) fn value_of(&self, name: &[u8]) -> Digest {
        if name == DESCRIPTORS {
            digest_of(self.descriptors.iter().filter(|&&fd| fd > 2).map(|fd| fd.to_le_bytes()))
        } else if name == LANGUAGE_OF_LANG {
            digest_of(self.variable("LANG").filter(|locale| !is_english(locale)))
        } else if name.ends_with(b"*") {
            let outside_the_key = self.left_out.iter().chain(&self.abridged);
            let matching = outside_the_key.filter(|(other, _)| matches(name, other));
            digest_of(matching.flat_map(|(name, value)| [name, value]))
        } else {
            digest_of([&self.left_out, &self.abridged, &self.env].into_iter().find_map(|all| all.get(name)))
        }
    }
}
