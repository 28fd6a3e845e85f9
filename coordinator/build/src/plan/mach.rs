//! How the Mach dialect finds a way to make a target: `.INOBJECTDIR`, `%` rules, RCS and `lib((entry))`.

use bstr::ByteSlice;
use ferry_makefile::{Attributes, Command, Fatal, Locals, Makefile, NodeId, Operator, Span, fields};
use foldhash::{HashMap, HashSet};

use super::context::Context;
use super::draft::Draft;
use super::step::{Role, Step};
use super::steps::Instance;
use super::suffix_rules::Rules;
use crate::archive::Archive;
use crate::mach::Setup;
use crate::mach::pattern::Bindings;

/// Steps of matching for one target. Real rules need a few hundred.
const BUDGET: u32 = 200_000;
/// `%` rules in one chain of targets.
const LONGEST_CHAIN: u32 = 100;

pub(super) struct Mach {
    /// A number for each rule and bindings, whose targets all come from one run of the commands.
    groups: HashMap<(usize, Bindings), usize>,
    /// The sources of `.INOBJECTDIR`.
    copied: HashSet<NodeId>,
}

/// The search for a chain of `%` rules that makes one name.
pub(super) struct Search<'r> {
    suffix_rules: &'r Rules,
    setup: &'r Setup,
    budget: u32,
    /// The rules that lead from the target to the name in hand.
    chain: Vec<usize>,
    repeated: Option<usize>,
}

impl<'r> Search<'r> {
    pub fn new(suffix_rules: &'r Rules, setup: &'r Setup) -> Self {
        Search { suffix_rules, setup, budget: BUDGET, chain: Vec::new(), repeated: None }
    }

    pub fn has_pattern_for(mut self, name: &[u8], makefile: &mut Makefile) -> bool {
        // A rule without sources fits any name of its shape, which is no reason to prefer this one.
        matches!(self.fit(name, makefile), Ok(Some(fit)) if !fit.sources.is_empty())
    }

    /// The latest rule that matches `name` and whose sources can all be had.
    fn fit(&mut self, name: &[u8], makefile: &mut Makefile) -> Result<Option<Fit>, Fatal> {
        makefile.diagnostics.spend(makefile.graph.pattern_rules.len() / 8)?;
        for rule in (0..makefile.graph.pattern_rules.len()).rev() {
            let targets = &makefile.graph.pattern_rules[rule].targets;
            let Some(bindings) =
                targets.iter().find_map(|pattern| Bindings::find(pattern, name, &mut self.budget))
            else {
                continue;
            };
            if self.chain.contains(&rule) || self.chain.len() > LONGEST_CHAIN as usize {
                self.repeated = Some(rule);
                continue;
            }
            let sources = sources_of(rule, &bindings, makefile)?;
            self.chain.push(rule);
            let mut fits = true;
            for source in &sources {
                fits = fits && (self.is_at_hand(source, makefile) || self.fit(source, makefile)?.is_some());
            }
            self.chain.pop();
            if fits {
                return Ok(Some(Fit { rule, bindings, sources }));
            }
        }
        Ok(None)
    }

    /// Whether the file is there, is a target, or is one suffix rule away from such a one.
    fn is_at_hand(&self, name: &[u8], makefile: &Makefile) -> bool {
        let is_there = |name: &[u8]| {
            makefile.graph.find(name).is_some_and(|node| makefile.graph[node].operator.is_some())
                || self.setup.can_find(name)
        };
        is_there(name) || self.suffix_rules.direct_sources(name).any(|source| is_there(&source))
    }
}

struct Fit {
    rule: usize,
    bindings: Bindings,
    sources: Vec<Vec<u8>>,
}

impl Mach {
    pub fn new(makefile: &Makefile) -> Mach {
        let copied =
            makefile.graph.find(b".INOBJECTDIR").into_iter().flat_map(|node| &makefile.graph[node].sources);
        Mach { copied: copied.copied().collect(), groups: HashMap::default() }
    }

    /// Comes before the suffix rules. True if the draft has what it needs.
    pub fn infer(&mut self, draft: &mut Draft, rules: &Rules, context: &mut Context) -> Result<bool, Fatal> {
        if !draft.script.is_empty() || draft.step.has(Attributes::SPECIAL) {
            return Ok(false);
        }
        Ok(resolve_entry(draft, context.makefile)?
            || self.copy_in(draft, context)
            || self.apply_pattern(draft, rules, context)?)
    }

    fn copy_in(&self, draft: &mut Draft, context: &mut Context) -> bool {
        let Context { makefile, options, plan, .. } = context;
        if !self.copied.contains(&draft.node) {
            return false;
        }
        let Some(file) = options.mach.find_elsewhere(&draft.name) else { return false };
        let Some(rule) = makefile.graph.find(b".INOBJECTDIR") else { return false };
        let original = makefile.graph.add_unlisted(&draft.name);
        plan.needed[original] = true;
        plan.steps[original] = Step { needed_by: Some(draft.node), ..Step::default() };
        plan.paths[original] = Some(file.into());
        draft.sources.push(original);
        draft.script.push(rule);
        draft.step.attributes |= Attributes::NOPATH;
        draft.step.implied = Some(original);
        true
    }

    fn apply_pattern(
        &mut self,
        draft: &mut Draft,
        rules: &Rules,
        context: &mut Context,
    ) -> Result<bool, Fatal> {
        let Context { makefile, options, plan, .. } = context;
        // What the makefile says of the member's own file holds for the member.
        let own = draft.member().and_then(|(_, member)| makefile.graph.find(member));
        if own.is_some_and(|own| !makefile.graph[own].commands.is_empty()) {
            return Ok(false);
        }
        let mut search = Search::new(rules, &options.mach);
        let Some(Fit { rule: index, bindings, sources }) = search.fit(draft.subject(), makefile)? else {
            if let Some(rule) = search.repeated {
                plan.endless.insert(draft.node, makefile.graph[makefile.graph.pattern_rules[rule].rule].at);
            }
            return Ok(false);
        };
        let template = makefile.graph[makefile.graph.pattern_rules[index].rule].clone();
        let parent = draft.step.needed_by.and_then(|parent| plan.instances.get(&parent));
        let chain = parent.map_or(1, |parent| parent.chain + 1);
        if chain > LONGEST_CHAIN {
            return Err(report_endless(template.at, makefile));
        }
        let sources: Vec<_> = sources.iter().map(|name| makefile.graph.intern(name)).collect();
        let rule = makefile.graph.add_unlisted(b"");
        let copied: usize = template.commands.iter().map(|command| command.text.len() + 64).sum();
        makefile.at_target(makefile.graph.pattern_rules[index].rule, |makefile| {
            makefile.diagnostics.promise(copied)
        })?;
        let fill =
            |command: &Command| Command { text: bindings.substitute(&command.text).into(), at: command.at };
        makefile.graph[rule].commands = template.commands.iter().map(fill).collect();
        makefile.graph[rule].at = template.at;
        draft.take_rule(rule, &makefile.graph);
        draft.step.attributes |= template.attributes & Attributes::GUARDS;
        draft.step.implied = sources.first().copied();
        draft.sources.extend(sources);
        if let Some(own) = own {
            draft.take_rule(own, &makefile.graph);
        }
        draft.step.operator.get_or_insert(Operator::Depends);
        if draft.step.is_member() {
            draft.step.role = Role::LooseMember;
        }
        let stem = bindings.stem().map(<[u8]>::to_vec);
        let next = self.groups.len();
        let group = *self.groups.entry((index, bindings)).or_insert(next);
        plan.instances.insert(draft.node, Instance { group, stem, chain });
        Ok(true)
    }
}

/// Settles where a file is, or which `,v` file stands in for it.
pub(super) fn locate(node: NodeId, context: &mut Context) {
    let Context { makefile, options, plan, .. } = context;
    let setup = &options.mach;
    if plan.step(node).is_pinned() {
        return;
    }
    let name = makefile.graph.name(node);
    let found = setup.find(name);
    if !plan.has_script(node)
        && (found.is_none() || setup.checks_revisions)
        && let Some(history) = setup.find_history(name)
    {
        plan.histories.insert(node, history);
    }
    plan.paths[node] = found.filter(|file| file != name).map(Into::into);
}

pub(crate) fn report_endless(at: Span, makefile: &mut Makefile) -> Fatal {
    let message = "this % rule matches its own sources without end";
    makefile.diagnostics.refuse_at(at, b"%", message, "make its target pattern narrower")
}

fn sources_of(rule: usize, bindings: &Bindings, makefile: &mut Makefile) -> Result<Vec<Vec<u8>>, Fatal> {
    let template = makefile.graph.pattern_rules[rule].clone();
    let locals = Locals { member: bindings.stem().map(<[u8]>::to_vec), ..Locals::default() };
    let mut sources = Vec::new();
    for source in &template.sources {
        let names =
            makefile.expand_for(&bindings.substitute(source), makefile.graph[template.rule].at, &locals)?;
        sources.extend(fields(&names).map(<[u8]>::to_vec));
    }
    Ok(sources)
}

/// `lib((entry))` stands for the member that defines the symbol.
fn resolve_entry(draft: &mut Draft, makefile: &mut Makefile) -> Result<bool, Fatal> {
    let Some((archive, member)) = draft.member() else { return Ok(false) };
    let [b'(', entry @ .., b')'] = member else { return Ok(false) };
    let why = match Archive::member_defining(archive, entry) {
        Ok(Some(member)) => {
            let member = makefile.graph.intern(&[archive, b"(", &member, b")"].concat());
            makefile.graph[member].attributes |= Attributes::MEMBER;
            draft.sources.push(member);
            draft.step.attributes |= Attributes::JOIN;
            draft.step.role = Role::File;
            draft.step.operator = Some(Operator::Depends);
            return Ok(true);
        }
        Ok(None) => "its index has no such symbol".to_owned(),
        Err(error) => crate::cause(&error),
    };
    let message = format!("cannot find the entry point {} in {}: {why}", entry.as_bstr(), archive.as_bstr());
    let help = "run ranlib on the archive, or name the member itself";
    Err(makefile.diagnostics.refuse_at(makefile.graph[draft.node].at, entry, message, help))
}
