//! What a make does around its makefiles, whatever their dialect: its name, its records, its pool, its limits and its
//! end. Variables for the makefile's commands are handed back, since each kind of make keeps its own environment.

use std::process::ExitCode;

use bstr::ByteSlice;
use ferry_build::{Address, Ending, Jobserver, Options, Resources, Showing, cause, cores};
use ferry_makefile::Environment;

use super::startup;
use crate::Variable;
use crate::options::USAGE;
use crate::pool::{self, Jobs, Origin};
use crate::process::complain;
use crate::settings::{Progress, Remote, Settings};

/// Tells sub-makes that a make above draws the live line.
const PROGRESS_SHOWN: &str = "FERRY_PROGRESS_SHOWN";

/// A make that calls itself without end is stopped at this depth.
const DEEPEST_LEVEL: u32 = 200;

/// How messages name this make: `ferry`, or `ferry[2]` in a sub-make.
pub fn program(called_as: &[u8], environment: &Environment) -> String {
    let name = called_as.rsplit_str("/").next().unwrap_or_default().as_bstr();
    match startup::level(environment) {
        0 => name.to_string(),
        level => format!("{name}[{level}]"),
    }
}

/// An error is a problem with the invocation itself, which is reported here.
pub fn exit_code(program: &str, ending: Result<Ending, String>) -> ExitCode {
    match ending {
        Ok(Ending::Status(status)) => ExitCode::from(status),
        Ok(Ending::Signal(signal)) => ferry_build::end_by_signal(signal),
        Err(problem) => {
            complain(program, problem);
            ExitCode::from(USAGE)
        }
    }
}

/// What the flags and the makefiles say of running jobs side by side.
#[derive(Clone, Copy)]
pub struct Limit {
    /// `-j`
    pub jobs: Option<Jobs>,
    /// `-j` was given to this make itself, not inherited.
    pub is_own: bool,
    /// One job at a time, whatever `-j` says.
    pub is_serial: bool,
}

pub struct Session {
    pub settings: Settings,
    pub resources: Resources,
    /// `${MAKE}`
    pub command: Vec<u8>,
    pub level: u32,
    /// A parent named a jobserver, but did not pass it on.
    pub lost_jobserver: bool,
    origin: Origin,
    pub is_scout: bool,
}

impl Session {
    /// Call it before `-C`, which would change what a relative `called_as` leads to.
    pub fn new(settings: Settings, called_as: &[u8], environment: &Environment) -> Result<Session, String> {
        let level = startup::level(environment);
        if level > DEEPEST_LEVEL {
            return Err(format!(
                "makes are nested more than {DEEPEST_LEVEL} deep; look for a rule that calls itself"
            ));
        }
        let program = program(called_as, environment);
        // Sub-makes have the same variables, and would only repeat it.
        for warning in settings.misspelt.iter().filter(|_| level == 0) {
            complain(&program, format_args!("warning: {warning}"));
        }
        Ok(Session {
            settings,
            resources: Resources::new(&program),
            command: startup::own_command(called_as, environment),
            level,
            lost_jobserver: false,
            origin: Origin { dir: std::env::current_dir().unwrap_or_default(), level, variables: Vec::new() },
            is_scout: ferry_remote::is_in_scout(),
        })
    }

    /// The options of a build before any short flag.
    pub fn options(&self) -> Options {
        Options {
            explain: self.settings.explain,
            is_scout: self.is_scout,
            #[cfg(target_os = "linux")]
            watcher: Some(crate::watcher::PROGRAM.to_vec()),
            ..Options::default()
        }
    }

    pub fn join_jobserver(&mut self, address: &Address) {
        self.resources.jobserver = Jobserver::join(address);
        self.lost_jobserver = self.resources.jobserver.is_none();
    }

    /// Opens the report and the timeline. Gives the variables that commands must have.
    pub fn open_records(&mut self) -> Result<Vec<Variable>, String> {
        // A scout has been given the real make's.
        if !self.is_scout {
            self.origin.variables = crate::records::open(&self.settings, &mut self.resources)?;
        }
        Ok(self.origin.variables.clone())
    }

    /// Does nothing if a pool is open, or if no script is to run. A scout's make that is not needed ends here.
    pub fn open_pool(&mut self, options: &Options, jobs: Option<Jobs>) -> Result<(), String> {
        if self.resources.executor.is_none() && options.runs_scripts() && self.settings.graph.is_none() {
            self.resources.executor = match self.is_scout {
                true => {
                    pool::open_in_scout(&self.settings, jobs, &self.origin).or_else(|| std::process::exit(0))
                }
                false => pool::open(&self.settings, jobs, Some(&self.origin))?,
            };
        }
        Ok(())
    }

    /// Sets the build's own limit, and starts a jobserver if no parent has one.
    pub fn settle_jobs(&mut self, options: &mut Options, limit: Limit) -> Result<(), String> {
        if let Some(tokens) = self.settle_limit(options, limit)
            && self.resources.jobserver.is_none()
        {
            let created = Jobserver::create(tokens);
            self.resources.jobserver =
                Some(created.map_err(|error| format!("cannot make a jobserver: {}", cause(&error)))?);
        }
        Ok(())
    }

    /// Sets the build's own limit, and the reason for jobs that stay here. Unless the make is serial, gives the number
    /// of jobs that a new jobserver would let run on this machine.
    pub fn settle_limit(&mut self, options: &mut Options, limit: Limit) -> Option<usize> {
        let has_pool = self.resources.executor.is_some();
        let reason = match (&self.settings.workers, self.settings.remote) {
            (None, _) => "no workers",
            (_, Some(Remote::Never)) => "--remote never",
            _ if !options.runs_scripts() => "runs under -n, -q or -t",
            _ if limit.jobs.is_none() => "serial make",
            _ => "no workers",
        };
        self.resources.why_local = reason.to_owned();
        let insists = self.settings.remote_on_command_line && self.settings.remote == Some(Remote::Require);
        if insists && limit.jobs.is_none() && self.level == 0 {
            let warning =
                "warning: a serial make runs every job here, despite --remote require; give -j auto";
            self.resources.console.warn(warning);
        }
        let jobs = limit.jobs.filter(|_| !limit.is_serial)?;
        let local = self.settings.local_jobs.unwrap_or_else(|| match jobs {
            Jobs::Count(count) if has_pool && pool::workers(&self.settings, limit.jobs).is_some() => {
                count.min(cores())
            }
            Jobs::Count(count) => count,
            Jobs::Auto => cores(),
        });
        // Without the parent's tokens, this make has only the one that it was started with.
        let is_cut_off = self.lost_jobserver && !limit.is_own;
        options.jobs = Some(match jobs {
            _ if is_cut_off && !has_pool => 1,
            Jobs::Count(count) => count,
            Jobs::Auto if has_pool => usize::MAX,
            Jobs::Auto => local,
        });
        Some(if is_cut_off { 1 } else { local })
    }

    /// Tells the build what the cache, `--audit`, `--compile-commands` and `--repair` need of it.
    pub fn settle_tracing(&self, options: &mut Options, limit: Limit) {
        let settings = &self.settings;
        options.has_cache = settings.cache.is_some();
        options.studies_jobs = settings.audit || settings.compile_commands.is_some();
        let is_told_one = self.level > 0 && limit.is_own && options.jobs == Some(1);
        options.is_always_serial = limit.is_serial || is_told_one;
        options.repair = settings.repair;
    }

    /// Gives this make its part in the live line. Gives the variable that commands must have, if it draws the line.
    pub fn settle_progress(&self, options: &mut Options) -> Option<Variable> {
        if self.resources.executor.is_none() || self.settings.progress == Some(Progress::Never) {
            return None;
        }
        if !options.silent && ferry_report::has_terminal() {
            options.showing = Showing::Line;
            return Some((PROGRESS_SHOWN.into(), b"1".to_vec()));
        }
        if std::env::var_os(PROGRESS_SHOWN).is_some() {
            options.showing = Showing::Forecast;
        }
        None
    }

    /// Stops the pool and writes the records. What fails only now still spoils a success.
    pub fn finish(&mut self, ending: Result<Ending, String>, is_silent: bool) -> Result<Ending, String> {
        // The script above is to go on to its next directory, whatever this one lacks.
        let is_guessing = self.is_scout && self.resources.executor.is_some();
        let ending = if is_guessing { Ok(Ending::Status(0)) } else { ending };
        self.resources.close(is_silent);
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
