//! A command that runs on this machine, and the statuses with which `ferryctl` ends.

use std::os::unix::process::CommandExt;

use bstr::ByteSlice;
use ferry_build::local::children::{Children, Input, News};
use ferry_build::local::descendants::Descendants;
use ferry_build::local::output::Streams;
use ferry_build::local::signals::Signals;
use ferry_build::local::spawn::Strings;
use ferry_build::{Ending, Resources, find_program, path};
use ferry_exec::{Event, Exit, Ticket, cause};
use ferry_makefile::Environment;
use ferry_report::Console;

/// A process of `ferryctl` has one job at most.
pub const TICKET: Ticket = Ticket(1);

/// The exit statuses that `env` and `timeout` use: for their own failure, and for a command that cannot be
/// run or found.
pub const OWN_FAILURE: u8 = 125;
const NOT_RUNNABLE: u8 = 126;
pub const NOT_FOUND: u8 = 127;

/// A process to start on this machine, with this process's directory and descriptors.
#[derive(Clone, Debug, Default)]
pub struct Process {
    /// The program is looked for along the `PATH` of `env`.
    pub argv: Vec<Vec<u8>>,
    pub env: Environment,
}

impl Process {
    /// The program, as it is called.
    pub fn name(&self) -> &[u8] {
        self.argv.first().map_or(&[], Vec::as_slice)
    }

    pub fn program(&self) -> Option<Vec<u8>> {
        find_program(self.argv.first()?, self.env.get(&b"PATH"[..]).map(Vec::as_slice))
    }

    /// Becomes the command, with no pool and no record. It returns only if that fails.
    pub fn hand_over(&self) -> Ending {
        let words = self.argv.iter().skip(1).map(|word| path(word));
        let env = self.env.iter().map(|(name, value)| (path(name), path(value)));
        let error = std::process::Command::new(path(self.name())).args(words).env_clear().envs(env).exec();
        Ending::Status(self.not_started(&error))
    }

    /// Runs the command, and meanwhile prints the notices of any executor in `resources`. A signal goes to the
    /// command and all below it, and the command decides what comes of it.
    pub(crate) fn run(&self, signals: &Signals, resources: &mut Resources) -> Exit {
        let mut children = Children::default();
        if let Err(error) = self.start(&mut children) {
            return Exit::Code(self.not_started(&error).into());
        }
        loop {
            if let Some(interrupt) = signals.take() {
                Descendants::signal(&children.pids(), interrupt.signal, interrupt.reached_jobs);
            }
            let news = children.wait(signals, resources.executor.as_ref().map(|it| it.wake_fd()), None);
            for event in resources.take_events() {
                if let Event::Notice(line) = event {
                    resources.console.warn(line);
                }
            }
            if let Some(&News::Ended(_, exit)) = news.last() {
                return exit;
            }
        }
    }

    fn start(&self, children: &mut Children) -> std::io::Result<()> {
        let strings = Strings::of_environment(&self.env);
        let program = self.program().ok_or(rustix::io::Errno::NOENT)?;
        let mut start = |program: &[u8], argv| {
            children.start(TICKET, program, argv, &strings, Streams::Shared, Input::Shared)
        };
        match start(&program, self.argv.clone()) {
            // A script without `#!` is the shell's to run.
            Err(error) if error.raw_os_error() == Some(libc::ENOEXEC) => {
                start(b"/bin/sh", [&[b"sh".to_vec(), program], &self.argv[1..]].concat())
            }
            started => started,
        }
    }

    /// Says that the program could not be started, and gives the exit status for that.
    fn not_started(&self, error: &std::io::Error) -> u8 {
        Console::new("ferryctl").warn(format!("cannot run `{}': {}", self.name().as_bstr(), cause(error)));
        if error.raw_os_error() == Some(libc::ENOENT) { NOT_FOUND } else { NOT_RUNNABLE }
    }
}

/// The caller ends as the command did, so that the tool above cannot tell them apart.
pub fn ending_of(exit: Exit) -> Ending {
    match exit {
        Exit::Code(code) => Ending::Status(code as u8),
        Exit::Signal(signal) => Ending::Signal(signal),
    }
}
