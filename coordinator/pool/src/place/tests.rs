use std::time::{Duration, Instant};

use super::*;
use crate::ids::{JobId, WorkerId};

const A: WorkerId = WorkerId(1);
const B: WorkerId = WorkerId(2);

fn placer(jobs: Option<usize>, local_jobs: usize, require: bool, shares: &[usize]) -> Placer {
    let mut placer =
        Placer::new(Limits { jobs, local_jobs, most_children: usize::MAX, require, patience: PATIENCE });
    placer.search = Search::Going;
    shares.iter().zip(1..).for_each(|(&share, id)| placer.workers.add(WorkerId(id), Vec::new(), share));
    placer
}

fn slot(placer: &mut Placer, job: u64, request: Request, now: Instant) -> Option<Slot> {
    placer.ask(JobId(job), request, now);
    placer.dispatch(now).into_iter().find(|(placed, _)| *placed == JobId(job)).map(|(_, slot)| slot)
}

fn at_home() -> Request {
    Request { home: true, ..Request::default() }
}

#[test]
fn auto_fills_the_workers_and_then_the_local_cores() {
    let (mut placer, now) = (placer(None, 1, false, &[1, 1]), Instant::now());
    let slots = [1, 2, 3, 4].map(|job| slot(&mut placer, job, Request::default(), now));
    assert_eq!(
        slots,
        [Some(Slot::Worker(A)), Some(Slot::Worker(B)), Some(Slot::Home(WhyHome::WorkersBusy)), None]
    );
    assert_eq!(placer.backlog(), 1);
}

#[test]
fn require_gives_up_only_after_its_patience() {
    let (mut placer, now) = (placer(None, 1, true, &[]), Instant::now());
    assert_eq!(slot(&mut placer, 1, Request::default(), now), None);
    assert_eq!(placer.dispatch(now + PATIENCE / 2), []);
    assert_eq!(placer.dispatch(now + PATIENCE), [(JobId(1), Slot::Nowhere)]);
    placer.finish(JobId(1), false);
    assert_eq!(slot(&mut placer, 2, Request::default(), now + PATIENCE), Some(Slot::Nowhere));
}

#[test]
fn a_job_that_waits_for_a_sub_make_lends_it_its_place() {
    let (mut placer, now) = (placer(Some(1), 1, true, &[4]), Instant::now());
    assert!(slot(&mut placer, 1, at_home(), now).is_some());
    assert_eq!(slot(&mut placer, 2, Request::default(), now), None);
    placer.home.sub_make_joined(JobId(1));
    assert_eq!(placer.dispatch(now), [(JobId(2), Slot::Worker(A))]);
    assert_eq!(slot(&mut placer, 3, Request::default(), now), None);
}

#[test]
fn a_job_goes_to_its_inputs_unless_another_worker_is_clearly_faster() {
    let (mut placer, now) = (placer(None, 1, true, &[4, 4]), Instant::now());
    let near = Request { near: Some(B), ..Request::default() };
    assert_eq!(slot(&mut placer, 1, near.clone(), now), Some(Slot::Worker(B)));
    (0..5).for_each(|_| placer.workers.succeeded(B, Duration::from_secs(1), Some(4.0)));
    assert_eq!(slot(&mut placer, 2, near, now), Some(Slot::Worker(A)));
}

#[test]
fn a_trivial_job_stays_home_unless_it_must_travel() {
    let (trivial, now) = (Request { trivial: true, ..Request::default() }, Instant::now());
    assert_eq!(
        slot(&mut placer(None, 1, false, &[1]), 1, trivial.clone(), now),
        Some(Slot::Home(WhyHome::Trivial))
    );
    assert_eq!(slot(&mut placer(None, 1, true, &[1]), 1, trivial, now), Some(Slot::Worker(A)));
}

#[test]
fn three_different_jobs_set_a_worker_aside_and_one_job_does_not() {
    let mut placer = placer(None, 1, true, &[2]);
    assert_eq!(
        [1, 1, 1, 2, 3].map(|job| placer.workers.failed(A, JobId(job))),
        [false, false, false, false, true]
    );
    assert_eq!(placer.workers.slots(), 0);
    placer.workers.pardon(A);
    assert_eq!(placer.workers.slots(), 2);
}

#[test]
fn jobs_that_clashed_run_at_home_one_at_a_time() {
    let (mut placer, now) = (placer(None, 4, true, &[]), Instant::now());
    let alone = || Request { alone: true, ..at_home() };
    assert!(slot(&mut placer, 1, at_home(), now).is_some());
    assert_eq!(
        [(2, alone()), (3, alone()), (4, at_home())].map(|(job, request)| slot(
            &mut placer,
            job,
            request,
            now
        )),
        [None; 3]
    );
    for job in 1..4 {
        placer.finish(JobId(job), false);
        assert_eq!(placer.dispatch(now), [(JobId(job + 1), Slot::Home(WhyHome::Asked))]);
    }
}

#[test]
fn random_builds_keep_every_limit_and_place_every_job() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (jobs, local_jobs) = (random.usize(1..8), random.usize(1..4));
        let shares: Vec<usize> = (0..random.usize(1..4)).map(|_| random.usize(1..4)).collect();
        let (mut placer, now) = (placer(Some(jobs), local_jobs, random.bool(), &shares), Instant::now());
        (1..=shares.len() as u32).for_each(|id| {
            placer
                .workers
                .set_distance(WorkerId(id), if random.bool() { Distance::Far } else { Distance::Near })
        });
        for job in 0..30 {
            let request = if random.bool() { known(job, random.u64(..100), &[]) } else { Request::default() };
            placer.ask(
                JobId(job),
                Request { home: random.u8(..4) == 0, trivial: random.bool(), ..request },
                now,
            );
        }
        let (mut running, mut finished) = (placer.dispatch(now), 0);
        while !running.is_empty() {
            let count =
                |wanted: &dyn Fn(Slot) -> bool| running.iter().filter(|(_, slot)| wanted(*slot)).count();
            assert!(
                running.len() <= jobs && count(&|slot| matches!(slot, Slot::Home(_))) <= local_jobs,
                "seed {seed}"
            );
            for (&share, id) in shares.iter().zip(1..) {
                assert!(count(&|slot| slot == Slot::Worker(WorkerId(id))) <= share, "seed {seed}");
            }
            match running.swap_remove(random.usize(..running.len())) {
                (job, Slot::Worker(worker)) if random.u8(..3) == 0 => {
                    placer.vacate(job, worker);
                    placer.ask(
                        job,
                        Request {
                            home: random.bool(),
                            alone: random.bool(),
                            avoid: vec![worker],
                            ..Request::default()
                        },
                        now,
                    );
                }
                (job, _) => {
                    placer.finish(job, false);
                    finished += 1;
                }
            }
            running.extend(placer.dispatch(now));
        }
        assert_eq!(finished, 30, "seed {seed}");
    }
}

fn known(key: u64, millis: u64, after: &[u64]) -> Request {
    let outlook = Outlook { key, path: Duration::from_millis(millis), after: after.to_vec() };
    Request { outlook: Some(outlook), ..Request::default() }
}

/// The order in which one slot is given to jobs that are all submitted first, numbered from 0.
fn order_of(requests: impl IntoIterator<Item = Request>) -> Vec<u64> {
    let (mut placer, now, mut order) = (placer(Some(1), 1, true, &[1]), Instant::now(), Vec::new());
    requests.into_iter().zip(0..).for_each(|(request, job)| placer.ask(JobId(job), request, now));
    while let [(job, _)] = placer.dispatch(now)[..] {
        order.push(job.0);
        placer.finish(job, false);
    }
    order
}

#[test]
fn the_longest_path_goes_first_and_equal_ones_keep_their_order() {
    assert_eq!(
        order_of([known(0, 1, &[]), known(1, 5, &[]), known(2, 9, &[]), known(3, 5, &[])]),
        [2, 1, 3, 0]
    );
}

#[test]
fn no_job_passes_an_unknown_one_nor_any_while_an_untraced_one_is_unfinished() {
    assert_eq!(
        order_of([known(0, 1, &[]), Request::default(), known(2, 2, &[]), known(3, 9, &[])]),
        [0, 1, 3, 2]
    );
    assert_eq!(order_of([at_home(), known(1, 2, &[]), known(2, 9, &[])]), [0, 1, 2]);
}

#[test]
fn an_undeclared_dependency_puts_every_job_back_in_its_place() {
    let requests = [known(0, 3, &[]), known(1, 9, &[]), known(2, 2, &[0]), known(3, 20, &[])];
    assert_eq!(order_of(requests), [0, 1, 2, 3]);
}

/// Distant workers of one slot each, with jobs 1 to `count` submitted.
fn distant(jobs: Option<usize>, workers: u32, count: u64) -> (Placer, Instant) {
    let (mut placer, now) = (placer(jobs, 1, true, &vec![1; workers as usize]), Instant::now());
    (1..=workers).for_each(|id| placer.workers.set_distance(WorkerId(id), Distance::Far));
    (1..=count).for_each(|job| placer.ask(JobId(job), Request::default(), now));
    placer.dispatch(now);
    (placer, now)
}

#[test]
fn a_staged_job_inherits_the_slot_on_its_own_worker_once_the_limit_allows() {
    let (mut placer, now) = distant(Some(2), 2, 5);
    assert_eq!(placer.take_stagings(), [(JobId(3), Some(A)), (JobId(4), Some(B))]);
    placer.vacate(JobId(2), B);
    assert_eq!(placer.dispatch(now), []);
    placer.finish(JobId(2), false);
    assert_eq!(placer.dispatch(now), [(JobId(4), Slot::Worker(B))]);
    assert_eq!(placer.take_stagings(), [(JobId(5), Some(B))]);
}

#[test]
fn a_staged_job_moves_to_a_worker_that_has_nothing_else_to_do() {
    let (mut placer, now) = distant(None, 2, 3);
    assert_eq!(placer.take_stagings(), [(JobId(3), Some(A))]);
    placer.finish(JobId(2), false);
    assert_eq!(placer.dispatch(now), [(JobId(3), Slot::Worker(B))]);
}

#[test]
fn a_staged_job_can_be_withdrawn_and_outlives_its_worker() {
    let (mut placer, now) = distant(None, 2, 4);
    assert!(placer.withdraw(JobId(4)));
    placer.take_stagings();
    placer.workers.remove(A);
    assert_eq!(placer.dispatch(now), []);
    assert_eq!(placer.take_stagings(), [(JobId(3), None), (JobId(3), Some(B))]);
}

#[test]
fn a_guess_takes_only_an_idle_slot_and_gives_it_to_a_real_job_or_another_build() {
    let now = Instant::now();
    let later = now + Duration::from_secs(1);
    let worker = WorkerId(1);
    let request = Request::default();
    let filled = || {
        let limits =
            Limits { jobs: None, local_jobs: 1, most_children: 9, require: true, patience: PATIENCE };
        let mut placer = Placer::new(limits);
        placer.workers.add(worker, Vec::new(), 4);
        placer.workers.set_whole(worker, 4);
        let lent = [1, 2, 3, 4, 5].map(|guess| placer.place_guess(JobId(guess), &request, now).is_some());
        assert_eq!(lent, [true, true, true, true, false]);
        placer
    };

    let mut placer = filled();
    placer.ask(JobId(9), request.clone(), now);
    assert!(placer.dispatch(now).is_empty());
    assert_eq!(placer.dispatch(later), [(JobId(9), Slot::Worker(worker))]);
    assert_eq!(placer.take_recalled(), [JobId(4)]);
    placer.finish(JobId(9), false);
    assert!(!placer.has_room_for_guess(false, later));
    assert!(placer.has_room_for_guess(false, later + Duration::from_secs(5)));

    let mut placer = filled();
    placer.resize(worker, 3);
    assert_eq!(placer.take_recalled(), [JobId(4)]);
    // An equal part leaves open how many slots the other build wants.
    placer.resize(worker, 2);
    assert_eq!(placer.take_recalled(), [3, 2, 1].map(JobId));
    assert_eq!(placer.place_guess(JobId(5), &request, now), None);
}
