//! Special targets: their names, and what each does with its sources.

use super::driver::Driver;
use crate::problem::Problem;
use crate::text::fields;
use crate::{Attributes, Dialect, Fatal, Makefile, Origin, Shell, Switches, split_arguments};

pub(super) enum Special {
    /// A node with commands, which the builder runs at its time. If it `replaces`, the latest rule counts.
    Node {
        replaces: bool,
    },
    /// Gives an attribute to its sources.
    Attribute(Attributes),
    /// `.PATH` and `.PATH.suffix`; an empty suffix is `.PATH` itself.
    Path(Vec<Vec<u8>>),
    Ignored,
    /// Turns on a setting for the whole make.
    Switch(fn(&mut Switches)),
    Export,
    Flags,
    Includes,
    Libraries,
    Main,
    Null,
    ObjectDirectory,
    Order,
    Posix,
    ReadOnly(bool),
    Shell,
    Suffixes,
    SystemPath,
}

pub(super) fn special_of(name: &[u8], dialect: &Dialect) -> Option<Special> {
    let [b'.', b'A'..=b'Z', ..] = name else { return None };
    let is_own = dialect.syntax.own_special_targets.contains(&name);
    Some(match name {
        b".BEGIN" | b".END" | b".ERROR" | b".INTERRUPT" | b".STALE" => Special::Node { replaces: false },
        b".INIT" | b".EXIT" | b".INOBJECTDIR" if is_own => Special::Node { replaces: false },
        b".DEFAULT" | b".SCCS_GET" => Special::Node { replaces: true },
        b".RCSTIME" if is_own => Special::Node { replaces: true },
        b".EXPORT" if is_own => Special::Export,
        b".DELETE_ON_ERROR" => Special::Switch(|on| on.delete_on_error = true),
        b".INCLUDES" => Special::Includes,
        b".LIBS" => Special::Libraries,
        b".MAIN" => Special::Main,
        b".MAKEFLAGS" | b".MFLAGS" => Special::Flags,
        b".NOREADONLY" => Special::ReadOnly(false),
        b".NOTPARALLEL" | b".NO_PARALLEL" => Special::Switch(|on| on.not_parallel = true),
        b".NULL" => Special::Null,
        b".OBJDIR" => Special::ObjectDirectory,
        b".ORDER" => Special::Order,
        b".PARALLEL" | b".WAIT" => Special::Ignored,
        b".POSIX" => Special::Posix,
        b".READONLY" => Special::ReadOnly(true),
        b".SHELL" => Special::Shell,
        b".SINGLESHELL" => Special::Switch(|on| on.compatible = true),
        b".SUFFIXES" => Special::Suffixes,
        b".SYSPATH" => Special::SystemPath,
        _ => match name.strip_prefix(b".PATH") {
            Some(suffix) => Special::Path(vec![suffix.to_vec()]),
            None => Special::Attribute(Attributes::of_source(name)?),
        },
    })
}

pub(super) fn apply(
    special: Special,
    text: &[u8],
    makefile: &mut Makefile,
    driver: &mut dyn Driver,
) -> Result<(), Fatal> {
    match special {
        Special::Node { .. } | Special::Ignored => {}
        Special::Attribute(attribute) => give_attribute(attribute, text, makefile)?,
        Special::Path(suffixes) => set_paths(&suffixes, text, makefile),
        Special::Switch(turn_on) => turn_on(&mut makefile.graph.switches),
        Special::Export => makefile.variables.export(text, &mut makefile.diagnostics)?,
        Special::Flags => match split_arguments(text) {
            Some(words) => driver.flags(makefile, &words)?,
            None => makefile.diagnostics.complain(Problem::OpenQuote),
        },
        Special::Shell => match Shell::describe(text) {
            Ok(shell) => makefile.use_shell(shell),
            Err(why) => makefile.diagnostics.error(Problem::BadShell(why)),
        },
        Special::Main if !makefile.graph.goals.is_empty() => {}
        Special::Main => {
            for name in makefile.targets().wildcards().names(text)?.iter().filter(|name| *name != b".WAIT") {
                makefile.add_goal(name);
            }
        }
        Special::Order => {
            let mut targets = makefile.targets();
            let nodes = targets.wildcards().names(text)?.iter().map(|name| targets.node(name)).collect();
            targets.graph.order.push(nodes);
        }
        Special::Posix => makefile.set(b"%POSIX", b"1003.2", Origin::Makefile),
        Special::ReadOnly(read_only) => {
            for name in fields(text) {
                makefile.variables.set_read_only(name, read_only);
            }
        }
        Special::ObjectDirectory => {
            for directory in makefile.paths.split(text) {
                makefile.set_object_directory(directory);
            }
        }
        Special::Suffixes if text.is_empty() => {
            makefile.suffixes.clear();
            makefile.paths.clear_suffixes();
        }
        Special::Suffixes => {
            for suffix in fields(text) {
                makefile.targets().add_suffix(suffix);
            }
        }
        Special::SystemPath if text.is_empty() => makefile.paths.system_path.clear(),
        Special::SystemPath => {
            for directory in makefile.paths.split(text) {
                makefile.paths.add_system_directory(directory);
            }
        }
        Special::Includes | Special::Libraries | Special::Null => {
            let suffixes = &mut makefile.suffixes;
            for name in fields(text) {
                match (suffixes.find(name), &special) {
                    (Some(suffix), Special::Includes) => suffixes.list[suffix].is_included = true,
                    (Some(suffix), Special::Libraries) => suffixes.list[suffix].is_library = true,
                    (Some(suffix), _) => suffixes.null = Some(suffix),
                    (None, Special::Null) => makefile.diagnostics.warn(Problem::UnknownSuffix(name)),
                    (None, _) => {}
                }
            }
        }
    }
    Ok(())
}

fn give_attribute(attribute: Attributes, names: &[u8], makefile: &mut Makefile) -> Result<(), Fatal> {
    let switches = &mut makefile.graph.switches;
    if names.is_empty() {
        switches.ignore_errors |= attribute == Attributes::IGNORE;
        switches.silent |= attribute == Attributes::SILENT;
        switches.all_precious |= attribute == Attributes::PRECIOUS;
        // Not so `.NOEXPORT:`, which ends each of automake's makefiles and is about variables there.
        if attribute.contains(Attributes::NOCACHE) {
            makefile.graph.guards.add(b"*", Attributes::NOCACHE);
        }
    }
    let words = makefile.targets().wildcards().names(names)?;
    for word in words.into_iter().filter(|word| word != b".WAIT" && Attributes::of_source(word).is_none()) {
        if attribute.intersects(Attributes::GUARDS) {
            for alternative in makefile.targets().wildcards().braces(&word)? {
                makefile.graph.guards.add(&alternative, attribute & Attributes::GUARDS);
            }
        }
        for name in makefile.targets().wildcards().expand(word, |_, _| Vec::new())? {
            let node = makefile.targets().node(&name);
            makefile.graph[node].attributes |= attribute;
        }
    }
    Ok(())
}

fn set_paths(suffixes: &[Vec<u8>], directories: &[u8], makefile: &mut Makefile) {
    for name in suffixes {
        let suffix = makefile.suffixes.find(name);
        if suffix.is_none() && !name.is_empty() {
            makefile.diagnostics.error(Problem::UnknownSuffix(name));
        } else if directories.is_empty() {
            makefile.paths.clear(suffix);
        } else {
            for directory in makefile.paths.split(directories) {
                makefile.paths.add(directory, suffix);
            }
        }
    }
    makefile.publish_path();
}
