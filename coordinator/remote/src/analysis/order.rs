//! Which targets of one make must wait for which, whatever the job limit and the timing.

use ferry_exec::Outline;
use foldhash::{HashMap, HashSet};

/// How many answers are remembered, over all the targets asked about.
const MOST_REMEMBERED: usize = 4_000_000;

pub struct Order {
    /// For each step: the steps that name it as a source, each with its place among their sources.
    parents: Vec<Vec<(usize, usize)>>,
    /// For each step, those that `.ORDER` puts after it.
    successors: Vec<Vec<usize>>,
    later: HashMap<usize, HashSet<usize>>,
    remembered: usize,
}

impl Order {
    pub fn of(outline: &Outline) -> Self {
        let count = outline.steps.len();
        let mut parents = vec![Vec::new(); count];
        let mut successors = vec![Vec::new(); count];
        for (index, step) in outline.steps.iter().enumerate() {
            for (place, source) in step.sources.iter().enumerate() {
                if let Some(source) = *source {
                    parents[source].push((index, place));
                }
            }
            for &earlier in &step.predecessors {
                successors[earlier].push(index);
            }
        }
        Self { parents, successors, later: HashMap::default(), remembered: 0 }
    }

    pub fn precedes(&mut self, outline: &Outline, first: usize, second: usize) -> bool {
        if self.remembered > MOST_REMEMBERED {
            self.later.clear();
            self.remembered = 0;
        }
        if !self.later.contains_key(&first) {
            let later = self.all_after(outline, first);
            self.remembered += later.len();
            self.later.insert(first, later);
        }
        self.later[&first].contains(&second)
    }

    /// A target comes after its sources and its predecessors. A `.WAIT` or an `.ORDER` also holds back the
    /// sources of what it holds back, but only those that nothing else asks for.
    fn all_after(&self, outline: &Outline, first: usize) -> HashSet<usize> {
        let mut later = HashSet::default();
        // For each step: from which of its sources on it is held back, and how many of its parents are.
        let mut held_from = HashMap::<usize, usize>::default();
        let mut held_parents = HashMap::default();
        let mut done = vec![first];
        let mut holds = Vec::<(usize, usize)>::new();
        loop {
            if let Some((step, from)) = holds.pop() {
                let sources = &outline.steps[step].sources;
                let until = held_from.entry(step).or_insert(sources.len());
                for &source in sources.get(from..*until).unwrap_or_default().iter().flatten() {
                    let count: &mut usize = held_parents.entry(source).or_default();
                    *count += 1;
                    if *count == self.parents[source].len() && !outline.goals.contains(&source) {
                        holds.push((source, 0));
                    }
                }
                *until = from.min(*until);
                done.extend(later.insert(step).then_some(step));
            } else if let Some(step) = done.pop() {
                holds.extend(self.successors[step].iter().map(|&successor| (successor, 0)));
                for &(parent, place) in &self.parents[step] {
                    let waits = &outline.steps[parent].sources[place..];
                    holds.push((
                        parent,
                        place + waits.iter().position(Option::is_none).unwrap_or(waits.len()),
                    ));
                }
            } else {
                return later;
            }
        }
    }
}
