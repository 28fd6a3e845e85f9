//! All the makes and jobs of a build: passing each event to the job that it concerns, and waking those that can go on.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use ferry_exec::{Progress, Question};

use crate::action::Action;
use crate::ahead::{Claim, Guesses, Scouts};
use crate::config::Config;
use crate::event::{Event, Report, Submission, WorkerEvent};
use crate::ids::{JobId, MakeId};
use crate::job::{Claims, Input, Job};
use crate::outlay::Outlay;
use crate::place::Search;
use crate::shared::{Shared, Totals};

/// How often waits that end by time are looked at.
pub const TICK: Duration = Duration::from_millis(250);
/// How long `--remote auto` holds jobs back for workers that have not answered yet.
const FIRST_ANSWERS: Duration = Duration::from_secs(1);
/// Another tool's `-j` cannot be raised later. This many are kept for workers that are slow to answer.
const JOBS_FOR_LATE_WORKERS: usize = 32;

#[derive(Default)]
struct Make {
    parent: Option<JobId>,
    jobs: BTreeSet<JobId>,
    /// Those on their way to the queue.
    arriving: BTreeSet<JobId>,
    /// How many it has yet to submit.
    foreseen: usize,
}

/// The jobs that hold a claim each; see [`Claims`].
#[derive(Default)]
struct Claimants {
    awaiting_news: BTreeSet<JobId>,
    awaiting_quiet: BTreeSet<JobId>,
    committing_in_quiet: usize,
    in_sandbox: usize,
}

pub struct Pool {
    shared: Shared,
    makes: BTreeMap<MakeId, Make>,
    jobs: BTreeMap<JobId, Job>,
    claimants: Claimants,
    scouts: Scouts,
    guesses: Guesses,
    /// What jobs are still to be given in this step.
    inputs: VecDeque<(JobId, Input)>,
    /// The makes that have closed, and wait to be released.
    closed: Vec<MakeId>,
    /// The makes that wait to hear how many jobs another tool should have under way.
    borrowers: Vec<MakeId>,
    /// What the makes were last told.
    capacity: usize,
    is_looking_at_scripts: bool,
    submitted: usize,
    started: Instant,
    next_tick: Instant,
}

impl Pool {
    pub fn new(config: Config, now: Instant) -> Self {
        let shared = Shared::new(config, now);
        Self {
            capacity: shared.placer.capacity(),
            scouts: Scouts::new(&shared),
            guesses: Guesses::default(),
            shared,
            makes: BTreeMap::new(),
            jobs: BTreeMap::new(),
            claimants: Claimants::default(),
            inputs: VecDeque::new(),
            closed: Vec::new(),
            borrowers: Vec::new(),
            is_looking_at_scripts: false,
            submitted: 0,
            started: now,
            next_tick: now + TICK,
        }
    }

    pub fn step(&mut self, event: Event) -> Vec<Action> {
        // Scripts that were busy a moment ago are looked at again only when something else has happened.
        let may_look_at_scripts = !matches!(event, Event::Scripts { .. });
        match event {
            Event::Time(now) if now < self.alarm() => {
                self.shared.now = now;
                return Vec::new();
            }
            Event::Time(now) if now < self.next_tick => self.shared.now = now,
            Event::Time(now) => self.tick(now),
            Event::MakeJoined { make, parent, call } => self.join(make, parent, call),
            Event::ScoutJoined { make, parent, call } => {
                self.scouts.scout_joined(make, parent, call, &mut self.shared)
            }
            Event::Guessed(id, guessed) => {
                self.scouts.guessed(id, *guessed, &mut self.guesses, &mut self.shared)
            }
            Event::Doubted(guesses) => self.guesses.doubt(guesses, &mut self.shared),
            Event::ScoutEnded(outcome) => self.scouts.ended(outcome, &mut self.shared),
            Event::Submitted(id, submission) => self.submit(id, submission),
            Event::Withdrew(make) => self.give_jobs_of(make, || Input::Withdraw),
            Event::Foresaw(make, jobs) => self.makes.entry(make).or_default().foreseen = jobs,
            Event::Asked(make, Question::Progress) => {
                self.tell(make, ferry_exec::Event::Progress(self.progress()))
            }
            Event::Asked(make, Question::Loan) => self.borrowers.push(make),
            Event::MakeClosed(make) => {
                let is_top = self.makes.get(&make).is_some_and(|make| make.parent.is_none());
                self.scouts.make_closed(make, is_top, &mut self.guesses, &mut self.shared);
                self.closed.push(make);
                self.give_jobs_of(make, || Input::Stop);
            }
            Event::Job(id, report) => self.hear_of_job(id, report),
            Event::Worker(event) => self.hear_of_worker(event),
            Event::Scripts { only_wait } => {
                self.is_looking_at_scripts = false;
                if only_wait && self.shared.placer.home.untraced() == 0 {
                    self.announce_quiet();
                }
            }
            // A short build may end before every address has answered.
            Event::End if self.shared.totals.local + self.shared.totals.remote > 0 => {
                self.warn_of_addresses()
            }
            Event::End => {}
        }
        self.settle(may_look_at_scripts);
        self.publish_capacity();
        std::mem::take(&mut self.shared.actions)
    }

    /// When it must next be told the time, if nothing else happens.
    pub fn alarm(&self) -> Instant {
        self.scouts.alarm().map_or(self.next_tick, |alarm| alarm.min(self.next_tick))
    }

    pub fn totals(&self) -> Totals {
        self.shared.totals
    }

    pub fn take_outlay(&mut self) -> Outlay {
        std::mem::take(&mut self.shared.outlay)
    }

    /// The guesses that are for the target with this key, and that no real job has come for.
    pub fn guesses_at(&self, key: u64) -> &[JobId] {
        self.guesses.at(key)
    }

    /// Each worker's part of the jobs that wait for a slot.
    pub fn backlog_for_each(&self) -> u32 {
        self.shared.placer.backlog().div_ceil(self.shared.members.all.len().max(1)) as u32
    }

    /// Whether a job runs on a worker or in the local sandbox.
    pub fn has_job_in_sandbox(&self) -> bool {
        self.claimants.in_sandbox > 0
    }

    /// Whether nothing is left of any make or job, as must be so once all makes have been released.
    pub fn is_idle(&self) -> bool {
        let Shared { placer, targets, lookups, .. } = &self.shared;
        self.makes.is_empty()
            && self.jobs.is_empty()
            && self.guesses.is_empty()
            && placer.is_idle()
            && targets.is_empty()
            && *lookups == 0
    }

    fn tell(&mut self, make: MakeId, event: ferry_exec::Event) {
        self.shared.actions.push(Action::Tell(make, event));
    }

    fn tick(&mut self, now: Instant) {
        self.shared.now = now;
        self.next_tick = now + TICK;
        let Shared { placer, members, reachability, actions, .. } = &mut self.shared;
        if placer.search == Search::Starting && now >= self.started + FIRST_ANSWERS {
            placer.search = Search::Going;
        }
        while let Some(worker) = members.next_to_pardon(now) {
            placer.workers.pardon(worker);
        }
        if let Some((since, labels)) = placer.first_unserved() {
            actions.extend(reachability.still_waiting(labels, since, now).map(Action::Say));
        }
        self.inputs.extend(self.jobs.keys().map(|&id| (id, Input::Wake)));
        self.guesses.tick(&mut self.shared);
    }

    fn join(&mut self, make: MakeId, parent: Option<JobId>, call: u64) {
        self.scouts.real_joined(make, parent.is_some(), call);
        self.guesses.doubt_failures(&mut self.shared);
        self.makes.insert(make, Make { parent, ..Make::default() });
        if let Some(parent) = parent {
            self.shared.placer.home.sub_make_joined(parent);
        }
        self.tell(make, ferry_exec::Event::Capacity(self.capacity));
    }

    fn submit(&mut self, id: JobId, submission: Box<Submission>) {
        let make = self.makes.entry(submission.make).or_default();
        make.foreseen = make.foreseen.saturating_sub(1);
        make.jobs.insert(id);
        self.submitted += 1;
        let mut claim = Claim::default();
        if self.shared.config.scouts {
            claim = self.guesses.claim(id, &submission, &mut self.shared);
            if !claim.is_foreseen && (submission.stays_home.is_none() || self.shared.config.repair) {
                self.scouts.note_unforeseen(id, submission.is_new, self.shared.now);
            }
        }
        if let Some(legacy) = &mut claim.legacy {
            legacy.upon.retain(|&guess| self.guesses.is_claimed(guess));
        }
        self.jobs.insert(id, Job::new(id, submission, claim, &mut self.shared));
        self.account_for(id, Claims::default());
    }

    fn hear_of_job(&mut self, id: JobId, report: Report) {
        let is_local_end = matches!(report, Report::FinishedHere);
        if self.jobs.contains_key(&id) {
            self.inputs.push_back((id, Input::Report(report)));
            if is_local_end {
                self.guesses.doubt_failures(&mut self.shared);
            }
        } else if self.guesses.has(id) {
            let for_heir = self.guesses.hear(id, report, &mut self.shared);
            self.inputs.extend(for_heir.map(|(heir, report)| (heir, Input::Report(report))));
        } else if is_local_end {
            self.scouts.finished_here(id, &mut self.shared);
        }
    }

    fn news_for(&self, id: JobId) -> Input {
        match self.jobs.get(&id).and_then(Job::awaited_guesses) {
            Some(upon) if !upon.iter().any(|&guess| self.guesses.has(guess)) => Input::Guesses,
            _ => Input::Wake,
        }
    }

    fn give_jobs_of(&mut self, make: MakeId, input: fn() -> Input) {
        let jobs = self.makes.get(&make).into_iter().flat_map(|make| &make.jobs);
        self.inputs.extend(jobs.map(|&id| (id, input())));
    }

    fn hear_of_worker(&mut self, event: WorkerEvent) {
        let Shared { placer, members, reachability, actions, .. } = &mut self.shared;
        match event {
            WorkerEvent::Joined { worker, member, labels, slots } => {
                placer.workers.add(worker, labels, slots);
                placer.workers.set_distance(worker, member.distance());
                // A farm cannot be shown the results that are held.
                if !member.is_farm {
                    placer.workers.set_whole(worker, member.slots);
                }
                members.all.insert(worker, member);
            }
            WorkerEvent::Resized { worker, slots } => placer.resize(worker, slots),
            WorkerEvent::Nearer { worker, round_trip } => {
                if let Some(member) = members.all.get_mut(&worker) {
                    member.round_trip = round_trip;
                    placer.workers.set_distance(worker, member.distance());
                }
            }
            WorkerEvent::Left { worker, address, lost } => {
                placer.workers.remove(worker);
                if let Some((member, why)) = members.all.remove(&worker).zip(lost) {
                    actions.push(Action::Say(format!(
                        "lost worker {}: {why}; its jobs run elsewhere",
                        member.name
                    )));
                    reachability.lost(address, why);
                }
            }
            WorkerEvent::Answered { address, answer } => {
                if let Some(search) = reachability.record(address, answer) {
                    placer.search = search;
                    self.warn_of_addresses();
                }
            }
        }
    }

    fn warn_of_addresses(&mut self) {
        let lines = self.shared.reachability.warnings(self.shared.config.limits.require);
        self.shared.actions.extend(lines.into_iter().map(Action::Say));
    }

    /// Goes on until every job waits for something from outside.
    fn settle(&mut self, may_look_at_scripts: bool) {
        loop {
            while let Some((id, input)) = self.inputs.pop_front() {
                let Some(job) = self.jobs.get_mut(&id) else { continue };
                let before = job.claims();
                job.step(input, &mut self.shared);
                self.account_for(id, before);
            }
            if std::mem::take(&mut self.shared.has_news) {
                let news =
                    Vec::from_iter(self.claimants.awaiting_news.iter().map(|&id| (id, self.news_for(id))));
                self.inputs.extend(news);
                continue;
            }
            self.release_makes();
            self.seek_quiet(may_look_at_scripts);
            let placer = &mut self.shared.placer;
            let slots = placer.dispatch(self.shared.now);
            self.inputs.extend(slots.into_iter().map(|(id, slot)| (id, Input::Slot(slot))));
            self.inputs
                .extend(placer.take_stagings().into_iter().map(|(id, worker)| (id, Input::Stage(worker))));
            for guess in placer.take_recalled() {
                self.guesses.give_way(guess, &mut self.shared);
            }
            if self.inputs.is_empty() {
                break;
            }
        }
        self.scouts.go_on(&mut self.guesses, &mut self.shared);
        // A real job that is on its way to the queue is about to need a slot.
        if self.shared.lookups == 0 {
            self.guesses.start_some(&mut self.shared);
        }
    }

    /// Takes in what a job's new state means for the others.
    fn account_for(&mut self, id: JobId, before: Claims) {
        let Some(job) = self.jobs.get(&id) else { return };
        let now = job.claims();
        if now == before && !job.has_ended() && !job.awaits_turn() {
            return;
        }
        let claimants = &mut self.claimants;
        let count = |total: &mut usize, claim: fn(Claims) -> bool| {
            *total = *total + usize::from(claim(now)) - usize::from(claim(before));
        };
        count(&mut self.shared.lookups, |claims| claims.is_looking_up);
        count(&mut claimants.committing_in_quiet, |claims| claims.commits_in_quiet);
        count(&mut claimants.in_sandbox, |claims| claims.is_in_sandbox);
        let enrol =
            |set: &mut BTreeSet<JobId>, is_in: bool| if is_in { set.insert(id) } else { set.remove(&id) };
        enrol(&mut claimants.awaiting_news, now.awaits_news);
        enrol(&mut claimants.awaiting_quiet, now.awaits_quiet);
        self.shared.has_news |= before.is_looking_up && self.shared.lookups == 0;
        self.shared.placer.home.is_hushed =
            !claimants.awaiting_quiet.is_empty() || claimants.committing_in_quiet > 0;

        let Some(make) = self.makes.get_mut(&job.make()) else { return };
        enrol(&mut make.arriving, now.is_arriving);
        if job.has_ended() {
            make.jobs.remove(&id);
            self.jobs.remove(&id);
            self.scouts.real_ended(id, self.shared.now);
            self.guesses.real_ended(id, &mut self.shared);
        }
        if let Some(&first) = make.arriving.first()
            && self.jobs.get(&first).is_some_and(Job::awaits_turn)
        {
            self.inputs.push_back((first, Input::Turn));
        }
    }

    /// The script that started a sub-make goes on when that is released, so not in the middle of a commit that needs
    /// quiet.
    fn release_makes(&mut self) {
        if self.claimants.committing_in_quiet > 0 {
            return;
        }
        let is_done = |make: &mut MakeId| self.makes.get(make).is_none_or(|make| make.jobs.is_empty());
        for id in Vec::from_iter(self.closed.extract_if(.., is_done)) {
            if let Some(parent) = self.makes.remove(&id).and_then(|make| make.parent) {
                self.shared.placer.home.sub_make_left(parent);
            }
            self.shared.actions.push(Action::Release(id));
        }
    }

    /// The placer takes a script that has started a sub-make to be waiting for it. That is only a guess, so before a
    /// commit relies on it the script's processes are looked at.
    fn seek_quiet(&mut self, may_look_at_scripts: bool) {
        if self.claimants.awaiting_quiet.is_empty() || self.shared.placer.home.untraced() > 0 {
            return;
        }
        if self.makes.values().all(|make| make.parent.is_none()) {
            self.announce_quiet();
        } else if may_look_at_scripts && !self.is_looking_at_scripts {
            self.is_looking_at_scripts = true;
            self.shared.actions.push(Action::LookAtScripts);
        }
    }

    fn announce_quiet(&mut self) {
        self.inputs.extend(self.claimants.awaiting_quiet.iter().map(|&id| (id, Input::Quiet)));
    }

    fn publish_capacity(&mut self) {
        let Shared { placer, config, actions, .. } = &mut self.shared;
        let capacity = placer.capacity();
        if std::mem::replace(&mut self.capacity, capacity) != capacity {
            actions.extend(
                self.makes.keys().map(|&make| Action::Tell(make, ferry_exec::Event::Capacity(capacity))),
            );
        }
        // Another tool is answered once the workers have had their time to do so.
        let jobs = match placer.search {
            _ if config.addresses.is_empty() => capacity,
            Search::Starting => return,
            Search::Going if placer.workers.slots() == 0 => capacity + JOBS_FOR_LATE_WORKERS,
            Search::Going | Search::Hopeless => capacity,
        };
        let loan = |make| Action::Tell(make, ferry_exec::Event::Lent { jobs, env: Vec::new() });
        actions.extend(self.borrowers.drain(..).map(loan));
    }

    fn progress(&self) -> Progress {
        let Shared { placer, config, totals, .. } = &self.shared;
        let in_local_sandbox = placer.home.running() - placer.home.untraced();
        let away = self.claimants.in_sandbox.saturating_sub(in_local_sandbox);
        Progress {
            done: self.submitted - self.jobs.len(),
            total: self.submitted + self.makes.values().map(|make| make.foreseen).sum::<usize>(),
            here: placer.home.running(),
            away: (!config.addresses.is_empty()).then_some(away),
            hits: (config.has_cache || totals.cached > 0).then_some(totals.cached),
        }
    }
}
