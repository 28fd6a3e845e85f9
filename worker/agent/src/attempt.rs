//! One job on this worker, from the queue to its last message. Dropping it kills the job.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use ferry_model::{Reads, Snapshot};
use ferry_proto::snapshots::Index;
use ferry_proto::{self as proto, Closed, convert, finished::Outcome as Ending, to_coordinator::Message};
use ferry_sandbox::{Control, Exit, Outcome, Stop};
use parking_lot::Mutex;
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, interval_at};

use crate::home::{Home, Notes};
use crate::kept::{Keeper, MOST_OUTPUT_BYTES};
use crate::session::Session;
use crate::slots::{Lease, Pause};
use crate::{account, result};

/// How often a running job's output and reads are sent, and its memory is weighed. A job that ends sooner
/// costs its coordinator a single wake-up.
const PULSE: Duration = Duration::from_secs(1);
const OUTPUT_BYTES: usize = 64 << 10;
const READS_AT_ONCE: usize = 1000;

pub struct Attempt {
    session: Arc<Session>,
    id: u64,
    compress: bool,
    lease: Lease,
    control: Control,
    notes: Arc<Mutex<Notes>>,
    /// Printed, and not yet sent.
    held: proto::Output,
    /// How it ended, for the metrics.
    outcome: &'static str,
    /// Whether a result that this worker had kept served for it.
    was_kept: bool,
    started: Option<Instant>,
    keeping: Option<Keeping>,
}

/// What has been sent of a job whose result may be kept.
struct Keeping {
    keeper: Arc<Keeper>,
    reads: Vec<proto::Read>,
    output: Vec<proto::Output>,
    printed: usize,
}

/// The reading ends of a job's standard output and error, each until it closes.
struct Pipes([Option<pipe::Receiver>; 2]);

impl Attempt {
    pub fn new(session: Arc<Session>, lease: Lease, start: &proto::Start) -> Self {
        let keeper = Keeper::of(&session, start).filter(|_| start.wants_conduct).map(Arc::new);
        let notes = Notes { snapshots: keeper.is_some().then(HashMap::new), ..Notes::default() };
        let keeping =
            keeper.map(|keeper| Keeping { keeper, reads: Vec::new(), output: Vec::new(), printed: 0 });
        Self {
            keeping,
            session,
            id: start.attempt,
            compress: start.compress,
            lease,
            control: Control::default(),
            notes: Arc::new(Mutex::new(notes)),
            held: proto::Output::default(),
            outcome: "cancelled",
            was_kept: false,
            started: None,
        }
    }

    /// True if the job succeeded.
    pub async fn run(
        mut self,
        start: proto::Start,
        given: Vec<Arc<Snapshot>>,
        answers: mpsc::Receiver<Vec<Arc<Snapshot>>>,
    ) -> bool {
        let name = start.name.clone();
        tracing::debug!(job = ?name, "job queued");
        let Ok(result) = self.execute(start, given, answers).await else { return false };
        self.lease.free_slot();
        let micros = self.started.map_or(0, |started| started.elapsed().as_micros() as u64);
        let Ok(finished) = self.deliver(result).await else { return false };
        let Some(ending) = &finished.outcome else { return false };
        self.outcome = match ending {
            Ending::Code(0) if self.was_kept => "kept",
            Ending::Code(0) => "succeeded",
            Ending::Code(_) | Ending::Signal(_) => "failed",
            Ending::Home(_) | Ending::LeftProcess(_) => "home",
            Ending::Stale(_) => "stale",
            Ending::Returned(_) => "returned",
            Ending::Fault(why) => {
                tracing::warn!(job = ?name, why, "could not run a job");
                "fault"
            }
        };
        tracing::debug!(job = ?name, outcome = self.outcome, micros, stops = self.control.traced_calls(), "job ended");
        let succeeded = *ending == Ending::Code(0);
        let finished = proto::Finished {
            attempt: self.id,
            micros,
            waited_micros: self.notes.lock().waited.as_micros() as u64,
            kept: self.was_kept,
            ..finished
        };
        self.session.outbox.send_bulk(Message::Finished(finished)).await.is_ok() && succeeded
    }

    async fn execute(
        &mut self,
        start: proto::Start,
        snapshots: Vec<Arc<Snapshot>>,
        answers: mpsc::Receiver<Vec<Arc<Snapshot>>>,
    ) -> Result<Result<Outcome, Stop>, Closed> {
        let (pipes, output) = match Pipes::open(start.join_stderr) {
            Ok(opened) => opened,
            Err(error) => return Ok(Err(error.into())),
        };
        let wants_trace = start.wants_conduct;
        let session = self.session.clone();
        let control = self.control.clone();
        let script = account::script(start, session.account.clone(), session.client.0, output);
        let mut given = Index::default();
        given.extend(snapshots);
        let runtime = tokio::runtime::Handle::current();
        let notes = self.notes.clone();
        let mut home = Home {
            session,
            attempt: self.id,
            given,
            answers,
            notes,
            runtime,
            wants_trace,
            control: control.clone(),
            copying: None,
        };
        if let Some(keeper) = self.keeping.as_ref().map(|keeping| keeping.keeper.clone()) {
            match tokio::task::spawn_blocking(move || (keeper.find(&mut home), home)).await {
                Ok((Some((outcome, output)), _)) => return self.replay(output).await.map(|()| Ok(outcome)),
                Ok((None, back)) => home = back,
                Err(_) => return Ok(Err(Stop::Cancelled)),
            }
        }
        let (done, result) = oneshot::channel();
        let done = |outcome| drop(done.send(outcome));
        if !self.lease.run(self.control.clone(), move |slot| slot.run(script, home, &control, done)).await {
            return Ok(Err(Stop::Cancelled));
        }
        self.started = Some(Instant::now());
        self.follow(pipes, result).await
    }

    async fn replay(&mut self, output: Vec<proto::Output>) -> Result<(), Closed> {
        self.keeping = None;
        self.was_kept = true;
        for proto::Output { stderr, data, .. } in output {
            self.print(stderr, data, false).await?;
        }
        Ok(())
    }

    fn keep(&mut self, outcome: &Outcome) -> Option<()> {
        let Keeping { keeper, reads: sent, output, .. } = self.keeping.take()?;
        let snapshots = self.notes.lock().snapshots.take()?;
        let mut reads = Reads::default();
        sent.into_iter()
            .try_for_each(|read| convert::add_read(&mut reads, snapshots.get(&read.fact), read))
            .ok()?;
        tokio::task::block_in_place(|| keeper.keep(&self.session, &reads, outcome, output))
    }

    /// Relays a running job's output until the job ends.
    async fn follow(
        &mut self,
        mut pipes: Pipes,
        mut result: oneshot::Receiver<Result<Outcome, Stop>>,
    ) -> Result<Result<Outcome, Stop>, Closed> {
        let mut pulse = interval_at(Instant::now() + PULSE, PULSE);
        pulse.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut long = false;
        let result = loop {
            tokio::select! {
                result = &mut result => break result.unwrap_or(Err(Stop::Fault("its slot was lost".to_owned()))),
                Some((stderr, data)) = pipes.read() => self.print(stderr, data, long).await?,
                _ = pulse.tick() => {
                    long = true;
                    self.check_limits();
                    self.send_output().await?;
                    self.send_reads();
                }
            }
        };
        while result.is_ok()
            && let Some((stderr, data)) = pipes.read().await
        {
            self.print(stderr, data, false).await?;
        }
        Ok(result)
    }

    fn check_limits(&self) {
        let worker = &self.session.worker;
        if let Some(Pause::Busy(_)) = worker.slots.watch().borrow().pause {
            self.control.stop(Stop::Cancelled);
        }
        self.control.check_descriptors();
        self.control.check_listening();
        let limit = worker.config.job_memory;
        if self.control.memory() > limit {
            self.control.stop(Stop::Home(format!(
                "needs more than the {limit} bytes of memory that a worker allows"
            )));
        }
    }

    async fn print(&mut self, stderr: bool, data: Vec<u8>, at_once: bool) -> Result<(), Closed> {
        if stderr != self.held.stderr {
            self.send_output().await?;
        }
        self.held.stderr = stderr;
        self.held.data.extend(data);
        if at_once || self.held.data.len() >= OUTPUT_BYTES { self.send_output().await } else { Ok(()) }
    }

    async fn send_output(&mut self) -> Result<(), Closed> {
        if self.held.data.is_empty() {
            return Ok(());
        }
        let output = proto::Output { attempt: self.id, ..std::mem::take(&mut self.held) };
        if let Some(keeping) = &mut self.keeping {
            keeping.printed += output.data.len();
            keeping.output.push(proto::Output { attempt: 0, ..output.clone() });
        }
        self.keeping.take_if(|keeping| keeping.printed > MOST_OUTPUT_BYTES);
        self.session.worker.metrics.sent.inc_by(output.data.len() as u64);
        self.session.outbox.send_bulk(Message::Output(output)).await
    }

    fn send_reads(&mut self) {
        let reads = std::mem::take(&mut self.notes.lock().reads);
        if let Some(keeping) = &mut self.keeping {
            keeping.reads.extend_from_slice(&reads);
        }
        let mut reads = reads.into_iter().peekable();
        while reads.peek().is_some() {
            self.session.send_reads(self.id, reads.by_ref().take(READS_AT_ONCE).collect());
        }
    }

    /// Sends all that comes before `Finished`, and gives what that is to say.
    async fn deliver(&mut self, result: Result<Outcome, Stop>) -> Result<proto::Finished, Closed> {
        let stopped = |ending| proto::Finished { outcome: Some(ending), ..proto::Finished::default() };
        self.send_reads();
        let outcome = match result {
            Ok(outcome) => outcome,
            Err(Stop::Cancelled) => {
                return Ok(stopped(Ending::Returned(self.session.worker.status().paused)));
            }
            Err(stop) => {
                let offers_loopback = stop == Stop::Listens;
                return Ok(proto::Finished { offers_loopback, ..stopped(result::ending(Err(stop))) });
            }
        };
        self.send_output().await?;
        if outcome.exit == Exit::Code(0) {
            self.keep(&outcome);
        }
        let outputs = std::mem::take(&mut self.notes.lock().outputs);
        Ok(match result::send(&self.session, self.id, &outcome.changes, outputs, self.compress).await? {
            Ok(()) => result::finished(outcome),
            Err(error) => stopped(Ending::Fault(format!("cannot read an output back: {error}"))),
        })
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.control.stop(Stop::Cancelled);
        self.session.worker.metrics.count(self.outcome, self.started.map(|started| started.elapsed()));
    }
}

impl Pipes {
    fn open(joined: bool) -> io::Result<(Self, [OwnedFd; 2])> {
        let open = || -> io::Result<(pipe::Receiver, OwnedFd)> {
            let (reader, writer) = io::pipe()?;
            Ok((pipe::Receiver::from_owned_fd(reader.into())?, writer.into()))
        };
        let (output, stdout) = open()?;
        if joined {
            return Ok((Self([Some(output), None]), [stdout.try_clone()?, stdout]));
        }
        let (errors, stderr) = open()?;
        Ok((Self([Some(output), Some(errors)]), [stdout, stderr]))
    }

    /// The next bytes, and whether they are from standard error. None when both pipes have closed.
    async fn read(&mut self) -> Option<(bool, Vec<u8>)> {
        async fn read_one(pipe: &mut Option<pipe::Receiver>) -> Option<Vec<u8>> {
            let mut data = Vec::with_capacity(OUTPUT_BYTES);
            if pipe.as_mut()?.read_buf(&mut data).await.unwrap_or(0) == 0 {
                *pipe = None;
            }
            pipe.is_some().then_some(data)
        }
        let [output, errors] = &mut self.0;
        tokio::select! {
            biased;
            Some(data) = read_one(output) => Some((false, data)),
            Some(data) = read_one(errors) => Some((true, data)),
            else => None,
        }
    }
}
