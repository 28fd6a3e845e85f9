//! One guess, from the scout's word of it until the real build has passed it.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::trail::{Name, Span};
use crate::action::{Action, Order, Site};
use crate::config::Remote;
use crate::event::{Ending, Lookup, Report, Run, Submission};
use crate::ids::{AttemptId, JobId, WorkerId};
use crate::outlay::EarlyRun;
use crate::place::Request;
use crate::shared::Shared;

/// After this many runs that came to nothing, a guess waits for all earlier ones. After the second number it gives up.
const MOST_HOPEFUL_RUNS: u32 = 3;
const MOST_RUNS: u32 = 5;
/// A run may be waiting for a file, which it will never see in this attempt.
const CHECK_EVERY: Duration = Duration::from_secs(2);

pub enum State {
    /// For a slot, or for earlier guesses.
    Waiting,
    LookingUp,
    /// With the time of the next check, unless one is under way.
    Running(Attempt, Option<Instant>),
    /// Its worker has found a file to be stale, and must not be told the same again.
    Refreshing(Attempt),
    /// Its result is being taken in.
    Arriving(Attempt, Run),
    /// `upon` are the guesses whose files it read. `checks` are those under way and due.
    Held {
        attempt: Attempt,
        run: Run,
        upon: Vec<JobId>,
        checks: u8,
    },
    /// It runs no more, and only keeps its place until the real job has ended. With whether its result is on show.
    Standing {
        is_shown: bool,
    },
}

pub struct Attempt {
    pub id: AttemptId,
    pub worker: WorkerId,
    pub has_output: bool,
    pub record: EarlyRun,
}

/// What a real job gets from a guess of the very same job.
pub struct Legacy {
    pub guess: JobId,
    pub attempt: Attempt,
    /// None while it is running.
    pub result: Option<Run>,
    pub upon: Vec<JobId>,
}

/// What a run has shown of other guesses.
pub enum Lesson {
    Needs(JobId),
    NeedsHome,
}

pub struct Guess {
    id: JobId,
    pub spec: Submission,
    pub make: Name,
    pub state: State,
    /// The guesses that must have results first.
    pub after: Vec<Span>,
    /// The real job that has come for it.
    pub heir: Option<JobId>,
    pub wasted: u32,
    pub last_attempt: AttemptId,
    stale: Vec<PathBuf>,
    has_missed_cache: bool,
}

impl Guess {
    pub fn new(id: JobId, spec: Submission, make: Name, after: Vec<Span>) -> Self {
        let state =
            if spec.stays_home.is_some() { State::Standing { is_shown: false } } else { State::Waiting };
        Self {
            id,
            has_missed_cache: !spec.is_cached,
            spec,
            make,
            state,
            after,
            heir: None,
            wasted: 0,
            last_attempt: AttemptId::default(),
            stale: Vec::new(),
        }
    }

    /// Whether later guesses can build on it.
    pub fn is_finished(&self) -> bool {
        match &self.state {
            State::Held { run, .. } => run.succeeded(),
            state => matches!(state, State::Standing { is_shown: true }),
        }
    }

    pub fn has_failed(&self) -> bool {
        matches!(&self.state, State::Held { run, .. } if !run.succeeded())
    }

    pub fn held_bytes(&self) -> Option<u64> {
        match &self.state {
            State::Arriving(_, run) | State::Held { run, .. } => Some(run.bytes),
            _ => None,
        }
    }

    /// Only `--repair` asks for this machine's cores.
    pub fn request(&self, shared: &Shared) -> Request {
        let Submission { make, remote, labels, near, .. } = &self.spec;
        let home = shared.config.addresses.is_empty() || *remote == Some(Remote::Never);
        let require = remote.map_or(shared.config.limits.require, |remote| remote == Remote::Require);
        let traced = shared.config.repair && (home || (!require && labels.is_empty()));
        Request { make: *make, home, traced, labels: labels.clone(), near: *near, ..Request::default() }
    }

    fn order(&self, order: Order, shared: &mut Shared) {
        shared.actions.push(Action::Job(self.id, order));
    }

    /// A job that will hit needs no run. False if that is known not to be so.
    pub fn look_up(&mut self, shared: &mut Shared) -> bool {
        if !self.has_missed_cache {
            self.order(Order::LookUp, shared);
            self.state = State::LookingUp;
        }
        !self.has_missed_cache
    }

    pub fn start(&mut self, worker: WorkerId, shared: &mut Shared) {
        self.last_attempt.0 += 1;
        let id = self.last_attempt;
        let site = if worker == WorkerId::LOCAL_SANDBOX { Site::LocalSandbox } else { Site::Worker(worker) };
        let stale = self.stale.clone();
        self.order(Order::Start { attempt: id, site, staged: false, is_guess: true, stale }, shared);
        let record = EarlyRun {
            target: self.spec.target.clone(),
            dir: self.spec.like.dir.clone(),
            worker: shared.members.all.get(&worker).map(|member| member.name.clone()),
            start: shared.now,
            end: shared.now,
            waste: None,
        };
        self.state =
            State::Running(Attempt { id, worker, has_output: false, record }, Some(shared.now + CHECK_EVERY));
    }

    pub fn tick(&mut self, shared: &mut Shared) {
        if let State::Running(attempt, next_check) = &mut self.state
            && next_check.take_if(|next| *next <= shared.now).is_some()
        {
            let attempt = attempt.id;
            self.order(Order::CheckSoFar { attempt, untraced: true }, shared);
        }
    }

    /// Has its result checked again.
    pub fn doubt(&mut self, shared: &mut Shared) {
        if let State::Held { attempt, checks: checks @ ..2, .. } = &mut self.state {
            *checks += 1;
            if *checks == 1 {
                shared.actions.push(Action::Job(self.id, Order::CheckHeld(attempt.id)));
            }
        }
    }

    pub fn hear(&mut self, report: Report, shared: &mut Shared) -> Option<Lesson> {
        let changed = |path: PathBuf| format!("{} changed", path.display());
        match (&mut self.state, report) {
            (State::LookingUp, Report::LookedUp(Lookup::Hit { .. })) if !shared.config.verifies => {
                self.state = State::Standing { is_shown: false };
            }
            (State::LookingUp, Report::LookedUp(_)) => {
                self.has_missed_cache = true;
                self.state = State::Waiting;
            }
            (State::Running(attempt, _), Report::Printed(id)) if id == attempt.id => {
                attempt.has_output = true
            }
            (State::Running(attempt, _), Report::Ended(id, ending)) if id == attempt.id => {
                return self.ended(ending, shared);
            }
            (State::Running(attempt, next), Report::Checked(id, None)) if id == attempt.id => {
                *next = Some(shared.now + CHECK_EVERY);
            }
            (State::Held { attempt, checks: checks @ 1.., .. }, Report::Checked(id, None))
                if id == attempt.id =>
            {
                let was_doubted_again = std::mem::take(checks) > 1;
                if was_doubted_again {
                    self.doubt(shared);
                }
            }
            (State::Refreshing(attempt), Report::Checked(id, _)) if id == attempt.id => {
                self.retry("a file changed while it was read", shared);
            }
            (State::Running(attempt, _) | State::Held { attempt, .. }, Report::Checked(id, Some(path)))
            | (State::Arriving(attempt, _), Report::Held(id, Err(path)))
                if id == attempt.id =>
            {
                self.retry(&changed(path), shared);
            }
            (State::Arriving(attempt, _), Report::Held(id, Ok(upon))) if id == attempt.id => {
                if let State::Arriving(attempt, run) = std::mem::replace(&mut self.state, State::Waiting) {
                    self.state = State::Held { attempt, run, upon, checks: 0 };
                }
            }
            _ => {}
        }
        None
    }

    fn ended(&mut self, ending: Ending, shared: &mut Shared) -> Option<Lesson> {
        match ending {
            Ending::Exited(_) | Ending::Stale(_) => self.take_in(ending, shared),
            Ending::Awaits(maker) => {
                self.after.extend((maker < self.id).then_some(maker..=maker));
                self.retry("it needed the target of an earlier job", shared);
                return Some(Lesson::Needs(maker));
            }
            Ending::Fault(_) | Ending::Lost | Ending::Returned => self.retry("its worker gave it up", shared),
            Ending::Home(reason) | Ending::Refused(reason) | Ending::Unstorable(reason) => {
                self.stand_down(&reason, shared);
                return Some(Lesson::NeedsHome);
            }
            Ending::Misled(_) => self.stand_down("it failed", shared),
            Ending::LeftProcess | Ending::NoSandbox => {
                self.stand_down("it needs its home", shared);
                return Some(Lesson::NeedsHome);
            }
        }
        None
    }

    fn take_in(&mut self, ending: Ending, shared: &mut Shared) {
        let State::Running(mut attempt, _) = std::mem::replace(&mut self.state, State::Waiting) else {
            return;
        };
        shared.placer.end_guess(self.id);
        attempt.record.end = shared.now;
        let id = attempt.id;
        let order;
        (self.state, order) = match ending {
            Ending::Exited(run) => (State::Arriving(attempt, run), Order::Hold(id)),
            _ => (State::Refreshing(attempt), Order::Refresh(id)),
        };
        if let Ending::Stale(path) = ending {
            self.stale.push(path);
        }
        self.order(order, shared);
    }

    /// Throws away its attempt, if it has one, and leaves it waiting.
    pub fn drop_attempt(&mut self, why: &str, shared: &mut Shared) {
        let attempt = match std::mem::replace(&mut self.state, State::Waiting) {
            State::Running(mut attempt, _) => {
                shared.placer.end_guess(self.id);
                attempt.record.end = shared.now;
                attempt
            }
            State::Refreshing(attempt) | State::Arriving(attempt, _) | State::Held { attempt, .. } => attempt,
            State::Waiting | State::LookingUp | State::Standing { .. } => return,
        };
        self.wasted += 1;
        shared.outlay.note(attempt.record, Some(why));
        self.order(Order::Drop(attempt.id), shared);
    }

    pub fn retry(&mut self, why: &str, shared: &mut Shared) {
        self.drop_attempt(why, shared);
        match self.wasted {
            MOST_HOPEFUL_RUNS => self.after = vec![JobId(0)..=JobId(self.id.0 - 1)],
            MOST_RUNS.. => self.state = State::Standing { is_shown: false },
            _ => {}
        }
    }

    pub fn stand_down(&mut self, why: &str, shared: &mut Shared) {
        self.drop_attempt(why, shared);
        self.state = State::Standing { is_shown: false };
    }

    /// The real job has come, and is the same. A failure is not handed on: the job's own run will show if it is real.
    pub fn bequeath(&mut self, shared: &mut Shared) -> Option<Legacy> {
        let is_shown = self.is_finished();
        let legacy = |attempt, result, upon| Some(Legacy { guess: self.id, attempt, result, upon });
        match std::mem::replace(&mut self.state, State::Standing { is_shown }) {
            State::Running(mut attempt, _) => {
                attempt.record.end = shared.now;
                legacy(attempt, None, Vec::new())
            }
            State::Arriving(attempt, run) if run.succeeded() => legacy(attempt, Some(run), Vec::new()),
            State::Held { attempt, run, upon, .. } if run.succeeded() => legacy(attempt, Some(run), upon),
            state => {
                self.state = state;
                self.stand_down("it failed, or had read too early", shared);
                None
            }
        }
    }
}
