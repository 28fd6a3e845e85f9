//! When a scout is sent out, how fast it may go, and when it is stopped.
//!
//! A scout costs about as much as a build with nothing to do. So it is sent only once jobs that nobody foresaw have shown
//! that there is work, and a build that is nearly up to date never has one.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use ferry_exec::{Event, Ticket, Travel};
use foldhash::HashMap;

use super::guess::Guess;
use super::guesses::Guesses;
use super::trail::Trail;
use crate::action::{Action, Order};
use crate::event::{Guessed, Submission};
use crate::ids::{JobId, MakeId};
use crate::outlay::Outlay;
use crate::shared::Shared;

/// How long unforeseen jobs must have taken, in all.
const LEAST_WORK: Duration = Duration::from_secs(1);
/// The time of a job whose file does not exist yet counts this many times.
const WEIGHT_OF_NEW: u32 = 10;
/// A scout that has led to fewer used results doubles the work that the next must wait for.
const LEAST_YIELD: usize = 4;
/// The scout waits while this many guesses are held or still to run.
const MOST_GUESSES: usize = 8192;
/// A recipe of the scout may be at real work, or be waiting for what will never come there.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);
/// A scout is stopped when this many of its guesses have been wrong, and fewer have been used. Two are the last.
const MOST_WRONG: usize = 8;
const MOST_BAD_SCOUTS: u32 = 2;

/// The last scout that was started.
struct Sortie {
    is_out: bool,
    is_bad: bool,
    last_word: Instant,
    first_guess: Option<JobId>,
    guesses: usize,
    /// What the outlay said at its start.
    used: usize,
    wrong: usize,
}

pub struct Scouts {
    trail: Trail,
    sortie: Option<Sortie>,
    /// The guesses that have not been answered, which holds the scout up.
    unanswered: VecDeque<(MakeId, Ticket)>,
    /// The real jobs under way that nobody foresaw, each with its weight.
    unforeseen: HashMap<JobId, u32>,
    weight: u32,
    /// Their time since the last scout, as of this moment.
    work: (Duration, Instant),
    work_needed: Duration,
    has_sub_makes: bool,
    bad_scouts: u32,
    is_over: bool,
}

impl Scouts {
    pub fn new(shared: &Shared) -> Self {
        Self {
            trail: Trail::default(),
            sortie: None,
            unanswered: VecDeque::new(),
            unforeseen: HashMap::default(),
            weight: 0,
            work: (Duration::ZERO, shared.now),
            work_needed: if shared.config.repair { Duration::ZERO } else { LEAST_WORK },
            has_sub_makes: false,
            bad_scouts: 0,
            is_over: !shared.config.scouts,
        }
    }

    fn out(&mut self) -> Option<&mut Sortie> {
        self.sortie.as_mut().filter(|sortie| sortie.is_out)
    }

    fn work(&mut self, now: Instant) -> Duration {
        self.work = (self.work.0 + (now - self.work.1) * self.weight, now);
        self.work.0
    }

    /// When the jobs under way will have taken long enough for a scout, unless they are known to have.
    pub fn alarm(&self) -> Option<Instant> {
        let is_out = self.sortie.as_ref().is_some_and(|sortie| sortie.is_out);
        let may_start = !self.is_over && !is_out && self.has_sub_makes;
        let lacking = self.work_needed.checked_sub(self.work.0).filter(|it| may_start && !it.is_zero())?;
        self.work.1.checked_add(lacking.checked_div(self.weight)? + Duration::from_nanos(1))
    }

    pub fn real_joined(&mut self, make: MakeId, is_sub_make: bool, call: u64) {
        self.has_sub_makes |= is_sub_make;
        if is_sub_make && !self.is_over {
            self.trail.real_joined(make, call);
        }
    }

    /// For a make of either kind. The top one's end is the end of all guesses.
    pub fn make_closed(&mut self, make: MakeId, is_top: bool, guesses: &mut Guesses, shared: &mut Shared) {
        self.trail.scout_closed(make);
        if is_top {
            self.is_over = true;
            self.stop("the build has ended", shared);
            guesses.drop_unclaimed(shared);
        } else if let Some(name) = self.trail.real_closed(make) {
            guesses.pass(name, shared);
        }
    }

    pub fn note_unforeseen(&mut self, job: JobId, is_new: bool, now: Instant) {
        let weight = if is_new { WEIGHT_OF_NEW } else { 1 };
        self.work(now);
        self.unforeseen.insert(job, weight);
        self.weight += weight;
    }

    pub fn real_ended(&mut self, job: JobId, now: Instant) {
        self.work(now);
        self.weight -= self.unforeseen.remove(&job).unwrap_or(0);
    }

    pub fn scout_joined(&mut self, make: MakeId, parent: Option<JobId>, call: u64, shared: &mut Shared) {
        let is_out = self.out().map(|sortie| sortie.last_word = shared.now).is_some();
        let is_passed = !(is_out && self.trail.scout_joined(make, parent, call));
        shared.actions.push(Action::Admit { make, is_passed });
    }

    pub fn guessed(&mut self, id: JobId, guessed: Guessed, guesses: &mut Guesses, shared: &mut Shared) {
        let Guessed { runs_make, job: Submission { make, ticket, .. }, .. } = guessed;
        let sortie = self.sortie.as_mut().filter(|sortie| sortie.is_out);
        let Some((sortie, (name, after))) = sortie.and_then(|it| Some((it, self.trail.add(id, &guessed)?)))
        else {
            return shared.actions.push(Action::Job(id, Order::Forget));
        };
        sortie.last_word = shared.now;
        if runs_make {
            let run =
                Event::RunHere { ticket, reason: String::new(), env: Vec::new(), travel: Travel::default() };
            return shared.actions.push(Action::Job(id, Order::Tell(run)));
        }
        let first = *sortie.first_guess.get_or_insert(id);
        if !self.trail.is_passed(name)
            && guesses.add(id, Guess::new(id, guessed.job, name, after), first, shared)
        {
            sortie.guesses += 1;
        } else {
            shared.actions.push(Action::Job(id, Order::Forget));
        }
        self.unanswered.push_back((make, ticket));
    }

    /// Does nothing unless the job is one that the scout has run.
    pub fn finished_here(&mut self, id: JobId, shared: &mut Shared) {
        if self.trail.ascend(id) {
            shared.actions.push(Action::Job(id, Order::Forget));
        }
    }

    pub fn ended(&mut self, outcome: Result<(), String>, shared: &mut Shared) {
        self.is_over |= outcome.is_err();
        match outcome {
            Ok(()) => self.stop("it has been through the build", shared),
            Err(why) if shared.config.repair => {
                self.stop(&why, shared);
                let line =
                    format!("warning: --repair runs one job at a time here, since no scout can start: {why}");
                shared.actions.push(Action::SayOnce(line));
            }
            Err(why) => self.stop(&why, shared),
        }
    }

    fn stop(&mut self, why: &str, shared: &mut Shared) {
        let Some(sortie) = self.out() else { return };
        sortie.is_out = false;
        if shared.config.explain {
            let line = format!("a scout stopped after {} guesses: {why}", sortie.guesses);
            shared.actions.push(Action::Say(line));
        }
        self.unanswered.clear();
        // Another scout would know no more of the jobs so far.
        self.unforeseen.clear();
        self.weight = 0;
        self.work = (Duration::ZERO, shared.now);
        shared.actions.push(Action::StopScout);
        shared.actions.extend(self.trail.start_afresh().into_iter().map(|id| Action::Job(id, Order::Forget)));
    }

    /// Does whatever is due.
    pub fn go_on(&mut self, guesses: &mut Guesses, shared: &mut Shared) {
        self.judge(guesses, shared);
        if !self.unanswered.is_empty()
            && let Some(sortie) = self.out()
        {
            sortie.last_word = shared.now;
        }
        while !self.unanswered.is_empty()
            && guesses.len() < MOST_GUESSES
            && has_use_for_guesses(shared)
            && let Some((make, ticket)) = self.unanswered.pop_front()
        {
            shared.actions.push(Action::Tell(make, Event::Guessed(ticket)));
        }
        match self.out() {
            Some(sortie) if shared.now > sortie.last_word + LONGEST_SILENCE => {
                self.stop(&format!("it has found no job for {} s", LONGEST_SILENCE.as_secs()), shared);
            }
            Some(_) => {}
            None => self.start_if_due(guesses, shared),
        }
    }

    fn judge(&mut self, guesses: &mut Guesses, shared: &mut Shared) {
        let Some(sortie) = self.sortie.as_mut().filter(|sortie| !sortie.is_bad) else { return };
        let wrong = shared.outlay.wrong - sortie.wrong;
        let used = shared.outlay.used - sortie.used;
        // `--repair` has nothing else to fill its slots with.
        if wrong < MOST_WRONG || wrong <= used || shared.config.repair || self.is_over {
            return;
        }
        sortie.is_bad = true;
        let why = format!("{wrong} of its guesses were wrong, and {used} were used");
        if shared.config.explain && !sortie.is_out {
            shared.actions.push(Action::Say(format!("a scout's other guesses are dropped: {why}")));
        }
        self.stop(&why, shared);
        guesses.drop_idle(shared);
        self.bad_scouts += 1;
        self.is_over = self.bad_scouts == MOST_BAD_SCOUTS;
        self.work = (Duration::ZERO, shared.now);
        self.work_needed *= WEIGHT_OF_NEW;
    }

    fn start_if_due(&mut self, guesses: &mut Guesses, shared: &mut Shared) {
        let is_due = !self.is_over
            && self.weight > 0
            && (self.has_sub_makes || shared.config.repair)
            && self.work(shared.now) >= self.work_needed
            && !shared.placer.has_running_guess()
            && shared.placer.has_room_for_guess(shared.config.repair, shared.now);
        if !is_due {
            return;
        }
        let Outlay { used, wrong, .. } = shared.outlay;
        let was_fruitless = self.sortie.as_ref().is_some_and(|last| used - last.used < LEAST_YIELD);
        self.work_needed = self.work_needed.max(LEAST_WORK) * if was_fruitless { 2 } else { 1 };
        // The new scout may know better, and its guesses must be in its own order.
        guesses.drop_idle(shared);
        let last_word = shared.now;
        self.sortie = Some(Sortie {
            is_out: true,
            is_bad: false,
            last_word,
            first_guess: None,
            guesses: 0,
            used,
            wrong,
        });
        shared.actions.push(Action::StartScout);
    }
}

/// While real jobs fill every slot, a scout would only take this machine's cores from them.
fn has_use_for_guesses(shared: &mut Shared) -> bool {
    shared.placer.has_running_guess() || shared.placer.has_room_for_guess(shared.config.repair, shared.now)
}
