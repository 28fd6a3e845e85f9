//! How the Mach dialect finds a way to make a target: `.INOBJECTDIR`, `%` rules, RCS and `lib((entry))`.

use bstr::ByteSlice;
use ferry_makefile::{
    Attributes, Command, Fatal, Locals, Makefile, NodeId, Operator, Severity, Span, archive_member,
};
use foldhash::{HashMap, HashSet};

use super::{Draft, Plan, Role, Step};
use crate::archive::Archive;
use crate::mach::Setup;
use crate::mach::pattern::Bindings;

/// Steps of matching for one target. Real rules need a few hundred.
const BUDGET: u32 = 200_000;
/// `%` rules in one chain of targets.
const LONGEST_CHAIN: u32 = 100;

/// One use of a `%` rule. All its targets come from one run of the commands.
pub(crate) struct Instance {
    pub id: usize,
    pub stem: Option<Vec<u8>>,
    chain: u32,
}

#[derive(Default)]
pub(crate) struct Mach {
    pub setup: Setup,
    pub instances: HashMap<NodeId, Instance>,
    ids: HashMap<(usize, Bindings), usize>,
    /// The `,v` files of sources.
    pub histories: HashMap<NodeId, Vec<u8>>,
    /// For a target that no rule fitted, one that matched its own sources again and again.
    pub endless: HashMap<NodeId, Span>,
    /// The sources of `.INOBJECTDIR`.
    copied: HashSet<NodeId>,
}

struct Search {
    budget: u32,
    /// The rules that lead from the target to the name in hand.
    chain: Vec<usize>,
    repeated: Option<usize>,
}

struct Fit {
    rule: usize,
    bindings: Bindings,
    sources: Vec<Vec<u8>>,
}

impl Mach {
    pub fn new(setup: &Setup, makefile: &Makefile) -> Mach {
        let copied =
            makefile.graph.find(b".INOBJECTDIR").into_iter().flat_map(|node| &makefile.graph[node].sources);
        Mach { setup: setup.clone(), copied: copied.copied().collect(), ..Mach::default() }
    }

    pub fn can_find(&self, name: &[u8]) -> bool {
        self.setup.find(name).is_some() || self.setup.find_history(name).is_some()
    }
}

impl Plan {
    /// Comes before the suffix rules. True if the draft has what it needs.
    pub(super) fn infer_mach(&mut self, draft: &mut Draft, makefile: &mut Makefile) -> Result<bool, Fatal> {
        if self.mach.is_none()
            || !draft.script.is_empty()
            || draft.step.attributes.contains(Attributes::SPECIAL)
        {
            return Ok(false);
        }
        Ok(resolve_entry(draft, makefile)?
            || self.copy_in(draft, makefile)
            || self.apply_pattern(draft, makefile)?)
    }

    fn copy_in(&mut self, draft: &mut Draft, makefile: &mut Makefile) -> bool {
        let found = self
            .mach
            .as_ref()
            .filter(|mach| mach.copied.contains(&draft.node))
            .and_then(|mach| mach.setup.find_elsewhere(&draft.name));
        let (Some(file), Some(rule)) = (found, makefile.graph.find(b".INOBJECTDIR")) else { return false };
        let original = makefile.graph.add_unlisted(&draft.name);
        self.needed[original] = true;
        self.steps[original] = Step { needed_by: Some(draft.node), ..Step::default() };
        self.paths[original] = Some(file.into());
        draft.sources.push(original);
        draft.script.push(rule);
        draft.step.attributes |= Attributes::NOPATH;
        draft.step.implied = Some(original);
        true
    }

    fn apply_pattern(&mut self, draft: &mut Draft, makefile: &mut Makefile) -> Result<bool, Fatal> {
        let member = archive_member(&draft.name).filter(|_| draft.step.is_member()).map(|(_, member)| member);
        // What the makefile says of the member's own file holds for the member.
        let own = member.and_then(|member| makefile.graph.find(member));
        if own.is_some_and(|own| !makefile.graph[own].commands.is_empty()) {
            return Ok(false);
        }
        let mut search = Search { budget: BUDGET, chain: Vec::new(), repeated: None };
        let fit = self.fit(member.unwrap_or(&draft.name), &mut search, makefile)?;
        let Some(mach) = &mut self.mach else { return Ok(false) };
        let Some(Fit { rule: index, bindings, sources }) = fit else {
            mach.endless.extend(
                search
                    .repeated
                    .map(|rule| (draft.node, makefile.graph[makefile.pattern_rules[rule].rule].at)),
            );
            return Ok(false);
        };
        let template = makefile.graph[makefile.pattern_rules[index].rule].clone();
        let chain = draft
            .step
            .needed_by
            .and_then(|parent| mach.instances.get(&parent))
            .map_or(1, |parent| parent.chain + 1);
        if chain > LONGEST_CHAIN {
            return Err(report_endless(template.at, makefile));
        }
        let sources: Vec<_> = sources.iter().map(|name| makefile.graph.intern(name)).collect();
        let rule = makefile.graph.add_unlisted(b"");
        let copied: usize = template.commands.iter().map(|command| command.text.len() + 64).sum();
        makefile
            .at_target(makefile.pattern_rules[index].rule, |makefile| makefile.diagnostics.promise(copied))?;
        let fill =
            |command: &Command| Command { text: bindings.substitute(&command.text).into(), at: command.at };
        (makefile.graph[rule].commands, makefile.graph[rule].at) =
            (template.commands.iter().map(fill).collect(), template.at);
        draft.take_rule(rule, &makefile.graph);
        draft.step.attributes |= template.attributes & Attributes::GUARDS;
        draft.step.implied = sources.first().copied();
        draft.sources.extend(sources);
        own.inspect(|&own| draft.take_rule(own, &makefile.graph));
        draft.step.operator.get_or_insert(Operator::Depends);
        if draft.step.is_member() {
            draft.step.role = Role::LooseMember;
        }
        let (stem, next_id) = (bindings.stem().map(<[u8]>::to_vec), mach.ids.len());
        let id = *mach.ids.entry((index, bindings)).or_insert(next_id);
        mach.instances.insert(draft.node, Instance { id, stem, chain });
        Ok(true)
    }

    pub(super) fn has_pattern_for(&self, name: &[u8], makefile: &mut Makefile) -> bool {
        let mut search = Search { budget: BUDGET, chain: Vec::new(), repeated: None };
        // A rule without sources fits any name of its shape, which is no reason to prefer this one.
        matches!(self.fit(name, &mut search, makefile), Ok(Some(fit)) if !fit.sources.is_empty())
    }

    /// The latest rule that matches `name` and whose sources can all be had.
    fn fit(&self, name: &[u8], search: &mut Search, makefile: &mut Makefile) -> Result<Option<Fit>, Fatal> {
        makefile.diagnostics.spend(makefile.pattern_rules.len() / 8)?;
        for rule in (0..makefile.pattern_rules.len()).rev() {
            let targets = &makefile.pattern_rules[rule].targets;
            let Some(bindings) =
                targets.iter().find_map(|pattern| Bindings::find(pattern, name, &mut search.budget))
            else {
                continue;
            };
            if search.chain.contains(&rule) || search.chain.len() > LONGEST_CHAIN as usize {
                search.repeated = Some(rule);
                continue;
            }
            let sources = sources_of(rule, &bindings, makefile)?;
            search.chain.push(rule);
            let mut fits = true;
            for source in &sources {
                fits = fits
                    && (self.is_at_hand(source, makefile) || self.fit(source, search, makefile)?.is_some());
            }
            search.chain.pop();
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
                || self.mach.as_ref().is_some_and(|mach| mach.can_find(name))
        };
        is_there(name) || self.rules.direct_sources(name).any(|source| is_there(&source))
    }

    /// Settles where a file is, or which `,v` file stands in for it.
    pub(super) fn locate_mach(&mut self, node: NodeId, makefile: &Makefile) {
        let has_script = self.has_script(node);
        let (Some(mach), step) = (&mut self.mach, &self.steps[node]) else { return };
        if step.is_phony() || step.is_member() || step.attributes.contains(Attributes::NOPATH) {
            return;
        }
        let name = makefile.graph.name(node);
        let found = mach.setup.find(name);
        if !has_script && (found.is_none() || mach.setup.checks_revisions) {
            mach.histories.extend(mach.setup.find_history(name).map(|history| (node, history)));
        }
        self.paths[node] = found.filter(|file| file != name).map(Into::into);
    }

    /// A target is made in the working directory, wherever its old file was found.
    pub fn bring_home(&mut self, node: NodeId) {
        self.paths[node] = None;
        if let Role::Rule { of } = self.steps[node].role {
            self.paths[of] = None;
        }
    }
}

pub(crate) fn report_endless(at: Span, makefile: &mut Makefile) -> Fatal {
    let (message, help) =
        (b"this % rule matches its own sources without end", b"make its target pattern narrower");
    makefile.diagnostics.report_at(Severity::Error, at, b"%", message, help);
    Fatal { status: 2 }
}

fn sources_of(rule: usize, bindings: &Bindings, makefile: &mut Makefile) -> Result<Vec<Vec<u8>>, Fatal> {
    let template = makefile.pattern_rules[rule].clone();
    let locals = Locals { member: bindings.stem().map(<[u8]>::to_vec), ..Locals::default() };
    let mut sources = Vec::new();
    for source in &template.sources {
        let names =
            makefile.expand_for(&bindings.substitute(source), makefile.graph[template.rule].at, &locals)?;
        sources
            .extend(names.split(u8::is_ascii_whitespace).filter(|name| !name.is_empty()).map(<[u8]>::to_vec));
    }
    Ok(sources)
}

/// `lib((entry))` stands for the member that defines the symbol.
fn resolve_entry(draft: &mut Draft, makefile: &mut Makefile) -> Result<bool, Fatal> {
    let parts = archive_member(&draft.name).filter(|_| draft.step.is_member());
    let entry =
        parts.and_then(|(archive, member)| Some((archive, member.strip_prefix(b"(")?.strip_suffix(b")")?)));
    let Some((archive, entry)) = entry else { return Ok(false) };
    let why = match Archive::member_defining(archive, entry) {
        Ok(Some(member)) => {
            let member = makefile.graph.intern(&[archive, b"(", &member, b")"].concat());
            makefile.graph[member].attributes |= Attributes::MEMBER;
            draft.sources.push(member);
            draft.step.attributes |= Attributes::JOIN;
            (draft.step.role, draft.step.operator) = (Role::File, Some(Operator::Depends));
            return Ok(true);
        }
        Ok(None) => "its index has no such symbol".to_owned(),
        Err(error) => crate::cause(&error),
    };
    let message = format!("cannot find the entry point {} in {}: {why}", entry.as_bstr(), archive.as_bstr());
    let (at, help) = (makefile.graph[draft.node].at, b"run ranlib on the archive, or name the member itself");
    makefile.diagnostics.report_at(Severity::Error, at, entry, message.as_bytes(), help);
    Err(Fatal { status: 2 })
}
