//! Finding and entering makefiles, and the variables that say which one is being read.

use std::rc::Rc;

use foldhash::HashSet;

use super::{Reader, decode};
use crate::budget::STEPS_PER_SYSTEM_TASK;
use crate::diagnostic::File;
use crate::expand::Context;
use crate::problem::Problem;
use crate::text::{Show, fields, find, is_space, join_path, split_path};
use crate::{Fatal, Include, Makefile, Origin, Span};

#[derive(Default)]
pub(crate) struct Files {
    pub system_path: Vec<Vec<u8>>,
    pub in_depend_file: bool,
    /// The variables that lines such as `target := NAME = value` have set outside the Mach dialect.
    pub maybe_conditional_macros: Vec<(Vec<u8>, Span)>,
    /// The names in `.MAKE.MAKEFILES`.
    seen: HashSet<Vec<u8>>,
    /// The files being read, outermost first.
    open: Vec<Rc<File>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Style {
    /// `"file"`
    Project,
    /// `<file>`
    System,
    /// `include file`
    Plain,
}

impl Makefile {
    /// Adds a directory of `-m` or `MAKESYSPATH`, resolving a leading `.../`.
    pub fn add_system_directory(&mut self, directory: &[u8]) {
        let directory = match directory.strip_prefix(b".../") {
            Some(wanted) => self.find_upwards(wanted),
            None => Some(directory.to_vec()),
        };
        let path = &mut self.files.system_path;
        path.extend(directory.filter(|directory| !directory.is_empty() && !path.contains(directory)));
    }

    /// The nearest directory of this name above `.CURDIR`, or the one that holds a file of this name.
    fn find_upwards(&mut self, wanted: &[u8]) -> Option<Vec<u8>> {
        let mut base = &self.start_directory[..];
        loop {
            let path = join_path(base, wanted);
            match self.host.stat(&path) {
                Some(file) if file.is_directory => return Some(path),
                Some(_) => return split_path(&path).0.map(<[u8]>::to_vec),
                None => base = split_path(base).0?,
            }
        }
    }

    /// Looks for a file such as `sys.mk` in the system directories.
    pub fn find_system_makefile(&mut self, name: &[u8]) -> Option<Vec<u8>> {
        self.first_file(self.files.system_path.clone(), name)
    }

    /// Looks for a makefile of `-f` or `.depend`: in `.CURDIR`, `.OBJDIR`, then `-I` and system directories.
    pub fn find_makefile(&mut self, name: &[u8]) -> Option<Vec<u8>> {
        let moved = self.start_directory != self.object_directory();
        let here = if moved {
            vec![self.start_directory.clone(), self.object_directory().to_vec()]
        } else {
            vec![Vec::new()]
        };
        self.first_file(
            [here, self.options.include_path.clone(), self.files.system_path.clone()].concat(),
            name,
        )
    }

    /// An empty directory is the working one.
    fn first_file(&mut self, directories: Vec<Vec<u8>>, name: &[u8]) -> Option<Vec<u8>> {
        let place = |directory: Vec<u8>| {
            if directory.is_empty() || name.starts_with(b"/") {
                name.to_vec()
            } else {
                join_path(&directory, name)
            }
        };
        directories
            .into_iter()
            .map(place)
            .find(|path| self.host.stat(path).is_some_and(|file| !file.is_directory))
    }

    fn include_directories(&self, name: &[u8], style: Style) -> Vec<Vec<u8>> {
        let system = self.files.system_path.clone();
        let mut here = vec![Vec::new()];
        here.extend(Some(self.start_directory.clone()).filter(|start| start != self.object_directory()));
        if style == Style::System {
            return [system, here].concat();
        }
        let beside = self.files.open.last().and_then(|file| split_path(&file.path).0);
        let beside: Vec<_> = beside
            .map(|directory| if directory.is_empty() { b"/" } else { directory }.to_vec())
            .into_iter()
            .collect();
        // POSIX looks in the working directory first, bmake beside the makefile.
        let near = if style == Style::Plain && self.options.dialect.syntax.includes_from_here_first {
            [here, beside]
        } else {
            [beside, here]
        };
        [
            near.concat(),
            self.options.include_path.clone(),
            self.directories_for(self.suffixes.of_file(name)),
            system,
        ]
        .concat()
    }

    fn refuse_file(&mut self, path: &[u8], text: Vec<u8>, line: u32, problem: Problem) -> Fatal {
        let input = self.add_input(Rc::new(File { path: path.to_vec(), text }), false);
        self.at = Span { input, line };
        self.fatal(problem)
    }

    /// Sets `.PARSEDIR`, `.PARSEFILE`, `.INCLUDEDFROMDIR` and `.INCLUDEDFROMFILE`.
    fn publish_open_files(&mut self) {
        let names: [[&[u8]; 2]; 2] =
            [[b".PARSEDIR", b".PARSEFILE"], [b".INCLUDEDFROMDIR", b".INCLUDEDFROMFILE"]];
        for (level, [directory_name, file_name]) in names.into_iter().enumerate() {
            let Some(file) = self.files.open.iter().rev().nth(level).cloned() else {
                self.unset(directory_name);
                self.unset(file_name);
                continue;
            };
            let (directory, base) = split_path(&file.path);
            let directory = directory.unwrap_or(&self.start_directory).to_vec();
            self.set(directory_name, &directory, Origin::Makefile);
            self.set(file_name, base, Origin::Makefile);
        }
    }
}

impl Reader<'_> {
    pub(super) fn read_file(&mut self, path: &[u8], text: Vec<u8>) -> Result<(), Fatal> {
        let makefile = &mut *self.makefile;
        let text = match decode::decode(text) {
            Ok((text, None)) => text,
            Ok((text, Some(zero))) => {
                let line = memchr::memchr_iter(b'\n', &text[..zero]).count() as u32 + 1;
                return Err(makefile.refuse_file(path, text, line, Problem::ZeroByte));
            }
            Err(encoding) => {
                return Err(makefile.refuse_file(path, Vec::new(), 1, Problem::BadEncoding(encoding)));
            }
        };
        if makefile.files.seen.insert(path.to_vec()) {
            makefile.append(b".MAKE.MAKEFILES", path);
            makefile.budget.allow_for_text(text.len() + 2 * STEPS_PER_SYSTEM_TASK);
        }
        let file = Rc::new(File { path: path.to_vec(), text });
        makefile.files.open.push(file.clone());
        makefile.publish_open_files();
        let result = self.read_whole(&file);
        self.makefile.files.open.pop();
        self.makefile.publish_open_files();
        result
    }

    /// `.include`, `.-include`, `.sinclude` and `.dinclude`
    pub(super) fn include_directive(&mut self, directive: &[u8], argument: &[u8]) -> Result<(), Fatal> {
        let written = match argument {
            [b'"', rest @ ..] => find(rest, b'"').map(|end| (&rest[..end], Style::Project)),
            [b'<', rest @ ..] => find(rest, b'>').map(|end| (&rest[..end], Style::System)),
            _ => None,
        };
        let Some((name, style)) = written else {
            self.makefile.error(Problem::IncludeSyntax);
            return Ok(());
        };
        let name = self.makefile.expanded(name, Context::OVERRIDING)?;
        let outer = self.makefile.files.in_depend_file;
        self.makefile.files.in_depend_file |= directive == b"dinclude";
        let result = self.include(&name, style, directive != b"include");
        self.makefile.files.in_depend_file = outer;
        result
    }

    /// `include`, `-include` and `sinclude`. False for any other line, such as a rule for `include`.
    pub(super) fn plain_include(&mut self, line: &[u8]) -> Result<bool, Fatal> {
        let optional = matches!(line[0], b'-' | b's');
        let Some(names) = line[usize::from(optional)..].strip_prefix(b"include") else { return Ok(false) };
        let is_operator = |at: usize| {
            names[at] == b':' && names.get(at + 1).is_none_or(|&next| next == b':' || is_space(next))
        };
        let is_assignment =
            matches!(fields(names).next(), Some([b'=', ..] | [b'+' | b'?' | b':' | b'!', b'=', ..]));
        if !names.first().copied().is_some_and(is_space) || is_assignment || (0..names.len()).any(is_operator)
        {
            return Ok(false);
        }
        let names = self.makefile.expanded(names, Context::OVERRIDING)?;
        for name in self.makefile.paths(&names) {
            if self.makefile.options.dialect.syntax.remakes_includes {
                let (at, failed) = (self.makefile.at, self.makefile.failed);
                self.driver.remake_include(self.makefile, name)?;
                (self.makefile.at, self.makefile.failed) = (at, failed);
            }
            self.include(name, Style::Plain, optional)?;
        }
        Ok(true)
    }

    fn include(&mut self, name: &[u8], style: Style, optional: bool) -> Result<(), Fatal> {
        let makefile = &mut *self.makefile;
        makefile.spend(STEPS_PER_SYSTEM_TASK)?;
        let directories =
            if name.starts_with(b"/") { Vec::new() } else { makefile.include_directories(name, style) };
        let path = if name.starts_with(b"/") {
            Some(name.to_vec())
        } else {
            makefile.first_file(directories.clone(), name)
        };
        let wanted = Include { name, directories: &directories, found: path.as_deref(), at: makefile.at };
        let fetched = self.driver.fetch_include(makefile, &wanted)?.map(|(path, text)| (Ok(text), path));
        match fetched.or_else(|| path.map(|path| (makefile.host.read(&path), path))) {
            Some((Ok(text), path)) => self.read_file(&path, text)?,
            _ if optional => {}
            Some((Err(cause), path)) => makefile.error(Problem::Unreadable(&path, cause)),
            None => {
                let shown = |directory: &Vec<u8>| {
                    Show(if directory.is_empty() { b"." } else { directory }).to_string()
                };
                let searched =
                    format!(" in {}", directories.iter().take(8).map(shown).collect::<Vec<_>>().join(", "));
                makefile.error(Problem::IncludeNotFound { name, searched });
            }
        }
        Ok(())
    }
}
