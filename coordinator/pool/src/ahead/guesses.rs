//! All the guesses of a build: which may start, and which real job each is for.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};

use super::guess::{Guess, Legacy, Lesson, State};
use super::hold::Hold;
use super::hunches::Hunches;
use super::trail::{Name, Span};
use crate::action::{Action, Order};
use crate::event::{Report, Submission};
use crate::ids::{AttemptId, JobId};
use crate::shared::Shared;

/// Guesses fail for want of a file that no rule names, and the next ones are likely to want it too. So none starts
/// behind this many failures.
const MOST_FAILURES: usize = 8;
/// How many guesses that no idle slot suits are passed over, in the search for one that can start.
const MOST_UNSUITED: usize = 64;
const MOST_LOOKUPS: usize = 16;

/// What the guesses have for a real job.
#[derive(Default)]
pub struct Claim {
    /// Whether a scout has foreseen this very job.
    pub is_foreseen: bool,
    pub legacy: Option<Legacy>,
    /// How many runs of it have been thrown away.
    pub wasted: u32,
    /// The job's own attempts come after this, so that a late report of the guess fits none of them.
    pub last_attempt: AttemptId,
}

/// What a guess's state means for the others.
#[derive(Clone, Copy, Default)]
struct Standing {
    is_waiting: bool,
    is_looking_up: bool,
    is_unfinished: bool,
    has_failed: bool,
    held_bytes: Option<u64>,
}

#[derive(Default)]
pub struct Guesses {
    all: BTreeMap<JobId, Guess>,
    /// By the keys of their targets, oldest first. Those that a real job has come for are left out.
    unclaimed: HashMap<u64, Vec<JobId>>,
    by_make: HashMap<Name, Vec<JobId>>,
    /// The real jobs that are under way, each with its key and the guess that stands for it.
    real: HashMap<JobId, (u64, Option<JobId>)>,
    real_by_key: HashMap<u64, JobId>,
    /// The keys of those that have ended.
    done: HashSet<u64>,
    /// Those that wait, and are not known to wait for another.
    ready: BTreeSet<JobId>,
    blocked: HashMap<JobId, Vec<JobId>>,
    unfinished: BTreeSet<JobId>,
    failed: BTreeSet<JobId>,
    lookups: usize,
    hold: Hold,
    hunches: Hunches,
}

impl Standing {
    fn of(guess: &Guess) -> Self {
        Self {
            is_waiting: matches!(guess.state, State::Waiting),
            is_looking_up: matches!(guess.state, State::LookingUp),
            is_unfinished: !guess.is_finished(),
            has_failed: guess.has_failed(),
            held_bytes: guess.held_bytes(),
        }
    }
}

impl Guesses {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn has(&self, id: JobId) -> bool {
        self.all.contains_key(&id)
    }

    pub fn at(&self, key: u64) -> &[JobId] {
        self.unclaimed.get(&key).map_or(&[], Vec::as_slice)
    }

    /// Changes one guess, and takes in what its new state means.
    fn change<R>(&mut self, id: JobId, change: impl FnOnce(&mut Guess) -> R) -> Option<R> {
        let guess = self.all.get_mut(&id)?;
        let before = Standing::of(guess);
        let result = change(guess);
        let now = Standing::of(guess);
        self.account_for(id, before, now);
        Some(result)
    }

    fn account_for(&mut self, id: JobId, before: Standing, now: Standing) {
        let enrol =
            |set: &mut BTreeSet<JobId>, is_in| _ = if is_in { set.insert(id) } else { set.remove(&id) };
        if now.is_waiting != before.is_waiting {
            enrol(&mut self.ready, now.is_waiting);
        }
        enrol(&mut self.unfinished, now.is_unfinished);
        enrol(&mut self.failed, now.has_failed);
        self.lookups = self.lookups + usize::from(now.is_looking_up) - usize::from(before.is_looking_up);
        before.held_bytes.inspect(|&bytes| self.hold.remove(bytes));
        now.held_bytes.inspect(|&bytes| self.hold.add(bytes));
        if !now.is_unfinished {
            let is_waiting =
                |id: &JobId| self.all.get(id).is_some_and(|it| matches!(it.state, State::Waiting));
            self.ready.extend(self.blocked.remove(&id).into_iter().flatten().filter(is_waiting));
        }
    }

    /// `first` is the first guess of the present scout. False if this one is of no use.
    pub fn add(&mut self, id: JobId, mut guess: Guess, first: JobId, shared: &mut Shared) -> bool {
        let key = guess.spec.like.key;
        let real = self.real_by_key.get(&key).and_then(|&real| Some((real, self.real.get_mut(&real)?)));
        match real {
            Some((real, (_, stand_in @ None))) => {
                *stand_in = Some(id);
                guess.heir = Some(real);
                guess.state = State::Standing { is_shown: false };
            }
            Some(_) => return false,
            None if self.done.contains(&key) || matches!(guess.spec.same_guess, Some(Ok(_))) => return false,
            None => {
                for old in Vec::from_iter(self.at(key).iter().copied().filter(|&old| old < first)) {
                    self.remove(old, "a later scout found another script for it", shared);
                }
                let earlier = guess.spec.outlook.iter().flat_map(|outlook| &outlook.after);
                let stand_in = |key| self.real.get(self.real_by_key.get(&key)?)?.1.as_ref();
                let makers = earlier.flat_map(|&key| self.at(key).iter().chain(stand_in(key)));
                let spans = makers.map(|&maker| -> Span { maker..=maker });
                guess.after.extend(Vec::from_iter(spans));
                self.unclaimed.entry(key).or_default().push(id);
                self.by_make.entry(guess.make).or_default().push(id);
            }
        }
        let now = Standing::of(&guess);
        self.all.insert(id, guess);
        self.account_for(id, Standing::default(), now);
        true
    }

    fn unlist(&mut self, id: JobId, key: u64) {
        if let Some(guesses) = self.unclaimed.get_mut(&key) {
            guesses.retain(|&other| other != id);
            if guesses.is_empty() {
                self.unclaimed.remove(&key);
            }
        }
    }

    fn remove(&mut self, id: JobId, why: &str, shared: &mut Shared) {
        self.change(id, |guess| guess.drop_attempt(why, shared));
        let Some(guess) = self.all.remove(&id) else { return };
        self.account_for(id, Standing::of(&guess), Standing::default());
        self.unlist(id, guess.spec.like.key);
        shared.actions.push(Action::Job(id, Order::Forget));
    }

    /// Drops the unclaimed guesses that have no result, nor are running.
    pub fn drop_idle(&mut self, shared: &mut Shared) {
        let is_idle = |guess: &Guess| match guess.state {
            State::Running(..) | State::Arriving(..) => false,
            _ => guess.heir.is_none() && !guess.is_finished(),
        };
        for id in Vec::from_iter(self.all.iter().filter(|(_, guess)| is_idle(guess)).map(|(&id, _)| id)) {
            self.remove(id, "it failed", shared);
        }
    }

    pub fn drop_unclaimed(&mut self, shared: &mut Shared) {
        for id in Vec::from_iter(self.all.iter().filter(|(_, it)| it.heir.is_none()).map(|(&id, _)| id)) {
            self.remove(id, "the build ended first", shared);
        }
    }

    /// A real make has ended, and so will not come to what is left of its guesses.
    pub fn pass(&mut self, make: Name, shared: &mut Shared) {
        for id in self.by_make.remove(&make).into_iter().flatten() {
            if let Some(guess) = self.all.get(&id).filter(|guess| guess.heir.is_none()) {
                shared.outlay.wrong += usize::from(guess.spec.stays_home.is_none());
                self.remove(id, "its make did not come to it", shared);
            }
        }
    }

    /// A real job has been submitted.
    pub fn claim(&mut self, real: JobId, job: &Submission, shared: &mut Shared) -> Claim {
        let key = job.like.key;
        let same = job.same_guess.clone().and_then(Result::ok).filter(|same| self.at(key).contains(same));
        let id = same.or(self.at(key).first().copied());
        self.real.insert(real, (key, id));
        self.real_by_key.insert(key, real);
        let Some(id) = id else { return Claim::default() };
        self.unlist(id, key);
        let travels = job.stays_home.is_none();
        let claim = self.change(id, |guess| {
            guess.heir = Some(real);
            let is_usable = same.is_some() && travels;
            shared.outlay.wrong += usize::from(same.is_none() && travels);
            let legacy = if is_usable { guess.bequeath(shared) } else { None };
            if legacy.is_none() {
                let differs =
                    job.same_guess.clone().and_then(Result::err).unwrap_or_else(|| "place".to_owned());
                guess.stand_down(&format!("the real job has another {differs}"), shared);
            }
            Claim {
                is_foreseen: same.is_some(),
                legacy,
                wasted: guess.wasted,
                last_attempt: guess.last_attempt,
            }
        });
        claim.unwrap_or_default()
    }

    /// Whether a real job has come for this guess, and has not ended.
    pub fn is_claimed(&self, id: JobId) -> bool {
        self.all.get(&id).is_some_and(|guess| guess.heir.is_some())
    }

    pub fn real_ended(&mut self, real: JobId, shared: &mut Shared) {
        let Some((key, stand_in)) = self.real.remove(&real) else { return };
        if self.real_by_key.get(&key) == Some(&real) {
            self.real_by_key.remove(&key);
        }
        self.done.insert(key);
        if let Some(id) = stand_in {
            self.remove(id, "", shared);
            shared.has_news = true;
        }
    }

    /// Gives the report back with the real job that it is for, if that has inherited the attempt.
    pub fn hear(&mut self, id: JobId, report: Report, shared: &mut Shared) -> Option<(JobId, Report)> {
        if let Some(heir) = self.all.get(&id)?.heir {
            return matches!(report, Report::Printed(_) | Report::Ended(..)).then_some((heir, report));
        }
        let lesson = self.change(id, |guess| guess.hear(report, shared))?;
        let guess = self.all.get(&id)?;
        match lesson {
            Some(Lesson::Needs(maker)) => self.hunches.needed(&guess.spec.like, maker),
            Some(Lesson::NeedsHome) => self.hunches.came_home(&guess.spec.like),
            None if matches!(guess.state, State::Arriving(..)) && self.hold.overflows(most_files(shared)) => {
                self.change(id, |guess| guess.retry("there was no room to hold its result", shared));
            }
            None => {}
        }
        None
    }

    pub fn doubt(&mut self, ids: impl IntoIterator<Item = JobId>, shared: &mut Shared) {
        for id in ids {
            self.change(id, |guess| guess.doubt(shared));
        }
    }

    /// A script has run here, and nobody knows what it wrote.
    pub fn doubt_failures(&mut self, shared: &mut Shared) {
        self.doubt(Vec::from_iter(self.failed.iter().copied().take(MOST_FAILURES)), shared);
    }

    pub fn give_way(&mut self, id: JobId, shared: &mut Shared) {
        self.change(id, |guess| guess.retry("it gave way to another job", shared));
    }

    pub fn tick(&mut self, shared: &mut Shared) {
        for id in shared.placer.running_guesses() {
            self.change(id, |guess| guess.tick(shared));
        }
    }

    /// The last unfinished guess that this one must wait for.
    fn blocker(&self, id: JobId, guess: &Guess) -> Option<JobId> {
        let declared = guess.after.iter().filter_map(|span| self.unfinished.range(span.clone()).next_back());
        let likely = self.hunches.likely_needs(&guess.spec.like).filter(|it| self.unfinished.contains(it));
        declared.copied().chain(likely).filter(|&other| other < id).max()
    }

    /// Gives idle slots to the earliest guesses that can use them.
    pub fn start_some(&mut self, shared: &mut Shared) {
        let mut next = JobId(0);
        let mut unsuited = 0;
        while let Some(&id) = self.ready.range(next..).next()
            && unsuited < MOST_UNSUITED
            && self.lookups < MOST_LOOKUPS
            && self.failed.range(..id).nth(MOST_FAILURES - 1).is_none()
            && !self.hold.is_full(most_files(shared))
            && shared.placer.has_room_for_guess(shared.config.repair, shared.now)
            && let Some(guess) = self.all.get(&id)
        {
            next = JobId(id.0 + 1);
            let like = &guess.spec.like;
            let request = guess.request(shared);
            if let Some(blocker) = self.blocker(id, guess) {
                self.ready.remove(&id);
                self.blocked.entry(blocker).or_default().push(id);
            } else if self.hunches.is_homebound(like)
                || shared.outcomes.homebound(like).is_some()
                || (request.home && !request.traced)
            {
                self.change(id, |guess| guess.stand_down("", shared));
            } else if self.change(id, |guess| guess.look_up(shared)) == Some(true) {
                continue;
            } else if let Some(worker) = shared.placer.place_guess(id, &request, shared.now) {
                self.change(id, |guess| guess.start(worker, shared));
            } else {
                unsuited += 1;
            }
        }
    }
}

/// Held results take their descriptors from what a make may use for its children.
fn most_files(shared: &Shared) -> usize {
    (shared.config.limits.most_children / 2).max(1)
}
