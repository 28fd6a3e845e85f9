//! From all that a run saw to what another must find, for the same result.

use std::collections::{BTreeSet, HashMap, HashSet};

use bstr::ByteSlice;
use ferry_proto::{Change, Conduct, Output, Program, Use, change::Kind};

use crate::memo::{Depth, FileState, Memo, Need, State, Variable, listing_digest};
use crate::variables::{OF_HOME, OF_HOST, OF_USER};
use crate::{Question, is_within, programs};

/// Larger files are not searched for the names of variables.
const LARGEST_SCRIPT: u64 = 4 << 20;

/// One thing that a run found.
pub struct Sight {
    pub path: Vec<u8>,
    pub state: State,
    pub how: Use,
    /// Whether it is outside the system's directories.
    pub is_own: bool,
}

/// A run that succeeded.
pub struct Run {
    /// The file that it was to make; empty if that is not known.
    pub target: Vec<u8>,
    pub sights: Vec<Sight>,
    /// Names that it took to be absent without asking: those that it invented, and those in its own directories.
    pub assumed_absent: Vec<Vec<u8>>,
    pub changes: Vec<Change>,
    pub output: Vec<Output>,
    pub conduct: Conduct,
}

impl Memo {
    /// Whether the names in a directory are known to leave no mark on a file: CMake counts them, for the
    /// percentage that it prints.
    pub fn ignores_listing(dir: &[u8]) -> bool {
        dir.ends_with(b"/CMakeFiles/Progress")
    }

    /// None if the run cannot stand for another. `read` gives the bytes of a file that it read.
    pub fn distil(
        question: &Question,
        mut run: Run,
        mut read: impl FnMut(&[u8], &FileState) -> Option<Vec<u8>>,
    ) -> Option<Self> {
        if !run.has_target() || run.conduct.opened_device {
            return None;
        }
        let files = run.sights.iter().filter(|sight| sight.is_own && sight.how == Use::Content);
        let files = files.filter_map(|sight| match &sight.state {
            State::File(file) if file.size <= LARGEST_SCRIPT && run.may_run(&sight.path, file) => {
                Some(read(&sight.path, file))
            }
            _ => None,
        });
        let files: Vec<Vec<u8>> = files.collect::<Option<_>>()?;
        let arguments = run.conduct.programs.iter().flat_map(|program| &program.argv);
        let scripts: Vec<&[u8]> =
            files.iter().chain([&question.script]).chain(arguments).map(Vec::as_slice).collect();
        let mut memo = run.identity(question, &scripts);
        let shows_times = run.conduct.programs.iter().any(programs::shows_times)
            || scripts.iter().any(|script| programs::compares_times(script));
        memo.needs = run.needs(question, shows_times)?;
        Some(Self { changes: run.changes, output: run.output, conduct: Some(run.conduct), ..memo })
    }
}

fn names(change: &Change) -> impl Iterator<Item = &Vec<u8>> {
    let also = if let Some(Kind::File(file)) = &change.kind { file.also.as_slice() } else { &[] };
    [&change.path].into_iter().chain(also)
}

impl Run {
    /// A job that leaves no target is phony in all but name, and is run for what it does.
    fn has_target(&self) -> bool {
        if self.target.is_empty() {
            return self.changes.iter().any(|change| matches!(change.kind, Some(Kind::File(_))));
        }
        match self.changes.iter().rev().find(|change| names(change).any(|name| *name == self.target)) {
            Some(change) => !matches!(change.kind, Some(Kind::Removed(_))),
            None => self.sights.iter().any(|sight| {
                sight.path == self.target && matches!(sight.state, State::File(_) | State::Link(_))
            }),
        }
    }

    fn may_run(&self, path: &[u8], file: &FileState) -> bool {
        programs::may_be_script(path, file.mode)
            || self.conduct.programs.iter().any(|program| programs::runs_as_script(program, path))
    }

    /// The part of a memo that is about variables, the user and the machine.
    fn identity(&self, question: &Question, scripts: &[&[u8]]) -> Memo {
        let programs = &self.conduct.programs;
        let asks = |asked: fn(&Program) -> bool| {
            programs.iter().filter(|program| asked(program)).any(|program| {
                let is_known = program.path == program.engine || self.is_own(&program.path);
                !programs::asks_idly(program, is_known.then_some(scripts))
            })
        };
        let (user, host) = (asks(|program| program.asked_user), asks(|program| program.asked_host));
        let homes: Vec<_> =
            OF_HOME.iter().filter_map(|name| question.left_out.get(name.as_bytes())).collect();
        let project = self.project(&question.dir);
        let at_home = self.sights.iter().any(|sight| {
            let leads_to_project = is_within(&sight.path, project) || is_within(project, &sight.path);
            !leads_to_project && homes.iter().any(|home| home.len() > 1 && is_within(&sight.path, home))
        });
        let groups = [(user, OF_USER), (host, OF_HOST), (user || at_home, OF_HOME)];
        let implied = groups.into_iter().filter(|(asked, _)| *asked).flat_map(|(_, names)| names);
        let mut names: BTreeSet<&[u8]> = implied.map(|name| name.as_bytes()).collect();
        names.extend(scripts.iter().flat_map(|script| question.ignored.named_in(script)));
        names.extend(programs.iter().any(programs::shows_environment).then_some(b"*".as_slice()));
        let variable =
            |name: &[u8]| Variable { name: name.to_vec(), value: question.value_of(name).to_vec() };
        Memo {
            key: question.key.to_vec(),
            variables: names.into_iter().map(variable).collect(),
            left_out: question.left_out.keys().cloned().collect(),
            user: if user { question.user.to_vec() } else { Vec::new() },
            host: if host { question.host.to_vec() } else { Vec::new() },
            processor: if self.conduct.asked_processor { question.processor.clone() } else { String::new() },
            ..Memo::default()
        }
    }

    fn is_own(&self, path: &[u8]) -> bool {
        self.sights.iter().any(|sight| sight.is_own && sight.path == path)
    }

    /// The highest directory above `dir` that is the user's own to share.
    fn project<'a>(&'a self, dir: &'a [u8]) -> &'a [u8] {
        let above = self.sights.iter().filter(|sight| sight.is_own && is_within(dir, &sight.path));
        above.map(|sight| sight.path.as_slice()).min_by_key(|path| path.len()).unwrap_or(dir)
    }

    /// An output that was overwritten unseen loses its origin, so that it can be put anywhere.
    fn needs(&mut self, question: &Question, shows_times: bool) -> Option<Vec<Need>> {
        self.add_directories_made_on_need(question.umask);
        let lenient = self.lenient_needs(question);
        for change in &mut self.changes {
            if let Some(Kind::File(file)) = &mut change.kind
                && lenient.contains_key(&change.path)
            {
                file.origin.clear();
            }
        }
        let files = self.changes.iter().filter_map(|change| match &change.kind {
            Some(Kind::File(file)) if file.digest.is_empty() => Some(file.origin.as_slice()),
            _ => None,
        });
        // A file that was written anew with the bytes that it had comes back without them.
        let kept: HashSet<&[u8]> = files.collect();
        let stamps = self.changes.iter().filter_map(|change| Some(change.stamp?.modified?.seconds));
        let chosen: HashSet<i64> = stamps.collect();
        let mut needs = Vec::new();
        for Sight { path, state, how, is_own } in std::mem::take(&mut self.sights) {
            if let Some(need) = lenient.get(&path).filter(|_| how != Use::Listed) {
                needs.push(need.clone());
                continue;
            }
            let how = if kept.contains(path.as_slice()) { Use::Content } else { how };
            let need = |depth: Depth, value| Need {
                path: path.clone(),
                depth: depth.into(),
                value,
                is_own,
                ..Need::default()
            };
            needs.push(match state {
                State::Absent => need(Depth::Absent, Vec::new()),
                State::Listing(_) if Memo::ignores_listing(&path) => continue,
                State::Listing(names) => need(Depth::Listing, listing_digest(names).to_vec()),
                State::Directory => need(Depth::Directory, Vec::new()),
                State::Link(target) => need(Depth::Link, target),
                State::File(file) => {
                    let need = match how {
                        Use::Exists => need(Depth::File, Vec::new()),
                        Use::Metadata => need(Depth::Size, Vec::new()),
                        _ => need(Depth::Content, file.digest?.to_vec()),
                    };
                    let timed =
                        how != Use::Exists && (shows_times || chosen.contains(&file.modified.seconds));
                    let stamp = if timed { file.stamp().to_vec() } else { Vec::new() };
                    Need { mode: file.mode, size: file.size, stamp, ..need }
                }
            });
        }
        let changed: HashSet<&Vec<u8>> = self.changes.iter().flat_map(names).collect();
        let ensured: Vec<_> = lenient.values().filter(|need| need.depth() == Depth::Ensured).collect();
        for path in std::mem::take(&mut self.assumed_absent) {
            if changed.contains(&path) || ensured.iter().any(|dir| is_within(&path, &dir.path)) {
                needs.push(Need { path, depth: Depth::Absent.into(), is_own: true, ..Need::default() });
            }
        }
        let mut met = HashSet::new();
        needs.retain(|need| met.insert((need.path.clone(), need.depth)));
        Some(needs)
    }

    /// The job found such a directory and wrote in it, but would have made it.
    fn add_directories_made_on_need(&mut self, umask: u32) {
        for Sight { path, state, .. } in
            self.sights.iter().filter(|sight| programs::is_made_on_need(&sight.path))
        {
            let mut within = self.changes.iter().filter(|change| is_within(&change.path, path)).peekable();
            if *state == State::Directory
                && within.peek().is_some()
                && within.all(|change| change.path != *path)
            {
                let kind = Some(Kind::Directory(ferry_proto::Directory {}));
                self.changes
                    .insert(0, Change { path: path.clone(), stamp: None, mode: Some(0o777 & !umask), kind });
            }
        }
    }

    /// The outputs whose earlier state made no difference to the run.
    fn lenient_needs(&self, question: &Question) -> HashMap<Vec<u8>, Need> {
        let mut probers = HashMap::<&[u8], Vec<&Program>>::new();
        for program in &self.conduct.programs {
            program.probed.iter().for_each(|path| probers.entry(path).or_default().push(program));
        }
        let only = |path: &[u8], known: fn(&Program) -> bool| {
            probers.get(path).into_iter().flatten().all(|it| known(it))
        };
        let sights: HashMap<&[u8], &Sight> = self
            .sights
            .iter()
            .filter(|sight| sight.how != Use::Listed)
            .map(|sight| (sight.path.as_bytes(), sight))
            .collect();
        let lenient = self.changes.iter().filter_map(|change| {
            let (path, mode) = (change.path.as_slice(), change.mode.unwrap_or_default());
            let sight = sights.get(path)?;
            let (depth, is_lenient) = match (change.kind.as_ref()?, &sight.state) {
                (Kind::Directory(_), State::Absent) => {
                    let is_idle =
                        programs::is_made_on_need(path) || only(path, programs::ensures_directories);
                    (Depth::Ensured, is_idle && !self.conduct.listed_own)
                }
                (Kind::Directory(_), State::Directory) if change.stamp.is_none() => {
                    (Depth::Ensured, programs::is_made_on_need(path))
                }
                (Kind::File(file), before) if !file.digest.is_empty() && file.also.is_empty() => {
                    let is_like_new = match before {
                        State::Absent => file.origin.is_empty(),
                        State::File(_) if sight.how == Use::Content => false,
                        State::File(old) => {
                            file.origin.is_empty()
                                || (file.origin == path
                                    && old.links == 1
                                    && old.mode == 0o666 & !question.umask)
                        }
                        _ => false,
                    };
                    (Depth::Overwritten, is_like_new && only(path, programs::overwrites_blindly))
                }
                _ => return None,
            };
            is_lenient.then(|| {
                (
                    path.to_vec(),
                    Need { path: path.to_vec(), depth: depth.into(), mode, is_own: true, ..Need::default() },
                )
            })
        });
        lenient.collect()
    }
}
