//! What a job does beyond reading and changing files: which programs it runs, and what each of them asks.
//! Whether it may be given a made-up answer depends on that, and so does whether its result can be used again.

use std::ops::Range;

use ferry_model::programs::{Known, Role};
use ferry_model::{Program, Trace, base_name};
use foldhash::{HashMap, HashSet};

use crate::outcome::Stop;
use crate::probes::{Caller, PROBES, Reply};
use crate::root::NodeId;
use crate::sys::tracee::Tracee;

/// The trace of a job whose programs have more arguments than this is not reported.
const MOST_BYTES: usize = 4 << 20;
/// What a program or a name costs beyond its own bytes.
const OVERHEAD: usize = 16;

/// Whose code made a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Loader,
    Libc,
    Other,
}

/// One program of the job, from its start until the job ends.
#[derive(Default)]
pub struct Actor {
    pub program: Program,
    pub known: Option<&'static Known>,
    pub ensures_directories: bool,
    pub opened: HashSet<NodeId>,
    pub inspected: HashSet<NodeId>,
    pub inspected_late: HashSet<NodeId>,
    /// The files that it had mapped as code, when that was last read.
    code: Vec<(Range<u64>, Vec<u8>)>,
    /// How many paths it has asked `stat` about, and what the first led to.
    lookups: u32,
    first_lookup: Option<NodeId>,
    /// The probes that it may make only once, and has made.
    asked: Vec<String>,
}

impl Actor {
    pub fn has_role(&self, role: Role) -> bool {
        self.known.is_some_and(|known| known.role == role)
    }

    /// Whether all that `stat` tells it may end up in a file.
    pub fn sees_status(&self) -> bool {
        self.known.is_none() && !self.program.is_blind
    }

    /// It has loaded code from the project, and is no longer what its name says.
    pub fn distrust(&mut self) {
        self.program.is_installed = false;
        self.program.is_blind = false;
        self.known = None;
        self.ensures_directories = false;
    }

    /// A shell starts by comparing the inodes of `$PWD` and `.`, which is no use of their times.
    pub fn looked_up(&mut self, path: &[u8], node: Option<NodeId>) {
        self.lookups = self.lookups.saturating_add(1);
        let is_shell = self.has_role(Role::Shell);
        match self.lookups {
            1 if path.starts_with(b"/") => self.first_lookup = node,
            2 if is_shell && path == b"." && self.first_lookup.is_some() => self.inspected.clear(),
            _ => {}
        }
    }

    /// `address` is that of the call.
    pub fn code_at(&mut self, tracee: &Tracee, address: u64) -> Code {
        if !self.code.iter().any(|(range, _)| range.contains(&address)) {
            self.code = tracee.code();
        }
        match self.code.iter().find(|(range, _)| range.contains(&address)).map(|(_, file)| base_name(file)) {
            Some(name) if name.starts_with(b"ld-linux") => Code::Loader,
            Some(b"libc.so.6") => Code::Libc,
            _ => Code::Other,
        }
    }

    fn is(&mut self, caller: Caller, tracee: &Tracee) -> bool {
        match caller {
            Caller::Programs(names) => names.iter().any(|name| self.program.is(name)),
            Caller::Library(name) => {
                let is_it = |(_, file): &(_, Vec<u8>)| {
                    base_name(file).strip_prefix(name.as_bytes()).is_some_and(|rest| rest.starts_with(b".so"))
                };
                if !self.code.iter().any(is_it) {
                    self.code = tracee.code();
                }
                self.code.iter().any(is_it)
            }
        }
    }
}

/// Builds the trace while the job runs.
#[derive(Default)]
pub struct Recorder {
    /// All but the programs.
    pub trace: Trace,
    /// The first stands for the sandbox itself, and for any process whose program is not known.
    actors: Vec<Actor>,
    /// The program that each thread runs, and the one that it has asked to run next.
    running: HashMap<i32, usize>,
    next: HashMap<i32, Program>,
    /// The program whose call is being answered.
    caller: usize,
    /// Whether that call does the same whatever it finds under the name.
    pub call_is_blind: bool,
    probes: HashMap<NodeId, Vec<usize>>,
    climbs: HashSet<Vec<u8>>,
    pub runs_libtool: bool,
    /// The first question to which the job got an answer that home might not give.
    pub invented: Option<String>,
    pub wanted_terminal: bool,
    pub needs_terminal: bool,
    bytes: usize,
}

impl Recorder {
    pub fn new() -> Self {
        Self { actors: vec![Actor::default()], ..Self::default() }
    }

    pub fn begin_call(&mut self, tid: i32) {
        // A child's first call can be reported before its birth.
        if !self.running.contains_key(&tid)
            && self.actors.len() > 1
            && let Some(parent) = Tracee::parent_of(tid)
        {
            self.spawned(parent, tid);
        }
        self.caller = self.running.get(&tid).copied().unwrap_or(0);
        self.call_is_blind = false;
    }

    pub fn caller(&mut self) -> &mut Actor {
        &mut self.actors[self.caller]
    }

    pub fn caller_number(&self) -> usize {
        self.caller
    }

    /// For the calls that a program has answered by itself.
    pub fn set_caller(&mut self, number: usize) {
        self.caller = number;
    }

    pub fn sandbox(&mut self) -> &mut Actor {
        &mut self.actors[0]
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
        self.runs_libtool |= program.is_libtool();
        let mut actor = Actor {
            known: program.known(),
            ensures_directories: program.ensures_directories(),
            program,
            ..Actor::default()
        };
        // The job's own script need not go back.
        let is_option = |word: &Vec<u8>| word.starts_with(b"-") && word.ends_with(b"c");
        let has_script = actor.has_role(Role::Shell) && actor.program.argv.iter().any(is_option);
        if (self.actors.len() == 1 && has_script) || self.bytes > MOST_BYTES {
            actor.program.argv = Vec::new();
        }
        let Program { argv, path, engine, dir, .. } = &actor.program;
        self.bytes += argv.iter().chain([path, engine, dir]).map(|word| word.len() + OVERHEAD).sum::<usize>();
        self.running.insert(tid, self.actors.len());
        self.actors.push(actor);
    }

    pub fn ended(&mut self, tid: i32) {
        self.running.remove(&tid);
    }

    /// The caller's next step may depend on what was at `node` before the job.
    pub fn probed(&mut self, node: NodeId) {
        let programs = self.probes.entry(node).or_default();
        if !self.call_is_blind && programs.last() != Some(&self.caller) {
            programs.push(self.caller);
        }
    }

    /// Whether all who have looked for `node` would go on in the same way if it were a directory.
    pub fn is_only_ensured(&self, node: NodeId) -> bool {
        let mut probers = self.probes.get(&node).into_iter().flatten().chain([&self.caller]);
        probers.all(|&prober| self.actors[prober].ensures_directories)
    }

    pub fn created(&mut self, path: &[u8]) {
        self.bytes += path.len() + OVERHEAD;
        self.trace.created.push(path.to_vec());
    }

    /// A path has left this directory by `..`.
    pub fn climbed(&mut self, dir: &[u8]) {
        if self.bytes <= MOST_BYTES && !self.climbs.contains(dir) {
            self.bytes += dir.len() + OVERHEAD;
            self.climbs.insert(dir.to_vec());
        }
    }

    /// How to answer the caller's question about `name`, which only home could answer truly.
    pub fn probe(&mut self, tracee: &Tracee, name: &str) -> Result<Reply, Stop> {
        let actor = &mut self.actors[self.caller];
        let is_new = !actor.asked.iter().any(|asked| asked == name);
        let mut fitting =
            PROBES.iter().filter(|probe| probe.covers(name) && (is_new || !probe.is_asked_once));
        let probe = fitting
            .find(|probe| actor.is(probe.caller, tracee))
            .ok_or_else(|| Stop::Home(format!("needs {name}")))?;
        actor.asked.extend(probe.is_asked_once.then(|| name.to_owned()));
        self.invent(name);
        Ok(probe.reply)
    }

    pub fn invent(&mut self, name: &str) {
        self.invented.get_or_insert_with(|| name.to_owned());
    }

    /// `changed` are the names that the job made its own, and `snapshot` gives the id of home's entry for a node.
    /// None if there is too much to tell.
    pub fn close<'p>(
        &mut self,
        changed: impl Iterator<Item = (NodeId, &'p [u8])>,
        snapshot: impl Fn(NodeId) -> Option<u64>,
    ) -> Option<Trace> {
        for (node, path) in changed {
            for program in self.probes.remove(&node).unwrap_or_default() {
                self.bytes += path.len() + OVERHEAD;
                self.actors[program].program.probed.push(path.to_vec());
            }
        }
        let mut trace = std::mem::take(&mut self.trace);
        trace.revision = ferry_model::REVISION;
        trace.names_snapshots = true;
        trace.climbed = self.climbs.drain().collect();
        trace.notes_climbs = true;
        for Actor { program, opened, inspected, inspected_late, .. } in self.actors.drain(..) {
            self.bytes += (opened.len() + inspected.len() + inspected_late.len()) * size_of::<u32>();
            let ids = |nodes: HashSet<NodeId>| nodes.into_iter().filter_map(&snapshot).collect();
            let [opened, inspected, inspected_late] = [opened, inspected, inspected_late].map(ids);
            trace.programs.push(Program { opened, inspected, inspected_late, ..program });
        }
        (self.bytes <= MOST_BYTES).then_some(trace)
    }
}
