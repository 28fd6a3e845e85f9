//! The owner of all that the makefiles have said, and the few steps that concern several of its parts at once.

use std::rc::Rc;
use std::sync::Arc;

use crate::assignment::Assignment;
use crate::expand::{Context, Expander, Expansions, modifiers};
use crate::paths::resolve;
use crate::problem::Problem;
use crate::targets::Targets;
use crate::text::trim;
use crate::variables::Table;
use crate::wildcards::Wildcards;
use crate::{
    Attributes, Diagnostics, Dialect, Environment, Fatal, Graph, Host, Locals, NodeId, Origin, Paths, Shell,
    Span, Suffix, Suffixes, Variables, foreign, number,
};

/// No state lies outside it, so one can be dropped and another read.
pub struct Makefile {
    pub graph: Graph,
    pub suffixes: Suffixes,
    pub variables: Variables,
    pub paths: Paths,
    pub shell: Shell,
    pub diagnostics: Diagnostics,
    pub host: Rc<dyn Host>,
    /// The variables set by lines such as `target := NAME = value`, in a dialect without conditional macros.
    pub(crate) maybe_conditional_macros: Vec<(Vec<u8>, Span)>,
    expansions: Expansions,
}

impl Makefile {
    /// Sets `.CURDIR`, `.OBJDIR` (both `directory`), `.newline`, `.SHELL`; the caller sets the rest.
    pub fn new(
        host: Rc<dyn Host>,
        dialect: &'static Dialect,
        directory: &[u8],
        environment: Environment,
    ) -> Self {
        let mut makefile = Makefile {
            graph: Graph::default(),
            suffixes: Suffixes::default(),
            variables: Variables::new(dialect, environment),
            paths: Paths::new(host.clone(), dialect, directory),
            shell: Shell::default(),
            diagnostics: Diagnostics::new(host.clone()),
            host,
            maybe_conditional_macros: Vec::new(),
            expansions: Expansions::default(),
        };
        makefile.set(b".CURDIR", directory, Origin::Makefile);
        makefile.set(b".OBJDIR", directory, Origin::Makefile);
        makefile.set(b".newline", b"\n", Origin::Makefile);
        makefile.use_shell(Shell::at_path(b"/bin/sh"));
        makefile.publish_path();
        makefile
    }

    pub fn dialect(&self) -> &'static Dialect {
        self.variables.dialect
    }

    pub fn set_dialect(&mut self, dialect: &'static Dialect) {
        self.variables.dialect = dialect;
        self.paths.dialect = dialect;
    }

    #[inline]
    pub(crate) fn expander(&mut self) -> Expander<'_> {
        let Makefile { variables, diagnostics, graph, suffixes, paths, shell, expansions, .. } = self;
        Expander {
            variables,
            diagnostics,
            graph,
            suffixes,
            paths,
            shell,
            expansions,
            modify: modifiers::modify,
        }
    }

    #[inline]
    pub(crate) fn targets(&mut self) -> Targets<'_> {
        let Makefile { graph, suffixes, paths, diagnostics, .. } = self;
        Targets { graph, suffixes, paths, diagnostics }
    }

    pub fn set(&mut self, name: &[u8], value: &[u8], origin: Origin) {
        let Makefile { variables, diagnostics, .. } = self;
        match origin {
            Origin::Default => variables.store(Table::Default, name, value, diagnostics),
            Origin::Makefile => variables.store(Table::Global, name, value, diagnostics),
            Origin::ReadOnly => {
                variables.set_read_only(name, false);
                variables.store(Table::Global, name, value, diagnostics);
                variables.set_read_only(name, true);
            }
        }
    }

    /// As `name += value` in a makefile.
    pub fn append(&mut self, name: &[u8], value: &[u8]) {
        self.variables.append(Table::Global, name, value, &mut self.diagnostics);
    }

    /// As `.undef name`.
    pub fn unset(&mut self, name: &[u8]) {
        self.variables.remove(Table::Global, name, &mut self.diagnostics);
    }

    pub fn set_environment(&mut self, name: &[u8], value: Option<&[u8]>) {
        self.variables.set_environment(name, value, &mut self.diagnostics);
    }

    /// Carries out an argument such as `A=b` or `A+=b`. False if it is not an assignment.
    pub fn assign_argument(&mut self, argument: &[u8]) -> Result<bool, Fatal> {
        let Some(assignment) = Assignment::parse(argument, self.dialect().syntax.colon_in_names) else {
            return Ok(false);
        };
        assignment.carry_out(Table::CommandLine, &mut self.expander())?;
        Ok(true)
    }

    /// The unexpanded value, as `-V` prints it.
    pub fn raw_value(&mut self, name: &[u8]) -> Option<Vec<u8>> {
        Some(self.expander().lookup(name, None)?.to_vec())
    }

    /// A variable read as a truth value; `default` if it is undefined or empty.
    pub fn boolean(&mut self, name: &[u8], default: bool) -> Result<bool, Fatal> {
        let Some(value) = self.variables.lookup(name, None) else { return Ok(default) };
        Ok(number::boolean(&self.expand(&value)?, default))
    }

    /// Expands text outside any target. An error that is not fatal is reported and counted.
    pub fn expand(&mut self, text: &[u8]) -> Result<Vec<u8>, Fatal> {
        Ok(self.expander().expanded(text, Context::GLOBAL)?.into_owned())
    }

    /// Expands a command, or other text written at `at`, for a target.
    pub fn expand_for(&mut self, text: &[u8], at: Span, locals: &Locals) -> Result<Vec<u8>, Fatal> {
        // A mistake in a command does not fail a makefile that is being read meanwhile.
        let failed = self.diagnostics.tally.failed;
        let text = self.at(at, |makefile| makefile.expander().expanded(text, Context::target(locals)));
        self.diagnostics.tally.failed = failed;
        Ok(text?.into_owned())
    }

    /// Replaces each `UNEXPANDED` source (a dynamic one, or a wildcard) by the nodes that it stands for.
    /// `locals` needs `target` and `prefix`.
    pub fn expand_sources(&mut self, sources: &mut Vec<NodeId>, locals: &Locals) -> Result<(), Fatal> {
        for source in std::mem::take(sources) {
            if self.graph[source].attributes.contains(Attributes::UNEXPANDED) {
                self.at_target(source, |makefile| makefile.expand_source(source, locals, sources))?;
            } else {
                sources.push(source);
            }
        }
        Ok(())
    }

    fn expand_source(&mut self, source: NodeId, locals: &Locals, out: &mut Vec<NodeId>) -> Result<(), Fatal> {
        let mut words = vec![self.graph.name(source).to_vec()];
        if words[0].contains(&b'$') {
            let text = self.expand_for(&words[0], self.diagnostics.at, locals)?;
            words = self.targets().wildcards().names(&text)?;
        }
        let Makefile { graph, suffixes, paths, diagnostics, .. } = self;
        let mut wildcards = Wildcards { paths, diagnostics };
        let mut names = Vec::new();
        for word in words {
            names
                .extend(wildcards.expand(word, |paths, word| paths.directories_for(suffixes.of_file(word)))?);
        }
        let mut targets = Targets { graph, suffixes, paths, diagnostics };
        out.extend(names.iter().map(|name| targets.node(name)));
        Ok(())
    }

    /// What a command inherits. While nothing changes, each call returns the same allocation.
    pub fn environment(&mut self, locals: Option<&Locals>) -> Result<Arc<Environment>, Fatal> {
        self.expander().environment(locals)
    }

    /// Whether `expand` gives the same, and does the same, whenever it is called: it has no side effect, and looks
    /// neither at files nor at the clock. Finding that out leaves no trace.
    pub fn is_timeless(&mut self, expand: impl FnOnce(&mut Makefile) -> Result<(), Fatal>) -> bool {
        self.diagnostics.ban_side_effects();
        self.expansions.has_looked_outside = false;
        let result = expand(self);
        self.diagnostics.allow_side_effects() && result.is_ok() && !self.expansions.has_looked_outside
    }

    /// Runs the builder's own `work` for a target, so that a refusal names the target's line.
    pub fn at_target<R>(&mut self, node: NodeId, work: impl FnOnce(&mut Makefile) -> R) -> R {
        self.at(self.graph[node].at, work)
    }

    pub(crate) fn at<R>(&mut self, at: Span, work: impl FnOnce(&mut Makefile) -> R) -> R {
        let outer = std::mem::replace(&mut self.diagnostics.at, at);
        let result = work(self);
        self.diagnostics.at = outer;
        result
    }

    /// Reading and planning share one budget. After that each target has its own, however many there are.
    #[inline]
    pub fn renew_budget(&mut self) {
        if self.paths.reading_is_over {
            self.diagnostics.budget.renew();
        }
    }

    /// After the last makefile: applies `VPATH`, and sets `.INCLUDES` and `.LIBS`.
    pub fn finish_reading(&mut self) -> Result<(), Fatal> {
        for (name, at) in std::mem::take(&mut self.maybe_conditional_macros) {
            if !self.variables.environment().contains_key(&name) {
                foreign::check_conditional_macro(&name, at, &self.graph, &mut self.diagnostics)?;
            }
        }
        let vpath = self.expand(b"${VPATH}")?;
        // Blanks separate directories in other makes, but in bmake they may be part of a name.
        for entry in vpath.split(|&byte| byte == b':').map(trim) {
            if !self.paths.add(entry, None) {
                for directory in self.paths.split(entry) {
                    self.paths.add(directory, None);
                }
            }
        }
        if self.dialect().startup.defines_lists {
            self.publish_flags(b".INCLUDES", b"-I", |suffix| suffix.is_included);
            self.publish_flags(b".LIBS", b"-L", |suffix| suffix.is_library);
        }
        self.paths.reading_is_over = true;
        self.graph.share_attributes_with_cohorts();
        let (names, slots) = self.graph.index_load();
        self.diagnostics.debug(b'h', || format!("the table of names holds {names} in {slots} slots"));
        if self.dialect().macros.shell_macro && self.variables.is_assigned(b"SHELL") {
            let path = self.expand(b"${SHELL}")?;
            if !trim(&path).is_empty() {
                self.use_shell(Shell::at_path(trim(&path)));
            }
        }
        Ok(())
    }

    /// Sets a variable to the search paths of the marked suffixes, as compiler flags.
    fn publish_flags(&mut self, name: &[u8], flag: &[u8], is_marked: fn(&Suffix) -> bool) {
        let list = &self.suffixes.list;
        let directories = self.paths.directories_of((0..list.len()).filter(|&index| is_marked(&list[index])));
        let flags: Vec<u8> = directories.iter().flat_map(|path| [b" ", flag, path].concat()).collect();
        self.set(name, &flags, Origin::Makefile);
    }

    pub(crate) fn publish_path(&mut self) {
        self.set(b".PATH", &self.paths.describe(), Origin::Makefile);
    }

    pub(crate) fn use_shell(&mut self, shell: Shell) {
        self.set(b".SHELL", &shell.path, Origin::ReadOnly);
        self.shell = shell;
    }

    /// Enters a directory, relative to `.CURDIR`, and sets `.OBJDIR` and `PWD`. False if it cannot.
    pub fn set_object_directory(&mut self, directory: &[u8]) -> bool {
        let path = resolve(&self.paths.start, directory);
        if !self.host.stat(&path).is_some_and(|file| file.is_directory) {
            return false;
        }
        if self.host.change_directory(&path).is_err() {
            self.diagnostics.warn(Problem::BadObjectDirectory(&path));
            return false;
        }
        self.set(b".OBJDIR", &path, Origin::Makefile);
        self.set_environment(b"PWD", Some(&path));
        self.paths.objects = path;
        self.paths.working_directory_changed();
        true
    }

    /// Notes a target of the command line, for `make()` and `.TARGETS`.
    pub fn add_goal(&mut self, name: &[u8]) {
        self.graph.goals.push(name.to_vec());
        self.append(b".TARGETS", name);
    }

    /// What to make: the targets of the command line, else those of `.MAIN`, else the first target.
    pub fn goals(&mut self) -> Vec<NodeId> {
        if self.graph.goals.is_empty() {
            return self.graph.first_target.into_iter().collect();
        }
        let goals = self.graph.goals.clone();
        goals.iter().map(|name| self.targets().node(name)).collect()
    }
}
