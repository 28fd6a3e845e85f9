//! Decides what becomes of a ready target: it is planned, waits for more, is up to date, or must be remade.

use ferry_makefile::gnu::{Debugging, Definitions, Kind, Marks};
use ferry_makefile::{Fatal, NodeId};
use foldhash::HashSet;

use super::automatic::is_newer;
use super::planner::{Planner, quiet_failure};
use super::recipe::is_recursive;
use super::update::Update;
use super::visits::Phase;
use crate::lines::escape_controls;
use crate::plan::{Decision, Settled};
use crate::schedule::{Edges, Scheduler};
use crate::times::Mtime;

pub(super) struct Examiner {
    pub planner: Planner,
    /// Some target has failed without a word, and may yet be needed by one that is owed an error.
    pub has_quiet_failures: bool,
    /// What [`Decision::Missing`] was about, if not the target that was examined: the file, and what needs it.
    pub missing: Option<(NodeId, NodeId)>,
    /// What came of planning early the target that is examined next, if that was a decision already.
    early: Option<Result<Decision, Fatal>>,
    /// Plain files that were looked at beyond the job limit.
    seen_early: HashSet<NodeId>,
}

/// What a target's sources say of it.
#[derive(Clone, Copy, Default)]
struct Evidence {
    is_outdated: bool,
    /// One of them has a new time, or none.
    has_changed: bool,
    has_unmade_intermediates: bool,
    has_missing: bool,
    /// The time of the newest. One that is missing is newer than all.
    newest: Mtime,
}

impl Examiner {
    pub fn new(definitions: &Definitions) -> Examiner {
        Examiner {
            planner: Planner::new(definitions),
            has_quiet_failures: false,
            missing: None,
            early: None,
            seen_early: HashSet::default(),
        }
    }

    pub fn examine(
        &mut self,
        node: NodeId,
        scheduler: &Scheduler,
        update: &mut Update,
    ) -> Result<Decision, Fatal> {
        if let Some(decided) = self.early.take() {
            return decided;
        }
        if let Some(leader) = self.new_leader(node, update) {
            update.visits.of[node].phase = Phase::Follows(leader);
            update.context.plan.set_sources(node, &[leader], None);
            return Ok(Decision::Replanned);
        }
        if update.visits.of[node].phase == Phase::Unplanned
            && let Some(decision) = self.plan(node, scheduler, update)?
        {
            return Ok(decision);
        }
        match update.visits.of[node].phase {
            Phase::SameAs(other) => {
                let file = update.context.file(other).to_vec();
                update.context.plan.set_path(node, &file);
                Ok(Decision::Settled(update.context.dates.settled[other]))
            }
            Phase::Follows(leader) => Ok(Decision::Settled(self.made_with(node, leader, update))),
            _ if update.target(node).is(Marks::DOUBLE_COLON) => {
                Ok(Decision::Settled(after_rules(node, update)))
            }
            _ => self.judge(node, scheduler, update),
        }
    }

    /// `None` if the target can be judged at once.
    fn plan(
        &mut self,
        node: NodeId,
        scheduler: &Scheduler,
        update: &mut Update,
    ) -> Result<Option<Decision>, Fatal> {
        self.planner.plan(node, scheduler, update)?;
        if self.has_quiet_failures && !update.visits.of[node].is_quiet {
            self.missing = quiet_failure(node, scheduler, update);
            if self.missing.is_some() {
                return Ok(Some(Decision::Missing));
            }
        }
        Ok((!update.context.plan.sources(node).is_empty()).then_some(Decision::Replanned))
    }

    /// The target whose recipe has been started for this one too, if this one has yet to hear of it.
    #[inline]
    fn new_leader(&self, node: NodeId, update: &Update) -> Option<NodeId> {
        if update.visits.leaders.is_empty() || matches!(update.visits.of[node].phase, Phase::Follows(_)) {
            return None;
        }
        update.visits.leaders.get(&node).copied()
    }

    /// How a target looks that another's recipe has made.
    pub fn made_with(&mut self, node: NodeId, leader: NodeId, update: &mut Update) -> Settled {
        update.context.plan.bring_home(node);
        let time = match update.context.dates.settled[leader].time {
            Mtime::JUST_MADE => Mtime::JUST_MADE,
            _ => self.planner.locator.time_now(node, update),
        };
        Settled { time, remade: true, changed: time != update.visits.of[node].before }
    }

    fn judge(&mut self, node: NodeId, scheduler: &Scheduler, update: &mut Update) -> Result<Decision, Fatal> {
        let visit = update.visits.of[node];
        let evidence = weigh(node, scheduler, update);
        if visit.is_probe {
            return Ok(Decision::Settled(Settled { time: evidence.newest, remade: false, changed: false }));
        }
        let is_forced = update.mode.always_make && visit.before != Mtime::OLDEST;
        if (evidence.is_outdated || is_forced)
            && evidence.has_unmade_intermediates
            && visit.phase == Phase::Sources
        {
            update.visits.of[node].phase = Phase::Intermediates;
            self.planner.list_sources(node, true, scheduler, update)?;
            return Ok(Decision::Replanned);
        }
        let target = update.target(node);
        let must_make = match target.recipe {
            _ if visit.before == Mtime::OLDEST => false,
            Some(_) if is_forced || (target.rule_of().is_some() && target.sources.is_empty()) => true,
            None if visit.judged_by.exists() && !evidence.has_changed && !is_forced => false,
            _ => evidence.is_outdated || visit.phase == Phase::Intermediates,
        };
        if !must_make {
            update.debug(Debugging::VERBOSE, node, "No need to remake target", ".");
            return Ok(Decision::Settled(Settled { time: visit.before, remade: false, changed: false }));
        }

        update.debug(Debugging::BASIC, node, "Must remake target", ".");
        Ok(self.remake(node, update))
    }

    fn remake(&mut self, node: NodeId, update: &mut Update) -> Decision {
        let visit = update.visits.of[node];
        update.context.plan.bring_home(node);
        let target = update.target(node);
        let Some(recipe) = target.recipe else {
            return match target.is(Marks::TARGET) {
                true => Decision::Settled(Settled { time: visit.before, remade: true, changed: false }),
                false => Decision::Missing,
            };
        };
        if update.context.options.explain {
            let line = format!("making {}: {}", update.context.name_with_place(node), explain(node, update));
            update.warn(escape_controls(&line));
        }
        let commands = &update.context.makefile.graph[recipe].commands;
        if update.mode.touch && !commands.iter().any(is_recursive) {
            return Decision::Touch(visit.before);
        }
        for member in Vec::from_iter(std::iter::once(node).chain(update.peers(node))) {
            if member != node && !update.mode.touch {
                update.visits.leaders.insert(member, node);
            }
            // A file that was there before is the user's.
            let is_intermediate = member != node || update.is(member, Marks::INTERMEDIATE);
            if is_intermediate && !Mtime::of(update.context.file(member)).exists() {
                update.visits.made_intermediates.push(member);
            }
        }
        Decision::Run(visit.before)
    }

    /// Whether examining a target gives the same whatever the unfinished jobs write without saying so: it is out of date
    /// already, or it is only to be planned. A plain file is looked at again when its target's turn comes.
    pub fn can_judge_early(&mut self, node: NodeId, scheduler: &Scheduler, update: &mut Update) -> bool {
        if update.visits.of[node].phase == Phase::Unplanned && self.new_leader(node, update).is_none() {
            if !self.planner.can_plan_early(node, update) {
                return false;
            }
            self.early = self.plan(node, scheduler, update).transpose();
            if self.early.is_some() {
                return true;
            }
        }
        let visit = update.visits.of[node];
        if visit.is_probe || !matches!(visit.phase, Phase::Sources | Phase::Intermediates) {
            return true;
        }
        let target = update.target(node);
        if target.recipe.is_none() && target.sources.is_empty() && visit.before.exists() {
            self.seen_early.insert(node);
            return true;
        }
        weigh(node, scheduler, update).is_outdated && target.is(Marks::TARGET)
    }

    pub fn is_about_to_run(&self, node: NodeId, update: &Update) -> bool {
        self.early.is_none()
            && update.target(node).recipe.is_some()
            && self.new_leader(node, update).is_none()
    }

    /// Looks again at those of a target's sources that were looked at early.
    pub fn refresh(&mut self, node: NodeId, update: &mut Update) {
        if self.seen_early.is_empty() {
            return;
        }
        for source in Vec::from_iter(update.sources(update.visits.subject(node))) {
            if self.seen_early.remove(&source.node) {
                let now = self.planner.locator.time_now(source.node, update);
                let settled = &mut update.context.dates.settled[source.node];
                settled.time = settled.time.max(now);
            }
        }
    }
}

#[inline]
fn weigh(visited: NodeId, scheduler: &Scheduler, update: &Update) -> Evidence {
    let mut evidence = Evidence::default();
    let has_probes = !update.visits.probes.is_empty();
    for source in update.sources(update.visits.subject(visited)) {
        let mut settled = update.context.dates.settled[source.node];
        let is_unmade = has_probes && !scheduler.is_finished(source.node);
        evidence.has_unmade_intermediates |= is_unmade;
        if source.kind.contains(Kind::ORDER_ONLY) || source.node == visited {
            continue;
        }
        if is_unmade {
            let probe = update.visits.probes.get(&source.node).copied().unwrap_or(source.node);
            settled = update.context.dates.settled[probe];
        } else if !settled.time.exists() {
            settled = Settled::JUST_MADE;
            evidence.has_missing = true;
        }
        evidence.has_changed |= settled.changed;
        evidence.newest = evidence.newest.max(settled.time);
    }
    let time = update.visits.of[visited].judged_by;
    evidence.is_outdated = !time.exists() || evidence.has_missing || evidence.newest > time;
    evidence
}

/// How a `::` target looks once all its rules are done.
fn after_rules(node: NodeId, update: &mut Update) -> Settled {
    let before = update.visits.of[node].before;
    let rules =
        update.target(node).double_colon_rules().iter().map(|&rule| update.context.dates.settled[rule]);
    let Some(time) = rules.filter(|rule| rule.remade).map(|rule| rule.time).max() else {
        return Settled { time: before, remade: false, changed: false };
    };
    update.context.plan.bring_home(node);
    Settled { time, remade: true, changed: time != before }
}

/// For `--explain`.
fn explain(node: NodeId, update: &Update) -> String {
    if update.is(node, Marks::PHONY) {
        return "it is phony".to_owned();
    }
    if !update.visits.of[node].before.exists() {
        return "it does not exist".to_owned();
    }
    let dating =
        update.sources(node).filter(|source| !source.kind.contains(Kind::ORDER_ONLY)).map(|it| it.node);
    let newer = Vec::from_iter(dating.filter(|&source| is_newer(source, node, update)));
    if update.mode.always_make || newer.is_empty() {
        return "its rule always runs".to_owned();
    }
    update.context.dates.describe(newer, |source| update.context.file(source))
}
