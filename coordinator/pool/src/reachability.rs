//! How each address of `--workers` has answered, and what the user has been told of it: each thing once.

use crate::place::{PATIENCE, Search};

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
}

impl Reachability {
    pub fn new(names: &[String]) -> Self {
        let address = |name: &String| Address { name: name.clone(), latest: None, is_told: false };
        Self { addresses: names.iter().map(address).collect(), ever_reached: false }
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

    /// Why a job that must travel has failed.
    pub fn nobody_took(&self, labels: &[String], search: Search) -> String {
        let with =
            if labels.is_empty() { String::new() } else { format!(" with the labels {}", labels.join(" ")) };
        let within = match search {
            Search::Hopeless => String::new(),
            _ => format!(" within {} s", PATIENCE.as_secs()),
        };
        format!(
            "no worker{with} took the job{within}, and --remote require forbids running it here; tried {}",
            self.tried()
        )
    }
}
