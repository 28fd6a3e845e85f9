//! What a watched program has done to each file so far, by the files' real names.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashSet;
use rustix::fs::FileType;

use super::intent::{Intent, Name, Stamp, Subject};
use super::seen::{Execution, Use};

/// The kernel's limit for one lookup.
const MOST_LINKS: usize = 40;

struct Change {
    before: Option<Stamp>,
    /// False if the file was only open to change.
    is_certain: bool,
}

#[derive(Default)]
pub struct Ledger {
    /// What was asked of files that the program had not changed yet.
    inputs: BTreeSet<(Vec<u8>, Use)>,
    changes: BTreeMap<Vec<u8>, Change>,
    pub executions: Vec<Execution>,
    /// Real names that are known to be directories.
    directories: HashSet<Vec<u8>>,
}

impl Ledger {
    /// Notes a call that gave `result`.
    pub fn finish(&mut self, intent: Intent, result: i64) {
        let is_absent = result == -i64::from(libc::ENOENT) || result == -i64::from(libc::ENOTDIR);
        match intent {
            Intent::Look(name) | Intent::Read(name) if is_absent => self.note(&name, Use::Missed),
            Intent::Execute(Execution { path, .. }) if is_absent => {
                self.note(&Name { path, follow: true }, Use::Missed);
            }
            _ if result < 0 => {}
            Intent::Look(name) => self.note(&name, Use::Found),
            Intent::Read(name) => self.note(&name, Use::Read),
            Intent::List(name) => self.note(&name, Use::Listed),
            Intent::Execute(execution) => {
                self.note(&Name { path: execution.path.clone(), follow: true }, Use::Read);
                self.executions.push(execution);
            }
            Intent::Change(subject) => self.change(subject, true),
            Intent::Update(subject) => {
                if subject.before.is_some() {
                    self.note_real(subject.path.clone(), Use::Read);
                }
                self.change(subject, false);
            }
            Intent::Link { from, to } => {
                self.note(&from, Use::Read);
                self.change(to, true);
            }
            Intent::Rename { from, to } => self.rename(from, to),
            Intent::Print(_) => {}
        }
    }

    fn note(&mut self, name: &Name, how: Use) {
        if let Some(path) = self.resolve(name) {
            self.note_real(path, how);
        }
    }

    fn note_real(&mut self, path: Vec<u8>, how: Use) {
        if self.changes.get(&path).is_none_or(|change| !change.is_certain && change.before.is_some()) {
            self.inputs.insert((path, how));
        }
    }

    fn change(&mut self, Subject { path, before }: Subject, is_certain: bool) {
        if self.directories.contains(&path) {
            self.directories.clear();
        }
        self.changes.entry(path).or_insert(Change { before, is_certain }).is_certain |= is_certain;
    }

    /// What the program put into a directory moves with it.
    fn rename(&mut self, from: Subject, to: Subject) {
        let prefix = [&from.path[..], b"/"].concat();
        let inside =
            self.changes.range(prefix.clone()..).map_while(|(path, _)| path.strip_prefix(&prefix[..]));
        let moved: Vec<_> = inside.map(|rest| [&to.path[..], rest].join(&b'/')).collect();
        for path in moved {
            self.change(Subject { path, before: None }, true);
        }
        self.note_real(from.path.clone(), Use::Read);
        self.change(from, true);
        self.change(to, true);
    }

    /// The real name, as far as it exists. Each link on the way counts as read. `None` for the kernel's own
    /// trees, where a name means something else to each process.
    pub fn resolve(&mut self, name: &Name) -> Option<Vec<u8>> {
        let parts =
            |path: &[u8]| -> Vec<Vec<u8>> { path.rsplit(|&byte| byte == b'/').map(<[u8]>::to_vec).collect() };
        let mut real = Vec::new();
        let mut left = parts(&name.path);
        let mut links = 0;
        while let Some(part) = left.pop() {
            let parent = real.len();
            match &part[..] {
                b"" | b"." => continue,
                b".." => {
                    real.truncate(real.iter().rposition(|&byte| byte == b'/').unwrap_or(0));
                    continue;
                }
                b"dev" | b"proc" | b"sys" if real.is_empty() => return None,
                _ => real.extend([b"/", &part[..]].concat()),
            }
            if self.directories.contains(&real) || (left.is_empty() && !name.follow) {
                continue;
            }
            match rustix::fs::lstat(&real[..]).map(|stat| FileType::from_raw_mode(stat.st_mode)) {
                Ok(FileType::Directory) => {
                    self.directories.insert(real.clone());
                }
                Ok(FileType::Symlink) => {
                    links += 1;
                    let text =
                        rustix::fs::readlink(&real[..], Vec::new()).ok().filter(|_| links <= MOST_LINKS)?;
                    self.note_real(real.clone(), Use::Read);
                    real.truncate(if text.as_bytes().starts_with(b"/") { 0 } else { parent });
                    left.extend(parts(text.as_bytes()));
                }
                _ => {}
            }
        }
        Some(if real.is_empty() { b"/".to_vec() } else { real })
    }

    /// A file that came and went is left out.
    pub fn files(&self) -> Vec<(Vec<u8>, Use)> {
        let outcome = |(path, change): (&Vec<u8>, &Change)| match Stamp::of(path) {
            None => change.before.map(|_| (path.clone(), Use::Removed)),
            now => (change.is_certain || now != change.before).then(|| (path.clone(), Use::Written)),
        };
        self.inputs.iter().cloned().chain(self.changes.iter().filter_map(outcome)).collect()
    }
}
