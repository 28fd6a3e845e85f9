//! What a GNU make prints itself: the directory that it is in, and output that `--output-sync` holds back.

use std::cell::{Cell, RefCell};
use std::fmt::Display;

use ferry_exec::Stream;
use ferry_makefile::gnu::{Flags, OutputSync};
use ferry_report::Console;
use rustix::fs::{FlockOperation, fcntl_lock};

/// Output that is to come out in one piece.
pub(super) type Held = Vec<(Stream, Vec<u8>)>;

/// Shared by the makefile's functions and the build.
pub struct Output {
    pub program: String,
    is_sub_make: bool,
    console: RefCell<Console>,
    directory: RefCell<Vec<u8>>,
    tells_directory: Cell<bool>,
    sync: Cell<OutputSync>,
    has_entered: Cell<bool>,
    /// While there is one, all that is printed goes here.
    held: RefCell<Option<Held>>,
}

impl Output {
    pub fn new(program: &str, level: u32) -> Output {
        Output {
            program: program.to_owned(),
            is_sub_make: level > 0,
            console: RefCell::default(),
            directory: RefCell::default(),
            tells_directory: Cell::new(false),
            sync: Cell::default(),
            has_entered: Cell::new(false),
            held: RefCell::default(),
        }
    }

    pub fn set_directory(&self, directory: &[u8]) {
        directory.clone_into(&mut self.directory.borrow_mut());
    }

    pub fn follow(&self, flags: &Flags) {
        let by_default = !flags.silent.is_on() && (self.is_sub_make || !flags.directories.is_empty());
        self.tells_directory.set(flags.print_directory.value.unwrap_or(by_default));
        self.sync.set(flags.output_sync.unwrap_or_default());
    }

    /// A make that runs one job at a time has nothing to keep apart.
    pub fn stop_syncing(&self) {
        self.release_all();
        self.sync.set(OutputSync::None);
    }

    pub(super) fn sync(&self) -> OutputSync {
        self.sync.get()
    }

    /// Whether each piece of output says for itself which directory it is from.
    fn wraps_pieces(&self) -> bool {
        matches!(self.sync.get(), OutputSync::Line | OutputSync::Target)
    }

    fn tell_directory(&self, verb: &str) {
        let head = format!("{}: {verb} directory '", self.program);
        self.console
            .borrow_mut()
            .copy(Stream::Stdout, &[head.as_bytes(), &self.directory.borrow(), b"'\n"].concat());
    }

    /// Comes before anything is printed, by the make or by a command.
    pub(super) fn enter(&self) {
        if self.tells_directory.get() && !self.wraps_pieces() && !self.has_entered.replace(true) {
            self.tell_directory("Entering");
        }
    }

    pub fn leave(&self) {
        self.release_all();
        if self.has_entered.take() {
            self.tell_directory("Leaving");
        }
    }

    pub fn write(&self, stream: Stream, text: &[u8]) {
        self.enter();
        match &mut *self.held.borrow_mut() {
            Some(held) => held.push((stream, text.to_vec())),
            None => self.console.borrow_mut().copy(stream, text),
        }
    }

    /// A line on standard output.
    pub(super) fn say(&self, line: impl Display) {
        self.write(Stream::Stdout, format!("{line}\n").as_bytes());
    }

    /// The same, after the make's name.
    pub(super) fn remark(&self, line: impl Display) {
        self.say(format_args!("{}: {line}", self.program));
    }

    /// A line on standard error, after its place or else the make's name.
    pub(super) fn warn_at(&self, place: Option<String>, line: impl Display) {
        let head = place.as_ref().unwrap_or(&self.program);
        self.write(Stream::Stderr, format!("{head}: {line}\n").as_bytes());
    }

    pub fn warn(&self, line: impl Display) {
        self.warn_at(None, line);
    }

    pub(super) fn is_holding(&self) -> bool {
        self.held.borrow().is_some()
    }

    /// Under `--output-sync`, holds what is printed from now on.
    pub fn hold_all(&self) {
        if self.wraps_pieces() {
            self.held.borrow_mut().get_or_insert_default();
        }
    }

    pub fn release_all(&self) {
        if let Some(mut held) = self.held.take() {
            self.release(&mut held);
        }
    }

    /// Exchanges what is held now for what a job holds. A second call undoes it.
    pub(super) fn swap(&self, held: &mut Option<Held>) {
        std::mem::swap(&mut *self.held.borrow_mut(), held);
    }

    /// Prints what the job that has been swapped in holds so far, and says whether it is to hold any more.
    pub(super) fn release_current(&self, holds_on: bool) {
        self.release_all();
        *self.held.borrow_mut() = holds_on.then(Held::new);
    }

    fn release(&self, held: &mut Held) {
        if held.is_empty() {
            return;
        }
        // The other makes of the build lock the same file. Where that cannot be done, pieces may still mingle.
        let _ = fcntl_lock(rustix::stdio::stdout(), FlockOperation::LockExclusive);
        let wraps = self.wraps_pieces() && self.tells_directory.get();
        if wraps {
            self.tell_directory("Entering");
        }
        for (stream, text) in held.drain(..) {
            self.console.borrow_mut().copy(stream, &text);
        }
        if wraps {
            self.tell_directory("Leaving");
        }
        let _ = fcntl_lock(rustix::stdio::stdout(), FlockOperation::Unlock);
    }

    /// Why standard output could not be written, if so.
    pub fn failure(&self) -> Option<std::io::Error> {
        self.console.borrow().failure()
    }
}
