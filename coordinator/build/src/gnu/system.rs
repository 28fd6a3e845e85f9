//! The real world of a GNU makefile: its output, its commands and its files.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::fd::AsFd;

use bstr::ByteSlice;
use ferry_exec::Stream;
use ferry_makefile::gnu::{Flags, World};
use ferry_makefile::{Environment, Host, NodeId, ShellOutput, read_bounded};
use foldhash::HashMap;
use rustix::process::{WaitOptions, waitpid};

use super::output::Output;
use super::read_ahead::ReadAhead;
use crate::archive::Archive;
use crate::local::listing::each_name;
use crate::local::spawn::{Launch, Strings, spawn};
use crate::local::system::{find_program, home_of};
use crate::times::{Mtime, Prefetch};
use crate::{cause, path};

pub struct System {
    pub output: Output,
    /// `None` once the makefiles have been read.
    prefetch: RefCell<Option<Prefetch>>,
    read_ahead: RefCell<Option<ReadAhead>>,
    /// The time of the makefile that has just been read, which is the next name that the graph may gain.
    last_read: RefCell<Option<(Vec<u8>, Mtime)>>,
    has_changed_files: Cell<bool>,
    /// Which files exist, while the makefiles are being read and no command has run. Each of kbuild's `.cmd` files
    /// asks about the same few hundred.
    existing: RefCell<HashMap<Vec<u8>, bool>>,
}

impl System {
    pub fn new(program: &str, level: u32) -> System {
        System {
            output: Output::new(program, level),
            prefetch: RefCell::default(),
            read_ahead: RefCell::default(),
            last_read: RefCell::default(),
            has_changed_files: Cell::new(false),
            existing: RefCell::default(),
        }
    }

    /// From now on, files are looked at as soon as a makefile names them.
    pub fn start_prefetching(&self) {
        self.existing.take();
        *self.prefetch.borrow_mut() = Some(Prefetch::default());
    }

    pub(super) fn take_prefetch(&self) -> Prefetch {
        self.has_changed_files.set(false);
        self.prefetch.take().unwrap_or_default()
    }

    /// Whether a function has run a command or written a file since the last call.
    pub(super) fn take_changed_files(&self) -> bool {
        self.has_changed_files.take()
    }

    fn files_may_change(&self) {
        self.has_changed_files.set(true);
        self.read_ahead.take();
        self.existing.take();
        if let Some(prefetch) = &mut *self.prefetch.borrow_mut() {
            prefetch.discard();
        }
    }
}

/// Starts a program as `execvp` would, with `start` to do the starting. A script without `#!` is the shell's to run.
pub(super) fn start_program<T>(
    arguments: &[Vec<u8>],
    environment: &Environment,
    mut start: impl FnMut(&[u8], Vec<Vec<u8>>) -> io::Result<T>,
) -> io::Result<T> {
    let Some((name, rest)) = arguments.split_first() else { return Err(io::ErrorKind::InvalidInput.into()) };
    let search_path = environment.get(&b"PATH"[..]).map(Vec::as_slice);
    let Some(program) = find_program(name, search_path) else {
        let is_there = |directory| path(directory).join(path(name)).exists();
        let is_refused = search_path.unwrap_or_default().split_str(":").any(is_there);
        return Err(io::Error::from_raw_os_error(if is_refused { libc::EACCES } else { libc::ENOENT }));
    };
    match start(&program, arguments.to_vec()) {
        Err(error) if error.raw_os_error() == Some(libc::ENOEXEC) => {
            start(b"/bin/sh", [&[b"/bin/sh".to_vec(), program], rest].concat())
        }
        started => started,
    }
}

impl Host for System {
    fn list(&self, directory: &[u8], each: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        each_name(directory, |name| {
            if !matches!(name, b"." | b"..") {
                each(name);
            }
        })
    }

    fn node_added(&self, node: NodeId, name: &[u8]) {
        let known = self.last_read.take().filter(|(file, _)| file == name);
        match (&mut *self.prefetch.borrow_mut(), known) {
            (Some(prefetch), Some((_, time))) => prefetch.note(node, time),
            (Some(prefetch), None) => prefetch.request(node, name),
            (None, _) => {}
        }
    }
}

impl World for System {
    fn program(&self) -> &str {
        &self.output.program
    }

    fn say(&self, text: &[u8]) {
        self.output.write(Stream::Stdout, text);
    }

    fn complain(&self, text: &[u8]) {
        self.output.write(Stream::Stderr, text);
    }

    fn flags_changed(&self, flags: &Flags) {
        if self.prefetch.borrow().is_some() {
            self.output.follow(flags);
            self.output.hold_all();
        }
    }

    fn capture(&self, arguments: &[Vec<u8>], environment: &Environment) -> io::Result<ShellOutput> {
        self.files_may_change();
        self.output.enter();
        let errors = self.output.is_holding().then(tempfile::tempfile).and_then(Result::ok);
        let (reader, writer) = io::pipe()?;
        let mut redirections = vec![(writer.as_fd(), 1)];
        redirections.extend(errors.as_ref().map(|errors| (errors.as_fd(), 2)));
        let strings = Strings::of_environment(environment);
        let start = |program: &[u8], words: Vec<_>| {
            let arguments = &Strings::new(words.into_iter());
            spawn(&Launch { program, arguments, environment: &strings, redirections: &redirections })
        };
        let child = match start_program(arguments, environment, start) {
            Ok(child) => child,
            Err(error) => {
                self.output.warn(format_args!("{}: {}", arguments[0].as_bstr(), cause(&error)));
                return Ok(ShellOutput { stdout: Vec::new(), status: 127 });
            }
        };
        drop(writer);
        let stdout = read_bounded(reader, 0);
        let waited = rustix::io::retry_on_intr(|| waitpid(Some(child), WaitOptions::empty()))?;
        let (_, status) = waited.ok_or(io::ErrorKind::NotFound)?;
        if let Some(mut errors) = errors {
            errors.rewind()?;
            let text = read_bounded(errors, 0)?;
            if !text.is_empty() {
                self.complain(&text);
            }
        }
        let status = status.exit_status().unwrap_or(-status.terminating_signal().unwrap_or(0));
        Ok(ShellOutput { stdout: stdout?, status })
    }

    fn write(&self, file: &[u8], text: &[u8], appends: bool) -> Result<(), (&'static str, io::Error)> {
        self.files_may_change();
        let opened =
            File::options().write(true).create(true).append(appends).truncate(!appends).open(path(file));
        opened.map_err(|error| ("open", error))?.write_all(text).map_err(|error| ("write", error))
    }

    fn members_of(&self, archive: &[u8]) -> Vec<Vec<u8>> {
        Archive::read(archive).map(Archive::into_names).unwrap_or_default()
    }

    fn exists(&self, file: &[u8]) -> bool {
        let look = || rustix::fs::stat(path(file)).is_ok();
        if self.prefetch.borrow().is_none() {
            return look();
        }
        let mut existing = self.existing.borrow_mut();
        existing.get(file).copied().unwrap_or_else(|| *existing.entry(file.to_vec()).or_insert_with(look))
    }

    fn home_of(&self, user: &[u8]) -> Option<Vec<u8>> {
        home_of(user)
    }

    fn expect_makefiles(&self, files: &[Vec<u8>]) {
        let mut ahead = self.read_ahead.borrow_mut();
        if ahead.as_mut().is_none_or(ReadAhead::is_over) {
            *ahead = ReadAhead::start(files);
        }
    }

    fn read_makefile(&self, file: &[u8]) -> io::Result<Vec<u8>> {
        let early = self.read_ahead.borrow_mut().as_mut().and_then(|ahead| ahead.take(file));
        let Some((text, time)) = early else { return self.read(file) };
        self.last_read.replace(Some((file.to_vec(), time)));
        Ok(text)
    }
}
