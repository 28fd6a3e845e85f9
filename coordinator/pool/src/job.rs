//! One job, from its submission to its end. [`State`] names all that it can be waiting for, and [`Job::step`] has
//! every transition.
//!
//! The usual way is `AwaitingTurn`, `Queued`, `Running`, `Committing`, `Ended`. A result that cannot be used sends the
//! job back to `Queued`, and in the end to `RunningHere`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use ferry_exec::{Event, Exit, Ran, Travel, printable};
use ferry_model::Rejection;

use crate::action::{Action, Order, Site, Source};
use crate::ahead::{Claim, Legacy};
use crate::config::Remote;
use crate::event::{Ending, Familiarity, Lookup, Objection, Report, Run, Submission};
use crate::first_runs::FirstRun;
use crate::ids::{AttemptId, JobId, MakeId, WorkerId};
use crate::outlay::EarlyRun;
use crate::place::{Request, Slot, WhyHome};
use crate::shared::Shared;

/// After this many results that no longer stood, or this many that workers failed, a job runs at home.
const MOST_DROPS: usize = 2;
const MOST_FAULTS: u32 = 3;
/// How often a job is looked up before it joins the queue, while other hits keep changing the tree.
const MOST_LOOKUPS: u32 = 4;
/// What a trip costs beyond the round trip. A job that is quicker stays at home if it may.
const OVERHEAD: Duration = Duration::from_millis(10);
/// Output is held this long, so that a short attempt that is dropped prints nothing.
const HOLD_OUTPUT: Duration = Duration::from_secs(2);
/// A job may be waiting for another's file, which it will never see in this attempt.
const CHECK_EVERY: Duration = Duration::from_secs(2);
const WAIT_FOR_LOOKUPS: Duration = Duration::from_millis(500);
const WAIT_FOR_QUIET: Duration = Duration::from_secs(1);
const WAIT_FOR_GUESSES: Duration = Duration::from_secs(2);
const HERE: &str = "on this machine";

enum State {
    LookingUp(Occasion),
    /// It has missed, but hits come in another order than the runs did: the one that makes its directory may be a
    /// moment behind.
    AwaitingLookups {
        until: Instant,
    },
    /// Jobs join the queue in the order of their submission, though the cache takes longer to answer for some.
    AwaitingTurn,
    /// It has the result of a guess, which read the files of others that are being committed.
    AwaitingGuesses {
        upon: Vec<JobId>,
        until: Instant,
    },
    Queued {
        since: Instant,
    },
    /// It has a slot on a farm, which takes only jobs whose inputs can be foreseen.
    Classifying(WorkerId),
    AwaitingFirstRun {
        farm: WorkerId,
        kind: u64,
        until: Instant,
    },
    Running(Race),
    /// Its worker has found a file to be stale, and must not be told the same again.
    Refreshing(Attempt, PathBuf),
    Inspecting(Attempt, Run),
    Committing {
        result: Candidate,
        is_quiet: bool,
    },
    /// Its result changes a file in place, which a local job may have open. No new one starts meanwhile.
    AwaitingQuiet {
        result: Candidate,
        path: PathBuf,
        until: Instant,
    },
    /// Its make runs it as a child.
    RunningHere,
    /// It may have failed, so its slot must not go to a queued job before its make has had the chance to withdraw
    /// that. The second echo is read only after all that came before the first has been acted on.
    Echoing {
        is_second: bool,
    },
    Ended,
}

/// When a job is looked up.
#[derive(Clone, Copy)]
enum Occasion {
    Submission,
    /// The jobs before it may have made an entry stand.
    Slot(Place),
}

/// A slot in which an attempt can run.
#[derive(Clone, Copy)]
enum Place {
    Worker(WorkerId),
    LocalSandbox(WhyHome),
}

struct Attempt {
    id: AttemptId,
    place: Place,
    /// Its worker's, which may have left by the time that it is needed.
    name: String,
    started: Instant,
    /// What `Home::generation` said at the start.
    generation: Option<u64>,
    /// It began before the job's make had come to it.
    is_guess: bool,
    has_new_output: bool,
    has_printed: bool,
    ending: Option<Ending>,
}

/// One attempt, and perhaps a second that was started because the first is slow. The first to bring a result decides.
struct Race {
    first: Attempt,
    second: Option<Attempt>,
    may_double: bool,
    /// None while a check is under way.
    next_check: Option<Instant>,
}

/// What is offered to the commit.
enum Candidate {
    Hit(Occasion),
    Run(Attempt, Run),
}

/// Why an attempt gave the job no result.
enum Setback {
    /// `alone` if it clashed with other jobs over a file.
    Home {
        reason: String,
        alone: bool,
    },
    Stale(PathBuf),
    /// A guess read this before an earlier job changed it.
    Early(PathBuf),
    /// The worker failed the job, or was lost with it.
    Fault(String),
    Returned,
    Failed(String),
}

/// What moves a job on.
pub enum Input {
    Report(Report),
    /// The earlier jobs of its make have joined the queue, or have ended.
    Turn,
    Slot(Slot),
    /// The worker to which it is to be sent ahead of its slot, from now on.
    Stage(Option<WorkerId>),
    /// No local job is running.
    Quiet,
    /// The guesses that it waits for are in the tree, or will not be.
    Guesses,
    /// Time has passed, or something has happened that it may be waiting for.
    Wake,
    Withdraw,
    /// Its make wants no more results.
    Stop,
}

/// What a job's state means for the others. It follows from the state alone, so that nothing can be left held.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Claims {
    /// Later jobs of its make may not join the queue yet.
    pub is_arriving: bool,
    pub is_looking_up: bool,
    pub awaits_quiet: bool,
    pub commits_in_quiet: bool,
    /// It is to be woken at news, and not only as time passes.
    pub awaits_news: bool,
    pub is_in_sandbox: bool,
}

/// What the lookups have shown.
#[derive(Default)]
struct Lookups {
    count: u32,
    /// Why the last one missed, if the key has any entry.
    why: Option<String>,
    /// How many commits came before it.
    commits: u64,
    /// It hit, but too early to count.
    is_put_off: bool,
    /// It hit, and `--cache-verify` has passed that over.
    is_doubted: bool,
}

#[derive(Default)]
struct Tries {
    last: AttemptId,
    /// Where dropped results no longer stood.
    stale: Vec<PathBuf>,
    faults: u32,
}

pub struct Job {
    id: JobId,
    spec: Box<Submission>,
    state: State,
    request: Request,
    /// An attempt that was sent before the job had its slot, or that a guess has left it.
    staged: Option<Attempt>,
    /// The latter, until it is known whether it counts.
    early_run: Option<EarlyRun>,
    lookups: Lookups,
    tries: Tries,
    travel: Travel,
    /// The kind of jobs that wait for this one's first run.
    first_of: Option<u64>,
    /// Its make has been told that it has started, and has not been given it back.
    has_begun: bool,
    is_withdrawn: bool,
    is_stopped: bool,
}

impl Place {
    fn of(worker: WorkerId) -> Self {
        match worker {
            WorkerId::LOCAL_SANDBOX => Self::LocalSandbox(WhyHome::Asked),
            _ => Self::Worker(worker),
        }
    }
}

impl Attempt {
    fn worker(&self) -> WorkerId {
        match self.place {
            Place::Worker(worker) => worker,
            Place::LocalSandbox(_) => WorkerId::LOCAL_SANDBOX,
        }
    }

    /// Whether a local job has run since it began.
    fn is_untraced(&self, shared: &Shared) -> bool {
        self.generation.is_none() || self.generation != shared.placer.home.generation()
    }

    fn stale(&self, path: PathBuf) -> Setback {
        if self.is_guess { Setback::Early(path) } else { Setback::Stale(path) }
    }

    fn is_given_up(&self) -> bool {
        matches!(self.ending, Some(Ending::Fault(_) | Ending::Lost | Ending::Returned))
    }
}

impl Job {
    pub fn new(id: JobId, mut spec: Box<Submission>, claim: Claim, shared: &mut Shared) -> Self {
        spec.stays_home = spec.stays_home.or_else(|| shared.outcomes.homebound(&spec.like));
        let require = spec.remote.map_or(shared.config.limits.require, |remote| remote == Remote::Require);
        let is_quick = |usual| usual < shared.members.shortest_round_trip() + OVERHEAD;
        let request = Request {
            make: spec.make,
            require: Some(require),
            home: spec.stays_home.is_some()
                || shared.config.addresses.is_empty()
                || spec.remote == Some(Remote::Never),
            traced: spec.stays_home.is_none() && spec.is_observed,
            trivial: !require && shared.outcomes.usual(&spec.like).is_some_and(is_quick),
            labels: std::mem::take(&mut spec.labels),
            near: spec.near,
            outlook: spec.outlook.take(),
            ..Request::default()
        };
        // Under `--repair` each hit is taken at its turn.
        spec.file = spec.file.filter(|_| shared.config.has_cache && !shared.config.repair);
        if let Some(file) = &spec.file {
            shared.targets.add(file, id);
        }
        let mut job = Self {
            id,
            spec,
            state: State::AwaitingTurn,
            request,
            staged: None,
            early_run: None,
            lookups: Lookups::default(),
            tries: Tries { last: claim.last_attempt, ..Tries::default() },
            travel: Travel {
                // Under `--repair` they are the job's own tries.
                attempts: if shared.config.repair { claim.wasted } else { 0 },
                wasted: claim.wasted,
                ..Travel::default()
            },
            first_of: None,
            has_begun: false,
            is_withdrawn: false,
            is_stopped: false,
        };
        job.state = match claim.legacy {
            Some(legacy) => job.inherit(legacy, shared),
            None => job.arrive(shared),
        };
        job
    }

    fn arrive(&mut self, shared: &mut Shared) -> State {
        match self.spec.is_cached && self.spec.stays_home.is_none() {
            true => self.look_up(Occasion::Submission, shared),
            false => State::AwaitingTurn,
        }
    }

    /// An attempt that is still running goes on in its slot. A result waits for the turn that a run would have had.
    fn inherit(&mut self, Legacy { guess, attempt, result, upon }: Legacy, shared: &mut Shared) -> State {
        self.order(Order::Inherit { guess, attempt: attempt.id }, shared);
        let first = Attempt {
            id: attempt.id,
            place: Place::of(attempt.worker),
            name: attempt.record.worker.clone().unwrap_or_else(|| HERE.to_owned()),
            started: shared.now,
            generation: shared.placer.home.generation(),
            is_guess: true,
            has_new_output: attempt.has_output,
            has_printed: false,
            ending: result.map(Ending::Exited),
        };
        self.early_run = Some(attempt.record);
        if result.is_some() {
            self.staged = Some(first);
            self.request.has_result = true;
            return match upon.is_empty() {
                true => self.arrive(shared),
                false => State::AwaitingGuesses { upon, until: shared.now + WAIT_FOR_GUESSES },
            };
        }
        shared.placer.inherit(guess, self.id, &self.request, shared.now);
        self.has_begun = true;
        self.travel.attempts += 1;
        self.tell(Event::Started(self.spec.ticket), shared);
        State::Running(Race { first, second: None, may_double: true, next_check: Some(shared.now) })
    }

    /// The guesses whose jobs must end first.
    pub fn awaited_guesses(&self) -> Option<&[JobId]> {
        if let State::AwaitingGuesses { upon, .. } = &self.state { Some(upon) } else { None }
    }

    /// The guess's attempt will not count.
    fn waste_early_run(&mut self, why: &str, shared: &mut Shared) {
        self.request.has_result = false;
        if let Some(run) = self.early_run.take() {
            self.travel.wasted += 1;
            shared.outlay.note(run, Some(why));
        }
    }

    pub fn make(&self) -> MakeId {
        self.spec.make
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.state, State::Ended)
    }

    pub fn awaits_turn(&self) -> bool {
        matches!(self.state, State::AwaitingTurn)
    }

    pub fn claims(&self) -> Claims {
        let lookup = match self.state {
            State::LookingUp(occasion)
            | State::Committing { result: Candidate::Hit(occasion), .. }
            | State::AwaitingQuiet { result: Candidate::Hit(occasion), .. } => Some(occasion),
            _ => None,
        };
        Claims {
            is_arriving: matches!(self.state, State::AwaitingLookups { .. } | State::AwaitingTurn)
                || matches!(lookup, Some(Occasion::Submission)),
            is_looking_up: matches!(lookup, Some(Occasion::Submission | Occasion::Slot(_))),
            awaits_quiet: matches!(self.state, State::AwaitingQuiet { .. }),
            commits_in_quiet: matches!(self.state, State::Committing { is_quiet: true, .. }),
            awaits_news: matches!(
                self.state,
                State::AwaitingLookups { .. }
                    | State::AwaitingFirstRun { .. }
                    | State::AwaitingGuesses { .. }
            ),
            is_in_sandbox: self.has_begun && !self.has_ended(),
        }
    }

    pub fn step(&mut self, input: Input, shared: &mut Shared) {
        use Input::{Guesses, Quiet, Report as Got, Slot, Stage, Stop, Turn, Wake, Withdraw};
        use State::*;
        let input = self.take_note(input);
        let now = shared.now;
        self.state = match (std::mem::replace(&mut self.state, Ended), input) {
            // A commit cannot be taken back, so its end is waited for.
            (state @ Committing { .. }, Stop) => state,
            (state, Stop) => self.stop(state, shared),
            (state @ Committing { .. }, Got(Report::Committed(_))) if self.is_stopped => {
                self.stop(state, shared)
            }

            (LookingUp(occasion), Got(Report::LookedUp(found))) => self.looked_up(occasion, found, shared),
            (AwaitingLookups { until }, Wake) if shared.lookups == 0 || now >= until => {
                if self.may_hit_now(shared) && self.lookups.count < MOST_LOOKUPS {
                    self.look_up(Occasion::Submission, shared)
                } else {
                    AwaitingTurn
                }
            }
            (AwaitingTurn, Turn) if self.is_withdrawn => self.withdrawn(shared),
            (AwaitingTurn, Turn) => self.join_queue(shared),
            (AwaitingGuesses { .. }, Guesses) => self.arrive(shared),
            (AwaitingGuesses { until, .. }, Wake) if now >= until => self.arrive(shared),

            (Queued { .. }, Slot(slot)) => self.take_slot(slot, shared),
            (Queued { .. }, Withdraw) if shared.placer.withdraw(self.id) => self.withdrawn(shared),
            (Queued { since }, Stage(worker)) => {
                self.drop_staged(shared);
                self.staged = worker.and_then(|worker| self.launch(Place::of(worker), true, shared));
                Queued { since }
            }

            (Classifying(farm), Got(Report::Classified(familiarity))) => {
                self.classified(farm, familiarity, shared)
            }
            (AwaitingFirstRun { farm, kind, until }, Wake) => match shared.first_runs.of(kind, now) {
                FirstRun::Over => self.run(Place::Worker(farm), shared),
                _ if now >= until => self.classify(farm, shared),
                _ => AwaitingFirstRun { farm, kind, until },
            },

            (Running(race), Got(Report::Checked(attempt, stale))) if attempt == race.first.id => {
                self.checked(race, stale, shared)
            }
            (Running(race), _) => self.follow(race, shared),
            (Refreshing(attempt, path), Got(Report::Checked(id, _))) if id == attempt.id => {
                let setback = attempt.stale(path);
                self.retry(attempt, setback, shared)
            }

            (Inspecting(attempt, run), Got(Report::Inspected(verdict))) => {
                self.inspected(attempt, run, verdict, shared)
            }
            (
                Committing { result, is_quiet: false },
                Got(Report::Committed(Err(Rejection::NeedsQuiet(path)))),
            ) => AwaitingQuiet { result, path, until: now + WAIT_FOR_QUIET },
            (Committing { result, .. }, Got(Report::Committed(verdict))) => {
                self.committed(result, verdict, shared)
            }
            (AwaitingQuiet { result, .. }, Quiet) => self.commit(result, true, shared),
            (AwaitingQuiet { result, path, until }, Wake) if now >= until => {
                self.committed(result, Err(Rejection::NeedsQuiet(path)), shared)
            }

            (RunningHere, Got(Report::FinishedHere)) => {
                self.target_is_made(shared);
                self.echo(false, shared)
            }
            (Echoing { is_second: false }, Got(Report::Echoed)) => self.echo(true, shared),
            (Echoing { is_second: true }, Got(Report::Echoed)) => self.end(shared),

            (state, _) => state,
        };
    }

    /// Keeps what holds in any state.
    fn take_note(&mut self, input: Input) -> Input {
        match input {
            Input::Report(Report::Reran) => self.travel.attempts += 1,
            Input::Report(Report::Printed(id)) => {
                if let Some(attempt) = self.unfinished(id) {
                    attempt.has_new_output = true;
                }
            }
            Input::Report(Report::Ended(id, ending)) => {
                if let Some(attempt) = self.unfinished(id) {
                    attempt.ending = Some(ending);
                }
                return Input::Wake;
            }
            Input::Withdraw => self.is_withdrawn = true,
            Input::Stop => self.is_stopped = true,
            _ => {}
        }
        input
    }

    fn unfinished(&mut self, id: AttemptId) -> Option<&mut Attempt> {
        let racing = match &mut self.state {
            State::Running(race) => [Some(&mut race.first), race.second.as_mut()],
            _ => [self.staged.as_mut(), None],
        };
        racing.into_iter().flatten().find(|attempt| attempt.id == id && attempt.ending.is_none())
    }

    fn order(&self, order: Order, shared: &mut Shared) {
        shared.actions.push(Action::Job(self.id, order));
    }

    fn tell(&self, event: Event, shared: &mut Shared) {
        self.order(Order::Tell(event), shared);
    }

    // The cache.

    fn look_up(&mut self, occasion: Occasion, shared: &mut Shared) -> State {
        self.lookups.count += 1;
        self.lookups.commits = shared.commits;
        self.lookups.is_put_off = false;
        self.order(Order::LookUp, shared);
        State::LookingUp(occasion)
    }

    fn may_hit_now(&self, shared: &Shared) -> bool {
        self.lookups.why.is_some() && shared.commits != self.lookups.commits
    }

    fn looked_up(&mut self, occasion: Occasion, found: Lookup, shared: &mut Shared) -> State {
        let inputs = match found {
            Lookup::Hit { inputs } => inputs,
            Lookup::Miss(why) => return self.missed(occasion, why, shared),
        };
        match occasion {
            Occasion::Submission if shared.targets.any_to_come(&inputs, self.id) => {
                self.lookups.is_put_off = true
            }
            _ if shared.config.verifies => self.lookups.is_doubted = true,
            _ => return self.commit(Candidate::Hit(occasion), false, shared),
        }
        self.missed(occasion, None, shared)
    }

    fn missed(&mut self, occasion: Occasion, why: Option<String>, shared: &mut Shared) -> State {
        self.lookups.why = why;
        match occasion {
            Occasion::Submission if self.lookups.why.is_some() => {
                State::AwaitingLookups { until: shared.now + WAIT_FOR_LOOKUPS }
            }
            Occasion::Submission => State::AwaitingTurn,
            Occasion::Slot(place) => self.begin(place, shared),
        }
    }

    fn hit_committed(
        &mut self,
        occasion: Occasion,
        verdict: Result<(), Rejection>,
        shared: &mut Shared,
    ) -> State {
        let ticket = self.spec.ticket;
        let why = match verdict {
            Ok(()) => {
                shared.totals.cached += 1;
                self.waste_early_run("the cache had the result", shared);
                self.tell(Event::Started(ticket), shared);
                self.order(Order::Print(Source::Hit), shared);
                let from = Ran::Cache { worker: None };
                let last = Event::Finished { ticket, exit: Exit::Code(0), from, travel: self.travel };
                return self.end_with(last, shared);
            }
            Err(Rejection::Failed(message)) => return self.fail(printable(&message), shared),
            Err(Rejection::Closed) => return self.withdrawn(shared),
            Err(Rejection::Stale(path)) => format!("{} is changing", path.display()),
            Err(Rejection::NeedsQuiet(path)) => format!("a local job may have {} open", path.display()),
            Err(Rejection::Forbidden(why)) => format!("its result {why}"),
            Err(Rejection::Malformed(_)) => "its entry is damaged".to_owned(),
        };
        self.missed(occasion, Some(why), shared)
    }

    /// Later jobs need no longer wait for this one's file.
    fn target_is_made(&mut self, shared: &mut Shared) {
        if let Some(file) = self.spec.file.take() {
            shared.targets.remove(&file, self.id);
        }
    }

    // From the queue to a slot.

    fn join_queue(&mut self, shared: &mut Shared) -> State {
        shared.placer.ask(self.id, self.request.clone(), shared.now);
        State::Queued { since: shared.now }
    }

    fn take_slot(&mut self, slot: Slot, shared: &mut Shared) -> State {
        let fits = |attempt: &Attempt| match attempt.place {
            Place::Worker(worker) => slot == Slot::Worker(worker),
            Place::LocalSandbox(_) => matches!(slot, Slot::Home(_)),
        };
        if slot != Slot::Turn && !self.staged.as_ref().is_none_or(fits) {
            self.drop_staged(shared);
        }
        let place = match slot {
            Slot::Worker(worker) => Place::Worker(worker),
            Slot::Home(why) if self.request.traced => Place::LocalSandbox(why),
            Slot::Home(why) => return self.run_here(why, shared),
            Slot::Turn => match &self.staged {
                Some(attempt) => attempt.place,
                None => return self.join_queue(shared),
            },
            Slot::Nowhere => {
                let message = shared.reachability.nobody_took(&self.request.labels, shared.placer.search);
                return self.fail(message, shared);
            }
        };
        if self.has_begun {
            self.admit(place, shared)
        } else if self.lookups.is_put_off || self.may_hit_now(shared) {
            self.look_up(Occasion::Slot(place), shared)
        } else {
            self.begin(place, shared)
        }
    }

    fn begin(&mut self, place: Place, shared: &mut Shared) -> State {
        if self.spec.is_cached && !self.lookups.is_doubted {
            let why = self.lookups.why.take();
            self.order(Order::ExplainMiss(why), shared);
        }
        self.has_begun = true;
        self.tell(Event::Started(self.spec.ticket), shared);
        self.admit(place, shared)
    }

    fn admit(&mut self, place: Place, shared: &mut Shared) -> State {
        match place {
            Place::Worker(worker) if shared.members.all.get(&worker).is_some_and(|it| it.is_farm) => {
                self.classify(worker, shared)
            }
            _ => self.run(place, shared),
        }
    }

    fn classify(&self, farm: WorkerId, shared: &mut Shared) -> State {
        self.order(Order::Classify, shared);
        State::Classifying(farm)
    }

    /// A job whose inputs cannot be foreseen runs here, traced.
    fn classified(&mut self, farm: WorkerId, familiarity: Familiarity, shared: &mut Shared) -> State {
        let reason = match familiarity {
            Familiarity::Known => return self.run(Place::Worker(farm), shared),
            Familiarity::Unforeseeable(reason) => reason,
            Familiarity::NewKind(kind) => match shared.first_runs.of(kind, shared.now) {
                FirstRun::Over => return self.run(Place::Worker(farm), shared),
                FirstRun::UnderWay { until } => return State::AwaitingFirstRun { farm, kind, until },
                FirstRun::Wanted => {
                    shared.first_runs.begin(kind, shared.now);
                    self.first_of = Some(kind);
                    "it is the first of its kind, and shows the farm what such jobs read".to_owned()
                }
            },
        };
        self.vacate(Place::Worker(farm), shared);
        self.send_home(&reason, false);
        self.request.traced = true;
        self.join_queue(shared)
    }

    fn end_first_run(&mut self, shared: &mut Shared) {
        if let Some(kind) = self.first_of.take() {
            shared.first_runs.end(kind);
            shared.has_news = true;
        }
    }

    fn vacate(&self, place: Place, shared: &mut Shared) {
        match place {
            Place::Worker(worker) => shared.placer.vacate(self.id, worker),
            Place::LocalSandbox(_) => shared.placer.vacate_here(self.id),
        }
    }

    // Attempts.

    fn run(&mut self, place: Place, shared: &mut Shared) -> State {
        if let Some(reason) = shared.outcomes.homebound(&self.spec.like).filter(|_| !self.request.has_result)
        {
            self.drop_staged(shared);
            self.vacate(place, shared);
            self.send_home(&reason, false);
            self.end_first_run(shared);
            return self.join_queue(shared);
        }
        let first = match self.staged.take() {
            Some(attempt) if attempt.is_guess => Some(attempt),
            Some(attempt) => {
                self.order(Order::Begin(attempt.id), shared);
                Some(Attempt { started: shared.now, ..attempt })
            }
            None => self.launch(place, false, shared),
        };
        let Some(first) = first else {
            self.vacate(place, shared);
            return self.join_queue(shared);
        };
        self.travel.attempts += 1;
        let next_check = Some(shared.now + CHECK_EVERY);
        self.follow(Race { first, second: None, may_double: true, next_check }, shared)
    }

    /// None if the worker has gone since it was chosen.
    fn launch(&mut self, place: Place, staged: bool, shared: &mut Shared) -> Option<Attempt> {
        let (site, name) = match place {
            Place::Worker(worker) => (Site::Worker(worker), shared.members.all.get(&worker)?.name.clone()),
            Place::LocalSandbox(_) => (Site::LocalSandbox, HERE.to_owned()),
        };
        self.tries.last.0 += 1;
        let id = self.tries.last;
        let stale = self.tries.stale.clone();
        self.order(Order::Start { attempt: id, site, staged, is_guess: false, stale }, shared);
        Some(Attempt {
            id,
            place,
            name,
            started: shared.now,
            generation: shared.placer.home.generation(),
            is_guess: false,
            has_new_output: false,
            has_printed: false,
            ending: None,
        })
    }

    /// Only a commit touches the tree, so whatever a staged attempt has done is dropped unseen.
    fn drop_staged(&mut self, shared: &mut Shared) {
        if let Some(attempt) = self.staged.take() {
            self.order(Order::Drop(attempt.id), shared);
        }
    }

    fn follow(&mut self, mut race: Race, shared: &mut Shared) -> State {
        let Some(next_check) = race.next_check else { return State::Running(race) };
        if let Some(mut other) = race.second.take_if(|it| it.ending.is_some() || race.first.ending.is_some())
        {
            // Whichever ends first stays, unless its worker has given it up.
            let first_stays =
                if race.first.ending.is_some() { !race.first.is_given_up() } else { other.is_given_up() };
            if !first_stays {
                std::mem::swap(&mut race.first, &mut other);
            }
            let why = if other.is_given_up() { "its worker gave it up" } else { "another worker was faster" };
            self.abandon(other, why, shared);
        }
        if let Some(ending) = race.first.ending.take() {
            return self.conclude(race.first, ending, shared);
        }
        if shared.now >= race.first.started + HOLD_OUTPUT {
            self.print(&mut race.first, shared);
        }
        if shared.now < next_check {
            return State::Running(race);
        }
        let untraced = race.first.is_untraced(shared);
        self.order(Order::CheckSoFar { attempt: race.first.id, untraced }, shared);
        State::Running(Race { next_check: None, ..race })
    }

    fn checked(&mut self, mut race: Race, stale: Option<PathBuf>, shared: &mut Shared) -> State {
        if let Some(path) = stale {
            if let Some(second) = race.second {
                self.abandon(second, "its inputs changed", shared);
            }
            return self.conclude(race.first, Ending::Stale(path), shared);
        }
        if race.may_double
            && race.first.ending.is_none()
            && let Some(worker) = self.spare_slot(&race.first, shared)
        {
            race.may_double = false;
            race.second = self.launch(Place::Worker(worker), false, shared);
            self.travel.attempts += 1;
        }
        self.follow(Race { next_check: Some(shared.now + CHECK_EVERY), ..race }, shared)
    }

    /// For an attempt that takes far longer than like jobs did elsewhere.
    fn spare_slot(&self, slow: &Attempt, shared: &mut Shared) -> Option<WorkerId> {
        let Place::Worker(worker) = slow.place else { return None };
        if !shared.outcomes.is_overdue(&self.spec.like, worker, shared.now - slow.started) {
            return None;
        }
        let mut request = self.request.clone();
        request.avoid.push(worker);
        shared.placer.spare_slot(self.id, &request)
    }

    fn print(&self, attempt: &mut Attempt, shared: &mut Shared) {
        if std::mem::take(&mut attempt.has_new_output) {
            attempt.has_printed = true;
            self.order(Order::Print(Source::Attempt(attempt.id)), shared);
        }
    }

    /// Drops an attempt, and says so if it has printed anything.
    fn abandon(&self, attempt: Attempt, why: &str, shared: &mut Shared) {
        self.vacate(attempt.place, shared);
        if attempt.has_printed {
            let target = self.spec.target.display();
            let line = format!(
                "dropped the attempt at {target} that printed the above ({why}); its output starts again"
            );
            self.order(Order::EndLine(attempt.id), shared);
            self.tell(Event::Notice(printable(&line)), shared);
        }
        self.order(Order::Drop(attempt.id), shared);
    }

    fn conclude(&mut self, attempt: Attempt, ending: Ending, shared: &mut Shared) -> State {
        let home = |reason| Setback::Home { reason, alone: false };
        let setback = match ending {
            Ending::Exited(run) => return self.exited(attempt, run, shared),
            Ending::Stale(path) => {
                self.vacate(attempt.place, shared);
                self.order(Order::Refresh(attempt.id), shared);
                return State::Refreshing(attempt, path);
            }
            // The held files of other guesses may be the cause.
            Ending::Home(_) | Ending::LeftProcess | Ending::Misled(_) if attempt.is_guess => {
                Setback::Returned
            }
            Ending::Home(reason) => self.homebound(reason, shared),
            Ending::LeftProcess => {
                let reason = "leaves a process running";
                if !attempt.has_printed {
                    let line =
                        format!("the script of {} {reason}, so it runs here", self.spec.target.display());
                    shared.actions.push(Action::SayOnce(printable(&line)));
                }
                self.homebound(reason.to_owned(), shared)
            }
            Ending::Misled(name) => home(format!("failed after it had asked for {name}")),
            Ending::Refused(why) => home(format!("had a result from {} refused: {why}", attempt.name)),
            Ending::NoSandbox => {
                self.travel.attempts -= 1;
                home("this machine has no sandbox".to_owned())
            }
            Ending::Fault(why) => Setback::Fault(why),
            Ending::Lost => Setback::Fault("its worker was lost".to_owned()),
            Ending::Returned | Ending::Awaits(_) => Setback::Returned,
            Ending::Unstorable(message) => Setback::Failed(message),
        };
        self.retry(attempt, setback, shared)
    }

    /// Like jobs then start at home.
    fn homebound(&self, reason: String, shared: &mut Shared) -> Setback {
        shared.outcomes.came_home(&self.spec.like, &reason);
        Setback::Home { reason, alone: false }
    }

    fn retry(&mut self, attempt: Attempt, setback: Setback, shared: &mut Shared) -> State {
        self.end_first_run(shared);
        let why = match setback {
            Setback::Failed(message) => {
                self.order(Order::Drop(attempt.id), shared);
                return self.fail(message, shared);
            }
            Setback::Home { reason, alone } => {
                self.send_home(&reason, alone);
                format!("it {reason}")
            }
            Setback::Stale(path) => {
                // Jobs that clash are the build's own affair, but the user may not expect an edit from outside.
                if !attempt.has_printed && !attempt.is_untraced(shared) {
                    self.order(Order::ExplainEdit(path.clone()), shared);
                }
                let why = format!("{} changed", path.display());
                self.tries.stale.push(path);
                if self.tries.stale.len() >= MOST_DROPS {
                    self.send_home(&format!("its results were dropped twice, last because {why}"), true);
                }
                why
            }
            Setback::Early(path) => {
                shared.outlay.wrong += 1;
                format!("{} changed", path.display())
            }
            Setback::Fault(why) => {
                self.blame(attempt.worker(), &why, shared);
                why
            }
            Setback::Returned => "its worker gave it back".to_owned(),
        };
        // A guess that is thrown away leaves no trace in a build that did not ask for it.
        self.travel.attempts -= u32::from(attempt.is_guess && !shared.config.repair);
        self.waste_early_run(&why, shared);
        self.abandon(attempt, &why, shared);
        self.join_queue(shared)
    }

    fn send_home(&mut self, reason: &str, alone: bool) {
        self.spec.stays_home = Some(printable(reason));
        self.request = Request { make: self.spec.make, home: true, alone, ..Request::default() };
    }

    fn blame(&mut self, worker: WorkerId, why: &str, shared: &mut Shared) {
        self.tries.faults += 1;
        self.request.avoid.push(worker);
        if self.tries.faults >= MOST_FAULTS {
            self.send_home(&format!("workers failed it {MOST_FAULTS} times, last because {why}"), false);
        }
        let Some(name) = shared.members.all.get(&worker).map(|member| member.name.clone()) else { return };
        let line = if shared.placer.workers.failed(worker, self.id) {
            shared.members.set_aside(worker, shared.now, shared.config.limits.patience);
            format!("set worker {name} aside, since it keeps failing jobs")
        } else {
            format!("worker {name} failed a job, which runs elsewhere: {why}")
        };
        shared.actions.push(Action::SayOnce(line));
    }

    // From a result to the tree.

    fn exited(&mut self, attempt: Attempt, run: Run, shared: &mut Shared) -> State {
        if run.succeeded() {
            // A failed script keeps its slot to the end, or a queued job would start before its make can stop it.
            self.vacate(attempt.place, shared);
        }
        self.inspect(attempt, run, shared)
    }

    fn inspect(&self, attempt: Attempt, run: Run, shared: &mut Shared) -> State {
        let untraced = attempt.is_untraced(shared);
        // Half of a file passes validation for as long as its writer is held up, and may be why the job failed.
        let is_needed = if run.succeeded() { self.spec.is_cached } else { untraced };
        if !is_needed && !self.spec.has_secrets && !attempt.is_guess {
            return self.commit(Candidate::Run(attempt, run), false, shared);
        }
        self.order(Order::Inspect { attempt: attempt.id, untraced }, shared);
        State::Inspecting(attempt, run)
    }

    fn inspected(
        &mut self,
        attempt: Attempt,
        run: Run,
        verdict: Result<(), Objection>,
        shared: &mut Shared,
    ) -> State {
        let setback = match verdict {
            Ok(()) => return self.commit(Candidate::Run(attempt, run), false, shared),
            Err(Objection::Stale(path)) => attempt.stale(path),
            Err(Objection::Private(reason)) => Setback::Home { reason, alone: false },
        };
        self.retry(attempt, setback, shared)
    }

    fn commit(&self, result: Candidate, quiet: bool, shared: &mut Shared) -> State {
        let (source, untraced) = match &result {
            Candidate::Hit(_) => (Source::Hit, false),
            Candidate::Run(attempt, _) => (Source::Attempt(attempt.id), attempt.is_untraced(shared)),
        };
        self.order(Order::Commit { source, untraced, quiet }, shared);
        State::Committing { result, is_quiet: quiet }
    }

    fn committed(&mut self, result: Candidate, verdict: Result<(), Rejection>, shared: &mut Shared) -> State {
        shared.commits += u64::from(verdict.is_ok());
        let (attempt, run) = match result {
            Candidate::Hit(occasion) => return self.hit_committed(occasion, verdict, shared),
            Candidate::Run(attempt, run) => (attempt, run),
        };
        let setback = match verdict {
            Ok(()) => return self.finished(attempt, run, shared),
            Err(Rejection::Stale(path)) => Setback::Stale(path),
            Err(Rejection::NeedsQuiet(path)) => {
                let reason = format!("changes {} in place while local jobs run", path.display());
                Setback::Home { reason, alone: true }
            }
            Err(Rejection::Forbidden(reason)) => self.homebound(reason, shared),
            Err(Rejection::Malformed(why)) => Setback::Fault(printable(&why)),
            Err(Rejection::Failed(message)) => Setback::Failed(printable(&message)),
            Err(Rejection::Closed) => Setback::Failed("the build has been stopped".to_owned()),
        };
        self.retry(attempt, setback, shared)
    }

    fn finished(&mut self, mut attempt: Attempt, run: Run, shared: &mut Shared) -> State {
        if !run.is_kept {
            let pace = shared.outcomes.finished(&self.spec.like, attempt.worker(), run.took);
            shared.placer.ran(attempt.worker(), run.took, pace);
        }
        if let Some(run) = self.early_run.take_if(|_| attempt.is_guess) {
            self.travel.ran_ahead = true;
            shared.outlay.note(run, None);
        }
        self.waste_early_run("another worker was faster", shared);
        self.print(&mut attempt, shared);
        self.order(Order::Drop(attempt.id), shared);
        let (from, total) = match attempt.place {
            Place::LocalSandbox(why) => {
                (Ran::Local { reason: self.why_local(why, shared) }, &mut shared.totals.local)
            }
            Place::Worker(_) if run.is_kept => {
                (Ran::Cache { worker: Some(attempt.name) }, &mut shared.totals.cached)
            }
            Place::Worker(_) => (Ran::Remote { worker: attempt.name }, &mut shared.totals.remote),
        };
        *total += 1;
        shared.totals.retried += usize::from(self.travel.attempts > 1);
        // The attempt that counted is one only if it ran on a worker.
        self.travel.attempts -= u32::from(!matches!(from, Ran::Remote { .. }));
        self.travel.run_micros = run.took.saturating_sub(run.waited).as_micros() as u64;
        let last = Event::Finished { ticket: self.spec.ticket, exit: run.exit, from, travel: self.travel };
        self.end_with(last, shared)
    }

    // The ends.

    fn why_local(&self, why: WhyHome, shared: &Shared) -> String {
        let words = match why {
            _ if let Some(reason) = &self.spec.stays_home => reason,
            _ if self.spec.remote == Some(Remote::Never) => "--remote never",
            _ if shared.config.addresses.is_empty() => "no workers",
            WhyHome::Trivial => "it is quicker than the trip",
            WhyHome::WorkersBusy => "every worker was busy",
            _ if self.tries.faults > 0 => "a worker failed it, and no other was there",
            WhyHome::NoWorker | WhyHome::Asked => "no worker could take it",
        };
        words.to_owned()
    }

    fn run_here(&mut self, why: WhyHome, shared: &mut Shared) -> State {
        shared.totals.local += 1;
        shared.totals.retried += usize::from(self.travel.attempts > 0);
        self.has_begun = false;
        let reason = self.why_local(why, shared);
        self.tell(
            Event::RunHere { ticket: self.spec.ticket, reason, env: Vec::new(), travel: self.travel },
            shared,
        );
        State::RunningHere
    }

    fn withdrawn(&mut self, shared: &mut Shared) -> State {
        self.tell(Event::Withdrawn(self.spec.ticket), shared);
        self.end(shared)
    }

    fn fail(&mut self, message: String, shared: &mut Shared) -> State {
        self.end_with(Event::Failed { ticket: self.spec.ticket, message }, shared)
    }

    fn end_with(&mut self, last: Event, shared: &mut Shared) -> State {
        let succeeded = matches!(last, Event::Finished { exit: Exit::Code(0), .. });
        self.tell(last, shared);
        if succeeded { self.end(shared) } else { self.echo(false, shared) }
    }

    fn echo(&self, is_second: bool, shared: &mut Shared) -> State {
        self.order(Order::Echo, shared);
        State::Echoing { is_second }
    }

    fn stop(&mut self, state: State, shared: &mut Shared) -> State {
        if let State::Queued { .. } = state {
            shared.placer.finish(self.id, true);
        }
        self.end(shared)
    }

    /// Forgetting a job drops its attempts too.
    fn end(&mut self, shared: &mut Shared) -> State {
        self.waste_early_run("the build stopped", shared);
        shared.placer.finish(self.id, false);
        self.target_is_made(shared);
        self.end_first_run(shared);
        self.order(Order::Forget, shared);
        State::Ended
    }
}
