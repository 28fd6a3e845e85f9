//! The critical path: the longest chain of jobs that had to follow one another, through sub-makes too.
//!
//! Time in the queue does not count, so this is what the build would take with a slot for every job.

use foldhash::HashMap;

use super::entry::Entry;

#[derive(Debug, Default)]
pub(super) struct Path {
    /// In order. A job that ran sub-makes comes before their steps.
    pub steps: Vec<Step>,
    pub length: f64,
    /// Each job's time, on the path or not. That of one that ran sub-makes leaves out the time of their jobs.
    pub own: Vec<f64>,
}

#[derive(Debug, PartialEq)]
pub(super) struct Step {
    pub job: usize,
    /// How many sub-makes lie above it.
    pub depth: usize,
}

/// Fills in `after` where only files tie the jobs together, and puts `ready` off to the last job waited for.
pub(super) fn tie(jobs: &mut [Entry]) {
    let mut ends = HashMap::default();
    let mut makers = HashMap::default();
    for job in jobs {
        let needs = std::mem::take(&mut job.needs);
        // An earlier job for the same file is an earlier line of the same recipe.
        let files = needs.iter().chain(&job.makes);
        let made = files.filter_map(|file| makers.get(file)).filter(|id| ends[*id] <= job.start);
        job.after.extend(made);
        job.after.sort_unstable();
        job.after.dedup();
        job.after.retain(|id| ends.contains_key(id));
        job.ready = job.after.iter().map(|id| ends[id]).fold(job.ready, f64::max).min(job.start);
        ends.insert(job.id, job.end);
        makers.extend(job.makes.take().map(|file| (file, job.id)));
    }
}

/// The jobs of one make.
struct Make {
    start: f64,
    end: f64,
    /// The job at which its longest chain ends.
    last: usize,
}

/// The longest chain that ends with one job, within its make.
struct Chain {
    length: f64,
    before: Option<usize>,
    own: f64,
    /// The last jobs of the chains in its sub-makes.
    within: Vec<usize>,
}

/// `jobs` are in the order of their ends, so all that a job waited for comes before it.
pub(super) fn find(jobs: &[Entry]) -> Path {
    let mut chains: Vec<Chain> = Vec::with_capacity(jobs.len());
    let mut by_id = HashMap::<u64, usize>::default();
    let mut by_parent = HashMap::<Option<u64>, HashMap<u64, Make>>::default();
    for (index, job) in jobs.iter().enumerate() {
        let sub_makes = Vec::from_iter(by_parent.remove(&Some(job.id)).unwrap_or_default().into_values());
        let own = (job.took() - covered(&sub_makes)).max(0.0);
        let (inner, within) = in_sequence(sub_makes, &chains);
        let waited = job.after.iter().filter_map(|id| by_id.get(id).copied());
        let before = waited
            .filter(|&other| jobs[other].make == job.make)
            .max_by(|&one, &other| chains[one].length.total_cmp(&chains[other].length));
        let length = before.map_or(0.0, |before| chains[before].length) + own + inner;
        chains.push(Chain { length, before, own, within });
        by_id.insert(job.id, index);
        let first = Make { start: job.ready, end: job.end, last: index };
        let make = by_parent.entry(job.parent).or_default().entry(job.make).or_insert(first);
        make.start = make.start.min(job.ready);
        make.end = job.end;
        if length > chains[make.last].length {
            make.last = index;
        }
    }
    // What is left is the top make, and any sub-make that outlived its job.
    let (length, lasts) =
        in_sequence(by_parent.into_values().flat_map(HashMap::into_values).collect(), &chains);
    let mut steps = Vec::new();
    let mut pending: Vec<(usize, usize)> = Vec::new();
    let push = |pending: &mut Vec<_>, lasts: &[usize], depth| {
        let backwards = |&last| std::iter::successors(Some(last), |&job: &usize| chains[job].before);
        pending.extend(lasts.iter().rev().flat_map(backwards).map(|job| (job, depth)));
    };
    push(&mut pending, &lasts, 0);
    while let Some((job, depth)) = pending.pop() {
        steps.push(Step { job, depth });
        push(&mut pending, &chains[job].within, depth + 1);
    }
    Path { steps, length, own: chains.iter().map(|chain| chain.own).collect() }
}

/// For how long any of the makes was running.
fn covered(makes: &[Make]) -> f64 {
    let mut spans: Vec<_> = makes.iter().map(|make| (make.start, make.end)).collect();
    spans.sort_by(|one, other| one.0.total_cmp(&other.0));
    let mut sum = 0.0;
    let mut reached = f64::MIN;
    for (start, end) in spans {
        sum += (end - start.max(reached)).max(0.0);
        reached = reached.max(end);
    }
    sum
}

/// The longest way through the makes of one script, taking one that began after another's end to have waited
/// for it. Gives the length, and each make's last job.
fn in_sequence(mut makes: Vec<Make>, chains: &[Chain]) -> (f64, Vec<usize>) {
    makes.sort_by(|one, other| one.end.total_cmp(&other.end));
    // `best[n]` is the longest way through the first `n` makes, with its last make and how many precede that.
    let mut best: Vec<(f64, Option<(usize, usize)>)> = vec![(0.0, None)];
    for (position, make) in makes.iter().enumerate() {
        let earlier = makes[..position].partition_point(|other| other.end <= make.start);
        let with = (best[earlier].0 + chains[make.last].length, Some((make.last, earlier)));
        best.push(if with.0 >= best[position].0 { with } else { best[position] });
    }
    let (length, last) = best[makes.len()];
    let mut lasts: Vec<_> =
        std::iter::successors(last, |&(_, earlier)| best[earlier].1).map(|step| step.0).collect();
    lasts.reverse();
    (length, lasts)
}
