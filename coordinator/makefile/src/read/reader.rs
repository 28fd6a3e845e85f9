//! Going through a makefile: telling the kinds of line apart, and following includes and loops.

use std::rc::Rc;

use super::conditional::Conditionals;
use super::driver::{Driver, Include};
use super::lines::Lines;
use super::rule::Rule;
use super::special::{self, Special};
use super::split::{plain_include, split_command, take_operator, take_targets};
use super::{decode, directive, loops, mach};
use crate::assignment::{Assignment, Kind};
use crate::budget::{SCANNED_PER_STEP, STEPS_PER_SYSTEM_TASK};
use crate::expand::Context;
use crate::limits::{MAX_INCLUDE_DEPTH, with_stack};
use crate::paths::IncludeStyle;
use crate::problem::Problem;
use crate::sources::{File, Loop};
use crate::text::{Cursor, Show, fields, find, is_space, split_path, trim, trim_start};
use crate::variables::{EXPORTED, Table};
use crate::words::words;
use crate::{Fatal, Makefile, Operator, Origin, Span, foreign};

/// The state of one top-level makefile, shared by all that it includes.
pub struct Reader<'r> {
    makefile: &'r mut Makefile,
    driver: &'r mut dyn Driver,
    /// The rule that command lines belong to.
    rule: Rule,
    /// The files being read, outermost first.
    open: Vec<Rc<File>>,
    /// How many files and loops are open.
    depth: usize,
}

/// How the reading of a file or of a loop's body ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Flow {
    Next,
    /// `.break`
    Break,
}

impl<'r> Reader<'r> {
    pub fn new(makefile: &'r mut Makefile, driver: &'r mut dyn Driver) -> Self {
        Reader { makefile, driver, rule: Rule::default(), open: Vec::new(), depth: 0 }
    }

    /// Reads a makefile whose bytes the caller fetched. Fails after the last line if any line had an error.
    pub fn read(self, path: &[u8], text: Vec<u8>) -> Result<(), Fatal> {
        let makefile = &mut *self.makefile;
        if makefile.dialect().macros.shell_macro && makefile.variables.lookup(b"SHELL", None).is_none() {
            makefile.set(b"SHELL", b"/bin/sh", Origin::Default);
        }
        if makefile.dialect().startup.defines_lists && makefile.variables.lookup(b".TARGETS", None).is_none()
        {
            makefile.set(b".TARGETS", b"", Origin::Makefile);
        }
        self.run(|reader| reader.read_file(path, text))
    }

    /// As `read`, for `.depend`: new nodes are marked `FROM_DEPEND`.
    pub fn read_depend(self, path: &[u8], text: Vec<u8>) -> Result<(), Fatal> {
        self.makefile.diagnostics.sources.in_depend_file = true;
        self.read(path, text)
    }

    /// Reads the dialect's built-in macros, and its built-in rules too unless `-r` was given.
    pub fn read_builtins(self, with_rules: bool) -> Result<(), Fatal> {
        let startup = &self.makefile.dialect().startup;
        let text = startup.builtins.as_bytes();
        let (macros, rules) = text.split_at(startup.builtins.find(".SUFFIXES:").unwrap_or(text.len()));
        for line in macros.split(|&byte| byte == b'\n') {
            if let (Some(name), Some(equals)) = (fields(line).next(), find(line, b'=')) {
                self.makefile.set(name, trim(&line[equals + 1..]), Origin::Default);
            }
        }
        if let Some(compiler) = startup.compiler {
            self.makefile.set(b"CC", compiler.as_bytes(), Origin::Default);
        }
        if !with_rules {
            return Ok(());
        }
        // They are no file, and so are not listed in `.MAKE.MAKEFILES`.
        let file = Rc::new(File { path: b"(built-in rules)".to_vec(), text: rules.to_vec() });
        self.run(|reader| reader.read_whole(&file))
    }

    fn run(mut self, read: impl FnOnce(&mut Self) -> Result<(), Fatal>) -> Result<(), Fatal> {
        let errors = self.makefile.diagnostics.error_count();
        self.makefile.diagnostics.tally.failed = false;
        self.makefile.diagnostics.tally.warned = false;
        let result = read(&mut self);
        let diagnostics = &mut self.makefile.diagnostics;
        diagnostics.at = Span::default();
        diagnostics.sources.loops.clear();
        diagnostics.sources.in_depend_file = false;
        result?;
        if diagnostics.tally.failed && diagnostics.tally.warned && diagnostics.error_count() == errors {
            diagnostics.error(Problem::WarningsAreErrors);
        }
        if diagnostics.tally.failed { Err(Fatal { status: 1 }) } else { Ok(()) }
    }

    fn read_file(&mut self, path: &[u8], text: Vec<u8>) -> Result<(), Fatal> {
        let (text, flaw) = decode::decode(text);
        let file = Rc::new(File { path: path.to_vec(), text });
        let diagnostics = &mut self.makefile.diagnostics;
        if let Some((line, problem)) = flaw {
            diagnostics.at = Span { input: diagnostics.add_input(file, false), line };
            return Err(diagnostics.fatal(problem));
        }
        if diagnostics.sources.makefiles.insert(path.to_vec()) {
            diagnostics.budget.allow_for_text(file.text.len() + 2 * STEPS_PER_SYSTEM_TASK);
            self.makefile.append(b".MAKE.MAKEFILES", path);
        }
        self.open.push(file.clone());
        self.publish_open_files();
        let result = self.read_whole(&file);
        self.open.pop();
        self.publish_open_files();
        result
    }

    /// Sets `.PARSEDIR`, `.PARSEFILE`, `.INCLUDEDFROMDIR` and `.INCLUDEDFROMFILE`.
    fn publish_open_files(&mut self) {
        let names: [[&[u8]; 2]; 2] =
            [[b".PARSEDIR", b".PARSEFILE"], [b".INCLUDEDFROMDIR", b".INCLUDEDFROMFILE"]];
        for (level, [directory_name, file_name]) in names.into_iter().enumerate() {
            let Some(file) = self.open.iter().rev().nth(level) else {
                self.makefile.unset(directory_name);
                self.makefile.unset(file_name);
                continue;
            };
            let (directory, base) = split_path(&file.path);
            let directory = directory.unwrap_or(&self.makefile.paths.start).to_vec();
            self.makefile.set(directory_name, &directory, Origin::Makefile);
            self.makefile.set(file_name, base, Origin::Makefile);
        }
    }

    fn read_whole(&mut self, file: &Rc<File>) -> Result<(), Fatal> {
        let input = self.makefile.diagnostics.add_input(file.clone(), false);
        self.read_lines(Lines::new(&file.text, 1), input).map(drop)
    }

    /// Reads a file or one turn of a loop, either of which must close the conditionals that it opens.
    fn read_lines(&mut self, lines: Lines, input: u32) -> Result<Flow, Fatal> {
        if self.depth >= MAX_INCLUDE_DEPTH {
            return Err(self.makefile.diagnostics.fatal(Problem::IncludesTooDeep));
        }
        self.makefile.diagnostics.spend(1 + lines.text.len() / SCANNED_PER_STEP)?;
        let outer = self.makefile.diagnostics.at;
        self.depth += 1;
        let flow = with_stack(self.depth, || self.each_line(lines, input));
        self.depth -= 1;
        self.makefile.diagnostics.at = outer;
        flow
    }

    fn each_line(&mut self, mut lines: Lines, input: u32) -> Result<Flow, Fatal> {
        let mut conditionals = Conditionals::default();
        while let Some(line) = lines.next() {
            if conditionals.skipping() && !line.text.starts_with(b".") {
                continue;
            }
            self.makefile.diagnostics.at = Span { input, line: line.number };
            self.makefile.diagnostics.spend(1)?;
            self.makefile.diagnostics.make_room_for_words(line.text)?;
            let text = line.cooked(self.makefile.dialect());
            if text.is_empty() {
                continue;
            }
            if text[0] == b'.'
                && (conditionals.consider(&mut self.makefile.expander(), &text)? || conditionals.skipping())
            {
                continue;
            }
            self.makefile.diagnostics.debug(b'p', || format!("line {}: {}", line.number, Show(&text)));
            if text[0] == b'.' {
                match self.directive(&text, &mut lines)? {
                    Some(Flow::Break) => return Ok(Flow::Break),
                    Some(Flow::Next) => continue,
                    None => {}
                }
            }
            self.statement(&text)?;
        }
        conditionals.finish(&mut self.makefile.diagnostics);
        Ok(Flow::Next)
    }

    /// Acts on a line that starts with a dot. `None` if it is no directive.
    fn directive(&mut self, line: &[u8], lines: &mut Lines) -> Result<Option<Flow>, Fatal> {
        let mut cursor = Cursor::new(&line[1..]);
        cursor.skip_space();
        let name = cursor.take_while(|byte| byte.is_ascii_alphabetic() || byte == b'-');
        let argument = trim_start(cursor.rest());
        let is_include = matches!(name, b"include" | b"sinclude" | b"-include" | b"dinclude");
        let next = cursor.peek();
        if !(next == 0 || is_space(next) || is_include && matches!(next, b'"' | b'<')) {
            return Ok(None);
        }
        let diagnostics = &mut self.makefile.diagnostics;
        match name {
            _ if is_include => self.include_directive(name, argument)?,
            b"for" => self.for_loop(argument, lines)?,
            b"break" if !argument.is_empty() => diagnostics.error(Problem::UnwantedArgument(name, argument)),
            b"break" if diagnostics.sources.input(diagnostics.at).is_some_and(|input| input.is_loop) => {
                return Ok(Some(Flow::Break));
            }
            b"break" | b"endfor" => {
                diagnostics.error(Problem::WithoutOpening { closing: name, opening: "for" })
            }
            _ => {
                return Ok(
                    directive::apply(name, argument, &mut self.makefile.expander())?.then_some(Flow::Next)
                );
            }
        }
        Ok(Some(Flow::Next))
    }

    /// A line that is not a directive.
    fn statement(&mut self, line: &[u8]) -> Result<(), Fatal> {
        let syntax = &self.makefile.dialect().syntax;
        if let Some(command) = line.strip_prefix(b"\t") {
            return match trim_start(command) {
                [] => Ok(()),
                [b'#', ..] if !(self.rule.is_open() && syntax.verbatim_commands) => Ok(()),
                command => self.rule.add_command(command, &mut self.makefile.targets()),
            };
        }
        if let Some((names, optional)) = plain_include(line) {
            return self.include_each(names, optional);
        }
        if directive::plain_export(line, &mut self.makefile.expander())? {
            return Ok(());
        }
        if let Some(assignment) = Assignment::parse(line, syntax.colon_in_names) {
            self.rule.close();
            foreign::check_variable(assignment.name, &mut self.makefile.diagnostics);
            if syntax.conditional_macros
                && let Some((targets, inner)) = mach::within(&assignment)
            {
                return mach::conditional_macro(targets, &inner, &mut self.makefile.expander());
            }
            return self.assignment(&assignment, Table::Global);
        }
        foreign::check_line(line, &mut self.makefile.diagnostics)?;
        if syntax.conditional_macros
            && let Some((targets, assignment)) = mach::of_several(line)
        {
            self.rule.close();
            return mach::conditional_macro(targets, &assignment, &mut self.makefile.expander());
        }
        if syntax.pattern_rules
            && let Some((pattern, command)) = mach::pattern_rule(line, &mut self.makefile.expander())?
        {
            self.rule.open(self.makefile.diagnostics.at);
            self.rule.add_node(pattern, Operator::Depends, &mut self.makefile.targets());
            return self.inline_command(command);
        }
        self.dependency_line(line)
    }

    fn assignment(&mut self, assignment: &Assignment, table: Table) -> Result<(), Fatal> {
        let makefile = &mut *self.makefile;
        let name = assignment.carry_out(table, &mut makefile.expander())?;
        if assignment.kind == Kind::Expand && foreign::is_spaced_assignment(assignment.value) {
            makefile.maybe_conditional_macros.push((name.to_vec(), makefile.diagnostics.at));
        }
        match &name[..] {
            _ if table != Table::Global => {}
            b".MAKEOVERRIDES" => self.driver.overrides_changed(makefile)?,
            EXPORTED => {
                for name in fields(&makefile.expand(assignment.value)?) {
                    makefile.variables.export_by_name(name, &mut makefile.diagnostics);
                }
            }
            b".CURDIR" => {
                makefile.paths.start = makefile.expand(b"${.CURDIR}")?;
                makefile.paths.working_directory_changed();
                makefile.publish_path();
            }
            _ => {}
        }
        Ok(())
    }

    fn dependency_line(&mut self, written: &[u8]) -> Result<(), Fatal> {
        let syntax = &self.makefile.dialect().syntax;
        let (head, command) = split_command(written);
        let expanded = self.makefile.expander().expanded(head, Context::OVERRIDING)?;
        let (line, command) = match command {
            None if syntax.command_from_expansion => split_command(&expanded),
            _ => (&expanded[..], command),
        };
        let (names, mut cursor) =
            take_targets(line, syntax.force_operator, &self.makefile.paths.spaced_prefix);
        let diagnostics = &mut self.makefile.diagnostics;
        let Some(operator) = take_operator(&mut cursor) else {
            if !names.is_empty() || command.is_some() {
                diagnostics.error(foreign::without_operator(written, self.rule.is_open()));
            }
            return Ok(());
        };
        if written[0] == b' ' && self.rule.is_open() {
            foreign::check_indentation(written, diagnostics);
        }
        diagnostics.spend(names.len() + line.len() / SCANNED_PER_STEP)?;
        self.rule.open(diagnostics.at);
        let sources = trim(cursor.rest());
        match self.rule.add_targets(&names, operator, &mut self.makefile.targets())? {
            None | Some(Special::Node { replaces: false }) => self.sources(sources)?,
            Some(special) => special::apply(special, sources, self.makefile, self.driver)?,
        }
        let targets = self.makefile.targets();
        if targets.graph.first_target.is_none() {
            targets.graph.first_target =
                self.rule.nodes().iter().copied().find(|&node| targets.may_be_main(node));
        }
        self.inline_command(command)
    }

    /// What follows the `;` of a dependency line.
    fn inline_command(&mut self, command: Option<&[u8]>) -> Result<(), Fatal> {
        match command.map(trim_start) {
            Some(command) if !command.is_empty() || self.makefile.dialect().syntax.empty_command_counts => {
                self.rule.add_command(command, &mut self.makefile.targets())
            }
            _ => Ok(()),
        }
    }

    fn sources(&mut self, text: &[u8]) -> Result<(), Fatal> {
        let dialect = self.makefile.dialect();
        if memchr::memchr3(b'=', b'|', b'%', text).is_some() {
            if let Some(assignment) = Assignment::parse(text, false).filter(|found| !found.name.is_empty())
                && dialect.syntax.target_assignments
                && self.makefile.boolean(b".MAKE.TARGET_LOCAL_VARIABLES", true)?
            {
                for node in self.rule.nodes().to_vec() {
                    self.assignment(&assignment, Table::Target(node))?;
                }
                return Ok(());
            }
            foreign::check_sources(text, dialect, &mut self.makefile.diagnostics)?;
        }
        self.rule.add_sources(text, &mut self.makefile.targets())
    }

    /// `.include`, `.-include`, `.sinclude` and `.dinclude`
    fn include_directive(&mut self, directive: &[u8], argument: &[u8]) -> Result<(), Fatal> {
        let written = match argument {
            [b'"', rest @ ..] => find(rest, b'"').map(|end| (&rest[..end], IncludeStyle::Project)),
            [b'<', rest @ ..] => find(rest, b'>').map(|end| (&rest[..end], IncludeStyle::System)),
            _ => None,
        };
        let Some((name, style)) = written else {
            self.makefile.diagnostics.error(Problem::IncludeSyntax);
            return Ok(());
        };
        let name = self.makefile.expander().expanded(name, Context::OVERRIDING)?;
        let outer = self.makefile.diagnostics.sources.in_depend_file;
        self.makefile.diagnostics.sources.in_depend_file |= directive == b"dinclude";
        let result = self.include(&name, style, directive != b"include");
        self.makefile.diagnostics.sources.in_depend_file = outer;
        result
    }

    /// The files of an `include` line.
    fn include_each(&mut self, names: &[u8], optional: bool) -> Result<(), Fatal> {
        let names = self.makefile.expander().expanded(names, Context::OVERRIDING)?;
        for name in self.makefile.paths.split(&names) {
            if self.makefile.dialect().syntax.remakes_includes {
                let failed = self.makefile.diagnostics.tally.failed;
                let at = self.makefile.diagnostics.at;
                self.makefile.at(at, |makefile| self.driver.remake_include(makefile, name))?;
                self.makefile.diagnostics.tally.failed = failed;
            }
            self.include(name, IncludeStyle::Plain, optional)?;
        }
        Ok(())
    }

    fn include(&mut self, name: &[u8], style: IncludeStyle, optional: bool) -> Result<(), Fatal> {
        let makefile = &mut *self.makefile;
        makefile.diagnostics.spend(STEPS_PER_SYSTEM_TASK)?;
        let mut directories = Vec::new();
        let path = if name.starts_with(b"/") {
            Some(name.to_vec())
        } else {
            let from = self.open.last().map_or(&[][..], |file| &file.path);
            directories = makefile.paths.include_directories(style, from, makefile.suffixes.of_file(name));
            makefile.paths.first_file(&directories, name)
        };
        let wanted =
            Include { name, directories: &directories, found: path.as_deref(), at: makefile.diagnostics.at };
        let fetched = self.driver.fetch_include(makefile, &wanted)?.map(|(path, text)| (Ok(text), path));
        match fetched.or_else(|| path.map(|path| (makefile.host.read(&path), path))) {
            Some((Ok(text), path)) => self.read_file(&path, text)?,
            _ if optional => {}
            Some((Err(cause), path)) => makefile.diagnostics.error(Problem::Unreadable(&path, cause)),
            None => makefile.diagnostics.error(Problem::IncludeNotFound { name, directories: &directories }),
        }
        Ok(())
    }

    /// `header` is what follows `.for`.
    fn for_loop(&mut self, header: &[u8], lines: &mut Lines) -> Result<(), Fatal> {
        let (variables, list) = match loops::parse_header(header) {
            Ok(parts) => parts,
            Err(problem) => {
                self.makefile.diagnostics.error(problem);
                return Ok(());
            }
        };
        let list = self.makefile.expander().expanded(list, Context::GLOBAL)?;
        let diagnostics = &mut self.makefile.diagnostics;
        diagnostics.spend(list.len() / SCANNED_PER_STEP)?;
        let mut list: Vec<&[u8]> = words(&list).filter(|word| !word.is_empty()).collect();
        if !list.len().is_multiple_of(variables.len()) {
            diagnostics.error(Problem::UnevenLoop { words: list.len(), variables: variables.len() });
            list.clear();
        }
        let first_line = lines.number;
        let Some(body) = loops::take_body(lines) else {
            diagnostics.error(Problem::UnclosedFor);
            return Ok(());
        };
        let Some(file) = diagnostics.sources.input(diagnostics.at).map(|input| input.file.clone()) else {
            return Ok(());
        };
        let input = diagnostics.add_input(file, true);
        let names = variables.iter().map(|name| name.to_vec()).collect();
        diagnostics.sources.loops.push(Loop {
            input,
            variables: names,
            words: vec![Vec::new(); variables.len()],
        });
        let holes = loops::find_holes(body, &variables);
        let mut text = Vec::new();
        for turn in list.chunks(variables.len()) {
            let diagnostics = &mut self.makefile.diagnostics;
            diagnostics.sources.begin_turn(turn);
            loops::fill(body, &holes, turn, &mut text, diagnostics)?;
            if self.read_lines(Lines::new(&text, first_line), input)? == Flow::Break {
                break;
            }
        }
        self.makefile.diagnostics.sources.loops.pop();
        Ok(())
    }
}
