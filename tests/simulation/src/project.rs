//! A random project: its files, its makefiles, and the language of its scripts.
//!
//! Targets are numbered in the order of a serial build, but for a sub-make's, which come before the target that runs it.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use ferry_build::schedule::Edges;
use ferry_makefile::NodeId;
use ferry_pool::Likeness;

pub const TOP: &str = "/project";
/// ferry's own directory.
pub const STATE: &str = "/state";

/// A place in `Project::paths`.
pub type File = usize;
/// Every job reads it. It is the system's, so its snapshots are stable.
pub const TOOL: File = 0;
/// Many jobs append to it.
pub const LOG: File = 1;
/// The length of a whole file. A script fails on reading any other.
pub const WHOLE: usize = 16;

/// One command. What a script writes follows from all that it has read by then; see [`Sum`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// `mkdir -p`
    EnsureDirectory(File),
    /// Fails unless the file is there and whole.
    Read(File),
    /// The same for a file that the makefile does not declare, and that may be absent.
    Peek(File),
    /// `>`
    Write(File),
    /// `rm -f`, and then a new program.
    Recreate(File),
    /// `ln -sf`
    Symlink(File),
    /// `rm -f`
    Remove(File),
    /// `>>` to the log.
    Append,
    /// `${MAKE} &`, with this makefile.
    StartMake(usize),
    /// `wait`, which fails if that make does.
    WaitForMake(usize),
}

/// Stands for all that a script has read.
#[derive(Clone, Copy)]
pub struct Sum(u64);

impl Sum {
    pub fn new(target: usize) -> Self {
        Self(target as u64)
    }

    /// False if the command fails.
    pub fn read(&mut self, command: Command, bytes: Option<&[u8]>) -> bool {
        let mut hasher = DefaultHasher::new();
        (self.0, bytes).hash(&mut hasher);
        self.0 = hasher.finish();
        bytes.map_or(matches!(command, Command::Peek(_)), |bytes| bytes.len() == WHOLE)
    }

    pub fn bytes(self) -> Vec<u8> {
        format!("{:016x}", self.0).into_bytes()
    }
}

pub fn log_line(target: usize) -> Vec<u8> {
    format!("{target}\n").into_bytes()
}

#[derive(Debug)]
pub struct Target {
    /// None for a phony one.
    pub file: Option<File>,
    pub makefile: usize,
    pub sources: Vec<NodeId>,
    /// What `.ORDER` puts before it.
    pub predecessors: Vec<NodeId>,
    /// All targets that must have succeeded first, for any reason.
    pub follows: Vec<usize>,
    /// The files whose times say whether it is out of date.
    pub inputs: Vec<File>,
    pub is_always_made: bool,
    pub script: Vec<Command>,
    pub stays_home: bool,
    /// About how long each command takes.
    pub pace: Duration,
    pub like: Arc<Likeness>,
}

#[derive(Debug, Default)]
pub struct Makefile {
    /// The target whose script runs it.
    pub parent: Option<usize>,
    pub targets: Vec<usize>,
    /// The sources of its goal: the same, with `.WAIT`s.
    pub all: Vec<NodeId>,
    pub is_not_parallel: bool,
}

#[derive(Debug, Default)]
pub struct Project {
    pub paths: Vec<PathBuf>,
    pub sources: Vec<File>,
    /// Directories that scripts make.
    pub directories: Vec<File>,
    /// Files that scripts remove.
    pub junk: Vec<File>,
    pub targets: Vec<Target>,
    /// The first is the top make's.
    pub makefiles: Vec<Makefile>,
    pub has_undeclared_reads: bool,
}

pub fn goal() -> NodeId {
    NodeId::from_index(1)
}

pub fn node_of(target: usize) -> NodeId {
    NodeId::from_index(target + 2)
}

/// None for the goal.
pub fn target_of(node: NodeId) -> Option<usize> {
    node.index().checked_sub(2)
}

/// One makefile, as the scheduler sees it.
pub struct Graph<'a>(pub &'a Project, pub usize);

impl Edges for Graph<'_> {
    fn sources(&self, node: NodeId) -> &[NodeId] {
        target_of(node).map_or(&self.0.makefiles[self.1].all, |target| &self.0.targets[target].sources)
    }

    fn predecessors(&self, node: NodeId) -> &[NodeId] {
        target_of(node).map_or(&[], |target| &self.0.targets[target].predecessors)
    }

    fn needed_by(&self, node: NodeId) -> Option<NodeId> {
        target_of(node).map(|_| goal())
    }
}

/// How common each feature is in one project, as one in so many targets. Projects differ, so that each feature is
/// met both in crowds and with the others out of its way.
struct Odds {
    source: u32,
    wait: u32,
    sub_make: u32,
    home: u32,
    append: u32,
    may_write_beside_sub_make: bool,
}

impl Project {
    /// A script that writes beside its sub-make has no serial order, so it is left out where that `must_be_exact`.
    pub fn generate(dice: &mut Rng, must_be_exact: bool) -> Self {
        let mut project = Self { has_undeclared_reads: dice.bool(), ..Self::default() };
        project.paths.push("/usr/cc".into());
        project.add_file(None, "log");
        project.sources =
            (0..dice.usize(1..6)).map(|it| project.add_file(None, &format!("s{it}.c"))).collect();
        project.directories =
            (0..dice.usize(1..3)).map(|it| project.add_file(None, &format!("d{it}"))).collect();
        let mut choose = |odds: [u32; 3]| odds[dice.usize(..3)];
        let odds = Odds {
            source: choose([2, 5, 20]),
            wait: choose([5, 15, 1000]),
            sub_make: choose([4, 10, 1000]),
            home: choose([3, 8, 1000]),
            append: choose([3, 8, 1000]),
            may_write_beside_sub_make: !must_be_exact,
        };
        project.add_makefile(dice, &odds, 0);
        if project.has_undeclared_reads {
            project.add_undeclared_reads(dice);
        }
        project
    }

    fn add_file(&mut self, dir: Option<File>, name: &str) -> File {
        self.paths.push(dir.map_or(Path::new(TOP), |dir| &self.paths[dir]).join(name));
        self.paths.len() - 1
    }

    fn add_makefile(&mut self, dice: &mut Rng, odds: &Odds, depth: usize) -> usize {
        let index = self.makefiles.len();
        self.makefiles.push(Makefile::default());
        let mut makefile = Makefile { is_not_parallel: dice.u32(..10) == 0, ..Makefile::default() };
        let mut before_wait = 0;
        for _ in 0..dice.usize(2..if depth == 0 { 11 } else { 5 }) {
            if dice.u32(..odds.wait) == 0 {
                makefile.all.push(NodeId::WAIT);
                before_wait = makefile.targets.len();
            }
            let earlier = &makefile.targets;
            let sources = Vec::from_iter(earlier.iter().copied().filter(|_| dice.u32(..odds.source) == 0));
            let predecessor = dice.choice(earlier).copied().filter(|_| dice.u32(..odds.wait) == 0);
            let recurses = depth < 2 && self.makefiles.len() < 4 && dice.u32(..odds.sub_make) == 0;
            let (file, script) = if recurses {
                (None, self.recursion(dice, odds, depth))
            } else {
                self.compile(dice, odds, &sources)
            };
            let read = |command: &Command| if let Command::Read(file) = command { Some(*file) } else { None };
            let number = self.targets.len();
            self.targets.push(Target {
                file,
                makefile: index,
                sources: sources.iter().copied().map(node_of).collect(),
                predecessors: predecessor.into_iter().map(node_of).collect(),
                follows: sources.iter().chain(&predecessor).chain(&earlier[..before_wait]).copied().collect(),
                inputs: script.iter().filter_map(read).collect(),
                is_always_made: recurses || sources.iter().any(|&source| self.targets[source].file.is_none()),
                script,
                stays_home: recurses || dice.u32(..odds.home) == 0,
                pace: Duration::from_millis([1, 3, 10, 30, 30, 600][dice.usize(..6)]),
                like: Arc::new(Likeness {
                    key: number as u64,
                    dir: TOP.into(),
                    suffix: "o".into(),
                    stem: format!("t{number}").into(),
                    shape: dice.u64(..6),
                }),
            });
            makefile.targets.push(number);
            makefile.all.push(node_of(number));
        }
        self.makefiles[index] = makefile;
        index
    }

    fn recursion(&mut self, dice: &mut Rng, odds: &Odds, depth: usize) -> Vec<Command> {
        let makefile = self.add_makefile(dice, odds, depth + 1);
        self.makefiles[makefile].parent = Some(self.targets.len());
        let mut script = vec![Command::StartMake(makefile), Command::WaitForMake(makefile)];
        if dice.bool() {
            let place = [0, 2, 1, 1][dice.usize(..if odds.may_write_beside_sub_make { 4 } else { 2 })];
            script.insert(place, Command::Append);
        }
        script
    }

    /// The target is written last, so a script that fails leaves it out of date.
    fn compile(&mut self, dice: &mut Rng, odds: &Odds, sources: &[usize]) -> (Option<File>, Vec<Command>) {
        let number = self.targets.len();
        let dir = dice.choice(&self.directories).copied().filter(|_| dice.bool());
        let mut script = Vec::from_iter(dir.map(Command::EnsureDirectory));
        script.push(Command::Read(TOOL));
        if dice.u32(..4) == 0 {
            script.push(Command::Write(self.add_file(dir, &format!("t{number}.d"))));
        }
        script.extend(dice.choice(&self.sources).copied().map(Command::Read));
        for &source in sources {
            let maker = match self.targets[source].script.iter().find_map(Command::sub_make) {
                Some(makefile) => self.makefiles[makefile].targets[0],
                None => source,
            };
            script.extend(self.targets[maker].file.map(Command::Read));
        }
        if dice.u32(..odds.append) == 0 {
            script.push(Command::Append);
        }
        if dice.u32(..8) == 0 {
            let junk = self.add_file(None, &format!("t{number}.old"));
            self.junk.push(junk);
            script.push(Command::Remove(junk));
        }
        if dice.u32(..8) == 0 {
            script.push(Command::Symlink(self.add_file(dir, &format!("t{number}.so"))));
        }
        let file = self.add_file(dir, &format!("t{number}.o"));
        script.push(if dice.u32(..3) == 0 { Command::Recreate(file) } else { Command::Write(file) });
        (Some(file), script)
    }

    /// Most are of earlier targets, as in a makefile that has only ever been run serially.
    fn add_undeclared_reads(&mut self, dice: &mut Rng) {
        for reader in 1..self.targets.len() {
            let end = if dice.u32(..4) == 0 { self.targets.len() } else { reader };
            let writer = dice.usize(..end);
            if let Some(file) = self.targets[writer].file.filter(|_| writer != reader && dice.bool())
                && self.targets[reader].file.is_some()
            {
                let script = &mut self.targets[reader].script;
                script.insert(script.len() - 1, Command::Peek(file));
            }
        }
    }
}

impl Command {
    pub fn sub_make(&self) -> Option<usize> {
        if let Self::StartMake(makefile) = self { Some(*makefile) } else { None }
    }
}
