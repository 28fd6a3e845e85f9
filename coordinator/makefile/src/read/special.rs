//! Special targets: their names, and what each does with its sources.

use super::Reader;
use crate::problem::Problem;
use crate::text::fields;
use crate::{Attributes, Dialect, Fatal, Node, NodeId, Origin, Shell, Switches, split_arguments};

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
    let mach = dialect.syntax.grammar == crate::dialect::Grammar::Mach;
    Some(match name {
        b".BEGIN" | b".END" | b".ERROR" | b".INTERRUPT" | b".STALE" => Special::Node { replaces: false },
        b".INIT" | b".EXIT" | b".INOBJECTDIR" if mach => Special::Node { replaces: false },
        b".DEFAULT" | b".SCCS_GET" => Special::Node { replaces: true },
        b".RCSTIME" if mach => Special::Node { replaces: true },
        b".EXPORT" if mach => Special::Export,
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

impl Reader<'_> {
    pub(super) fn special_node(&mut self, name: &[u8], replaces: bool) -> NodeId {
        let node = self.makefile.node(name);
        if replaces {
            self.makefile.graph[node] = Node::default();
        }
        self.makefile.graph[node].attributes |= Attributes::SPECIAL | Attributes::NOTMAIN;
        node
    }

    pub(super) fn special_sources(&mut self, special: Special, text: &[u8]) -> Result<(), Fatal> {
        let makefile = &mut *self.makefile;
        match special {
            Special::Node { .. } | Special::Ignored => {}
            Special::Attribute(attribute) => self.give_attribute(attribute, text)?,
            Special::Path(suffixes) => self.set_paths(&suffixes, text),
            Special::Switch(turn_on) => turn_on(&mut makefile.switches),
            Special::Export => makefile.export(text)?,
            Special::Flags => match split_arguments(text) {
                Some(words) => self.driver.flags(makefile, &words)?,
                None => makefile.complain(Problem::OpenQuote),
            },
            Special::Shell => match split_arguments(text)
                .ok_or("a quote is open".into())
                .and_then(|words| Shell::describe(&words))
            {
                Ok(shell) => makefile.use_shell(shell),
                Err(why) => makefile.error(Problem::BadShell(why)),
            },
            Special::Main if makefile.goals.is_empty() => {
                makefile.each_source(text, |makefile, name| {
                    if name != b".WAIT" {
                        makefile.add_goal(name)
                    }
                })?;
            }
            Special::Main => {}
            Special::Order => {
                let mut nodes = Vec::new();
                makefile.each_source(text, |makefile, name| nodes.push(makefile.node(name)))?;
                makefile.graph.order.push(nodes);
            }
            Special::Posix => makefile.set(b"%POSIX", b"1003.2", Origin::Makefile),
            Special::ReadOnly(read_only) => {
                fields(text).for_each(|name| makefile.set_read_only(name, read_only))
            }
            Special::ObjectDirectory => {
                makefile.paths(text).into_iter().for_each(|name| _ = makefile.set_object_directory(name))
            }
            Special::Suffixes if text.is_empty() => makefile.suffixes.clear(),
            Special::Suffixes => fields(text).for_each(|suffix| makefile.add_suffix(suffix)),
            Special::SystemPath if text.is_empty() => makefile.files.system_path.clear(),
            Special::SystemPath => makefile
                .paths(text)
                .into_iter()
                .for_each(|directory| makefile.add_system_directory(directory)),
            Special::Includes | Special::Libraries | Special::Null => {
                for name in fields(text) {
                    match (makefile.suffixes.find(name), &special) {
                        (Some(suffix), Special::Includes) => {
                            makefile.suffixes.list[suffix].is_included = true
                        }
                        (Some(suffix), Special::Libraries) => {
                            makefile.suffixes.list[suffix].is_library = true
                        }
                        (Some(suffix), _) => makefile.suffixes.null = Some(suffix),
                        (None, Special::Null) => makefile.warn(Problem::UnknownSuffix(name)),
                        (None, _) => {}
                    }
                }
            }
        }
        Ok(())
    }

    fn give_attribute(&mut self, attribute: Attributes, names: &[u8]) -> Result<(), Fatal> {
        let switches = &mut self.makefile.switches;
        if names.is_empty() {
            switches.ignore_errors |= attribute == Attributes::IGNORE;
            switches.silent |= attribute == Attributes::SILENT;
            switches.all_precious |= attribute == Attributes::PRECIOUS;
            // Not so `.NOEXPORT:`, which ends each of automake's makefiles and is about variables there.
            if attribute.contains(Attributes::NOCACHE) {
                self.makefile.guards.add(b"*", Attributes::NOCACHE);
            }
        }
        let mut words = Vec::new();
        self.makefile.each_source(names, |_, name| words.push(name.to_vec()))?;
        for word in words.into_iter().filter(|word| word != b".WAIT" && Attributes::of_source(word).is_none())
        {
            if attribute.intersects(Attributes::GUARDS) {
                for alternative in self.makefile.expand_braces(&word)? {
                    self.makefile.guards.add(&alternative, attribute & Attributes::GUARDS);
                }
            }
            let names = if self.makefile.has_wildcards(&word) {
                self.makefile.expand_wildcards(&word, &[])?
            } else {
                vec![word]
            };
            for name in names {
                let node = self.makefile.node(&name);
                self.makefile.graph[node].attributes |= attribute;
            }
        }
        Ok(())
    }

    fn set_paths(&mut self, suffixes: &[Vec<u8>], directories: &[u8]) {
        let makefile = &mut *self.makefile;
        for name in suffixes {
            let suffix = makefile.suffixes.find(name);
            if suffix.is_none() && !name.is_empty() {
                makefile.error(Problem::UnknownSuffix(name));
            } else if directories.is_empty() {
                makefile.clear_path(suffix);
            } else {
                for directory in makefile.paths(directories) {
                    makefile.add_to_path(directory, suffix);
                }
            }
        }
        makefile.publish_path();
    }
}
