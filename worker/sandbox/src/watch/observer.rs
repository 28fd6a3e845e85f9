//! The loop that follows a watched program's threads from call to call.

use std::io::{self, PipeWriter};
use std::time::{Duration, Instant};

use ferry_model::observed::Observed;
use foldhash::HashMap;

use super::caller::{Caller, Hazard};
use super::intent::{Intent, Name};
use super::ledger::Ledger;
use crate::outcome::Exit;
use crate::sys::affinity::Escort;
use crate::sys::ptrace::{self, Boundary, Event, Resume, Waited};
use crate::sys::tracee::Tracee;

/// How long other processes are followed after the first has ended. One of a pipeline's often outlasts it.
const GRACE: Duration = Duration::from_millis(250);
const MOST_OUTPUT: usize = 16 << 20;

#[derive(Default)]
struct Thread {
    tracee: Option<Tracee>,
    /// Of the call that it is in.
    intent: Option<Intent>,
}

pub struct Observer {
    first: i32,
    nested: Vec<u8>,
    terminal: Option<u64>,
    threads: HashMap<i32, Thread>,
    escort: Escort,
    ledger: Ledger,
    seen: Observed,
    /// How and when the first process ended.
    ended: Option<(Exit, Instant)>,
    lets_go: bool,
}

impl Observer {
    pub fn new(first: i32, nested: Vec<u8>) -> Observer {
        let streams = [rustix::stdio::stdout(), rustix::stdio::stderr()];
        let terminal = streams.into_iter().find(|&stream| rustix::termios::isatty(stream));
        Observer {
            first,
            nested,
            terminal: terminal.and_then(|stream| Some(rustix::fs::fstat(stream).ok()?.st_rdev)),
            threads: HashMap::default(),
            escort: Escort::new(None),
            ledger: Ledger::default(),
            seen: Observed::default(),
            ended: None,
            lets_go: false,
        }
    }

    /// There is no exit if the first process was let go before its end.
    pub fn run(mut self, gate: PipeWriter) -> (Option<Exit>, Observed) {
        if let Err(error) = ptrace::seize_to_watch(self.first) {
            self.let_go(format!("may not be traced here: {error}"));
        }
        drop(gate);
        while !self.lets_go {
            match ptrace::wait(self.ended.is_none()) {
                Waited::Event(tid, event) => self.handle(tid, event),
                Waited::NothingYet => std::thread::sleep(Duration::from_micros(200)),
                Waited::NobodyLeft => break,
            }
            if self.ended.is_some_and(|(_, at)| at.elapsed() > GRACE) {
                self.let_go("leaves a process running".to_owned());
            }
        }
        let seen = Observed { accesses: self.ledger.accesses(), programs: self.ledger.programs, ..self.seen };
        (self.ended.map(|(exit, _)| exit), seen)
    }

    fn let_go(&mut self, why: String) {
        self.seen.gap.get_or_insert(why);
        self.lets_go = true;
    }

    fn handle(&mut self, tid: i32, event: Event) {
        match event {
            Event::Return => match self.at_boundary(tid) {
                Ok(()) => self.escort.resume(tid, event, || ptrace::resume(tid, Resume::Step(0))),
                Err(hazard) => self.avoid(tid, hazard),
            },
            Event::Executed(former) => {
                self.executed(tid, former);
                ptrace::resume(tid, Resume::Step(0));
            }
            Event::Signal(signal) => ptrace::resume(tid, Resume::Step(signal)),
            Event::Suspended => ptrace::resume(tid, Resume::StaySuspended),
            Event::Ended(exit) => {
                self.threads.remove(&tid);
                if tid == self.first {
                    self.ended.get_or_insert((exit, Instant::now()));
                }
            }
            _ => ptrace::resume(tid, Resume::Step(0)),
        }
    }

    fn avoid(&mut self, tid: i32, hazard: Hazard) {
        match hazard {
            Hazard::Blind(why) => {
                self.seen.gap.get_or_insert(why.to_owned());
                ptrace::resume(tid, Resume::Step(0));
            }
            Hazard::ToProcess(why) if tid != self.first => {
                self.seen.gap.get_or_insert(why);
                self.threads.remove(&tid);
                ptrace::resume(tid, Resume::Untraced);
            }
            // Nothing would tell this thread of the end of a first process that it no longer traces.
            Hazard::ToProcess(why) => self.let_go(why),
            Hazard::ToJob(why) => self.let_go(why.to_owned()),
        }
    }

    fn at_boundary(&mut self, tid: i32) -> Result<(), Hazard> {
        let is_gone = |error: &io::Error| error.raw_os_error() == Some(libc::ESRCH);
        let thread = self.threads.entry(tid).or_default();
        match ptrace::boundary(tid) {
            Err(error) if is_gone(&error) => {}
            Err(_) => return Err(Hazard::ToJob("cannot be traced on a Linux older than 5.3")),
            Ok(Boundary::Foreign) => {
                return Err(Hazard::ToProcess("runs a program of another architecture".to_owned()));
            }
            Ok(Boundary::Entry { number, arguments }) => {
                self.escort.notice(number);
                let tracee = match thread.tracee.take().map_or_else(|| Tracee::open(tid), Ok) {
                    Ok(tracee) => thread.tracee.insert(tracee),
                    Err(_) if ptrace::boundary(tid).is_err() => return Ok(()),
                    Err(error) => {
                        let why = format!("runs a process that cannot be read: {error}");
                        return Err(Hazard::ToProcess(why));
                    }
                };
                let ledger = &mut self.ledger;
                let nested = &self.nested[..];
                let terminal = self.terminal;
                thread.intent = Caller { tracee, ledger, arguments, nested, terminal }.intent(number)?;
            }
            Ok(Boundary::Exit { result }) => match (thread.intent.take(), &thread.tracee) {
                (Some(Intent::Print(pieces)), Some(tracee)) => {
                    keep_output(tracee, &pieces, result, &mut self.seen.terminal_output);
                }
                (Some(intent), _) => self.ledger.finish(intent, result),
                (None, _) => {}
            },
        }
        Ok(())
    }

    fn executed(&mut self, tid: i32, former: i32) {
        if let Some(intent) = self.threads.remove(&former).and_then(|thread| thread.intent) {
            self.ledger.finish(intent, 0);
        }
        self.threads.remove(&tid);
        // The kernel opens a script's interpreter by itself.
        if let Ok(program) = rustix::fs::readlink(format!("/proc/{tid}/exe"), Vec::new())
            && rustix::fs::stat(&program).is_ok()
        {
            self.ledger.finish(Intent::Read(Name { path: program.into_bytes(), follow: true }), 0);
        }
    }
}

fn keep_output(tracee: &Tracee, pieces: &[(u64, u64)], written: i64, output: &mut Vec<u8>) {
    let mut left = (written.max(0) as usize).min(MOST_OUTPUT - output.len());
    for &(address, length) in pieces {
        let mut piece = vec![0; left.min(length as usize)];
        left -= piece.len();
        if tracee.read(address, &mut piece).is_ok() {
            output.append(&mut piece);
        }
    }
}
