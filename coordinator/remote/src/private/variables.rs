//! Which of a job's variables are private: those that `--private-env` names, and any other that holds one's value.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use ferry_exec::Job;
use memchr::memmem;

use super::mentions::mentions;

/// A shorter value turns up by chance everywhere.
pub const SHORTEST_SECRET: usize = 4;
/// What a shell or `MAKEFLAGS` may put into a value, to quote it.
const QUOTING: &[u8] = b"'\"\\$";

pub type Variable = (OsString, OsString);

#[derive(Default)]
pub struct Variables {
    patterns: BTreeSet<String>,
    /// Every value that has been seen under a private name. A script may pass it to a sub-make under another alone.
    seen: BTreeSet<Variable>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Privacy {
    /// The job is sure to use the variable of this name.
    Uses(OsString),
    /// It may travel without these.
    Without(Vec<Variable>),
}

/// This process's variables, and the assignments among its arguments, as far as `patterns` name them.
pub fn of_this_process<'p>(patterns: impl Iterator<Item = &'p String> + Clone) -> Vec<Variable> {
    if patterns.clone().next().is_none() {
        return Vec::new();
    }
    let assignment = |word: OsString| {
        let (name, value) = word.as_bytes().split_at(memchr::memchr(b'=', word.as_bytes())?);
        Some((OsStr::from_bytes(name).to_owned(), OsStr::from_bytes(&value[1..]).to_owned()))
    };
    let all = std::env::vars_os().chain(std::env::args_os().filter_map(assignment));
    all.filter(|(name, _)| patterns.clone().any(|pattern| matches(pattern, name))).collect()
}

fn matches(pattern: &str, name: &OsStr) -> bool {
    ferry_cache::matches(pattern.as_bytes(), name.as_bytes())
}

fn unquoted<'w>(words: impl IntoIterator<Item = &'w OsString>) -> Vec<u8> {
    let bytes = words.into_iter().flat_map(|word| word.as_bytes());
    bytes.copied().filter(|byte| !QUOTING.contains(byte)).collect()
}

fn holds(text: &[u8], part: &[u8]) -> bool {
    memmem::find(text, part).is_some()
}

impl Variables {
    pub fn add(&mut self, patterns: Vec<String>, seen: &[Variable]) {
        let new = Vec::from_iter(patterns.into_iter().filter(|pattern| !self.patterns.contains(pattern)));
        self.seen.extend(of_this_process(new.iter()));
        self.seen.extend(seen.iter().cloned());
        self.patterns.extend(new);
    }

    pub fn all(&self) -> (Vec<String>, Vec<Variable>) {
        (self.patterns.iter().cloned().collect(), self.seen.iter().cloned().collect())
    }

    pub fn is_empty(&self) -> bool {
        self.patterns.is_empty()
    }

    fn is_named(&self, name: &OsStr) -> bool {
        self.patterns.iter().any(|pattern| matches(pattern, name))
    }

    pub fn privacy_of(&mut self, job: &Job) -> Privacy {
        if self.is_empty() {
            return Privacy::Without(Vec::new());
        }
        let (mut private, others): (Vec<_>, Vec<_>) =
            job.env.iter().partition(|(name, _)| self.is_named(name));
        self.seen.extend(private.iter().copied().cloned());
        let secrets = self.seen.iter().map(|(name, value)| (name, unquoted([value])));
        let secrets = Vec::from_iter(secrets.filter(|(_, value)| value.len() >= SHORTEST_SECRET));
        let secret_in =
            |text: &[u8]| secrets.iter().find(|(_, value)| holds(text, value)).map(|(name, _)| *name);

        // A long script comes in several arguments, and a value from the command line is in `MAKEFLAGS` too.
        let makeflags = job.env.iter().filter(|(name, _)| name == "MAKEFLAGS").map(|(_, flags)| flags);
        let script = unquoted(job.argv.iter().chain([&job.target]).chain(makeflags));
        let whole_names = self.patterns.iter().filter(|pattern| !pattern.ends_with('*')).map(OsStr::new);
        let mut names = whole_names.chain(private.iter().map(|(name, _)| name.as_os_str()));
        let named = names.find(|name| holds(&script, name.as_bytes()));
        if let Some(name) = named.or(secret_in(&script).map(OsString::as_os_str)) {
            return Privacy::Uses(name.to_owned());
        }

        let (holders, others): (Vec<_>, Vec<_>) =
            others.into_iter().partition(|(_, value)| secret_in(&unquoted([value])).is_some());
        private.extend(holders);
        // A script may evaluate a variable that names another. ferry's own are lists of names, and no more.
        let others = others.into_iter().filter(|(name, _)| !name.as_bytes().starts_with(b"FERRY_"));
        let texts = Vec::from_iter(job.argv.iter().chain(others.map(|(_, value)| value)));
        let is_mentioned =
            |name: &OsString| texts.iter().any(|text| mentions(text.as_bytes(), name.as_bytes()));
        match private.iter().find(|(name, _)| is_mentioned(name)) {
            Some((name, _)) => Privacy::Uses(name.clone()),
            None => Privacy::Without(private.into_iter().cloned().collect()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(pairs: &[(&str, &str)]) -> Vec<Variable> {
        pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect()
    }

    fn privacy(argv: &[&str], env: &[(&str, &str)]) -> Privacy {
        let mut variables = Variables::default();
        variables.add(vec!["PASS".into(), "CLOUD_*".into()], &pairs(&[("PASS", "it's mine")]));
        let argv = argv.iter().map(OsString::from).collect();
        variables.privacy_of(&Job { argv, env: pairs(env), ..Job::default() })
    }

    #[test]
    fn a_value_is_found_though_it_is_quoted_or_cut() {
        let uses = Privacy::Uses("PASS".into());
        assert_eq!(privacy(&[r"login 'it'\''s mine'"], &[]), uses);
        assert_eq!(privacy(&["login it's m", "ine"], &[]), uses);
        assert_eq!(privacy(&["cc"], &[("MAKEFLAGS", r"WORD=it\'s\ mine")]), uses);
    }

    #[test]
    fn a_variable_that_holds_a_private_value_is_private() {
        let private = [("CLOUD_KEY", "k3y-k3y"), ("CLOUD_ID", "1"), ("HEADER", "Bearer k3y-k3y")];
        let env = [&private[..], &[("LEVEL", "1"), ("FERRY_PRIVATE_ENV", "CLOUD_KEY")]].concat();
        assert_eq!(privacy(&["cc"], &env), Privacy::Without(pairs(&private)));
        assert_eq!(privacy(&["fetch $HEADER"], &env), Privacy::Uses("HEADER".into()));
    }

    #[test]
    fn a_variable_that_names_a_private_one_uses_it() {
        let env = [("CLOUD_ID", "1"), ("COMMAND", "echo $CLOUD_ID")];
        assert_eq!(privacy(&["eval $COMMAND"], &env), Privacy::Uses("CLOUD_ID".into()));
    }
}
