//! What ought to happen: scripts and whole builds, run one at a time on a picture of the tree. It shares no code with
//! ferry.

use std::path::Path;

use ferry_model::Time;

use crate::disk::{Bytes, Disk};
use crate::project::{Command, File, LOG, Project, Sum, TOOL, TOP, log_line};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    Absent,
    Directory { mode: u32 },
    File { bytes: Bytes, mode: u32, links: u64 },
    Link(Bytes),
}

impl Entry {
    pub fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::File { bytes, .. } | Self::Link(bytes) => Some(bytes),
            _ => None,
        }
    }
}

/// What is at each of the project's paths.
#[derive(Clone, PartialEq, Eq)]
pub struct Picture(pub Vec<Entry>);

impl Picture {
    pub fn of(disk: &Disk, project: &Project) -> Self {
        let entry = |path: &Path| match disk.peek(path) {
            None => Entry::Absent,
            Some((status, _)) if status.is_directory() => Entry::Directory { mode: status.permissions() },
            Some((status, target)) if status.is_link() => Entry::Link(target),
            Some((status, bytes)) => Entry::File { bytes, mode: status.permissions(), links: status.links },
        };
        Self(project.paths.iter().map(|path| entry(path)).collect())
    }

    /// Also holds the tree to having no name beyond the project's.
    pub fn of_tidy(disk: &Disk, project: &Project) -> Self {
        let picture = Self::of(disk, project);
        let present = picture.0[LOG..].iter().filter(|entry| **entry != Entry::Absent).count();
        if disk.count_below(TOP.as_ref()) != present {
            let mut strays = disk.names_below(TOP.as_ref());
            strays.retain(|name| !project.paths.contains(name));
            panic!("files are left in the tree: {strays:?}");
        }
        picture
    }

    /// A line for each path that is not as in `expected`.
    pub fn differences(&self, expected: &Self, project: &Project) -> String {
        let show = |entry: &Entry| match entry {
            Entry::File { bytes, mode, links } => {
                format!("\"{}\" ({mode:o}, {links} links)", bytes.escape_ascii())
            }
            other => format!("{other:?}"),
        };
        let differing = (0..self.0.len()).filter(|&file| self.0[file] != expected.0[file]);
        let line = |file: File| {
            format!(
                "\n  {} is {}, not {}",
                project.paths[file].display(),
                show(&self.0[file]),
                show(&expected.0[file])
            )
        };
        differing.map(line).collect()
    }

    /// Jobs that nothing orders may append in any order.
    pub fn sort_log(&mut self) {
        let mut lines =
            Vec::from_iter(self.0[LOG].bytes().unwrap_or_default().split_inclusive(|&byte| byte == b'\n'));
        lines.sort_unstable();
        let sorted = lines.concat();
        if let Entry::File { bytes, .. } = &mut self.0[LOG] {
            *bytes = sorted.into();
        }
    }

    fn write(&mut self, file: File, new: Vec<u8>, mode: u32) {
        match &mut self.0[file] {
            Entry::File { bytes, .. } => *bytes = new.into(),
            entry => *entry = Entry::File { bytes: new.into(), mode, links: 1 },
        }
    }

    /// False if the command fails. `tool` stands in for the compiler's bytes.
    pub fn run_command(&mut self, target: usize, command: Command, sum: &mut Sum, tool: &[u8]) -> bool {
        match command {
            Command::EnsureDirectory(dir) => self.0[dir] = Entry::Directory { mode: 0o755 },
            Command::Read(TOOL) => return sum.read(command, Some(tool)),
            Command::Read(file) | Command::Peek(file) => return sum.read(command, self.0[file].bytes()),
            Command::Write(file) => self.write(file, sum.bytes(), 0o644),
            Command::Recreate(file) => {
                self.0[file] = Entry::File { bytes: sum.bytes().into(), mode: 0o755, links: 1 }
            }
            Command::Symlink(file) => self.0[file] = Entry::Link(sum.bytes().into()),
            Command::Remove(file) => self.0[file] = Entry::Absent,
            Command::Append => {
                self.write(LOG, [self.0[LOG].bytes().unwrap_or_default(), &log_line(target)].concat(), 0o644);
            }
            Command::StartMake(_) | Command::WaitForMake(_) => unreachable!("only a make runs a sub-make"),
        }
        true
    }
}

/// A build of one job at a time.
pub struct SerialBuild<'a> {
    project: &'a Project,
    pub picture: Picture,
    times: Vec<Option<Time>>,
    succeeded: Vec<bool>,
    keeps_going: bool,
}

impl<'a> SerialBuild<'a> {
    pub fn new(disk: &Disk, project: &'a Project, keeps_going: bool) -> Self {
        Self {
            project,
            picture: Picture::of(disk, project),
            times: project.paths.iter().map(|path| Some(disk.peek(path)?.0.modified)).collect(),
            succeeded: vec![false; project.targets.len()],
            keeps_going,
        }
    }

    /// Every target is then out of date.
    pub fn forget_times(&mut self) {
        self.times.fill(None);
    }

    /// False if it fails.
    pub fn make(&mut self, makefile: usize) -> bool {
        let targets = &self.project.makefiles[makefile].targets;
        for &number in targets {
            let target = &self.project.targets[number];
            if !target.follows.iter().all(|&earlier| self.succeeded[earlier]) {
                continue;
            }
            let time = target.file.and_then(|file| self.times[file]);
            let is_due = target.is_always_made
                || time.is_none()
                || target.inputs.iter().any(|&it| self.times[it] > time);
            self.succeeded[number] = !is_due || self.run_script(number);
            if !self.succeeded[number] && !self.keeps_going {
                return false;
            }
        }
        targets.iter().all(|&number| self.succeeded[number])
    }

    fn run_script(&mut self, number: usize) -> bool {
        let target = &self.project.targets[number];
        let tool = self.picture.0[TOOL].clone();
        let mut sum = Sum::new(number);
        let succeeded = target.script.iter().all(|&command| match command {
            Command::StartMake(_) => true,
            Command::WaitForMake(makefile) => self.make(makefile),
            _ => self.picture.run_command(number, command, &mut sum, tool.bytes().unwrap_or_default()),
        });
        if let Some(file) = target.file.filter(|_| succeeded) {
            self.times[file] = Some(Time { seconds: i64::MAX, nanos: 0 });
        }
        succeeded
    }
}
