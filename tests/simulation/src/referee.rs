//! The pool's promises, checked against what goes into it and what comes out. It sees nothing of the pool's state.

use std::collections::BTreeMap;
use std::path::PathBuf;

use ferry_exec::{Event as ToMake, Exit, Ticket};
use ferry_pool::{
    AttemptId, Event, JobId, Lookup, MakeId, Order, Report, Source, Submission, WorkerEvent, WorkerId,
};

use crate::fleet::worker_at;
use crate::world::Options;

#[derive(Default)]
struct Job {
    make: MakeId,
    /// The file that it has yet to make.
    file: Option<PathBuf>,
    /// For a guess: the guesses of its own make that must have had a result first.
    guess_after: Option<Vec<JobId>>,
    ticket: Option<Ticket>,
    has_had_result: bool,
    has_begun: bool,
    /// Whether it counts against `-j`. One that fails does until its make has acted on that.
    counts: bool,
    runs_here: bool,
    has_failed: bool,
    is_committed: bool,
    /// Its make has taken it back before it had a slot.
    is_withdrawn: bool,
    has_last_word: bool,
    /// Each with its worker, and whether it holds a slot there.
    attempts: BTreeMap<AttemptId, (WorkerId, Hold)>,
    lookups: u32,
    /// How many commits came before its last lookup.
    commits_seen: u64,
    found: Found,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Hold {
    Staged,
    Slot,
    Ended,
}

#[derive(Default, PartialEq, Eq)]
enum Found {
    #[default]
    Nothing,
    OtherEntry,
    /// An earlier job has yet to remake one of its inputs.
    EarlyHit,
}

pub struct Referee<'a> {
    options: &'a Options,
    /// A job that has failed stays here until its make has acted on that.
    jobs: BTreeMap<JobId, Job>,
    slots: BTreeMap<WorkerId, usize>,
    /// The real job that has each guess's attempt.
    heirs: BTreeMap<JobId, JobId>,
    commits: u64,
}

impl<'a> Referee<'a> {
    pub fn new(options: &'a Options) -> Self {
        let slots = BTreeMap::from([(WorkerId::LOCAL_SANDBOX, options.local_jobs)]);
        Self { options, jobs: BTreeMap::new(), slots, heirs: BTreeMap::new(), commits: 0 }
    }

    pub fn hear(&mut self, event: &Event) {
        match event {
            Event::Submitted(id, submission) => {
                let Submission { make, file, .. } = &**submission;
                self.jobs.insert(*id, Job { make: *make, file: file.clone(), ..Job::default() });
            }
            Event::Guessed(id, guessed) => {
                let Submission { make, ticket, .. } = guessed.job;
                let binds = |earlier| guessed.after.contains(&earlier) || Some(earlier) <= guessed.barrier;
                let earlier =
                    self.jobs.iter().filter(|(_, it)| it.make == make && it.ticket.is_some_and(binds));
                let guess_after = Some(earlier.map(|(&id, _)| id).collect());
                let ticket = Some(ticket).filter(|_| !guessed.runs_make);
                self.jobs.insert(*id, Job { make, guess_after, ticket, ..Job::default() });
            }
            // A script that waits for a sub-make leaves its place to that one's jobs.
            Event::MakeJoined { parent: Some(parent), .. } => self.acted_on(*parent),
            Event::Withdrew(make) => {
                // A second lookup may be one that is made with a slot in hand.
                for job in self.jobs.values_mut().filter(|job| job.make == *make) {
                    job.is_withdrawn = !job.has_begun && job.lookups < 2;
                }
            }
            Event::MakeClosed(make) => {
                for job in self.jobs.values_mut().filter(|job| job.make == *make && job.guess_after.is_none())
                {
                    job.counts = false;
                    job.runs_here = false;
                    job.is_withdrawn = true;
                }
            }
            Event::Worker(WorkerEvent::Joined { worker, slots, .. }) => {
                _ = self.slots.insert(*worker, *slots)
            }
            Event::Job(id, report) => self.hear_of_job(*id, report),
            _ => {}
        }
    }

    fn hear_of_job(&mut self, id: JobId, report: &Report) {
        let is_to_come =
            |input: &PathBuf| self.jobs.range(..id).any(|(_, job)| job.file.as_ref() == Some(input));
        let found = match report {
            Report::LookedUp(Lookup::Miss(Some(_))) => Found::OtherEntry,
            Report::LookedUp(Lookup::Hit { inputs }) if inputs.iter().any(is_to_come) => Found::EarlyHit,
            _ => Found::Nothing,
        };
        let id = self.heirs.get(&id).copied().filter(|_| matches!(report, Report::Ended(..))).unwrap_or(id);
        let Some(job) = self.jobs.get_mut(&id) else { return };
        match report {
            Report::Held(_, Ok(_)) => job.has_had_result = true,
            Report::LookedUp(_) => job.found = found,
            Report::Ended(attempt, _) => {
                _ = job.attempts.entry(*attempt).and_modify(|(_, hold)| *hold = Hold::Ended)
            }
            Report::FinishedHere => job.file = None,
            Report::Committed(Ok(())) => {
                job.is_committed = true;
                self.commits += 1;
            }
            _ => {}
        }
    }

    /// All that the make does about the job's end has reached the pool.
    pub fn acted_on(&mut self, id: JobId) {
        if let Some(job) = self.jobs.get_mut(&id) {
            job.counts = false;
            job.runs_here = false;
        }
    }

    /// A guess may neither speak to a make nor touch the tree, and it keeps to `-j` and to the order of its makefile.
    fn see_guess(&self, id: JobId, after: &[JobId], order: &Order, is_full: bool) {
        match order {
            Order::Start { .. } => {
                assert!(!is_full, "the guess {id:?} starts beyond -j");
                let is_over = |earlier| self.jobs.get(earlier).is_none_or(|it: &Job| it.has_had_result);
                assert!(after.iter().all(is_over), "the guess {id:?} starts before one that it must follow");
            }
            Order::Tell(ToMake::RunHere { .. }) => {
                assert!(self.jobs[&id].ticket.is_none(), "a scout runs a job")
            }
            Order::LookUp
            | Order::CheckSoFar { .. }
            | Order::Refresh(_)
            | Order::Hold(_)
            | Order::CheckHeld(_) => {}
            Order::Drop(_) | Order::Forget => {}
            _ => panic!("the guess {id:?} gets {order:?}"),
        }
    }

    fn inherit(&mut self, id: JobId, guess: JobId) {
        self.heirs.insert(guess, id);
        let guess = self.jobs.get_mut(&guess).expect("a guess is there until its job has ended");
        let attempts = std::mem::take(&mut guess.attempts);
        guess.counts = false;
        self.jobs.entry(id).and_modify(|job| job.attempts = attempts);
    }

    pub fn see(&mut self, id: JobId, order: &Order) {
        let counted = self.jobs.iter().filter(|(other, job)| job.counts && **other != id).count();
        let is_full = self.options.jobs.is_some_and(|limit| counted >= limit);
        if let Some(after) = self.jobs.get(&id).and_then(|job| job.guess_after.as_ref()) {
            self.see_guess(id, after, order, is_full);
        }
        let job = self.jobs.get_mut(&id).expect("an order names a job that was submitted");
        let mut has_slot_on = None;
        match order {
            Order::Inherit { guess, .. } => return self.inherit(id, *guess),
            Order::Tell(_) if job.guess_after.is_some() => {}
            Order::LookUp => {
                job.lookups += 1;
                job.commits_seen = self.commits;
            }
            // A job has no slot at its first lookup, so a plain make might not have come to it yet.
            Order::Commit { source: Source::Hit, quiet: false, .. } => assert!(
                !(job.found == Found::EarlyHit && (is_full || job.lookups == 1) && !self.options.repairs),
                "{id:?} takes a hit without a slot, before an earlier job has remade its input"
            ),
            Order::Tell(ToMake::Started(_)) if job.is_committed => {}
            Order::Tell(event @ (ToMake::Started(_) | ToMake::RunHere { .. })) => {
                if !std::mem::replace(&mut job.has_begun, true) {
                    assert!(!job.is_withdrawn, "{id:?} starts after its make has withdrawn it");
                    assert!(
                        !is_full,
                        "{id:?} starts beyond -j, or in the place of a failure that its make has yet to act on"
                    );
                    job.counts = true;
                }
                if let ToMake::RunHere { .. } = event {
                    assert!(job.attempts.is_empty(), "{id:?} runs here while it has an attempt elsewhere");
                    job.runs_here = true;
                    has_slot_on = Some(WorkerId::LOCAL_SANDBOX);
                    job.end_with_last_word(id);
                } else {
                    let may_hit = job.found == Found::OtherEntry && job.commits_seen < self.commits;
                    assert!(
                        !(may_hit && job.lookups == 1),
                        "{id:?} runs without a second lookup, though commits may have made its entry stand"
                    );
                }
            }
            Order::Tell(ToMake::Finished { exit, .. }) => {
                job.has_failed = *exit != Exit::Code(0);
                job.end_with_last_word(id);
            }
            Order::Tell(ToMake::Failed { .. } | ToMake::Withdrawn(_)) => {
                assert!(!job.is_committed, "{id:?} is said to have left the tree alone");
                job.has_failed = true;
                job.end_with_last_word(id);
            }
            Order::Start { attempt, site, staged, .. } => {
                job.attempts
                    .insert(*attempt, (worker_at(*site), if *staged { Hold::Staged } else { Hold::Slot }));
                assert!(job.attempts.len() <= 2, "{id:?} has more than two attempts at once");
                has_slot_on = Some(worker_at(*site)).filter(|_| !staged);
            }
            Order::Begin(attempt) => {
                if let Some((worker, hold @ Hold::Staged)) = job.attempts.get_mut(attempt) {
                    *hold = Hold::Slot;
                    has_slot_on = Some(*worker);
                }
            }
            Order::Refresh(attempt) => {
                job.counts &= job.guess_after.is_none();
                _ = job.attempts.entry(*attempt).and_modify(|(_, hold)| *hold = Hold::Ended)
            }
            // A guess gives its place up between its attempts.
            Order::Hold(_) => job.counts = false,
            Order::Drop(attempt) => {
                job.attempts.remove(attempt);
                job.counts &= job.guess_after.is_none();
            }
            Order::Forget if job.counts && (job.has_failed || job.runs_here) => {
                job.file = None;
                job.attempts.clear();
            }
            Order::Forget => return drop(self.jobs.remove(&id)),
            _ => {}
        }
        if let Some(worker) = has_slot_on {
            job.counts = true;
            let attempts = self.jobs.values().flat_map(|job| job.attempts.values());
            let in_place =
                self.jobs.values().filter(|job| job.runs_here && worker == WorkerId::LOCAL_SANDBOX);
            let taken =
                attempts.filter(|attempt| **attempt == (worker, Hold::Slot)).count() + in_place.count();
            assert!(taken <= self.slots[&worker], "{id:?} starts beyond the slots of {worker:?}");
        }
    }
}

impl Job {
    fn end_with_last_word(&mut self, id: JobId) {
        assert!(!std::mem::replace(&mut self.has_last_word, true), "the make is told twice how {id:?} ends");
    }
}
