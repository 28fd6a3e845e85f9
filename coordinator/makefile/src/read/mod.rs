//! Reading makefiles: telling the kinds of line apart, and handing each to the code that knows it.

mod assignment;
mod conditional;
mod decode;
mod dependency;
mod directive;
mod foreign;
mod include;
mod lines;
mod lists;
mod loops;
mod mach;
mod special;

use std::rc::Rc;

use self::assignment::Assignment;
use self::conditional::Conditionals;
pub(crate) use self::include::Files;
use self::lines::Lines;
pub(crate) use self::loops::Loop;
use crate::budget::SCANNED_PER_STEP;
use crate::diagnostic::{File, Input};
use crate::limits::{MAX_INCLUDE_DEPTH, with_stack};
use crate::problem::Problem;
use crate::text::{Show, trim, trim_start};
use crate::variables::Table;
use crate::{Dialect, Driver, Fatal, Makefile, NodeId, Origin, Span};

/// Whether the first line of this makefile that is not a comment is `.POSIX:`.
pub fn declares_posix(text: &[u8]) -> bool {
    let text = decode::from_unicode(text).unwrap_or_default();
    // Lines that end in CR alone would all read as the first.
    let text = match memchr::memchr(b'\n', &text) {
        None => decode::decode(text.into_owned()).unwrap_or_default().0.into(),
        Some(_) => text,
    };
    let first =
        Lines::new(&text, 1).map(|line| line.cooked(&Dialect::BSD)).find(|line| !trim(line).is_empty());
    first.is_some_and(|line| trim(&line).strip_prefix(b".POSIX").is_some_and(|rest| trim(rest) == b":"))
}

/// The state of one top-level makefile, shared by all that it includes.
struct Reader<'r> {
    makefile: &'r mut Makefile,
    driver: &'r mut dyn Driver,
    /// The rule that command lines now belong to.
    rule: dependency::Rule,
    depth: usize,
    /// Reused for the sources of each line.
    sources: Vec<NodeId>,
}

/// How the reading of a file or of a loop's body ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Flow {
    Next,
    /// `.break`
    Break,
}

impl Makefile {
    /// Reads a makefile whose bytes the caller fetched (with `self.host.read`, or from standard input).
    /// Fails after the last line if any line had an error.
    pub fn read(&mut self, path: &[u8], text: Vec<u8>, driver: &mut dyn Driver) -> Result<(), Fatal> {
        if self.options.dialect.macros.shell_macro && self.lookup(b"SHELL", None).is_none() {
            self.set(b"SHELL", b"/bin/sh", Origin::Default);
        }
        if self.options.dialect.startup.defines_lists && self.lookup(b".TARGETS", None).is_none() {
            self.set(b".TARGETS", b"", Origin::Makefile);
        }
        self.read_top(|reader| reader.read_file(path, text), driver)
    }

    /// As `read`, for `.depend`: new nodes are marked `FROM_DEPEND`.
    pub fn read_depend(&mut self, path: &[u8], text: Vec<u8>, driver: &mut dyn Driver) -> Result<(), Fatal> {
        self.files.in_depend_file = true;
        let result = self.read(path, text, driver);
        self.files.in_depend_file = false;
        result
    }

    /// Reads text that is no file, and so is not listed in `.MAKE.MAKEFILES`.
    pub(crate) fn read_internal(&mut self, name: &[u8], text: &[u8]) -> Result<(), Fatal> {
        let file = Rc::new(File { path: name.to_vec(), text: text.to_vec() });
        self.read_top(|reader| reader.read_whole(&file), &mut ())
    }

    fn read_top(
        &mut self,
        read: impl FnOnce(&mut Reader) -> Result<(), Fatal>,
        driver: &mut dyn Driver,
    ) -> Result<(), Fatal> {
        let errors = self.errors;
        (self.failed, self.warned) = (false, false);
        let result = read(&mut Reader {
            makefile: self,
            driver,
            rule: Default::default(),
            depth: 0,
            sources: Vec::new(),
        });
        self.at = Span::default();
        result?;
        if self.failed && self.warned && self.errors == errors {
            self.error(Problem::WarningsAreErrors);
        }
        if self.failed { Err(Fatal { status: 1 }) } else { Ok(()) }
    }

    fn add_input(&mut self, file: Rc<File>, is_loop: bool) -> u32 {
        self.inputs.push(Input { file, via: self.at, is_loop });
        self.inputs.len() as u32
    }
}

impl Reader<'_> {
    fn read_whole(&mut self, file: &Rc<File>) -> Result<(), Fatal> {
        let input = self.makefile.add_input(file.clone(), false);
        self.read_lines(Lines::new(&file.text, 1), input).map(drop)
    }

    /// Reads a file or one turn of a loop, either of which must close the conditionals that it opens.
    fn read_lines(&mut self, lines: Lines, input: u32) -> Result<Flow, Fatal> {
        if self.depth >= MAX_INCLUDE_DEPTH {
            return Err(self.makefile.fatal(Problem::IncludesTooDeep));
        }
        self.makefile.spend(1 + lines.text.len() / SCANNED_PER_STEP)?;
        let outer = self.makefile.at;
        self.depth += 1;
        let flow = with_stack(self.depth, || self.each_line(lines, input));
        self.depth -= 1;
        self.makefile.at = outer;
        flow
    }

    fn each_line(&mut self, mut lines: Lines, input: u32) -> Result<Flow, Fatal> {
        let mut conditionals = Conditionals::default();
        while let Some(line) = lines.next() {
            if conditionals.skipping() && !line.text.starts_with(b".") {
                continue;
            }
            self.makefile.at = Span { input, line: line.number };
            self.makefile.spend(1)?;
            self.makefile.make_room_for_words(line.text)?;
            let text = line.cooked(self.makefile.options.dialect);
            if text.is_empty() {
                continue;
            }
            if text[0] == b'.' && (conditionals.consider(self.makefile, &text)? || conditionals.skipping()) {
                continue;
            }
            self.makefile.debug(b'p', || format!("line {}: {}", line.number, Show(&text)));
            if text[0] == b'.' {
                match self.directive(&text, &mut lines)? {
                    Some(Flow::Break) => return Ok(Flow::Break),
                    Some(Flow::Next) => continue,
                    None => {}
                }
            }
            self.statement(&text)?;
        }
        conditionals.finish(self.makefile);
        Ok(Flow::Next)
    }

    /// A line that is not a directive.
    fn statement(&mut self, line: &[u8]) -> Result<(), Fatal> {
        if let Some(command) = line.strip_prefix(b"\t") {
            let command = trim_start(command);
            if !command.is_empty()
                && (command[0] != b'#'
                    || self.rule.is_open() && self.makefile.options.dialect.syntax.verbatim_commands)
            {
                self.command(command)?;
            }
            return Ok(());
        }
        if self.plain_include(line)? || self.plain_export(line)? {
            return Ok(());
        }
        match Assignment::parse(line, self.makefile.options.dialect) {
            Some(assignment) => {
                self.rule.close();
                self.warn_of_gnu_variable(assignment.name);
                self.assignment(&assignment, Table::Global)
            }
            None => self.dependency_line(line),
        }
    }
}
