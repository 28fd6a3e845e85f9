//! The recorded jobs, and all that is worked out from them before either form is written.

use super::critical;
use super::entry::Entry;
use super::tracks::{self, Track};

/// All that is drawn. Times are seconds from the start of the build.
pub(super) struct Chart {
    /// In the order of their ends, and then the early runs likewise.
    pub jobs: Vec<Entry>,
    pub length: f64,
    pub critical: critical::Path,
    pub tracks: Vec<Track>,
}

impl Chart {
    pub fn new(mut jobs: Vec<Entry>, began: f64, ended: f64) -> Chart {
        // The clock may have been set back meanwhile.
        let began = jobs.iter().map(|job| job.ready).fold(began, f64::min);
        for job in &mut jobs {
            job.ready -= began;
            job.start -= began;
            job.end -= began;
            job.run = job.run.min(job.took());
        }
        jobs.sort_by(|one, other| {
            one.is_early_run().cmp(&other.is_early_run()).then(one.end.total_cmp(&other.end))
        });
        let real = jobs.partition_point(|job| !job.is_early_run());
        let length = jobs.iter().map(|job| job.end).fold(ended - began, f64::max);
        critical::tie(&mut jobs[..real]);
        Chart { critical: critical::find(&jobs[..real]), tracks: tracks::lay_out(&jobs), jobs, length }
    }

    /// Each moment at which the number of jobs that wait for a slot changes, with the new number.
    pub fn queue_lengths(&self) -> Vec<(f64, i64)> {
        let waited = self.jobs.iter().filter(|job| job.queued() > 0.0);
        let mut changes: Vec<_> = waited.flat_map(|job| [(job.ready, 1), (job.start, -1)]).collect();
        changes.sort_by(|one, other| one.0.total_cmp(&other.0));
        let mut length = 0;
        let at_once = changes.chunk_by(|one, next| one.0 == next.0).map(|changes| {
            length += changes.iter().map(|(_, change)| change).sum::<i64>();
            (changes[0].0, length)
        });
        at_once.collect()
    }
}
