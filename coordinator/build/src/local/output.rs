//! The pipes through which a local job's output comes to the make.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};
use std::process::{Command, Stdio};

use ferry_exec::Stream;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::stdio::{stderr, stdout};

/// What becomes of a job's standard output and error.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Streams {
    /// Both are the make's.
    Shared,
    /// Both come through one pipe.
    Captured,
    /// As `Shared`, but an output that is no terminal passes through the make.
    Copied,
    /// Both pass through the make, each for its own stream.
    Held,
}

/// Whether the make's standard output and error lead to one file.
pub fn outputs_are_one() -> bool {
    let identity = |fd| rustix::fs::fstat(fd).ok().map(|stat| (stat.st_dev, stat.st_ino));
    identity(stdout()) == identity(stderr())
}

pub(super) struct Pipe {
    pub reader: PipeReader,
    /// The end of a job is its process's, not its pipe's, which a daemon may hold. Keeping the writing
    /// end open spares a wake-up for the hang-up.
    writer: PipeWriter,
    /// Its numbers in the child.
    numbers: &'static [i32],
    /// Where its bytes belong, if they are only copied.
    pub copy_to: Option<Stream>,
}

impl Pipe {
    pub fn all_for(streams: Streams) -> io::Result<Vec<Pipe>> {
        let open =
            |numbers, copy_to| io::pipe().map(|(reader, writer)| Pipe { reader, writer, numbers, copy_to });
        let wanted: &[(&[i32], _, _)] = match streams {
            Streams::Shared => &[],
            Streams::Captured => return Ok(vec![open(&[1, 2], None)?]),
            // One pipe keeps the order of what goes to one file.
            Streams::Copied | Streams::Held if outputs_are_one() => &[(&[1, 2], stdout(), Stream::Stdout)],
            Streams::Copied | Streams::Held => {
                &[(&[1], stdout(), Stream::Stdout), (&[2], stderr(), Stream::Stderr)]
            }
        };
        let copied =
            wanted.iter().filter(|(_, fd, _)| streams == Streams::Held || !rustix::termios::isatty(fd));
        copied.map(|&(numbers, _, stream)| open(numbers, Some(stream))).collect()
    }

    pub fn redirections(&self) -> impl Iterator<Item = (BorrowedFd<'_>, i32)> {
        self.numbers.iter().map(|&number| (self.writer.as_fd(), number))
    }

    /// A process that the job has left running would have had the make's own stream, for as long as it
    /// likes. A `cat` carries on the copying for it.
    pub fn close(self) {
        let Pipe { reader, writer, copy_to: Some(stream), .. } = self else { return };
        drop(writer);
        let mut fds = [PollFd::new(&reader, PollFlags::IN)];
        if poll(&mut fds, Some(&Timespec::default())).is_ok() && fds[0].revents() != PollFlags::HUP {
            let to: Stdio = if stream == Stream::Stdout { io::stdout().into() } else { io::stderr().into() };
            // Without it the process only loses its output, as it does under `-j`.
            let _ = Command::new("cat").stdin(reader).stdout(to).stderr(Stdio::null()).spawn();
        }
    }
}
