//! The order in which targets become ready. It knows no files, processes or clock: the caller takes
//! targets with [`Scheduler::next_ready`] while it has room, and tells how each one ended.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use ferry_makefile::NodeId;

use crate::table::Table;

/// The graph, as far as order goes.
pub trait Edges {
    /// In written order, with [`NodeId::WAIT`] wherever `.WAIT` stood.
    fn sources(&self, node: NodeId) -> &[NodeId];
    /// What `.ORDER` puts before the node, among the targets that this build needs.
    fn predecessors(&self, node: NodeId) -> &[NodeId];
    /// One target that has the node as a source; none for a goal.
    fn needed_by(&self, node: NodeId) -> Option<NodeId>;
}

/// The roots and all that `next` leads to from them, each once, and each after all that it leads to.
pub(crate) fn post_order<I: Iterator<Item = NodeId>>(
    roots: &[NodeId],
    next: impl Fn(NodeId) -> I,
) -> Vec<NodeId> {
    let mut nodes = Vec::new();
    let mut met = foldhash::HashSet::from_iter([NodeId::WAIT]);
    let mut open = Vec::new();
    for &root in roots {
        if met.insert(root) {
            open.push((root, next(root)));
        }
        while let Some((node, mut rest)) = open.pop() {
            match rest.find(|&other| met.insert(other)) {
                Some(other) => open.extend([(node, rest), (other, next(other))]),
                None => nodes.push(node),
            }
        }
    }
    nodes
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Order {
    /// Depth first and left to right. `.WAIT` adds nothing to that, and `.ORDER` is for parallel makes.
    #[default]
    Serial,
    /// Depth first, but heeding `.WAIT` and `.ORDER`.
    Constrained,
    /// A target whose sources are done queues behind all that was ready before it. This is bmake's
    /// order, on which makefiles with undeclared dependencies have come to rely.
    Parallel,
    /// Depth first, but a target that had to wait for a job queues behind all that has yet to be looked at. This is
    /// GNU make's order, which goes over the graph in passes. A failure does not stop it at a `.WAIT`.
    Passes,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Unrequested,
    Queued,
    /// For sources or predecessors.
    Waiting,
    /// Handed to the caller.
    Taken,
    Succeeded,
    Failed,
    /// Never tried, because something that had to come first failed.
    Abandoned,
}

impl State {
    pub fn is_final(self) -> bool {
        matches!(self, State::Succeeded | State::Failed | State::Abandoned)
    }
}

/// Why one member of a cycle cannot go before the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    Source,
    Order,
    /// It is a source of the next member, which has not come to it yet.
    Unreached,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    state: State,
    doomed: bool,
    past_predecessors: bool,
    has_job: bool,
    /// How many of its sources have been requested.
    cursor: u32,
    pending: u32,
    /// The newest link of the list of nodes that wait for this one, counted from 1.
    waiters: u32,
}

#[derive(Default)]
pub struct Scheduler {
    pub order: Order,
    /// Requests the sources between two `.WAIT`s in a random order.
    pub shuffle: Option<fastrand::Rng>,
    entries: Table<Entry>,
    links: Vec<(NodeId, u32)>,
    queue: VecDeque<NodeId>,
    scratch: Vec<NodeId>,
}

impl Scheduler {
    pub fn state(&self, node: NodeId) -> State {
        self.entries[node].state
    }

    pub fn is_finished(&self, node: NodeId) -> bool {
        self.state(node).is_final()
    }

    pub fn request(&mut self, goal: NodeId) {
        if self.state(goal) == State::Unrequested {
            self.entries[goal].state = State::Queued;
            self.queue.push_back(goal);
        }
    }

    /// The next target whose sources and predecessors have all succeeded.
    pub fn next_ready(&mut self, edges: &impl Edges) -> Option<NodeId> {
        while let Some(node) = self.queue.pop_front() {
            if self.state(node) == State::Queued && self.advance(node, edges) {
                self.entries[node].state = State::Taken;
                return Some(node);
            }
        }
        None
    }

    /// A taken target will end only when its script has.
    pub fn note_job(&mut self, node: NodeId) {
        self.entries[node].has_job = true;
    }

    pub fn succeeded(&mut self, node: NodeId) {
        self.finish(node, State::Succeeded);
    }

    pub fn failed(&mut self, node: NodeId) {
        self.finish(node, State::Failed);
    }

    /// Puts a taken target back at the head of the queue, to go through its sources again.
    pub fn reopen(&mut self, node: NodeId) {
        self.entries[node].state = State::Queued;
        self.entries[node].cursor = 0;
        self.queue.push_front(node);
    }

    /// Gives up all that is under way, so that a last target such as `.ERROR` can be made afresh.
    pub fn forget_unfinished(&mut self, nodes: impl Iterator<Item = NodeId>) {
        self.queue.clear();
        for node in nodes {
            if !self.state(node).is_final() {
                self.entries[node] = Entry::default();
            }
        }
    }

    /// Call this when nothing is ready or taken and `goal` is unfinished. It abandons what holds the goal
    /// up, and returns the cycle; that is empty if the cause was an earlier failure.
    pub fn break_deadlock(&mut self, goal: NodeId, edges: &impl Edges) -> Vec<(NodeId, Hold)> {
        let mut trail: Vec<(NodeId, Hold)> = Vec::new();
        let mut position = foldhash::HashMap::default();
        let mut node = goal;
        while !position.contains_key(&node) {
            position.insert(node, trail.len());
            let Some((next, hold)) = self.blocker(node, edges) else {
                self.finish(node, State::Abandoned);
                return Vec::new();
            };
            trail.push((node, hold));
            node = next;
        }
        let cycle = trail.split_off(position[&node]);
        for &(member, _) in &cycle {
            self.finish(member, State::Abandoned);
        }
        cycle
    }

    fn blocker(&self, node: NodeId, edges: &impl Edges) -> Option<(NodeId, Hold)> {
        let open = |other: &NodeId| *other != NodeId::WAIT && !self.state(*other).is_final();
        if self.state(node) == State::Unrequested {
            return edges.needed_by(node).filter(open).map(|parent| (parent, Hold::Unreached));
        }
        let predecessors = if self.order == Order::Serial { &[] } else { edges.predecessors(node) };
        let predecessor = predecessors.iter().copied().find(open).map(|other| (other, Hold::Order));
        predecessor.or_else(|| Some((edges.sources(node).iter().copied().find(open)?, Hold::Source)))
    }

    /// Moves a node past all that is done. True if nothing is left to wait for.
    fn advance(&mut self, node: NodeId, edges: &impl Edges) -> bool {
        if self.order != Order::Serial && !self.entries[node].past_predecessors {
            self.entries[node].past_predecessors = true;
            for &predecessor in edges.predecessors(node) {
                self.watch(predecessor, node);
            }
        }
        let sources = edges.sources(node);
        loop {
            let Entry { pending, doomed, cursor, .. } = self.entries[node];
            if pending > 0 {
                self.entries[node].state = State::Waiting;
                return false;
            }
            if doomed && (self.order != Order::Passes || cursor as usize >= sources.len()) {
                self.finish(node, State::Abandoned);
                return false;
            }
            let Some(rest) = sources.get(cursor as usize..).filter(|rest| !rest.is_empty()) else {
                return true;
            };
            self.entries[node].cursor += self.request_sources(node, rest) as u32;
        }
    }

    /// Requests sources up to the next `.WAIT`, and returns how many entries that took.
    fn request_sources(&mut self, node: NodeId, sources: &[NodeId]) -> usize {
        let heeds_waits = self.order != Order::Serial || self.shuffle.is_some();
        let mut taken = 0;
        for &source in sources {
            taken += 1;
            if source == NodeId::WAIT {
                if heeds_waits {
                    break;
                }
                continue;
            }
            if self.state(source) == State::Succeeded {
                continue;
            }
            let state = self.watch(source, node);
            // Depth first, a source that is queued for a later turn is needed now.
            if state == State::Unrequested || (state == State::Queued && self.order != Order::Parallel) {
                self.entries[source].state = State::Queued;
                self.scratch.push(source);
            }
        }
        if let Some(random) = &mut self.shuffle {
            random.shuffle(&mut self.scratch);
        }
        while let Some(source) = self.scratch.pop() {
            self.queue.push_front(source);
        }
        taken
    }

    /// Makes `waiter` depend on how `node` ends, and returns the state of `node`.
    #[inline]
    fn watch(&mut self, node: NodeId, waiter: NodeId) -> State {
        let state = self.state(node);
        match state {
            State::Succeeded => {}
            State::Failed | State::Abandoned => self.entries[waiter].doomed = true,
            _ => {
                self.links.push((waiter, self.entries[node].waiters));
                self.entries[node].waiters = self.links.len() as u32;
                self.entries[waiter].pending += 1;
            }
        }
        state
    }

    fn finish(&mut self, node: NodeId, state: State) {
        self.entries[node].state = state;
        let mut link = std::mem::take(&mut self.entries[node].waiters);
        while link != 0 {
            let (waiter, older) = self.links[link as usize - 1];
            link = older;
            let entry = &mut self.entries[waiter];
            entry.doomed |= state != State::Succeeded;
            entry.pending -= 1;
            if entry.pending == 0 && entry.state == State::Waiting {
                entry.state = State::Queued;
                self.scratch.push(waiter);
            }
        }
        // The list runs from the newest waiter to the oldest, which is to go first.
        match self.order {
            Order::Parallel => self.queue.extend(self.scratch.drain(..).rev()),
            Order::Passes if self.entries[node].has_job => self.queue.extend(self.scratch.drain(..).rev()),
            _ => {
                for waiter in self.scratch.drain(..) {
                    self.queue.push_front(waiter);
                }
            }
        }
    }
}
