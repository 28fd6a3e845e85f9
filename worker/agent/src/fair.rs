//! Who gets the next free slot, and how many each coordinator may ask for. No I/O.

use std::collections::{BTreeMap, VecDeque};

/// Keeps sums from overflowing.
const MOST_BACKLOG: u32 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SessionId(u64);

struct Claim<T> {
    running: u32,
    waiting: VecDeque<T>,
    /// The jobs that it says it holds back for lack of slots.
    backlog: u32,
    /// Slots that it has just freed. A result must get home before the job that follows it can come, and
    /// if others were invited to fill that gap, short jobs would lose every slot to long ones.
    lingering: u32,
    /// When it last got a slot, which breaks ties.
    served: u64,
}

pub struct Fair<T> {
    slots: u32,
    claims: BTreeMap<SessionId, Claim<T>>,
    clock: u64,
}

impl<T> Fair<T> {
    pub fn new(slots: u32) -> Self {
        Self { slots, claims: BTreeMap::new(), clock: 0 }
    }

    pub fn join(&mut self) -> SessionId {
        self.clock += 1;
        self.claims.insert(
            SessionId(self.clock),
            Claim { running: 0, waiting: VecDeque::new(), backlog: 0, lingering: 0, served: 0 },
        );
        SessionId(self.clock)
    }

    pub fn leave(&mut self, session: SessionId) {
        self.claims.remove(&session);
    }

    pub fn ask(&mut self, session: SessionId, waiter: T) {
        if let Some(claim) = self.claims.get_mut(&session) {
            claim.waiting.push_back(waiter);
            claim.lingering = claim.lingering.saturating_sub(1);
        }
    }

    pub fn set_backlog(&mut self, session: SessionId, jobs: u32) {
        self.claims.entry(session).and_modify(|claim| claim.backlog = jobs.min(MOST_BACKLOG));
    }

    /// Counts a slot as the session's until it asks again, or until `stop_lingering`.
    pub fn linger(&mut self, session: SessionId) {
        self.claims.entry(session).and_modify(|claim| claim.lingering += 1);
    }

    pub fn stop_lingering(&mut self, session: SessionId) {
        self.claims.entry(session).and_modify(|claim| claim.lingering = claim.lingering.saturating_sub(1));
    }

    /// The first waiter of the coordinator that runs least, however many others have queued.
    pub fn grant(&mut self) -> Option<(SessionId, T)> {
        let waiting = self.claims.iter_mut().filter(|(_, claim)| !claim.waiting.is_empty());
        let (&session, claim) = waiting.min_by_key(|(_, claim)| (claim.running, claim.served))?;
        self.clock += 1;
        claim.running += 1;
        claim.served = self.clock;
        Some((session, claim.waiting.pop_front()?))
    }

    pub fn release(&mut self, session: SessionId) {
        if let Some(claim) = self.claims.get_mut(&session) {
            claim.running = claim.running.saturating_sub(1);
        }
    }

    pub fn keep_waiters(&mut self, keep: impl Fn(&T) -> bool) {
        for claim in self.claims.values_mut() {
            claim.waiting.retain(&keep);
        }
    }

    pub fn waiting(&self) -> u32 {
        self.claims.values().map(|claim| claim.waiting.len() as u32 + claim.backlog).sum()
    }

    /// An equal part of the slots, or all that the others leave unused.
    pub fn share(&self, session: SessionId) -> u32 {
        let others = self.claims.iter().filter(|(other, _)| **other != session);
        let demands = others
            .map(|(_, claim)| claim.running + claim.waiting.len() as u32 + claim.backlog.max(claim.lingering))
            .filter(|&demand| demand > 0);
        let (rivals, demand) = demands.fold((0, 0), |(rivals, total), demand| (rivals + 1, total + demand));
        self.slots.div_ceil(rivals + 1).max(self.slots.saturating_sub(demand))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_queue_earns_no_more_slots_than_a_short_one() {
        let mut fair = Fair::new(4);
        let (greedy, modest) = (fair.join(), fair.join());
        (0..100).for_each(|_| fair.ask(greedy, 'g'));
        (0..3).for_each(|_| fair.ask(modest, 'm'));
        let granted: String = (0..4).filter_map(|_| fair.grant()).map(|(_, who)| who).collect();
        assert_eq!(granted, "gmgm");
    }

    #[test]
    fn one_slot_is_taken_in_turns() {
        let mut fair = Fair::new(1);
        let (first, second) = (fair.join(), fair.join());
        (0..2).for_each(|_| (fair.ask(first, 'a'), fair.ask(second, 'b')).1);
        let mut turn = || fair.grant().map(|(session, who)| (fair.release(session), who).1);
        assert_eq!([turn(), turn(), turn(), turn()], ['a', 'b', 'a', 'b'].map(Some));
    }

    #[test]
    fn a_gap_between_two_jobs_is_not_offered_to_others() {
        let mut fair = Fair::<()>::new(2);
        let (one, other) = (fair.join(), fair.join());
        fair.linger(other);
        assert_eq!(fair.share(one), 1);
        fair.stop_lingering(other);
        assert_eq!(fair.share(one), 2);
    }

    #[test]
    fn a_share_grows_into_what_others_leave() {
        let mut fair = Fair::new(8);
        let (one, other) = (fair.join(), fair.join());
        assert_eq!(fair.share(one), 8);
        fair.ask(other, ());
        assert_eq!(fair.share(one), 7);
        (0..20).for_each(|_| fair.ask(other, ()));
        assert_eq!(fair.share(one), 4);
    }
}
