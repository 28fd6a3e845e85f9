//! The ordering rules, on seeded random graphs with random job lengths.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::*;

const SEEDS: u64 = 400;

fn id(index: usize) -> NodeId {
    NodeId::from_index(index)
}

/// Node 1 is the goal.
struct Sample {
    sources: Vec<Vec<NodeId>>,
    predecessors: Vec<Vec<NodeId>>,
    needed_by: Vec<Option<NodeId>>,
    needed: BTreeSet<NodeId>,
}

impl Edges for Sample {
    fn sources(&self, node: NodeId) -> &[NodeId] {
        &self.sources[node.index()]
    }
    fn predecessors(&self, node: NodeId) -> &[NodeId] {
        &self.predecessors[node.index()]
    }
    fn needed_by(&self, node: NodeId) -> Option<NodeId> {
        self.needed_by[node.index()]
    }
}

impl Sample {
    fn new(sources: Vec<Vec<NodeId>>) -> Sample {
        let mut needed_by = vec![None; sources.len()];
        let mut needed = BTreeSet::from([id(1)]);
        let mut open = vec![id(1)];
        while let Some(node) = open.pop() {
            for &source in &sources[node.index()] {
                if source != NodeId::WAIT && needed.insert(source) {
                    needed_by[source.index()] = Some(node);
                    open.push(source);
                }
            }
        }
        Sample { predecessors: vec![Vec::new(); sources.len()], sources, needed_by, needed }
    }

    fn acyclic(random: &mut Rng, waits: bool) -> Sample {
        let count = random.usize(3..40);
        let mut sources = vec![Vec::new(); count];
        for (node, list) in sources.iter_mut().enumerate().take(count - 1).skip(1) {
            for _ in 0..random.usize(usize::from(node == 1)..6) {
                list.push(id(random.usize(node + 1..count)));
                if waits && random.u8(..4) == 0 {
                    list.push(NodeId::WAIT);
                }
            }
        }
        Sample::new(sources)
    }

    fn real_sources(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        self.sources(node).iter().copied().filter(|&source| source != NodeId::WAIT)
    }

    fn depth_first(&self, node: NodeId, order: &mut Vec<NodeId>) {
        if !order.contains(&node) {
            self.real_sources(node).for_each(|source| self.depth_first(source, order));
            order.push(node);
        }
    }

    /// The targets that may start once `done` have succeeded, worked out from the rules alone.
    fn permitted(&self, done: &BTreeSet<NodeId>) -> BTreeSet<NodeId> {
        let mut reached = BTreeSet::new();
        let mut open = vec![id(1)];
        while let Some(node) = open.pop() {
            if !self.predecessors(node).iter().all(|other| done.contains(other)) || !reached.insert(node) {
                continue;
            }
            for group in self.sources(node).split(|&source| source == NodeId::WAIT) {
                open.extend(group);
                if !group.iter().all(|source| done.contains(source)) {
                    break;
                }
            }
        }
        reached.retain(|&node| self.real_sources(node).all(|source| done.contains(&source)));
        reached
    }
}

#[derive(Default)]
struct Outcome {
    started: Vec<NodeId>,
    done: BTreeSet<NodeId>,
    cycles: Vec<Vec<(NodeId, Hold)>>,
}

/// Runs a build as under `-k`, checking at each step that just the permitted targets start.
fn simulate(sample: &Sample, order: Order, slots: usize, fails: &[NodeId], random: &mut Rng) -> Outcome {
    let mut scheduler = Scheduler { order, ..Scheduler::default() };
    let mut outcome = Outcome::default();
    let mut running = Vec::new();
    scheduler.request(id(1));
    loop {
        let permitted = sample.permitted(&outcome.done);
        while running.len() < slots {
            let Some(node) = scheduler.next_ready(sample) else {
                assert!(permitted.iter().all(|node| outcome.started.contains(node)), "a slot stands idle");
                break;
            };
            assert!(permitted.contains(&node), "{node:?} started too early");
            assert!(!outcome.started.contains(&node), "{node:?} started twice");
            outcome.started.push(node);
            running.push(node);
        }
        if !running.is_empty() {
            let node = running.swap_remove(random.usize(..running.len()));
            if fails.contains(&node) {
                scheduler.failed(node);
            } else {
                scheduler.succeeded(node);
                outcome.done.insert(node);
            }
        } else if scheduler.state(id(1)).is_final() {
            return outcome;
        } else {
            outcome.cycles.push(scheduler.break_deadlock(id(1), sample));
        }
    }
}

#[test]
fn a_serial_build_goes_depth_first_from_left_to_right() {
    for seed in 0..SEEDS {
        let random = &mut Rng::with_seed(seed);
        let sample = Sample::acyclic(random, true);
        let mut expected = Vec::new();
        sample.depth_first(id(1), &mut expected);
        for order in [Order::Serial, Order::Constrained] {
            assert_eq!(simulate(&sample, order, 1, &[], random).started, expected, "seed {seed}");
        }
    }
}

#[test]
fn a_parallel_build_makes_all_that_is_needed_and_heeds_wait() {
    for seed in 0..SEEDS {
        let random = &mut Rng::with_seed(seed);
        let sample = Sample::acyclic(random, true);
        let outcome = simulate(&sample, Order::Parallel, random.usize(1..9), &[], random);
        assert_eq!(outcome.done, sample.needed, "seed {seed}");
        assert!(outcome.cycles.is_empty(), "seed {seed}");
    }
}

#[test]
fn a_failure_abandons_exactly_what_depends_on_it() {
    for seed in 0..SEEDS {
        let random = &mut Rng::with_seed(seed);
        let sample = Sample::acyclic(random, false);
        let fails: Vec<_> = sample.needed.iter().copied().filter(|_| random.u8(..6) == 0).collect();
        let outcome = simulate(&sample, Order::Parallel, random.usize(1..9), &fails, random);
        for &node in &sample.needed {
            let mut below = Vec::new();
            sample.depth_first(node, &mut below);
            let spoilt = below.iter().any(|other| *other != node && fails.contains(other));
            assert_eq!(outcome.started.contains(&node), !spoilt, "seed {seed}");
        }
    }
}

#[test]
fn order_is_heeded_or_a_true_cycle_is_named() {
    let (mut finished, mut stuck) = (0, 0);
    for seed in 0..SEEDS {
        let random = &mut Rng::with_seed(seed);
        let mut sample = Sample::acyclic(random, true);
        let needed: Vec<_> = sample.needed.iter().copied().collect();
        for _ in 0..random.usize(1..4) {
            let (early, late) = (needed[random.usize(..needed.len())], needed[random.usize(..needed.len())]);
            sample.predecessors[late.index()].push(early);
        }
        let outcome = simulate(&sample, Order::Parallel, random.usize(1..9), &[], random);
        let Some(cycle) = outcome.cycles.first() else {
            assert_eq!(outcome.done, sample.needed, "seed {seed}");
            finished += 1;
            continue;
        };
        stuck += 1;
        assert!(cycle.iter().any(|&(_, hold)| hold == Hold::Order), "seed {seed}");
        for (position, &(node, hold)) in cycle.iter().enumerate() {
            let next = cycle[(position + 1) % cycle.len()].0;
            let real = match hold {
                Hold::Source => sample.sources(node).contains(&next),
                Hold::Order => sample.predecessors(node).contains(&next),
                Hold::Unreached => sample.sources(next).contains(&node),
            };
            assert!(real, "seed {seed}");
        }
    }
    assert!(finished > 20 && stuck > 20, "the samples should show both ends: {finished}, {stuck}");
}

#[test]
fn a_cycle_of_sources_is_named_without_its_approach() {
    let sample = Sample::new(vec![vec![], vec![id(2)], vec![id(3)], vec![id(4)], vec![id(3)]]);
    let outcome = simulate(&sample, Order::Serial, 1, &[], &mut Rng::with_seed(0));
    assert_eq!(outcome.cycles, [[(id(3), Hold::Source), (id(4), Hold::Source)]]);
}
