//! The loop that follows a job's processes from the first one's start to the last one's end.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use libc::c_long;

use crate::calls::{self, Family, Reply, Rewrite, Trap, decode, disguise_entries, question};
use crate::control::Control;
use crate::job::Limits;
use crate::outcome::{Exit, Stop};
use crate::root::NodeId;
use crate::sys::affinity::Escort;
use crate::sys::ptrace::{self, Event, Registers, Resume, Waited};
use crate::sys::stub;
use crate::sys::tracee::Tracee;
use crate::syscall_cache::{self, Context, Shortcut};
use crate::view::{Refusal, View, admit, replay_cached_answers};

/// How long other processes may outlast the script's shell. One of a pipeline's often does, by a moment.
const GRACE: Duration = Duration::from_millis(250);
const DISK_CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// Room for two paths.
const LEAST_SCRATCH: usize = 4 * libc::PATH_MAX as usize;

#[derive(Default)]
struct Thread {
    tracee: Option<Tracee>,
    replaced: Option<Box<Replaced>>,
    shortcut: Shortcut,
    has_executed: bool,
    /// The address and size of memory that was mapped for it, to hold rewritten paths. Its stack will not do: under a
    /// goroutine's lies another's.
    scratch: Option<(u64, usize)>,
    /// A call that is being made again, now that there is such memory for it.
    postponed: Option<(Box<Rewrite>, Vec<NodeId>)>,
}

/// What to put back when a replaced call returns.
struct Replaced {
    registers: Registers,
    then: Then,
    /// The directories in which it changes a name, if it succeeds.
    touching: Vec<NodeId>,
}

enum Then {
    /// A success is reported as this, if it is given.
    Report(Option<i64>),
    /// The call mapped this much scratch memory, and the thread's own call is still to be made.
    Repeat(usize),
    /// If a program starts, it is to find that it was started by this name.
    RunAs(Vec<u8>),
    /// The call mapped the system call cache, in the place of one that is to give this.
    Mapped(i64, Context),
    /// The call listed one of the job's own directories into this buffer.
    Listed { device: u64, buffer: u64 },
}

impl Thread {
    /// Has the thread make another call in the place of the one at which it has stopped.
    fn replace(&mut self, tid: i32, number: c_long, arguments: [u64; 6], replaced: Replaced) -> Resume {
        let _ = replaced.registers.call(tid, number, arguments);
        self.replaced = Some(Box::new(replaced));
        Resume::Step(0)
    }

    fn rewrite(
        &mut self,
        tid: i32,
        registers: Registers,
        rewrite: Box<Rewrite>,
        touching: Vec<NodeId>,
    ) -> Result<Resume, Stop> {
        let (address, size) = self.scratch.unwrap_or_default();
        let (arguments, bytes) = rewrite.lay_out(address);
        if bytes.len() > size {
            let size = bytes.len().max(LEAST_SCRATCH).next_power_of_two();
            let rights = (libc::PROT_READ | libc::PROT_WRITE) as u64;
            let arguments =
                [0, size as u64, rights, (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as u64, u64::MAX, 0];
            self.postponed = Some((rewrite, touching));
            let replaced = Replaced { registers, then: Then::Repeat(size), touching: Vec::new() };
            return Ok(self.replace(tid, libc::SYS_mmap, arguments, replaced));
        }
        if self.tracee.as_ref().is_none_or(|tracee| tracee.write(address, &bytes).is_err())
            && Registers::read(tid).is_ok()
        {
            return Err(Stop::Home("unmaps memory of the tracer's".to_owned()));
        }
        let then = rewrite.runs_as.map_or(Then::Report(None), Then::RunAs);
        Ok(self.replace(tid, rewrite.number, arguments, Replaced { registers, then, touching }))
    }
}

pub struct Tracer<'t, 'v> {
    view: &'t mut View<'v>,
    limits: Limits,
    family: Family,
    threads: HashMap<i32, Thread>,
    escort: Escort,
    /// How and when the first process ended.
    ended: Option<(Exit, Instant)>,
    next_disk_check: Instant,
}

impl<'t, 'v> Tracer<'t, 'v> {
    pub fn new(
        view: &'t mut View<'v>,
        first: i32,
        control: &Control,
        limits: Limits,
        escort: Escort,
    ) -> Self {
        let family = Family::new(first, control.clone());
        let next_disk_check = Instant::now() + DISK_CHECK_INTERVAL;
        let mut tracer =
            Self { view, limits, family, threads: HashMap::default(), escort, ended: None, next_disk_check };
        tracer.adopt(first);
        tracer
    }

    /// Returns when no process of the job is left.
    pub fn run(&mut self) -> Result<Exit, Stop> {
        let mut calls = 0;
        loop {
            match ptrace::wait(self.ended.is_none()) {
                Waited::Event(tid, event) => {
                    calls += u64::from(event == Event::Call);
                    self.handle(tid, event);
                }
                Waited::NothingYet => std::thread::sleep(Duration::from_micros(200)),
                Waited::NobodyLeft => break,
            }
            if self.ended.is_some_and(|(_, at)| at.elapsed() > GRACE) && !self.threads.is_empty() {
                self.stop(Stop::LeftProcess);
            }
        }
        for &tid in self.threads.keys() {
            self.family.control.forget(tid);
        }
        self.family.control.count_calls(calls);
        if let Err(stop) = replay_cached_answers(self.view, true) {
            self.stop(stop);
        }
        match (self.family.control.stopped(), self.ended) {
            (Some(stop), _) => Err(stop),
            (None, Some((exit, _))) => self.check_disk().map(|()| exit),
            (None, None) => Err(Stop::Fault("the job's first process was lost".to_owned())),
        }
    }

    fn stop(&self, why: Stop) {
        self.family.control.stop(why);
    }

    fn adopt(&mut self, tid: i32) {
        self.threads.insert(tid, Thread::default());
        self.family.ever.insert(tid);
        let most = self.limits.processes;
        if self.family.control.adopt(tid) > most {
            self.stop(Stop::Home(format!("needs more than the {most} processes that a worker allows")));
        }
    }

    fn handle(&mut self, tid: i32, event: Event) {
        let recorder = &mut self.view.recorder;
        match event {
            Event::Call => recorder.begin_call(tid),
            Event::Spawned(child) => recorder.spawned(tid, child),
            Event::Executed(former) => recorder.executed(former, tid),
            Event::Ended(_) => recorder.ended(tid),
            _ => {}
        }
        if let (Event::Spawned(_), Some(thread)) = (event, self.threads.get_mut(&tid)) {
            thread.shortcut = Shortcut::Closed;
        }
        let mut how = Resume::With(0);
        match event {
            Event::Call => match self.call(tid) {
                Ok(resume) => how = resume,
                Err(stop) => return self.stop(stop),
            },
            Event::Return => self.finish_replaced_call(tid),
            // A child's own first stop, and even its end, can be reported before its birth.
            Event::Spawned(child) => {
                if !self.family.ever.contains(&child) {
                    self.adopt(child);
                }
                self.hand_down_scratch(tid, child);
            }
            Event::Ready | Event::Suspended if !self.threads.contains_key(&tid) => self.adopt(tid),
            Event::Ready => {}
            Event::Executed(former) => self.executed(former, tid),
            Event::Signal(libc::SIGXFSZ) => return self.stop(self.too_much_disk()),
            Event::Signal(libc::SIGSYS) if let Ok(call) = Registers::read(tid) => {
                return self.stop(Stop::Home(decode::refusal(call.number(), call.arguments())));
            }
            Event::Signal(signal) => {
                // The next call may now be a handler's.
                self.threads.entry(tid).or_default().postponed = None;
                how = Resume::With(signal);
            }
            Event::Suspended => how = Resume::StaySuspended,
            Event::Ended(exit) => return self.ended(tid, exit),
        }
        self.escort.resume(tid, event, || ptrace::resume(tid, how));
    }

    /// Or each `vfork` would leave a mapping of its own in the parent.
    fn hand_down_scratch(&mut self, parent: i32, child: i32) {
        if let Some(scratch) = self.threads.get(&parent).and_then(|parent| parent.scratch)
            && Registers::read(parent).is_ok_and(|call| !call.shares_memory())
            // One whose birth is reported late may have gone on to another program.
            && let Some(child) = self.threads.get_mut(&child).filter(|child| !child.has_executed)
        {
            child.scratch.get_or_insert(scratch);
        }
    }

    /// The thread `former` has started another program, and is now `tid`.
    fn executed(&mut self, former: i32, tid: i32) {
        let mut thread = Thread { shortcut: Shortcut::Fresh, has_executed: true, ..Thread::default() };
        let call = self.threads.get_mut(&former).and_then(|thread| thread.replaced.take());
        if let Some(Then::RunAs(name)) = call.map(|call| call.then) {
            thread.tracee = Tracee::open(tid).ok();
            thread.tracee.as_ref().and_then(|tracee| tracee.rename_program(&name));
        }
        if former != tid {
            self.forget(former);
        }
        self.threads.insert(tid, thread);
    }

    fn forget(&mut self, tid: i32) {
        self.threads.remove(&tid);
        self.family.ever.insert(tid);
        self.family.control.forget(tid);
    }

    fn ended(&mut self, tid: i32, exit: Exit) {
        self.forget(tid);
        if tid == self.family.first && self.ended.is_none() {
            self.ended = Some((exit, Instant::now()));
        }
        match exit {
            Exit::Signal(libc::SIGSYS) => {
                self.stop(Stop::Home("uses a foreign system call convention".to_owned()))
            }
            Exit::Signal(libc::SIGKILL) if !self.family.has_killed => {
                self.stop(Stop::Fault(
                    "a process of the job was killed, most likely for lack of memory".to_owned(),
                ));
            }
            _ if Instant::now() > self.next_disk_check => {
                if let Err(stop) = self.check_disk() {
                    self.stop(stop);
                }
            }
            _ => {}
        }
    }

    fn check_disk(&mut self) -> Result<(), Stop> {
        self.view.root.disk.check_space(0)?;
        let started = Instant::now();
        let too_much = self.view.owned.bytes_written(self.view.root) > self.limits.disk;
        // Counting many files is slow, and is kept to a small share of the job's time.
        self.next_disk_check = started + DISK_CHECK_INTERVAL.max(started.elapsed() * 20);
        if too_much { Err(self.too_much_disk()) } else { Ok(()) }
    }

    fn too_much_disk(&self) -> Stop {
        Stop::Home(format!("writes more than the {} bytes that a worker allows", self.limits.disk))
    }

    /// Answers the call at which `tid` is stopped. Errors from `ptrace` mean that it was killed meanwhile.
    fn call(&mut self, tid: i32) -> Result<Resume, Stop> {
        const GO_ON: Resume = Resume::With(0);
        let Ok(registers) = Registers::read(tid) else { return Ok(GO_ON) };
        replay_cached_answers(self.view, false)?;
        let thread = self.threads.entry(tid).or_default();
        let tracee = match thread.tracee.take().map_or_else(|| Tracee::open(tid), Ok) {
            Ok(tracee) => thread.tracee.insert(tracee),
            Err(_) if Registers::read(tid).is_err() => return Ok(GO_ON),
            Err(error) => return Err(Stop::Home(format!("runs a process that cannot be traced: {error}"))),
        };
        if let Some((rewrite, touching)) = thread.postponed.take() {
            return thread.rewrite(tid, registers, rewrite, touching);
        }
        let number = registers.number();
        let mut arguments = registers.arguments();
        self.escort.notice(number);
        let address = registers.next_instruction();
        let changes_directory = matches!(number, libc::SYS_chdir | libc::SYS_fchdir);
        let was_known = self.view.recorder.caller().known.is_some();
        let mut trap =
            Trap { view: self.view, tracee, number, arguments, address, last_path: Default::default() };
        let reply = calls::answer(&mut trap, &mut self.family).or_else(|refusal| match refusal {
            Refusal::Errno(errno) => Ok(Reply::Return(-i64::from(errno.raw_os_error()))),
            Refusal::Stop(stop) => Err(stop),
        })?;
        question::cache(&mut trap);
        let may_be_cached = stub::CALLS.iter().any(|&call| number == call.into());
        let is_distrusted = was_known && self.view.recorder.caller().known.is_none();
        self.view.only_directory.take_if(|_| changes_directory);
        let root = &mut *self.view.root;
        let mut wants_cache = false;
        if let Some(cache) = &mut root.syscall_cache {
            // The forecast is for programs that are known, and that stay in one directory.
            if is_distrusted || changes_directory {
                cache.shut_out();
            } else if may_be_cached {
                wants_cache = matches!(thread.shortcut, Shortcut::Fresh);
                root.wrappers.divert(cache, &mut thread.shortcut, tracee, number as u32, address);
            }
        }
        let touching = std::mem::take(&mut self.view.directories.pending);
        let (number, then) = match reply {
            Reply::Proceed if touching.is_empty() => return Ok(GO_ON),
            Reply::Proceed => (number, Then::Report(None)),
            Reply::Return(result) if wants_cache => {
                arguments = syscall_cache::MAPPING;
                (libc::SYS_mmap, Then::Mapped(result, admit(self.view, tracee)))
            }
            Reply::Return(result) => {
                let _ = registers.answer(tid, result);
                return Ok(GO_ON);
            }
            Reply::Replace { number, arguments: replacement, success } => {
                arguments = replacement;
                (number, Then::Report(success))
            }
            Reply::ListOwn { device } => (number, Then::Listed { device, buffer: arguments[1] }),
            Reply::Rewrite(rewrite) => return thread.rewrite(tid, registers, rewrite, touching),
        };
        Ok(thread.replace(tid, number, arguments, Replaced { registers, then, touching }))
    }

    fn finish_replaced_call(&mut self, tid: i32) {
        let Some(Thread { tracee: Some(tracee), replaced, shortcut, scratch, .. }) =
            self.threads.get_mut(&tid)
        else {
            return;
        };
        let Some(Replaced { registers, then, touching }) = replaced.take().map(|replaced| *replaced) else {
            return;
        };
        if let Then::Repeat(size) = then {
            match registers.repeat(tid).map(u64::try_from) {
                Ok(Ok(address)) => *scratch = Some((address, size)),
                Ok(Err(_)) => self.stop(Stop::Home("has no memory to spare for the tracer".to_owned())),
                Err(_killed) => {}
            }
            return;
        }
        let mut has_succeeded = false;
        let _ = registers.restore(tid, |actual| {
            has_succeeded = actual >= 0;
            match then {
                Then::Report(success) => success.filter(|_| actual >= 0).unwrap_or(actual),
                Then::Repeat(_) | Then::RunAs(_) => actual,
                Then::Listed { device, buffer } => {
                    let mut entries = vec![0; actual.max(0) as usize];
                    if tracee.read(buffer, &mut entries).is_ok()
                        && disguise_entries(self.view, device, &mut entries).is_some()
                    {
                        let _ = tracee.write(buffer, &entries);
                    }
                    actual
                }
                Then::Mapped(result, context) => {
                    *shortcut = match u64::try_from(actual) {
                        Ok(base) => Shortcut::Mapped { base, context, known: Vec::new() },
                        Err(_) => Shortcut::Closed,
                    };
                    let root = &mut *self.view.root;
                    if let Some(cache) = &mut root.syscall_cache {
                        let number = registers.number() as u32;
                        root.wrappers.divert(cache, shortcut, tracee, number, registers.next_instruction());
                    }
                    result
                }
            }
        });
        for directory in touching.into_iter().filter(|_| has_succeeded) {
            self.view.touched(directory);
        }
    }
}
