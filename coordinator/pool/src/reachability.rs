//! How each address of `--workers` has answered, and what the user has been told of it: each thing once.

use std::time::{Duration, Instant};

use crate::place::Search;

/// A shorter wait for a worker is not worth a line: one that was lost is dialled again within this time.
const QUIET_WAIT: Duration = Duration::from_secs(3);
/// The same while an address has yet to answer, as when a worker is being started.
const QUIET_START: Duration = Duration::from_secs(10);
/// After this long a wait is told again, though its cause is the same.
const REMINDER: Duration = Duration::from_secs(60);

/// Why an address gave no worker.
#[derive(Clone, Debug)]
pub struct Refusal {
    pub text: String,
    /// Whether trying again will not help.
    pub lasting: bool,
}

struct Address {
    name: String,
    /// None until the first answer.
    latest: Option<Result<(), Refusal>>,
    is_told: bool,
}

pub struct Reachability {
    addresses: Vec<Address>,
    ever_reached: bool,
    /// `--remote-wait`
    patience: Duration,
    /// When the user last heard of a wait, and how the addresses had answered then.
    last_wait: Option<(Instant, String)>,
}

impl Reachability {
    pub fn new(names: &[String], patience: Duration) -> Self {
        let address = |name: &String| Address { name: name.clone(), latest: None, is_told: false };
        Self {
            addresses: names.iter().map(address).collect(),
            ever_reached: false,
            patience,
            last_wait: None,
        }
    }

    /// Gives how the search stands, once every address has answered.
    pub fn record(&mut self, address: usize, answer: Result<(), Refusal>) -> Option<Search> {
        self.ever_reached |= answer.is_ok();
        self.addresses.get_mut(address)?.latest = Some(answer);
        let mut search = Search::Hopeless;
        for address in &self.addresses {
            if !matches!(address.latest.as_ref()?, Err(Refusal { lasting: true, .. })) {
                search = Search::Going;
            }
        }
        Some(search)
    }

    /// The address is then tried again without another word.
    pub fn lost(&mut self, address: usize, why: String) {
        if let Some(address) = self.addresses.get_mut(address) {
            address.is_told = true;
            address.latest = Some(Err(Refusal { text: why, lasting: false }));
        }
    }

    /// What the user has yet to hear. Under `require`, a build without any worker fails instead, with the same news.
    pub fn warnings(&mut self, require: bool) -> Vec<String> {
        let mut lines = Vec::new();
        if self.ever_reached {
            for address in &mut self.addresses {
                if let (Some(Err(refusal)), false) = (&address.latest, address.is_told) {
                    lines.push(format!("not using worker {}: {}", address.name, refusal.text));
                    address.is_told = true;
                }
            }
        } else if !require && !self.addresses.is_empty() && !self.addresses.iter().any(|it| it.is_told) {
            lines.push(format!("no worker is in reach, so jobs run here ({})", self.tried()));
            for address in &mut self.addresses {
                address.is_told = true;
            }
        }
        lines
    }

    fn tried(&self) -> String {
        let answers = self.addresses.iter().map(|Address { name, latest, .. }| match latest {
            None => format!("{name}: no answer yet"),
            Some(Ok(())) => format!("{name}: it is paused, set aside, or lacks a label"),
            Some(Err(refusal)) => format!("{name}: {}", refusal.text),
        });
        answers.collect::<Vec<_>>().join("; ")
    }

    /// What a job that must travel has been waiting for `since` then, if the user is now to hear it.
    pub fn still_waiting(&mut self, labels: &[String], since: Instant, now: Instant) -> Option<String> {
        let waited = now.saturating_duration_since(since);
        let has_answers = self.addresses.iter().all(|address| address.latest.is_some());
        let quiet = if has_answers { QUIET_WAIT } else { QUIET_START };
        let left = self.patience.checked_sub(waited).filter(|left| waited >= quiet && !left.is_zero())?;
        let tried = self.tried();
        if let Some((then, told)) = &self.last_wait
            && now < *then + if *told == tried { REMINDER } else { QUIET_WAIT }
        {
            return None;
        }
        let seconds = left.as_millis().div_ceil(1000);
        let line = format!("waiting up to {seconds} s more for a worker{} ({tried})", with(labels));
        self.last_wait = Some((now, tried));
        Some(line)
    }

    /// Why a job that must travel has failed.
    pub fn nobody_took(&self, labels: &[String], search: Search) -> String {
        let within = match search {
            Search::Hopeless => String::new(),
            _ => format!(" within {} s (--remote-wait)", self.patience.as_secs()),
        };
        format!(
            "no worker{} took the job{within}, and --remote require forbids running it here; tried {}",
            with(labels),
            self.tried()
        )
    }
}

fn with(labels: &[String]) -> String {
    if labels.is_empty() { String::new() } else { format!(" with the labels {}", labels.join(" ")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_is_told_when_it_is_long_and_again_when_its_cause_changes_or_a_minute_has_passed() {
        let mut reachability = Reachability::new(&["w".to_owned()], Duration::from_secs(100));
        let start = Instant::now();
        let mut at = |seconds, cause: Option<&str>| {
            if let Some(text) = cause {
                reachability.record(0, Err(Refusal { text: text.to_owned(), lasting: false }));
            }
            reachability.still_waiting(&[], start, start + Duration::from_secs(seconds)).unwrap_or_default()
        };
        assert_eq!(at(5, None), "");
        assert_eq!(at(6, Some("no pods")), "waiting up to 94 s more for a worker (w: no pods)");
        assert_eq!(at(20, None), "");
        assert_eq!(at(21, Some("starting")), "waiting up to 79 s more for a worker (w: starting)");
        assert_eq!(at(81, None), "waiting up to 19 s more for a worker (w: starting)");
        assert_eq!(at(100, Some("too late")), "");
    }
}
