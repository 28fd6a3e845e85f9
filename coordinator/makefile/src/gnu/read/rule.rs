//! A rule while its recipe is being read, and entering it once that is whole.

use std::rc::Rc;

use crate::budget::{BYTES_PER_SOURCE, COPIED_PER_STEP};
use crate::gnu::definitions::Stage;
use crate::gnu::expander::{Done, Expander};
use crate::gnu::mistake::{Mistake, shown};
use crate::gnu::pattern::Pattern;
use crate::gnu::rules::{Kind, Marks, PatternRule, PatternSources, Source};
use crate::gnu::sources::{enter_sources, source_patterns};
use crate::gnu::special::{note_target, take_guards};
use crate::{Command, Fatal, NodeId, Span};

pub(super) struct Rule {
    /// Without any, the recipe is read and dropped.
    pub targets: Vec<Vec<u8>>,
    pub is_double_colon: bool,
    pub is_grouped: bool,
    /// That of a static pattern rule.
    pub target_pattern: Option<Pattern<'static>>,
    /// Expanded once.
    pub sources: Vec<u8>,
    pub commands: Vec<Command>,
    pub at: Span,
}

/// A rule's sources, ready for each of its targets.
enum Sources {
    Entered(Vec<Source>),
    Static(Vec<(Pattern<'static>, Kind)>),
}

impl Rule {
    /// `text` follows the recipe prefix or the semicolon. The prefix of each continued line is dropped.
    pub fn add_command(&mut self, text: &[u8], at: Span, prefix: u8) {
        let mut command = Vec::with_capacity(text.len());
        for (position, line) in text.split_inclusive(|&byte| byte == b'\n').enumerate() {
            command.extend_from_slice(line.strip_prefix(&[prefix]).filter(|_| position > 0).unwrap_or(line));
        }
        // GNU make numbers the commands from the first, whatever lines lie between them.
        let first = self.commands.first().map_or(at, |first| first.at);
        let at = Span { line: first.line.saturating_add(self.commands.len() as u32), ..first };
        self.commands.push(Command { text: command.into(), at });
    }

    pub fn enter(mut self, expander: &mut Expander) -> Done {
        let Some(first) = self.targets.first() else { return Ok(()) };
        if expander.definitions.stage == Stage::Over {
            return Err(expander.fail(self.at, Mistake::SourcesInRecipe));
        }
        let is_pattern_rule = Pattern::new(&first[..]).has_percent();
        let recipe = self.commands.first().map(|first| first.at).map(|at| {
            let node = expander.graph.add_unlisted(first);
            expander.graph[node].at = at;
            expander.graph[node].commands = std::mem::take(&mut self.commands);
            node
        });
        if recipe.is_none() && self.is_grouped {
            return Err(expander.fail(self.at, Mistake::GroupWithoutRecipe));
        }
        take_guards(&self.targets, &mut self.sources, recipe, expander);
        let is_deferred = expander.definitions.rules.modes.expands_again && self.sources.contains(&b'$');
        match is_pattern_rule {
            true => self.enter_pattern_rule(recipe, is_deferred, expander),
            false => self.enter_targets(recipe, is_deferred, expander),
        }
    }

    fn enter_pattern_rule(self, recipe: Option<NodeId>, is_deferred: bool, expander: &mut Expander) -> Done {
        if self.target_pattern.is_some() {
            return Err(expander.fail(self.at, Mistake::PatternAndStaticRule));
        }
        let targets = Vec::from_iter(self.targets.into_iter().map(Pattern::new));
        if !targets.iter().all(Pattern::has_percent) {
            return Err(expander.fail(self.at, Mistake::PatternAndPlainTargets));
        }
        let sources = match is_deferred {
            true => PatternSources::Deferred(self.sources),
            false => PatternSources::Listed(source_patterns(&self.sources, expander)?),
        };
        let rules = &mut expander.definitions.rules;
        let compared = rules.patterns.len();
        rules.add_pattern_rule(
            PatternRule { targets, sources, recipe, is_terminal: self.is_double_colon },
            true,
        );
        expander.note_size(compared)
    }

    fn enter_targets(mut self, recipe: Option<NodeId>, is_deferred: bool, expander: &mut Expander) -> Done {
        let mut sources = self.prepare_sources(is_deferred, expander)?;
        let mut group = Vec::new();
        let names = std::mem::take(&mut self.targets);
        for (position, name) in names.iter().enumerate() {
            let name = Pattern::new(&name[..]);
            if name.has_percent() {
                expander.warn(self.at, "*** mixed implicit and normal rules: deprecated syntax");
            }
            let name = name.text();
            let stem = self.target_pattern.as_ref().map(|pattern| pattern.stem(name));
            let own = match (&mut sources, stem) {
                (_, Some(None)) => {
                    let target = shown(name);
                    expander
                        .warn(self.at, format_args!("target '{target}' doesn't match the target pattern"));
                    Vec::new()
                }
                (Sources::Static(patterns), stem) => {
                    fill(patterns, stem.flatten().unwrap_or_default(), expander)?
                }
                (Sources::Entered(list), _) if position + 1 == names.len() => std::mem::take(list),
                (Sources::Entered(list), _) => list.clone(),
            };
            if position > 0 {
                expander.diagnostics.promise((own.len() + 1) * BYTES_PER_SOURCE)?;
            }
            let node = self.enter_target(name, recipe, expander)?;
            if name == b".WAIT" {
                let faults = [(!own.is_empty(), "prerequisites"), (recipe.is_some(), "commands")];
                for (_, what) in faults.iter().filter(|(is_fault, _)| *is_fault) {
                    expander.warn(self.at, format_args!(".WAIT should not have {what}"));
                }
            }
            note_target(name, node, own.is_empty(), recipe, expander);
            let target = &mut expander.definitions.rules[node];
            if let Some(stem) = stem {
                target.set_stem(stem.unwrap_or(name).to_vec());
            }
            if is_deferred {
                target.marks |= Marks::HAS_DEFERRED;
            }
            // The sources of the rule with the recipe come first, so that `$<` is among them.
            if target.sources.is_empty() {
                target.sources = own;
            } else if recipe.is_some() {
                target.sources.splice(0..0, own);
            } else {
                target.sources.extend(own);
            }
            if self.is_grouped {
                group.push(node);
            }
        }
        self.enter_group(group.into(), expander);
        Ok(())
    }

    fn prepare_sources(&self, is_deferred: bool, expander: &mut Expander) -> Result<Sources, Fatal> {
        let is_static = self.target_pattern.is_some();
        Ok(if is_deferred {
            let node = expander.graph.add_unlisted(&self.sources);
            let kind = if is_static { Kind::DEFERRED | Kind::STATIC } else { Kind::DEFERRED };
            Sources::Entered(vec![Source { node, kind }])
        } else if is_static {
            Sources::Static(source_patterns(&self.sources, expander)?)
        } else {
            Sources::Entered(enter_sources(&self.sources, expander)?)
        })
    }

    /// Returns the node that takes the sources: the target, or its new `::` rule.
    fn enter_target(
        &self,
        name: &[u8],
        recipe: Option<NodeId>,
        expander: &mut Expander,
    ) -> Result<NodeId, Fatal> {
        let mut node = expander.enter(name, Marks::MENTIONED);
        let rules = &mut expander.definitions.rules;
        if rules[node].is(Marks::TARGET) && rules[node].is(Marks::DOUBLE_COLON) != self.is_double_colon {
            return Err(expander.fail(self.at, Mistake::BothColons(name)));
        }
        if !rules[node].is(Marks::TARGET) || (recipe.is_some() && !self.is_double_colon) {
            expander.graph[node].at = self.at;
        }
        rules[node].marks |= Marks::TARGET;
        if self.is_double_colon {
            node = rules.add_double_colon_rule(node, expander.graph);
            rules[node].marks |= Marks::TARGET;
            expander.graph[node].at = self.at;
        }
        let Some(new) = recipe else { return Ok(node) };
        let name = shown(name);
        match rules[node].recipe.replace(new) {
            Some(old) if old == new => {
                expander.warn(self.at, format_args!("target '{name}' given more than once in the same rule"));
            }
            Some(old) => {
                let [new, old] = [new, old].map(|recipe| expander.graph[recipe].at);
                expander.warn(new, format_args!("warning: overriding recipe for target '{name}'"));
                expander.warn(old, format_args!("warning: ignoring old recipe for target '{name}'"));
            }
            None => {}
        }
        Ok(node)
    }

    fn enter_group(&self, group: Rc<[NodeId]>, expander: &mut Expander) {
        for &member in group.iter() {
            if expander.definitions.rules[member].group().is_some() {
                let name = shown(expander.graph.name(member)).into_owned();
                expander
                    .warn(self.at, format_args!("warning: overriding group membership for target '{name}'"));
            }
            expander.definitions.rules[member].set_group(group.clone());
        }
    }
}

/// The sources of a static pattern rule, for one stem. They do not count as mentioned, so an implicit rule may
/// find them intermediate.
fn fill(patterns: &[(Pattern, Kind)], stem: &[u8], expander: &mut Expander) -> Result<Vec<Source>, Fatal> {
    let mut sources = Vec::with_capacity(patterns.len());
    for (pattern, kind) in patterns {
        let name = pattern.filled(stem);
        expander.diagnostics.spend(1 + name.len() / COPIED_PER_STEP)?;
        if !name.is_empty() {
            sources.push(Source { node: expander.enter(&name, Marks::empty()), kind: *kind });
        }
    }
    Ok(sources)
}
