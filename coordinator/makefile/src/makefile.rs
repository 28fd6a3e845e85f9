//! The evaluator's state, and the steps that come before and after reading.

use std::sync::Arc;

use crate::budget::{BYTES_PER_NODE, Budget};
use crate::diagnostic::{Bookmark, Input};
use crate::expand::Expander;
use crate::problem::Problem;
use crate::read::{Files, Loop};
use crate::search::Search;
use crate::suffixes::Suffixes;
use crate::text::{Show, join_path, trim};
use crate::variables::Variables;
use crate::{
    Attributes, Environment, Fatal, Graph, Guards, Host, NodeId, Options, Origin, PatternRule, Shell, Span,
    Switches,
};

/// The evaluator: the variables, rules and paths of all makefiles read so far.
pub struct Makefile {
    pub options: Options,
    pub switches: Switches,
    pub graph: Graph,
    pub pattern_rules: Vec<PatternRule>,
    pub guards: Guards,
    pub host: Box<dyn Host>,

    pub(crate) variables: Variables,
    pub(crate) environment: Arc<Environment>,
    pub(crate) exports_all: bool,
    pub(crate) shell: Shell,
    pub(crate) ran_command: bool,
    pub(crate) suffixes: Suffixes,
    pub(crate) search: Search,
    pub(crate) expander: Expander,
    pub(crate) budget: Budget,
    pub(crate) files: Files,
    /// The targets of the command line or of `.MAIN`.
    pub(crate) goals: Vec<Vec<u8>>,
    pub(crate) first_target: Option<NodeId>,
    pub(crate) start_directory: Vec<u8>,
    /// `.CURDIR` up to its last space; empty if it has none.
    pub(crate) spaced_prefix: Vec<u8>,
    object_directory: Vec<u8>,

    pub(crate) inputs: Vec<Input>,
    /// The `.for` loops that are running, outermost first.
    pub(crate) loops: Vec<Loop>,
    /// The line being read or expanded.
    pub(crate) at: Span,
    pub(crate) bookmark: Bookmark,
    pub(crate) errors: usize,
    /// Whether the makefile being read is to fail at its end.
    pub(crate) failed: bool,
    pub(crate) warned: bool,
    pub(crate) ban: Option<crate::side_effects::Ban>,
}

impl Makefile {
    /// Sets `.CURDIR`, `.OBJDIR` (both `directory`), `.newline`, `.SHELL`; the caller sets the rest.
    pub fn new(
        host: Box<dyn Host>,
        options: Options,
        directory: &[u8],
        environment: Environment,
    ) -> Makefile {
        let mut makefile = Makefile {
            options,
            switches: Switches::default(),
            graph: Graph::default(),
            pattern_rules: Vec::new(),
            guards: Guards::default(),
            host,
            variables: Variables::default(),
            environment: Arc::new(environment),
            exports_all: false,
            shell: Shell::standard(),
            ran_command: false,
            suffixes: Suffixes::default(),
            search: Search::default(),
            expander: Expander::default(),
            budget: Budget::default(),
            files: Files::default(),
            goals: Vec::new(),
            first_target: None,
            start_directory: directory.to_vec(),
            spaced_prefix: directory
                [..directory.iter().rposition(|&byte| byte == b' ').map_or(0, |space| space + 1)]
                .to_vec(),
            object_directory: directory.to_vec(),
            inputs: Vec::new(),
            loops: Vec::new(),
            at: Span::default(),
            bookmark: Bookmark::default(),
            errors: 0,
            failed: false,
            warned: false,
            ban: None,
        };
        makefile.set(b".CURDIR", directory, Origin::Makefile);
        makefile.set(b".OBJDIR", directory, Origin::Makefile);
        makefile.set(b".newline", b"\n", Origin::Makefile);
        makefile.use_shell(Shell::standard());
        makefile.publish_path();
        makefile
    }

    /// After the last makefile: applies `VPATH`, and sets `.INCLUDES` and `.LIBS`.
    pub fn finish_reading(&mut self) -> Result<(), Fatal> {
        self.refuse_conditional_macros()?;
        let vpath = self.expand(b"${VPATH}")?;
        // Blanks separate directories in other makes, but in bmake they may be part of a name.
        for entry in vpath.split(|&byte| byte == b':').map(trim) {
            if !self.add_to_path(entry, None) {
                self.paths(entry).into_iter().for_each(|directory| _ = self.add_to_path(directory, None));
            }
        }
        self.publish_suffix_paths();
        self.search.reading_is_over = true;
        self.graph.share_attributes_with_cohorts();
        let (names, slots) = self.graph.index_load();
        self.debug(b'h', || format!("the table of names holds {names} in {slots} slots"));
        if self.options.dialect.macros.shell_macro && self.variables.is_assigned(b"SHELL") {
            let path = self.expand(b"${SHELL}")?;
            if !trim(&path).is_empty() {
                self.use_shell(Shell::at_path(trim(&path)));
            }
        }
        Ok(())
    }

    /// Runs the builder's own `work` for a target, so that a refusal names the target's line.
    pub fn at_target<R>(&mut self, node: NodeId, work: impl FnOnce(&mut Makefile) -> R) -> R {
        let outer = std::mem::replace(&mut self.at, self.graph[node].at);
        let result = work(self);
        self.at = outer;
        result
    }

    pub(crate) fn is_read(&self) -> bool {
        self.search.reading_is_over
    }

    /// Enters a directory, relative to `.CURDIR`, and sets `.OBJDIR` and `PWD`. False if it cannot.
    pub fn set_object_directory(&mut self, directory: &[u8]) -> bool {
        let path = if directory.starts_with(b"/") {
            directory.to_vec()
        } else {
            join_path(&self.start_directory, directory)
        };
        if !self.host.stat(&path).is_some_and(|file| file.is_directory) {
            return false;
        }
        if self.host.change_directory(&path).is_err() {
            self.warn(Problem::BadObjectDirectory(&path));
            return false;
        }
        self.set(b".OBJDIR", &path, Origin::Makefile);
        self.set_environment(b"PWD", Some(&path));
        self.object_directory = path;
        self.working_directory_changed();
        true
    }

    pub fn object_directory(&self) -> &[u8] {
        &self.object_directory
    }

    /// Notes a target of the command line, for `make()` and `.TARGETS`.
    pub fn add_goal(&mut self, name: &[u8]) {
        self.goals.push(name.to_vec());
        self.append(b".TARGETS", name);
    }

    /// What to make: the targets of the command line, else those of `.MAIN`, else the first target.
    pub fn goals(&mut self) -> Vec<NodeId> {
        if self.goals.is_empty() {
            return self.first_target.into_iter().collect();
        }
        let goals = self.goals.clone();
        goals.iter().map(|name| self.node(name)).collect()
    }

    /// The node of a name that a makefile or the command line mentions.
    #[inline]
    pub(crate) fn node(&mut self, name: &[u8]) -> NodeId {
        self.graph.find(name).unwrap_or_else(|| self.new_node(name))
    }

    fn new_node(&mut self, name: &[u8]) -> NodeId {
        self.budget.note_promise(BYTES_PER_NODE + name.len());
        let id = self.graph.add(name);
        let mut attributes = Attributes::empty();
        attributes.set(Attributes::FROM_DEPEND, self.files.in_depend_file);
        attributes.set(Attributes::MEMBER, crate::archive_member(name).is_some() && !name.contains(&b'$'));
        attributes.set(Attributes::UNEXPANDED, self.is_unexpanded(name));
        self.graph[id].attributes = attributes;
        self.graph[id].at = self.at;
        self.debug(b't', || format!("adding the target or source {}", Show(name)));
        self.host.node_added(id, name);
        id
    }
}
