//! The critical path and the tracks, on jobs with given times.

use super::chart::Chart;
use super::entry::Entry;

fn job(id: u64, after: &[u64], start: f64, end: f64) -> Entry {
    let (target, ran) = (id.to_string(), "local".to_owned());
    Entry { id, after: after.to_vec(), target, ran, start, end, run: end - start, ..Entry::default() }
}

fn under(parent: u64, make: u64, job: Entry) -> Entry {
    Entry { parent: Some(parent), make, ready: job.start, ..job }
}

fn path(chart: &Chart) -> Vec<(u64, usize)> {
    chart.critical.steps.iter().map(|step| (chart.jobs[step.job].id, step.depth)).collect()
}

#[test]
fn the_path_is_the_longest_chain_and_not_the_one_that_ended_last() {
    let jobs = vec![job(1, &[], 0.0, 5.0), job(2, &[], 5.0, 6.0), job(3, &[1, 2], 7.0, 8.0)];
    let chart = Chart::new(jobs, 0.0, 8.0);
    assert_eq!((path(&chart), chart.critical.length), (vec![(1, 0), (3, 0)], 6.0));
    assert_eq!(chart.jobs.iter().map(Entry::queued).collect::<Vec<_>>(), [0.0, 5.0, 1.0]);
    assert_eq!(chart.queue_lengths(), [(0.0, 1), (5.0, 0), (6.0, 1), (7.0, 0)]);
}

#[test]
fn sub_makes_in_a_row_add_up_and_one_beside_them_does_not() {
    let jobs = vec![
        job(1, &[], 0.0, 10.0),
        under(1, 7, job(2, &[], 1.0, 3.0)),
        under(1, 7, job(3, &[], 3.0, 4.0)),
        under(1, 8, job(4, &[], 5.0, 6.0)),
        under(1, 8, job(5, &[4], 6.0, 9.0)),
        under(1, 9, job(6, &[], 2.0, 7.0)),
    ];
    let chart = Chart::new(jobs, 0.0, 10.0);
    assert_eq!((path(&chart), chart.critical.length), (vec![(1, 0), (2, 1), (4, 1), (5, 1)], 8.0));
}

#[test]
fn files_tie_jobs_that_have_no_graph() {
    let with = |job, makes: &str, needs: &[&str]| Entry {
        makes: Some(makes.to_owned()),
        needs: needs.iter().map(|&file| file.to_owned()).collect(),
        ..job
    };
    let jobs = vec![
        with(job(1, &[], 0.0, 1.0), "a.o", &[]),
        with(job(2, &[], 1.0, 2.0), "a.o", &[]),
        with(job(3, &[], 0.0, 1.5), "b.o", &[]),
        with(job(4, &[], 2.0, 3.0), "program", &["a.o", "b.o"]),
    ];
    assert_eq!(path(&Chart::new(jobs, 0.0, 3.0)), [(1, 0), (2, 0), (4, 0)]);
}

#[test]
fn a_commit_that_overlaps_the_next_job_takes_no_further_track() {
    let remote =
        |id, start: f64| Entry { worker: Some("w".to_owned()), run: 0.8, ..job(id, &[], start, start + 1.0) };
    let chart = Chart::new(vec![remote(1, 0.0), remote(2, 0.9), remote(3, 0.1)], 0.0, 2.0);
    assert_eq!(chart.tracks.iter().map(|track| track.jobs.len()).collect::<Vec<_>>(), [2, 1]);
}

#[test]
fn random_builds_get_a_track_for_each_slot_and_a_path_that_none_beats() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut free = vec![0.0_f64; random.usize(1..5)];
        let (mut jobs, mut longest) = (Vec::<Entry>::new(), Vec::<f64>::new());
        for id in 0..random.u64(1..40) {
            let after: Vec<u64> = (0..id).filter(|_| random.u8(..8) == 0).collect();
            let slot = random.usize(..free.len());
            let start = after.iter().map(|&id| jobs[id as usize].end).fold(free[slot], f64::max);
            let took = f64::from(random.u8(1..20));
            free[slot] = start + took;
            longest.push(after.iter().map(|&id| longest[id as usize]).fold(0.0, f64::max) + took);
            jobs.push(job(id, &after, start, start + took));
        }
        let chart = Chart::new(jobs, 0.0, 0.0);
        assert!(chart.tracks.len() <= free.len(), "seed {seed}");
        let on_path: f64 = chart.critical.steps.iter().map(|step| chart.jobs[step.job].took()).sum();
        assert_eq!(on_path, longest.into_iter().fold(0.0, f64::max), "seed {seed}");
        for pair in chart.tracks.iter().flat_map(|track| track.jobs.windows(2)) {
            assert!(chart.jobs[pair[0].0].end <= pair[1].1, "seed {seed}");
        }
    }
}
