//! What a watched program has done to each file so far, by the files' real names.

use std::collections::{BTreeMap, BTreeSet};

use ferry_model::observed::{Access, How, Program};
use ferry_model::{Status, bytes_of, path_of};
use foldhash::HashSet;
use rustix::fs::FileType;

use super::intent::{Intent, Name, Subject, status_of};

/// The kernel's limit for one lookup.
const MOST_LINKS: usize = 40;

struct Change {
    before: Option<Status>,
    /// False if the file was only open to change.
    is_certain: bool,
}

#[derive(Default)]
pub struct Ledger {
    /// What was asked of files that the program had not changed yet.
    inputs: BTreeSet<(Vec<u8>, How)>,
    changes: BTreeMap<Vec<u8>, Change>,
    pub programs: Vec<Program>,
    /// Real names that are known to be directories.
    directories: HashSet<Vec<u8>>,
}

impl Ledger {
    /// Notes a call that gave `result`.
    pub fn finish(&mut self, intent: Intent, result: i64) {
        let is_absent = result == -i64::from(libc::ENOENT) || result == -i64::from(libc::ENOTDIR);
        match intent {
            Intent::Look(name) | Intent::Read(name) if is_absent => self.note(&name, How::Missed),
            Intent::Execute(program) if is_absent => self.note(&name_of(&program), How::Missed),
            _ if result < 0 => {}
            Intent::Look(name) => self.note(&name, How::Found),
            Intent::Read(name) => self.note(&name, How::Read),
            Intent::List(name) => self.note(&name, How::Listed),
            Intent::Execute(program) => {
                self.note(&name_of(&program), How::Read);
                self.programs.push(program);
            }
            Intent::Change(subject) => self.change(subject, true),
            Intent::Update(subject) => {
                if subject.before.is_some() {
                    self.note_real(subject.path.clone(), How::Read);
                }
                self.change(subject, false);
            }
            Intent::Link { from, to } => {
                self.note(&from, How::Read);
                self.change(to, true);
            }
            Intent::Rename { from, to } => self.rename(from, to),
            Intent::Print(_) => {}
        }
    }

    fn note(&mut self, name: &Name, how: How) {
        if let Some(path) = self.resolve(name) {
            self.note_real(path, how);
        }
    }

    fn note_real(&mut self, path: Vec<u8>, how: How) {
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
        self.note_real(from.path.clone(), How::Read);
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
                    self.note_real(real.clone(), How::Read);
                    real.truncate(if text.as_bytes().starts_with(b"/") { 0 } else { parent });
                    left.extend(parts(text.as_bytes()));
                }
                _ => {}
            }
        }
        Some(if real.is_empty() { b"/".to_vec() } else { real })
    }

    /// A file that came and went is left out.
    pub fn accesses(&self) -> Vec<Access> {
        let outcome = |(path, change): (&Vec<u8>, &Change)| match status_of(path) {
            None => change.before.map(|_| (path.clone(), How::Removed)),
            now => (change.is_certain || now != change.before).then(|| (path.clone(), How::Written)),
        };
        let all = self.inputs.iter().cloned().chain(self.changes.iter().filter_map(outcome));
        all.map(|(path, how)| Access { path: path_of(&path).into(), how }).collect()
    }
}

fn name_of(program: &Program) -> Name {
    Name { path: bytes_of(&program.path).to_vec(), follow: true }
}
