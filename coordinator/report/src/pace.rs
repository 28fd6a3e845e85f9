//! The live line: its words, and the estimate of the time left.

use std::collections::VecDeque;
use std::time::Duration;

use ferry_exec::Progress;

/// The pace is that of this much of the past, so that a run of cache hits is soon forgotten.
const WINDOW: Duration = Duration::from_secs(30);
/// No estimate is given from less.
const LEAST_TIME: Duration = Duration::from_secs(2);
const LEAST_JOBS: usize = 3;

/// How many jobs were done at each recent time at which that changed.
#[derive(Default)]
pub struct Pace(VecDeque<(Duration, usize)>);

impl Pace {
    /// `now` counts from the start of the build.
    pub fn describe(&mut self, progress: Progress, now: Duration) -> String {
        let Progress { done, total, here, away, hits } = progress;
        let mut parts = vec![format!("{done} of {total} done"), format!("{here} here")];
        parts.extend(away.map(|away| format!("{away} away")));
        parts.extend(hits.map(|hits| format!("{hits} {}", if hits == 1 { "hit" } else { "hits" })));
        parts.extend(self.time_left(done, total, now).map(|left| format!("{} left", roughly(left))));
        format!(" {} ", parts.join(", "))
    }

    fn time_left(&mut self, done: usize, total: usize, now: Duration) -> Option<f64> {
        if self.0.back().is_none_or(|&(_, before)| before != done) {
            self.0.push_back((now, done));
        }
        while self.0.get(1).is_some_and(|&(time, then)| time + WINDOW < now && then + LEAST_JOBS <= done) {
            self.0.pop_front();
        }
        let &(since, then) = self.0.front()?;
        let time = now.saturating_sub(since);
        let jobs = done.saturating_sub(then);
        (time >= LEAST_TIME && jobs >= LEAST_JOBS && total > done)
            .then(|| time.as_secs_f64() / jobs as f64 * (total - done) as f64)
    }
}

fn roughly(seconds: f64) -> String {
    match seconds.ceil() as u64 {
        seconds @ ..100 => format!("about {seconds} s"),
        seconds @ ..6000 => format!("about {} min", (seconds + 30) / 60),
        seconds => format!("about {:.1} h", seconds as f64 / 3600.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_left_follows_the_recent_pace() {
        let mut pace = Pace::default();
        let mut at = |seconds, done| {
            let progress = Progress { done, total: 1000, here: 1, away: Some(8), hits: Some(500) };
            pace.describe(progress, Duration::from_secs(seconds))
        };
        assert_eq!(at(0, 0), " 0 of 1000 done, 1 here, 8 away, 500 hits ");
        assert!(at(2, 500).ends_with("500 hits, about 2 s left "));
        let last = (3..=200).fold(String::new(), |_, second| at(second, 500 + second as usize));
        assert!(last.ends_with(", about 5 min left "), "{last}");
    }
}
