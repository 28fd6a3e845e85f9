//! Plans one target, when the build comes to it: its file, its rule, and the sources to make first.

use ferry_makefile::gnu::{Debugging, Definitions, Kind, Marks, Shuffle, Source};
use ferry_makefile::{Attributes, Fatal, NodeId, archive_member};

use super::automatic::{Moment, scope_for};
use super::implicit::Implicit;
use super::locator::{Location, Locator};
use super::update::Update;
use super::visits::Phase;
use crate::schedule::{Edges, Scheduler, State};
use crate::times::Mtime;

pub(super) struct Planner {
    pub locator: Locator,
    implicit: Implicit,
    random: Option<fastrand::Rng>,
    /// These serve all targets in turn, and so keep their memory.
    sources: Vec<Source>,
    edges: Vec<NodeId>,
}

impl Planner {
    pub fn new(definitions: &Definitions) -> Planner {
        let seed = if let Some(Shuffle::Seed(seed)) = definitions.flags.shuffle { Some(seed) } else { None };
        Planner {
            locator: Locator::default(),
            implicit: Implicit::new(definitions.rules.patterns.clone()),
            random: seed.map(|seed| fastrand::Rng::with_seed(seed.into())),
            sources: Vec::new(),
            edges: Vec::new(),
        }
    }

    pub fn files_may_have_changed(&mut self) {
        self.locator.files_may_have_changed();
        self.implicit.hopeless.forget();
    }

    /// `visited` is a target or a probe.
    pub fn plan(&mut self, visited: NodeId, scheduler: &Scheduler, update: &mut Update) -> Result<(), Fatal> {
        update.context.makefile.renew_budget();
        update.debug(Debugging::VERBOSE, visited, "Considering target file", ".");
        let node = update.visits.subject(visited);
        let location = match update.target(node).rule_of() {
            _ if visited != node => Location::File(Mtime::MISSING),
            Some(owner) => Location::File(inherit_file(node, owner, update)),
            None => self.locator.locate(node, update)?,
        };
        let before = match location {
            Location::File(time) => time,
            Location::SameAs(other) => {
                merge(node, other, update);
                return Ok(());
            }
        };
        if !before.exists() && visited == node {
            update.debug(Debugging::BASIC, node, " File", " does not exist.");
        }
        let visit = &mut update.visits.of[visited];
        visit.phase = Phase::Sources;
        visit.before = before;
        visit.judged_by = before;
        if before == Mtime::OLDEST {
            update.definitions.rules[node].sources.clear();
        } else if update.target(node).is(Marks::DOUBLE_COLON) {
            plan_double_colon(visited, node, update);
            return Ok(());
        } else {
            update.visits.of[visited].judged_by = self.time_to_judge_by(node, before, update)?;
            self.settle_rule(visited, update)?;
        }
        self.list_sources(visited, false, scheduler, update)
    }

    /// Whether a target can be planned ahead of its turn, since no unfinished job could bear on that.
    pub fn can_plan_early(&mut self, visited: NodeId, update: &mut Update) -> bool {
        let node = update.visits.subject(visited);
        let graph = &update.context.makefile.graph;
        let target = update.target(node);
        // A second expansion may look at anything, and a missing file may be on its way.
        let has_rule = target.recipe.is_some() || target.is(Marks::PHONY | Marks::DOUBLE_COLON);
        let is_settled = has_rule || Mtime::of(graph.name(node)).exists();
        if is_settled && !update.definitions.rules.modes.expands_again {
            return true;
        }
        update.is_timeless(|update| {
            let mut trial = update.target(node).clone();
            let tried = self.settle_rule(visited, update);
            let has_recipe = update.target(node).recipe.is_some();
            std::mem::swap(&mut update.definitions.rules[node], &mut trial);
            tried.map(|()| {
                is_settled
                    || has_recipe
                    || self.locator.along_path(update.name(node), false, update).is_some()
            })
        })
    }

    /// A group is as old as its oldest member. A coarse time covers its whole second.
    fn time_to_judge_by(&mut self, node: NodeId, before: Mtime, update: &mut Update) -> Result<Mtime, Fatal> {
        let mut time = before;
        let is_member = archive_member(update.name(node)).is_some();
        if (is_member || update.is(node, Marks::LOW_RESOLUTION))
            && before.exists()
            && before != Mtime::JUST_MADE
        {
            if before != before.start_of_second() {
                let name = update.name(node);
                update.warn(format_args!(
                    "*** Warning: .LOW_RESOLUTION_TIME file '{name}' has a high resolution time stamp"
                ));
            }
            time = Mtime::end_of_second(before.seconds());
        }
        if update.target(node).group().is_some() && !update.target(node).is(Marks::SEARCHED) {
            for peer in Vec::from_iter(update.peers(node)) {
                if let Location::File(other) = self.locator.locate(peer, update)? {
                    time = time.min(other);
                }
            }
        }
        Ok(time)
    }

    /// Seeks an implicit rule, falls back on `.DEFAULT`, and expands sources a second time.
    fn settle_rule(&mut self, visited: NodeId, update: &mut Update) -> Result<(), Fatal> {
        let node = update.visits.subject(visited);
        if update.target(node).recipe.is_none()
            && !update.is(node, Marks::PHONY)
            && !update.target(node).is(Marks::SEARCHED)
        {
            self.implicit.apply(visited, &mut self.locator, update)?;
        }
        let default = update.definitions.rules.default_recipe;
        if default.is_some() && update.target(node).recipe.is_none() && !update.target(node).is(Marks::TARGET)
        {
            update.definitions.rules[node].recipe = default;
        }
        expand_again(visited, update)?;
        if update.target(node).group().is_some() {
            for peer in Vec::from_iter(update.peers(node)) {
                expand_again(peer, update)?;
            }
        }
        Ok(())
    }

    /// Whether a source is an intermediate file that nothing has made, and so may never be needed.
    #[inline]
    fn is_dispensable(&mut self, source: NodeId, update: &mut Update) -> Result<bool, Fatal> {
        let target = update.target(source);
        let is_marked = target.is(Marks::INTERMEDIATE) || update.definitions.rules.modes.all_secondary;
        if !is_marked
            || target.is(Marks::PHONY | Marks::NOT_INTERMEDIATE | Marks::DOUBLE_COLON)
            || update.mode.is_guess
        {
            return Ok(false);
        }
        if update.visits.of[source].phase != Phase::Unplanned || update.visits.leaders.contains_key(&source) {
            return Ok(false);
        }
        Ok(matches!(self.locator.locate(source, update)?, Location::File(Mtime::MISSING)))
    }

    /// Tells the scheduler what must come before a target. Probes stand for its intermediate sources, unless `all`
    /// are needed.
    pub fn list_sources(
        &mut self,
        visited: NodeId,
        all: bool,
        scheduler: &Scheduler,
        update: &mut Update,
    ) -> Result<(), Fatal> {
        let node = update.visits.subject(visited);
        let mut sources = std::mem::take(&mut self.sources);
        sources.clear();
        sources.extend(update.sources(node));
        self.shuffle(&mut sources, update);
        let takes_turns = update.is(node, Marks::NOT_PARALLEL);
        let mut has_order_only = false;
        self.edges.clear();
        for source in &sources {
            let edge = match !all && self.is_dispensable(source.node, update)? {
                true => probe_for(source.node, update),
                false => source.node,
            };
            if update.visits.of[edge].phase == Phase::Unplanned && edge != visited {
                adopt(edge, visited, update);
            } else if !scheduler.is_finished(edge) && is_above(source.node, visited, update) {
                drop_source(node, source.node, update);
                continue;
            }
            if source.kind.contains(Kind::AFTER_WAIT) || (takes_turns && !self.edges.is_empty()) {
                self.edges.push(NodeId::WAIT);
            }
            has_order_only |= source.kind.contains(Kind::ORDER_ONLY);
            self.edges.push(edge);
        }
        let dating = has_order_only.then(|| {
            let dating = update.sources(node).filter(|source| !source.kind.contains(Kind::ORDER_ONLY));
            Vec::from_iter(dating.map(|source| source.node))
        });
        self.sources = sources;
        update.context.plan.set_sources(visited, &self.edges, dating.as_deref());
        describe(visited, update);
        Ok(())
    }

    /// `--shuffle`. Where the makefile has asked for an order, it stands.
    fn shuffle(&mut self, sources: &mut [Source], update: &Update) {
        if update.definitions.flags.shuffle.is_some()
            && !sources.iter().any(|source| source.kind.contains(Kind::AFTER_WAIT))
        {
            self.reorder(sources, update);
        }
    }

    pub fn reorder<T>(&mut self, list: &mut [T], update: &Update) {
        match (update.definitions.flags.shuffle, &mut self.random) {
            _ if update.context.switches().not_parallel => {}
            (Some(Shuffle::Reverse), _) => list.reverse(),
            (_, Some(random)) => random.shuffle(list),
            _ => {}
        }
    }
}

/// A `::` rule is about its target's file, as that was before any of the rules ran.
fn inherit_file(rule: NodeId, owner: NodeId, update: &mut Update) -> Mtime {
    let file = update.context.file(owner);
    if file != update.context.file(rule) {
        let file = file.to_vec();
        update.context.plan.set_path(rule, &file);
    }

    update.visits.of[owner].before
}

/// Makes `target` the one through which a node is reached.
#[inline]
fn adopt(node: NodeId, target: NodeId, update: &mut Update) {
    update.context.plan.set_needed_by(node, target);
    let above = update.visits.of[target];
    let visit = &mut update.visits.of[node];
    visit.is_quiet = above.is_quiet && !visit.is_required;
    if !visit.is_required {
        visit.goal = above.goal;
    }
}

/// Whether the build came to `visited` through `node`, which makes a cycle.
fn is_above(node: NodeId, visited: NodeId, update: &Update) -> bool {
    update.lineage(visited).any(|above| above == node)
}

fn drop_source(node: NodeId, source: NodeId, update: &mut Update) {
    let own = update.target(node).sources.iter().position(|it| it.node == source);
    // A peer's source may be the target itself, which is no mistake.
    if let Some(position) = own {
        update.warn(format_args!(
            "Circular {} <- {} dependency dropped.",
            update.name(node),
            update.name(source)
        ));
        update.definitions.rules[node].sources.remove(position);
    }
}

fn probe_for(file: NodeId, update: &mut Update) -> NodeId {
    update.visits.probes.get(&file).copied().unwrap_or_else(|| {
        let name = update.name(file).to_vec();
        let probe = update.context.makefile.graph.add_unlisted(&name);
        update.visits.add_probe(file, probe);
        probe
    })
}

/// Gives the plan what the executor and the reports want to know of a target.
fn describe(visited: NodeId, update: &mut Update) {
    let mut attributes = Attributes::empty();
    attributes.set(Attributes::PHONY, update.is(visited, Marks::PHONY));
    attributes.set(Attributes::MEMBER, archive_member(update.name(visited)).is_some());
    let target = &update.definitions.rules[visited];
    update.context.plan.set_rule(visited, target.is(Marks::TARGET), attributes, target.recipe);
}

/// Its rules are its sources, each after the one before.
fn plan_double_colon(visited: NodeId, node: NodeId, update: &mut Update) {
    let rules = update.target(node).double_colon_rules().to_vec();
    for &rule in &rules {
        adopt(rule, visited, update);
    }
    let edges = Vec::from_iter(rules.iter().flat_map(|&rule| [NodeId::WAIT, rule]).skip(1));
    update.context.plan.set_sources(visited, &edges, None);
    describe(visited, update);
}

/// The file that the search path led to takes over the rules that were written for the bare name.
fn merge(node: NodeId, other: NodeId, update: &mut Update) {
    let file = update.name(other).to_vec();
    update.context.plan.set_path(node, &file);
    update.visits.of[node].phase = Phase::SameAs(other);
    if let (Some(own), Some(theirs)) = (update.target(node).recipe, update.target(other).recipe)
        && own != theirs
        && !update.mode.is_guess
    {
        let place = update.context.place(update.context.at(own));
        let [name, found] = [node, other].map(|node| update.name(node));
        let lines = [
            format!("Recipe was specified for file '{name}' at {},", place.as_deref().unwrap_or("<builtin>")),
            format!("but '{name}' is now considered the same file as '{found}'."),
            format!("Recipe for '{name}' will be ignored in favor of the one for '{found}'."),
        ];
        for line in lines {
            update.output.warn_at(place.clone(), line);
        }
    }
    let is_cycle = is_above(other, node, update);
    if update.visits.of[other].phase == Phase::Unplanned && !is_cycle {
        let rules = &mut update.definitions.rules;
        let own = rules[node].clone();
        let into = &mut rules[other];
        into.marks |= own.marks - Marks::DOUBLE_COLON - Marks::SEARCHED - Marks::INTERMEDIATE;
        into.sources.extend(&own.sources);
        if into.recipe.is_none() {
            into.recipe = own.recipe;
            if let Some(stem) = own.stem() {
                into.set_stem(stem.to_vec());
            }
        }
        adopt(other, node, update);
    }
    update.context.plan.set_sources(node, if is_cycle { &[] } else { std::slice::from_ref(&other) }, None);
    update.context.plan.set_rule(node, true, Attributes::empty(), None);
}

/// `.SECONDEXPANSION`. Each rule's sources see those of the rules before it.
fn expand_again(visited: NodeId, update: &mut Update) -> Result<(), Fatal> {
    let node = update.visits.subject(visited);
    if !update.target(node).is(Marks::HAS_DEFERRED) {
        return Ok(());
    }
    update.definitions.rules[node].marks -= Marks::HAS_DEFERRED;
    while let Some(position) =
        update.target(node).sources.iter().position(|it| it.kind.contains(Kind::DEFERRED))
    {
        let deferred = update.target(node).sources[position];
        let scope = scope_for(visited, Moment::Planning(None), update)?;
        let at = update.target(node).recipe.map(|recipe| update.context.at(recipe)).unwrap_or_default();
        let expanded = update.evaluator().expand_source(deferred, at, &scope)?;
        update.definitions.rules[node].sources.splice(position..=position, expanded);
    }
    Ok(())
}

/// A source that failed while only an optional makefile needed it, and the target that has it as its source. Nothing
/// has been said of that yet.
pub(super) fn quiet_failure(
    node: NodeId,
    scheduler: &Scheduler,
    update: &Update,
) -> Option<(NodeId, NodeId)> {
    let has_failed = |source: &NodeId| {
        matches!(scheduler.state(*source), State::Failed | State::Abandoned)
            && update.visits.of[*source].is_quiet
    };
    let below = |&(source, _): &(NodeId, NodeId)| {
        update.context.plan.sources(source).iter().copied().find(has_failed).map(|next| (next, source))
    };
    std::iter::successors(below(&(node, node)), below).take(update.context.makefile.graph.node_count()).last()
}
