//! The `ferry` command: from its arguments to its exit status.
//!
//! `invocation` sorts the words, and `startup` sets the scene. `course` then leads the make through `reading` to an
//! answer or a build, of which `parallel` settles the limits.

mod answers;
mod arguments;
mod course;
mod flags;
mod help;
mod host;
mod invocation;
mod mach;
mod parallel;
mod reading;
mod startup;

use std::ffi::OsString;
use std::fmt::Display;
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use bstr::ByteSlice;
use ferry_build::{Ending, Jobserver, Resources, cause};
use ferry_makefile::{Environment, Makefile};
use ferry_report::Console;

use self::arguments::Argument;
use self::flags::{Flags, Refusal};
pub(crate) use self::help::FLAGS;
use self::host::Surroundings;
use self::invocation::with_hint;
pub use self::invocation::{Invocation, Request};
use crate::options::USAGE;
use crate::process::{complain, environment, variable};
use crate::settings::Settings;

/// A make that calls itself without end is stopped at this depth.
const DEEPEST_LEVEL: u32 = 200;

struct Make {
    settings: Settings,
    flags: Flags,
    resources: Resources,
    around: Surroundings,
    /// `${MAKE}`
    command: Vec<u8>,
    level: u32,
    /// `MAKESYSPATH`
    system_path: Vec<u8>,
    /// A parent named a jobserver, but did not pass it on.
    lost_jobserver: bool,
    has_makefile: bool,
}

pub fn main(called_as: OsString, words: Vec<OsString>) -> ExitCode {
    ferry_build::reset_child_signal();
    let (called_as, environment) = (called_as.into_vec(), environment());
    let name = called_as.rsplit_str("/").next().unwrap_or_default().as_bstr();
    let program = match startup::level(&environment) {
        0 => name.to_string(),
        level => format!("{name}[{level}]"),
    };
    let request = Request::parse(words, variable(&environment, "MAKEFLAGS"), Settings::defaults);
    let ending = request.and_then(|request| match request {
        Request::Make(invocation) => {
            for line in ferry_remote::recover() {
                complain(&program, line);
            }
            start(*invocation, &called_as, &program, environment)
        }
        Request::Answer(text) => {
            Console::default().say(text);
            Ok(Ending::Status(0))
        }
    });
    match ending {
        Ok(Ending::Status(status)) => ExitCode::from(status),
        Ok(Ending::Signal(signal)) => ferry_build::end_by_signal(signal),
        Err(problem) => {
            complain(&program, problem);
            ExitCode::from(USAGE)
        }
    }
}

/// An error is a problem with the invocation itself, which has not been reported yet.
fn start(
    Invocation { settings, dialect, inherited, given }: Invocation,
    called_as: &[u8],
    program: &str,
    mut environment: Environment,
) -> Result<Ending, String> {
    let mut make = Make::new(settings, program, called_as, &environment)?;
    make.join_jobserver(inherited.jobserver.as_ref(), &given);
    if inherited.jobserver.is_some() {
        // Its descriptors mean nothing to commands that run before `MAKEFLAGS` is written anew.
        environment.remove(&b"MAKEFLAGS"[..]);
        Jobserver::forget_parents(&mut environment);
    }
    environment.extend(std::mem::take(&mut make.settings.inherited));
    make.flags.build.start =
        startup::enter_start_directory(&[&inherited.arguments[..], &given].concat(), &environment)?;

    let options = ferry_makefile::Options { dialect, ..ferry_makefile::Options::default() };
    let makefile =
        Makefile::new(Box::new(make.around.clone()), options, &make.flags.build.start, environment);
    // Freeing a large graph takes longer than anything else that a make does on its way out.
    let makefile = Box::leak(Box::new(makefile));
    startup::set_variables(makefile, &make.command, make.level);
    let ending = match make.apply_arguments(&inherited.arguments, &given, makefile) {
        Ok(()) => make.run(makefile),
        Err(Refusal::Usage(problem)) => Err(with_hint(problem)),
        Err(Refusal::Reported(fatal)) => Ok(Ending::Status(fatal.status)),
    };
    make.finish(ending)
}

impl Make {
    fn new(
        settings: Settings,
        program: &str,
        called_as: &[u8],
        environment: &Environment,
    ) -> Result<Make, String> {
        let level = startup::level(environment);
        if level > DEEPEST_LEVEL {
            return Err(format!(
                "makes are nested more than {DEEPEST_LEVEL} deep; look for a rule that calls itself"
            ));
        }
        // Sub-makes have the same variables, and would only repeat it.
        for warning in settings.misspelt.iter().filter(|_| level == 0) {
            complain(program, format_args!("warning: {warning}"));
        }
        let mut flags = Flags { local_jobs: settings.local_jobs, ..Flags::default() };
        (flags.build.program, flags.build.explain) = (program.to_owned(), settings.explain);
        #[cfg(target_os = "linux")]
        flags.build.watcher.replace(crate::watcher::PROGRAM.to_vec());
        Ok(Make {
            settings,
            flags,
            resources: Resources::new(program),
            around: Surroundings::default(),
            command: startup::own_command(called_as, environment),
            level,
            system_path: variable(environment, "MAKESYSPATH").to_vec(),
            lost_jobserver: false,
            has_makefile: false,
        })
    }

    fn complain(&mut self, message: impl Display) {
        self.resources.console.complain(format!("{}: {message}", self.flags.build.program));
    }

    fn apply_arguments(
        &mut self,
        inherited: &[Argument],
        given: &[Argument],
        makefile: &mut Makefile,
    ) -> Result<(), Refusal> {
        inherited.iter().try_for_each(|argument| self.flags.apply(argument, makefile, &self.around))?;
        self.flags.jobs_are_own = false;
        given.iter().try_for_each(|argument| self.flags.apply(argument, makefile, &self.around))?;
        if self.settings.workers_on_command_line && self.flags.jobs.is_none() {
            self.flags.apply(&Argument::Flag(b'j', b"auto".to_vec()), makefile, &self.around)?;
        }
        Ok(())
    }

    /// Stops the pool and writes the records. What fails only now still spoils a success.
    fn finish(&mut self, ending: Result<Ending, String>) -> Result<Ending, String> {
        self.resources.close(self.flags.build.silent);
        let ending = self.resources.finish_timeline(ending?, 2);
        match (ending, self.resources.console.failure()) {
            (Ending::Status(0), None) if self.resources.has_fault => Ok(Ending::Status(1)),
            (Ending::Status(_), Some(error)) if error.kind() == std::io::ErrorKind::BrokenPipe => {
                Ok(Ending::Signal(rustix::process::Signal::PIPE.as_raw()))
            }
            (Ending::Status(_), Some(error)) => {
                Err(format!("cannot write to standard output: {}", cause(&error)))
            }
            _ => Ok(ending),
        }
    }
}
