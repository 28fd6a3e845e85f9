//! Standard output and error: whole lines from each job, under a heading whenever the speaker changes.

use std::os::fd::BorrowedFd;

use bstr::ByteSlice;
use ferry_exec::{Stream, Ticket};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

/// A line is held back until it ends, but not beyond this length.
const LONGEST_LINE: usize = 64 << 20;

/// What one job has printed and the console has not.
pub struct JobOutput {
    ticket: Ticket,
    name: Vec<u8>,
    unfinished: Vec<u8>,
    /// A line to leave out: the shell's echo of the command that turns its echo off.
    pub filter: Vec<u8>,
}

impl JobOutput {
    pub fn new(ticket: Ticket, name: &[u8]) -> JobOutput {
        JobOutput { ticket, name: name.to_vec(), unfinished: Vec::new(), filter: Vec::new() }
    }
}

#[derive(Default)]
pub struct Console {
    /// How messages start: the name that ferry was called by, with `[level]` in a sub-make.
    pub program: String,
    /// What stands before the target's name in a heading; `None` for no headings.
    pub heading: Option<Vec<u8>>,
    /// Several jobs may speak at once, so a line is held until it is whole.
    pub shared: bool,
    speaker: Option<Ticket>,
    /// A job's output stopped in the middle of a line.
    mid_line: bool,
    /// The same, of the last bytes written to either stream, whoever they came from.
    cursor_mid_line: bool,
    failure: Option<Errno>,
}

impl Console {
    pub fn new(program: &str) -> Console {
        Console { program: program.to_owned(), ..Console::default() }
    }

    /// Make's own words, on standard output.
    pub fn say(&mut self, text: impl AsRef<[u8]>) {
        self.end_line();
        self.write(text.as_ref());
    }

    /// One line on standard error.
    pub fn complain(&mut self, line: impl AsRef<[u8]>) {
        self.end_line();
        self.write_error(&[line.as_ref(), b"\n"].concat());
    }

    /// The same, after the program's name.
    pub fn warn(&mut self, message: impl std::fmt::Display) {
        self.complain(format!("{}: {message}", self.program));
    }

    /// Output that goes on to its stream as it is.
    pub fn copy(&mut self, stream: Stream, bytes: &[u8]) {
        match stream {
            Stream::Stdout => self.write(bytes),
            Stream::Stderr => self.write_error(bytes),
        }
    }

    fn write_error(&mut self, bytes: &[u8]) {
        self.follow_cursor(bytes);
        // There is nowhere left to tell of a failure.
        let _ = write_all(rustix::stdio::stderr(), bytes);
    }

    /// Why standard output could not be written, if so.
    pub fn failure(&self) -> Option<std::io::Error> {
        self.failure.map(Into::into)
    }

    pub fn is_mid_line(&self) -> bool {
        self.cursor_mid_line
    }

    fn follow_cursor(&mut self, written: &[u8]) {
        self.cursor_mid_line = written.last().map_or(self.cursor_mid_line, |&last| last != b'\n');
    }

    pub fn is_closed(&self) -> bool {
        self.failure == Some(Errno::PIPE)
    }

    /// Make's own words about a job, under that job's heading.
    pub fn say_for(&mut self, output: &mut JobOutput, text: &[u8]) {
        self.flush(output);
        self.end_line();
        self.speak(output, text);
    }

    pub fn relay(&mut self, output: &mut JobOutput, bytes: &[u8]) {
        let holds = (self.shared || !output.filter.is_empty()) && output.unfinished.len() < LONGEST_LINE;
        let whole = if holds { bytes.rfind_byte(b'\n').map_or(0, |end| end + 1) } else { bytes.len() };
        output.unfinished.extend_from_slice(&bytes[..whole]);
        if whole > 0 {
            self.flush(output);
        }
        output.unfinished.extend_from_slice(&bytes[whole..]);
    }

    /// Prints what a job has left, whole line or not.
    pub fn flush(&mut self, output: &mut JobOutput) {
        let mut text = std::mem::take(&mut output.unfinished);
        if !output.filter.is_empty() {
            let kept =
                text.lines_with_terminator().filter(|line| line.trim_ascii() != output.filter.trim_ascii());
            text = kept.flatten().copied().collect();
        }
        self.speak(output, &text);
    }

    fn speak(&mut self, output: &JobOutput, text: &[u8]) {
        if text.is_empty() {
            return;
        }
        if self.speaker.replace(output.ticket) == Some(output.ticket) {
            self.write(text);
        } else {
            self.end_line();
            match &self.heading {
                Some(heading) => self.write(&[heading, &b" "[..], &output.name, b" ---\n", text].concat()),
                None => self.write(text),
            }
        }
        self.mid_line = !text.ends_with(b"\n");
    }

    fn end_line(&mut self) {
        if std::mem::take(&mut self.mid_line) {
            self.write(b"\n");
        }
    }

    fn write(&mut self, bytes: &[u8]) {
        self.follow_cursor(bytes);
        if let Err(error) = write_all(rustix::stdio::stdout(), bytes) {
            self.failure.get_or_insert(error);
        }
    }
}

pub(crate) fn write_all(fd: BorrowedFd<'_>, mut bytes: &[u8]) -> Result<(), Errno> {
    while !bytes.is_empty() {
        match rustix::io::write(fd, bytes) {
            Ok(count) => bytes = &bytes[count..],
            Err(Errno::INTR) => {}
            // A job may have left the shared terminal or pipe non-blocking.
            Err(Errno::AGAIN) => drop(poll(&mut [PollFd::new(&fd, PollFlags::OUT)], None)),
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
