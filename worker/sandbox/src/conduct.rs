//! What a job did beyond reading and changing files: which programs it ran, and what each of them asked.
//! Whether its result can be used again depends on that.

use foldhash::HashMap;

use crate::view::NodeId;

/// The conduct of a job whose programs have more arguments than this is not reported.
const MOST_BYTES: usize = 4 << 20;
/// What a program or a name costs beyond its own bytes.
const OVERHEAD: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Conduct {
    /// In the order of their starts. The first stands for any process whose program is not known.
    pub programs: Vec<Program>,
    /// The names that the job added to the project's directories, whether or not it left them there.
    pub created: Vec<Vec<u8>>,
    /// It opened a device other than the null and random ones.
    pub opened_device: bool,
    pub asked_processor: bool,
    /// It listed a directory that it had made.
    pub listed_own: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Program {
    /// The real name of the file that was run, and of its interpreter if it is a script.
    pub path: Vec<u8>,
    pub engine: Vec<u8>,
    /// Empty for the job's own shell.
    pub argv: Vec<Vec<u8>>,
    pub dir: Vec<u8>,
    /// It asked for the user's ids, or for `uname`.
    pub asked_user: bool,
    pub asked_host: bool,
    /// Of the names that the job changed, those whose earlier state this program could tell.
    pub probed: Vec<Vec<u8>>,
}

/// Conduct, while it is being observed.
pub struct Diary {
    pub conduct: Conduct,
    /// The program that each thread runs, and the one that it has asked to run next.
    running: HashMap<i32, usize>,
    next: HashMap<i32, Program>,
    /// The program whose call is being answered.
    caller: usize,
    /// Whether that call does the same whatever it finds under the name.
    pub call_is_blind: bool,
    probes: HashMap<NodeId, Vec<usize>>,
    bytes: usize,
}

impl Diary {
    pub fn new() -> Self {
        Self {
            conduct: Conduct { programs: vec![Program::default()], ..Conduct::default() },
            running: HashMap::default(),
            next: HashMap::default(),
            caller: 0,
            call_is_blind: false,
            probes: HashMap::default(),
            bytes: 0,
        }
    }

    pub fn begin_call(&mut self, tid: i32) {
        (self.caller, self.call_is_blind) = (self.running.get(&tid).copied().unwrap_or(0), false);
    }

    pub fn caller(&mut self) -> &mut Program {
        &mut self.conduct.programs[self.caller]
    }

    /// Whether the arguments of the next program are worth reading.
    pub fn wants_arguments(&self) -> bool {
        self.conduct.programs.len() > 1 && self.bytes <= MOST_BYTES
    }

    pub fn asks_to_run(&mut self, tid: i32, program: Program) {
        self.next.insert(tid, program);
    }

    pub fn spawned(&mut self, parent: i32, child: i32) {
        if let Some(&program) = self.running.get(&parent) {
            self.running.entry(child).or_insert(program);
        }
    }

    /// The thread `former` has started its next program, and is now `tid`.
    pub fn executed(&mut self, former: i32, tid: i32) {
        let program = self.next.remove(&former).unwrap_or_default();
        let words = program.argv.iter().chain([&program.path, &program.engine, &program.dir]);
        self.bytes += words.map(|word| word.len() + OVERHEAD).sum::<usize>();
        if self.bytes <= MOST_BYTES {
            self.running.insert(tid, self.conduct.programs.len());
            self.conduct.programs.push(program);
        }
    }

    pub fn ended(&mut self, tid: i32) {
        self.running.remove(&tid);
    }

    pub fn probed(&mut self, node: NodeId) {
        let programs = self.probes.entry(node).or_default();
        if !self.call_is_blind && programs.last() != Some(&self.caller) {
            programs.push(self.caller);
        }
    }

    pub fn created(&mut self, path: &[u8]) {
        self.bytes += path.len() + OVERHEAD;
        self.conduct.created.push(path.to_vec());
    }

    /// `changed` are the names that the job made its own. None if there is too much to tell.
    pub fn close<'p>(mut self, changed: impl Iterator<Item = (NodeId, &'p [u8])>) -> Option<Conduct> {
        for (node, path) in changed {
            for program in self.probes.remove(&node).unwrap_or_default() {
                self.bytes += path.len() + OVERHEAD;
                self.conduct.programs[program].probed.push(path.to_vec());
            }
        }
        (self.bytes <= MOST_BYTES).then_some(self.conduct)
    }
}
