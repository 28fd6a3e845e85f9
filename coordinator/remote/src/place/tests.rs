use super::*;

const A: WorkerId = WorkerId(1);
const B: WorkerId = WorkerId(2);

fn placer(jobs: Option<usize>, local_jobs: usize, require: bool, shares: &[usize]) -> Placer {
    let mut placer = Placer::new(Limits { jobs, local_jobs, require });
    placer.search = Search::Going;
    shares.iter().zip(1..).for_each(|(&share, id)| placer.workers.add(WorkerId(id), Vec::new(), share));
    placer
}

fn seat(placer: &mut Placer, job: u64, wish: Wish, now: Instant) -> Option<Seat> {
    placer.ask(JobId(job), wish, now);
    placer.dispatch(now).into_iter().find(|(seated, _)| *seated == JobId(job)).map(|(_, seat)| seat)
}

fn at_home() -> Wish {
    Wish { home: true, ..Wish::default() }
}

#[test]
fn auto_fills_the_workers_and_then_the_local_cores() {
    let (mut placer, now) = (placer(None, 1, false, &[1, 1]), Instant::now());
    let seats = [1, 2, 3, 4].map(|job| seat(&mut placer, job, Wish::default(), now));
    assert_eq!(
        seats,
        [Some(Seat::Worker(A)), Some(Seat::Worker(B)), Some(Seat::Home(WhyHome::WorkersBusy)), None]
    );
    assert_eq!(placer.backlog(), 1);
}

#[test]
fn require_gives_up_only_after_its_patience() {
    let (mut placer, now) = (placer(None, 1, true, &[]), Instant::now());
    assert_eq!(seat(&mut placer, 1, Wish::default(), now), None);
    assert_eq!(placer.dispatch(now + PATIENCE / 2), []);
    assert_eq!(placer.dispatch(now + PATIENCE), [(JobId(1), Seat::Nowhere)]);
    placer.finish(JobId(1), false);
    assert_eq!(seat(&mut placer, 2, Wish::default(), now + PATIENCE), Some(Seat::Nowhere));
}

#[test]
fn a_job_that_waits_for_a_sub_make_lends_it_its_place() {
    let (mut placer, now) = (placer(Some(1), 1, true, &[4]), Instant::now());
    assert!(seat(&mut placer, 1, at_home(), now).is_some());
    assert_eq!(seat(&mut placer, 2, Wish::default(), now), None);
    placer.home.sub_make_joined(JobId(1));
    assert_eq!(placer.dispatch(now), [(JobId(2), Seat::Worker(A))]);
    assert_eq!(seat(&mut placer, 3, Wish::default(), now), None);
}

#[test]
fn a_job_goes_to_its_inputs_unless_another_worker_is_clearly_faster() {
    let (mut placer, now) = (placer(None, 1, true, &[4, 4]), Instant::now());
    let near = Wish { near: Some(B), ..Wish::default() };
    assert_eq!(seat(&mut placer, 1, near.clone(), now), Some(Seat::Worker(B)));
    (0..5).for_each(|_| placer.workers.succeeded(B, Some(4.0)));
    assert_eq!(seat(&mut placer, 2, near, now), Some(Seat::Worker(A)));
}

#[test]
fn a_trivial_job_stays_home_unless_it_must_travel() {
    let (trivial, now) = (Wish { trivial: true, ..Wish::default() }, Instant::now());
    assert_eq!(
        seat(&mut placer(None, 1, false, &[1]), 1, trivial.clone(), now),
        Some(Seat::Home(WhyHome::Trivial))
    );
    assert_eq!(seat(&mut placer(None, 1, true, &[1]), 1, trivial, now), Some(Seat::Worker(A)));
}

#[test]
fn three_different_jobs_set_a_worker_aside_and_one_job_does_not() {
    let mut placer = placer(None, 1, true, &[2]);
    assert_eq!(
        [1, 1, 1, 2, 3].map(|job| placer.workers.failed(A, JobId(job))),
        [false, false, false, false, true]
    );
    assert_eq!(placer.workers.seats(), 0);
    placer.workers.pardon(A);
    assert_eq!(placer.workers.seats(), 2);
}

#[test]
fn jobs_that_clashed_run_at_home_one_at_a_time() {
    let (mut placer, now) = (placer(None, 4, true, &[]), Instant::now());
    let alone = || Wish { alone: true, ..at_home() };
    assert!(seat(&mut placer, 1, at_home(), now).is_some());
    assert_eq!(
        [(2, alone()), (3, alone()), (4, at_home())].map(|(job, wish)| seat(&mut placer, job, wish, now)),
        [None; 3]
    );
    for job in 1..4 {
        placer.finish(JobId(job), false);
        assert_eq!(placer.dispatch(now), [(JobId(job + 1), Seat::Home(WhyHome::Asked))]);
    }
}

#[test]
fn random_builds_keep_every_limit_and_seat_every_job() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (jobs, local_jobs) = (random.usize(1..8), random.usize(1..4));
        let shares: Vec<usize> = (0..random.usize(1..4)).map(|_| random.usize(1..4)).collect();
        let (mut placer, now) = (placer(Some(jobs), local_jobs, random.bool(), &shares), Instant::now());
        (1..=shares.len() as u32).for_each(|id| placer.workers.set_distant(WorkerId(id), random.bool()));
        for job in 0..30 {
            let wish = if random.bool() { known(job, random.u64(..100), &[]) } else { Wish::default() };
            placer.ask(JobId(job), Wish { home: random.u8(..4) == 0, trivial: random.bool(), ..wish }, now);
        }
        let (mut running, mut finished) = (placer.dispatch(now), 0);
        while !running.is_empty() {
            let count =
                |wanted: &dyn Fn(Seat) -> bool| running.iter().filter(|(_, seat)| wanted(*seat)).count();
            assert!(
                running.len() <= jobs && count(&|seat| matches!(seat, Seat::Home(_))) <= local_jobs,
                "seed {seed}"
            );
            for (&share, id) in shares.iter().zip(1..) {
                assert!(count(&|seat| seat == Seat::Worker(WorkerId(id))) <= share, "seed {seed}");
            }
            match running.swap_remove(random.usize(..running.len())) {
                (job, Seat::Worker(worker)) if random.u8(..3) == 0 => {
                    placer.vacate(job, worker);
                    placer.ask(
                        job,
                        Wish {
                            home: random.bool(),
                            alone: random.bool(),
                            avoid: vec![worker],
                            ..Wish::default()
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

fn known(key: u64, millis: u64, after: &[u64]) -> Wish {
    let outlook = Outlook { key, path: Duration::from_millis(millis), after: after.to_vec() };
    Wish { outlook: Some(outlook), ..Wish::default() }
}

/// The order in which one seat is given to jobs that are all submitted first, numbered from 0.
fn order_of(wishes: impl IntoIterator<Item = Wish>) -> Vec<u64> {
    let (mut placer, now, mut order) = (placer(Some(1), 1, true, &[1]), Instant::now(), Vec::new());
    wishes.into_iter().zip(0..).for_each(|(wish, job)| placer.ask(JobId(job), wish, now));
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
        order_of([known(0, 1, &[]), Wish::default(), known(2, 2, &[]), known(3, 9, &[])]),
        [0, 1, 3, 2]
    );
    assert_eq!(order_of([at_home(), known(1, 2, &[]), known(2, 9, &[])]), [0, 1, 2]);
}

#[test]
fn an_undeclared_dependency_puts_every_job_back_in_its_place() {
    let wishes = [known(0, 3, &[]), known(1, 9, &[]), known(2, 2, &[0]), known(3, 20, &[])];
    assert_eq!(order_of(wishes), [0, 1, 2, 3]);
}

/// Distant workers of one slot each, with jobs 1 to `count` submitted.
fn distant(jobs: Option<usize>, workers: u32, count: u64) -> (Placer, Instant) {
    let (mut placer, now) = (placer(jobs, 1, true, &vec![1; workers as usize]), Instant::now());
    (1..=workers).for_each(|id| placer.workers.set_distant(WorkerId(id), true));
    (1..=count).for_each(|job| placer.ask(JobId(job), Wish::default(), now));
    placer.dispatch(now);
    (placer, now)
}

#[test]
fn a_staged_job_inherits_the_seat_on_its_own_worker_once_the_limit_allows() {
    let (mut placer, now) = distant(Some(2), 2, 5);
    assert_eq!(placer.take_stagings(), [(JobId(3), Some(A)), (JobId(4), Some(B))]);
    placer.vacate(JobId(2), B);
    assert_eq!(placer.dispatch(now), []);
    placer.finish(JobId(2), false);
    assert_eq!(placer.dispatch(now), [(JobId(4), Seat::Worker(B))]);
    assert_eq!(placer.take_stagings(), [(JobId(5), Some(B))]);
}

#[test]
fn a_staged_job_moves_to_a_worker_that_has_nothing_else_to_do() {
    let (mut placer, now) = distant(None, 2, 3);
    assert_eq!(placer.staged_on(JobId(3)), Some(A));
    placer.finish(JobId(2), false);
    assert_eq!(placer.dispatch(now), [(JobId(3), Seat::Worker(B))]);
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
