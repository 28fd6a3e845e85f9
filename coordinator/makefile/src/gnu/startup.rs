//! The course of reading: the environment and the arguments, the first variables, each makefile, and the end.

use super::builtins::{self, SUFFIXES};
use super::definitions::{ReadMakefile, Stage};
use super::expander::{Done, Expander};
use super::flags::{Given, Refusal};
use super::makeflags::{self, assign_argument, take_flags_from};
use super::mistake::{Mistake, cause, shown};
use super::names::{Wildcards, names, with_home, without_dot};
use super::read::{Inclusion, evaluate, include, read_file_text};
use super::rules::{Kind, Marks, Source};
use super::scope::Scope;
use super::search::directories;
use super::sources::enter_sources;
use super::variables::Origin;
use super::{implicit, special};
use crate::budget::BYTES_PER_SOURCE;
use crate::text::fields;
use crate::{Fatal, NodeId, Span};

/// The release of GNU make whose language this is.
pub const VERSION: &str = "4.4.1";

const FEATURES: &str = "target-specific order-only second-expansion else-if shortest-stem undefine oneshell nocomment \
    grouped-target extra-prereqs notintermediate shell-export archives jobserver jobserver-fifo output-sync \
    check-symlink";

const USUAL_NAMES: [&[u8]; 3] = [b"GNUmakefile", b"makefile", b"Makefile"];

/// What a make knows of itself.
pub struct Identity<'i> {
    /// `$(MAKE)`
    pub command: &'i [u8],
    pub level: u32,
    pub restarts: u32,
    /// What `MAKE_HOST` is to say.
    pub host: &'i str,
    /// The names of the terminals that standard output and standard error lead to.
    pub terminals: [Option<Vec<u8>>; 2],
}

/// Takes in the environment and the command line. The inner error is what is wrong with the command line.
pub(super) fn take_arguments(
    words: &[Vec<u8>],
    identity: &Identity,
    expander: &mut Expander,
) -> Result<Result<(), String>, Fatal> {
    define_first_variables(identity, expander);
    take_flags_from(b"GNUMAKEFLAGS", Given::InEnvironment, expander)?;
    expander.definitions.variables.set(b"GNUMAKEFLAGS", b"", false, Origin::Environment);
    if !expander.definitions.environment.contains_key(&b"GNUMAKEFLAGS"[..]) {
        expander.definitions.variables.undefine(b"GNUMAKEFLAGS", Origin::Override);
    }
    take_flags_from(b"MAKEFLAGS", Given::InEnvironment, expander)?;
    let operands = match expander.definitions.flags.parse(words, Given::OnCommandLine) {
        Ok(operands) => operands,
        Err(Refusal::Usage(problem)) => return Ok(Err(problem)),
        Err(Refusal::Value(problem)) => return Err(expander.fail_line(Mistake::Flag(&problem))),
    };
    expander.definitions.variables.environment_overrides = expander.definitions.flags.environment_overrides;
    let mut goals = Vec::new();
    for operand in &operands {
        if !assign_argument(operand, Origin::CommandLine, expander)? {
            goals.push(file_argument(operand, expander)?);
        }
    }
    if !goals.is_empty() {
        expander.definitions.variables.set(b"MAKECMDGOALS", &goals.join(&b' '), false, Origin::Default);
    }
    for goal in goals {
        let node = expander.enter(&goal, Marks::GOAL | Marks::MENTIONED);
        expander.definitions.goals.push(node);
    }
    let flags = &mut expander.definitions.flags;
    flags.no_builtin_rules |= flags.no_builtin_variables;
    Ok(Ok(()))
}

pub(super) fn file_argument(word: &[u8], expander: &mut Expander) -> Result<Vec<u8>, Fatal> {
    if word.is_empty() {
        return Err(expander.fail_line(Mistake::Flag("empty string invalid as file name")));
    }
    Ok(without_dot(&with_home(word.to_vec(), expander)?).to_vec())
}

fn define_first_variables(identity: &Identity, expander: &mut Expander) {
    let definitions = &mut *expander.definitions;
    definitions.level = identity.level;
    let variables = &mut definitions.variables;
    let simple: [(&str, &[u8]); 11] = [
        (".DEFAULT_GOAL", b""),
        (".FEATURES", FEATURES.as_bytes()),
        (".FERRY.VERSION", env!("CARGO_PKG_VERSION").as_bytes()),
        (".LOADED", b""),
        (".RECIPEPREFIX", b""),
        (".SHELLFLAGS", b"-c"),
        (".VARIABLES", b""),
        ("MAKEFILES", b""),
        ("MAKE_COMMAND", identity.command),
        ("MAKE_HOST", identity.host.as_bytes()),
        ("MAKE_VERSION", VERSION.as_bytes()),
    ];
    for (name, value) in simple {
        variables.set(name.as_bytes(), value, false, Origin::Default);
    }
    variables.set(b"MAKE", b"$(MAKE_COMMAND)", true, Origin::Default);
    for name in "@%*<^+?".chars() {
        let directory = format!("$(patsubst %/,%,$(dir ${name}))");
        variables.set(format!("{name}D").as_bytes(), directory.as_bytes(), true, Origin::Automatic);
        variables.set(
            format!("{name}F").as_bytes(),
            format!("$(notdir ${name})").as_bytes(),
            true,
            Origin::Automatic,
        );
    }
    for (name, terminal) in ["MAKE_TERMOUT", "MAKE_TERMERR"].iter().zip(&identity.terminals) {
        if let Some(terminal) = terminal {
            let symbol = variables.set(name.as_bytes(), terminal, false, Origin::Default);
            variables.export(None, symbol, true);
        }
    }
    let is_own = |name: &[u8]| matches!(name, b"SHELL" | b"MAKE_RESTARTS");
    for (name, value) in definitions.environment.iter().filter(|(name, _)| !is_own(name)) {
        let symbol = variables.set(name, value, true, Origin::Environment);
        variables.export(None, symbol, true);
    }
    // The user's own shell is not for recipes.
    let has_shell = definitions.environment.contains_key(&b"SHELL"[..]);
    let shell = variables.set(
        b"SHELL",
        b"/bin/sh",
        has_shell,
        if has_shell { Origin::File } else { Origin::Default },
    );
    if has_shell {
        variables.export(None, shell, false);
    }
    variables.set(b"MAKELEVEL", identity.level.to_string().as_bytes(), false, Origin::Environment);
    if identity.restarts > 0 {
        let symbol = variables.set(
            b"MAKE_RESTARTS",
            identity.restarts.to_string().as_bytes(),
            true,
            Origin::Environment,
        );
        variables.export(None, symbol, false);
    }
}

/// `read_early` has the name and the text of each makefile that cannot be read twice.
pub(super) fn read_makefiles(
    directory: &[u8],
    read_early: &[(Vec<u8>, Vec<u8>)],
    expander: &mut Expander,
) -> Done {
    let definitions = &mut *expander.definitions;
    definitions.directory = directory.to_vec();
    let variables = &mut definitions.variables;
    variables.set(b"CURDIR", directory, false, Origin::File);
    variables.set(b".DEFAULT_GOAL", b"", false, Origin::File);
    variables.set(b"MAKEFILE_LIST", b"", false, Origin::File);
    let suffixes = if definitions.flags.no_builtin_rules { "" } else { SUFFIXES };
    variables.set(b"SUFFIXES", suffixes.as_bytes(), false, Origin::Default);
    definitions.rules.suffixes = fields(suffixes.as_bytes()).map(<[u8]>::to_vec).collect();
    if !definitions.flags.no_builtin_variables {
        builtins::define_variables(variables);
    }
    makeflags::settle_include_directories(definitions);
    makeflags::publish_arguments(definitions);
    makeflags::publish(definitions, false);
    for text in definitions.flags.evals.clone() {
        evaluate(&text, expander)?;
    }
    expander.definitions.stage = Stage::Prelude;
    for name in fields(&expander.value_of(b"MAKEFILES")?) {
        include(without_dot(name), Inclusion { is_optional: true, is_sought: true }, expander)?;
    }
    expander.definitions.stage = Stage::Makefiles;
    let mut named = expander.definitions.flags.makefiles.clone();
    if named.is_empty() {
        named.extend(
            USUAL_NAMES
                .iter()
                .find(|name| expander.definitions.world.stat(name).is_some())
                .map(|name| name.to_vec()),
        );
    }
    for name in &named {
        match read_early.iter().find(|(early, _)| early == name) {
            Some((_, text)) => read_file_text(name, name, text, expander)?,
            None => read_named(name, expander)?,
        }
    }
    // A rule may know how to make one.
    for name in USUAL_NAMES.iter().filter(|_| named.is_empty()) {
        let node = expander.enter(name, Marks::empty());
        expander.definitions.makefiles.push(ReadMakefile {
            node,
            at: Span::default(),
            is_optional: true,
            error: None,
        });
    }
    finish(expander)
}

fn read_named(name: &[u8], expander: &mut Expander) -> Done {
    let name = file_argument(name, expander)?;
    let position = expander.definitions.makefiles.len();
    include(&name, Inclusion { is_optional: false, is_sought: false }, expander)?;
    if let Some(cause) =
        expander.definitions.makefiles.get(position).and_then(|it| it.error.as_ref()).map(cause)
    {
        expander.warn(Span::default(), format_args!("{}: {cause}", shown(&name)));
    }
    Ok(())
}

fn finish(expander: &mut Expander) -> Done {
    take_flags_from(b"GNUMAKEFLAGS", Given::InMakefile, expander)?;
    let definitions = &mut *expander.definitions;
    definitions.variables.set(b"GNUMAKEFLAGS", b"", false, Origin::Override);
    let flags = &mut definitions.flags;
    flags.no_builtin_rules |= flags.no_builtin_variables;
    if flags.no_builtin_variables {
        builtins::undefine_variables(&mut definitions.variables);
    }
    if flags.no_builtin_rules {
        definitions.rules.suffixes.clear();
        definitions.variables.set(b"SUFFIXES", b"", false, Origin::Default);
    }
    makeflags::publish(definitions, false);
    definitions.stage = Stage::Over;
    special::apply_all(expander)?;
    implicit::complete(expander)?;
    expander.definitions.search.general = directories(&expander.value_of(b"VPATH")?);
    expander.definitions.search.in_place = directories(&expander.value_of(b"GPATH")?);
    add_extra_sources(expander)
}

fn extra_sources(expander: &mut Expander) -> Result<Vec<Source>, Fatal> {
    let text = expander.value_of(b".EXTRA_PREREQS")?;
    let sources = enter_sources(&text, expander)?;
    Ok(sources.iter().map(|source| Source { kind: source.kind | Kind::EXTRA, ..*source }).collect())
}

/// `.EXTRA_PREREQS`: a target that has variables of its own goes by those alone.
fn add_extra_sources(expander: &mut Expander) -> Done {
    let Some(symbol) = expander.definitions.variables.symbol(b".EXTRA_PREREQS") else { return Ok(()) };
    let global = extra_sources(expander)?;
    for node in expander.graph.ids() {
        let variables = &expander.definitions.variables;
        let extra = match variables.of_targets.get(&node).copied() {
            Some(set) if variables.get(Some(set), symbol).is_some() => {
                extra_sources(&mut expander.within(&Scope::of_set(set)))?
            }
            None if expander.definitions.rules[node].is(Marks::TARGET) => global.clone(),
            _ => continue,
        };
        expander.diagnostics.promise(extra.len() * BYTES_PER_SOURCE)?;
        let rules = &mut expander.definitions.rules;
        let owner = rules.owner(node);
        if !rules[node].is(Marks::DOUBLE_COLON) && extra.iter().all(|source| source.node != owner) {
            rules[node].sources.extend(extra);
        }
    }
    expander.definitions.rules.extra_sources = global;
    Ok(())
}

/// What `.DEFAULT_GOAL` names.
pub(super) fn default_goal(expander: &mut Expander) -> Result<Option<NodeId>, Fatal> {
    let text = expander.value_of(b".DEFAULT_GOAL")?;
    if let Some(node) = expander.definitions.rules.known(&text, expander.graph) {
        return Ok(Some(node));
    }
    match &names(&text, Wildcards::Expanded, expander)?[..] {
        [] => Ok(None),
        [name] => Ok(Some(expander.enter(name, Marks::empty()))),
        _ => Err(expander.fail_line(Mistake::SeveralDefaultGoals)),
    }
}
