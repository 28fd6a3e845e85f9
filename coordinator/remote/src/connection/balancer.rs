//! When to stop dialling one socket address. A load balancer may have more workers to give, so it is dialled
//! until it has given only known ones for long enough.

const MOST_BEHIND_ONE_ADDRESS: usize = 1000;

#[derive(Default)]
pub struct Redial {
    /// The instances that have answered.
    pub found: Vec<u64>,
    /// The calls since the last that brought a new one.
    repeats: usize,
}

impl Redial {
    /// An address that had only one worker is most likely no balancer, and gets fewer calls this time.
    pub fn again(found: Vec<u64>) -> Self {
        Self { repeats: usize::from(found.len() == 1), found }
    }

    pub fn goes_on(&self) -> bool {
        let found = self.found.len();
        found < MOST_BEHIND_ONE_ADDRESS && self.repeats < (4 * found).saturating_sub(1).max(2)
    }

    /// Takes in who answered a call, if a usable worker did. True if that one is new.
    pub fn is_news(&mut self, instance: Option<u64>) -> bool {
        let new = instance.filter(|instance| !self.found.contains(instance));
        self.found.extend(new);
        self.repeats = if new.is_some() { 0 } else { self.repeats + 1 };
        new.is_some()
    }
}
