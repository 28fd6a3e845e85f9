//! The course of a GNU make: it takes its arguments, reads, builds, and starts again if a makefile was remade.

use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::rc::Rc;

use bstr::ByteSlice;
use ferry_build::gnu::{self, Outcome, System};
use ferry_build::{DryRun, Ending, Options, cause, path};
use ferry_exec::Stream;
use ferry_makefile::gnu::{Debugging, Definitions, Evaluator, Flags, Identity};
use ferry_makefile::{Environment, Fatal, Makefile, Origin, read_bounded};

use super::help;
use super::jobs::{self, Sharing};
use crate::Variable;
use crate::make::handover;
use crate::make::session::{self, Limit, Session};
use crate::settings::{GraphFormat, Settings};

/// A makefile that is out of date after every remaking is given up after this many.
const MOST_RESTARTS: u32 = 200;

pub struct Start {
    /// ferry's own long options.
    pub settings: Settings,
    pub called_as: Vec<u8>,
    /// All other arguments, untouched and in order.
    pub words: Vec<Vec<u8>>,
    /// With the variables through which sub-makes inherit the settings and the dialect.
    pub environment: Environment,
    /// The name as given to `-f`, and the text, of each makefile that has been read and cannot be read again.
    pub read_early: Vec<(Vec<u8>, Vec<u8>)>,
}

struct Make {
    session: Session,
    system: Rc<System>,
    words: Vec<Vec<u8>>,
    environment: Environment,
    read_early: Vec<(Vec<u8>, Vec<u8>)>,
    /// Where the make was started, if `-C` has led elsewhere.
    origin: Option<PathBuf>,
    /// `None` before the first reading.
    sharing: Option<Sharing>,
    /// What the records add to the environment of commands.
    handed_down: Vec<Variable>,
    /// The limit for which the pool was opened.
    pool_limit: Option<crate::pool::Jobs>,
    restarts: u32,
    is_silent: bool,
}

/// Why the make ends before its build does.
enum Stop {
    Reported(u8),
    /// One of ferry's own options cannot be carried out.
    Refused(String),
}

impl From<Fatal> for Stop {
    fn from(fatal: Fatal) -> Stop {
        Stop::Reported(fatal.status)
    }
}

pub fn main(Start { settings, called_as, words, mut environment, read_early }: Start) -> ExitCode {
    let program = session::program(&called_as, &environment);
    let session = match Session::new(settings, &called_as, &environment) {
        Ok(session) => session,
        Err(problem) => return session::exit_code(&program, Err(problem)),
    };
    // Its descriptors are a parent's, which this make does not pass on under the same numbers.
    environment.remove(&b"CARGO_MAKEFLAGS"[..]);
    let mut make = Make {
        system: Rc::new(System::new(&program, session.level)),
        session,
        words,
        environment,
        read_early,
        origin: None,
        sharing: None,
        handed_down: Vec::new(),
        pool_limit: None,
        restarts: 0,
        is_silent: false,
    };
    let ending = make.run();
    let ending = make.session.finish(ending, make.is_silent);
    make.session.resources.jobserver = None;
    let output = &make.system.output;
    if !matches!(ending, Ok(Ending::Signal(_))) {
        output.leave();
    }
    let ending = match output.failure() {
        Some(error) if error.kind() == std::io::ErrorKind::BrokenPipe => {
            Ok(Ending::Signal(rustix::process::Signal::PIPE.as_raw()))
        }
        Some(_) => {
            output.warn("write error: stdout");
            ending.map(|ending| if ending == Ending::Status(0) { Ending::Status(1) } else { ending })
        }
        None => ending,
    };
    session::exit_code(&program, ending)
}

impl Make {
    fn run(&mut self) -> Result<Ending, String> {
        loop {
            match self.read_and_build() {
                // It only pretends to remake a makefile, so a further reading would find no more. A later scout may.
                Ok(Outcome::Restart) if self.restarts > 0 && self.session.is_scout => {
                    return Ok(Ending::Status(0));
                }
                Ok(Outcome::Restart) if self.restarts < MOST_RESTARTS => self.restarts += 1,
                Ok(Outcome::Restart) => {
                    let problem = format!("a makefile is still out of date after {MOST_RESTARTS} remakings");
                    self.stop(format!("{problem}; --trace shows why"));
                    return Ok(Ending::Status(2));
                }
                Ok(Outcome::Ended(ending)) => return Ok(ending),
                Err(Stop::Reported(status)) => return Ok(Ending::Status(status)),
                Err(Stop::Refused(problem)) => return Err(problem),
            }
        }
    }

    fn stop(&self, problem: String) -> Stop {
        self.system.output.warn(format_args!("*** {problem}.  Stop."));
        Stop::Reported(2)
    }

    fn say(&self, text: &str) {
        self.system.output.write(Stream::Stdout, text.as_bytes());
    }

    fn read_and_build(&mut self) -> Result<Outcome, Stop> {
        if let Some(origin) = &self.origin {
            let back = std::env::set_current_dir(origin);
            back.map_err(|error| self.stop(format!("{}: {}", origin.display(), cause(&error))))?;
        }
        let mut makefile = Makefile::new(self.system.clone(), Default::default(), b".", Environment::new());
        let mut definitions = Definitions::new(self.system.clone(), self.environment.clone());
        self.take_arguments(&mut definitions, &mut makefile)?;
        let outcome = self.read(&mut definitions, &mut makefile).and_then(|options| {
            match self.session.settings.graph {
                Some(format) => self.print_graph(format, &options, &mut definitions, &mut makefile),
                None => {
                    let resources = &mut self.session.resources;
                    Ok(gnu::run(
                        &mut makefile,
                        &mut definitions,
                        &self.system,
                        self.restarts,
                        &options,
                        resources,
                    ))
                }
            }
        });
        if definitions.flags.prints_database && !matches!(outcome, Ok(Outcome::Restart)) {
            let head: String = help::version().lines().map(|line| format!("# {line}\n")).collect();
            let database = Evaluator::new(&mut definitions, &mut makefile).database();
            self.system.output.write(Stream::Stdout, &[head.as_bytes(), &database].concat());
        }
        if !matches!(outcome, Ok(Outcome::Restart)) {
            // Freeing a large graph takes longer than anything else that a make does on its way out.
            std::mem::forget((makefile, definitions));
        }
        outcome
    }

    fn take_arguments(&mut self, definitions: &mut Definitions, makefile: &mut Makefile) -> Result<(), Stop> {
        let terminal =
            |stream| rustix::termios::ttyname(stream, Vec::new()).ok().map(|name| name.into_bytes());
        let identity = Identity {
            command: &self.session.command,
            level: self.session.level,
            restarts: self.restarts,
            host: &help::host(),
            terminals: [rustix::stdio::stdout(), rustix::stdio::stderr()].map(terminal),
        };
        let output = &self.system.output;
        let name = output.program.split('[').next().unwrap_or_default();
        if let Err(problem) = Evaluator::new(definitions, makefile).take_arguments(&self.words, &identity)? {
            let text = format!("{name}: {problem}\n{}{}", help::usage(name), help::footer());
            output.write(Stream::Stderr, text.as_bytes());
            return Err(Stop::Reported(2));
        }
        let flags = &definitions.flags;
        if flags.wants_help {
            self.say(&format!("{}\n{}{}", help::usage(name), crate::make::help::options(), help::footer()));
        }
        if flags.wants_version || (flags.debugging.contains(Debugging::BASIC) && !flags.wants_help) {
            self.say(&help::version());
        }
        if flags.wants_help || flags.wants_version {
            return Err(Stop::Reported(0));
        }
        Ok(())
    }

    /// Carries out `-C`, and returns `CURDIR`.
    fn enter_directory(&mut self, flags: &Flags) -> Result<Vec<u8>, Stop> {
        if !flags.directories.is_empty() && self.origin.is_none() {
            self.origin = std::env::current_dir().ok();
        }
        for directory in &flags.directories {
            let entered = std::env::set_current_dir(path(directory));
            entered.map_err(|error| self.stop(format!("{}: {}", directory.as_bstr(), cause(&error))))?;
        }
        let directory =
            std::env::current_dir().map_err(|error| self.stop(format!("getcwd: {}", cause(&error))))?;
        Ok(directory.into_os_string().into_vec())
    }

    /// Keeps the text of standard input and of pipes, for the next reading.
    fn keep_passing_makefiles(&mut self, flags: &Flags) -> Result<(), Stop> {
        if flags.makefiles.iter().filter(|name| *name == b"-").count() > 1 {
            return Err(self.stop("Makefile from standard input specified twice".to_owned()));
        }
        for name in &flags.makefiles {
            let is_pipe = || path(name).metadata().is_ok_and(|it| it.file_type().is_fifo());
            if self.read_early.iter().any(|(early, _)| early == name) || (name != b"-" && !is_pipe()) {
                continue;
            }
            let text = match &name[..] {
                b"-" => read_bounded(std::io::stdin(), 0),
                _ => std::fs::File::open(path(name)).and_then(|file| read_bounded(file, 0)),
            };
            let text = text.map_err(|error| self.stop(format!("{}: {}", name.as_bstr(), cause(&error))))?;
            self.read_early.push((name.clone(), text));
        }
        Ok(())
    }

    fn options(&self, flags: &Flags, directory: &[u8]) -> Options {
        Options {
            start: directory.to_vec(),
            silent: flags.silent.is_on(),
            dry_run: if flags.dry_run { DryRun::ExceptSubMakes } else { DryRun::None },
            question: flags.question,
            touch: flags.touch,
            has_order_only: true,
            headings: self.session.settings.headings,
            ..self.session.options()
        }
    }

    /// A pool that was opened for another limit, such as a serial make's, has other workers.
    fn open_pool(&mut self, flags: &Flags, options: &Options) -> Result<(), Stop> {
        if std::mem::replace(&mut self.pool_limit, jobs::limit(flags)) != self.pool_limit
            || !options.runs_scripts()
        {
            self.session.resources.close(options.silent);
        }
        self.session.open_pool(options, self.pool_limit).map_err(Stop::Refused)
    }

    fn read(&mut self, definitions: &mut Definitions, makefile: &mut Makefile) -> Result<Options, Stop> {
        let directory = self.enter_directory(&definitions.flags)?;
        makefile.paths.set_working_directory(&directory);
        self.system.output.set_directory(&directory);
        let flags = &mut definitions.flags;
        let output = &self.system.output;
        output.follow(flags);
        let sharing = self.sharing.get_or_insert_with(|| Sharing::join(flags, &mut self.session, output));
        sharing.restore(flags, &self.session);
        self.keep_passing_makefiles(&definitions.flags)?;
        if self.restarts == 0 {
            self.handed_down = self.session.open_records().map_err(Stop::Refused)?;
            self.open_pool(&definitions.flags, &self.options(&definitions.flags, &directory))?;
        }
        for (name, value) in &self.handed_down {
            definitions.hand_down(name, value);
        }
        if definitions.flags.debugging.contains(Debugging::BASIC) {
            self.say("Reading makefiles...\n");
        }
        self.system.start_prefetching();
        Evaluator::new(definitions, makefile).read_makefiles(&directory, &self.read_early)?;
        self.system.output.release_all();
        if let Some(first) = definitions.makefiles.iter().find(|it| !it.is_optional) {
            let name = makefile.graph.name(first.node).to_vec();
            makefile.set(b"MAKEFILE", &name, Origin::Default);
        }
        let options = self.settle(definitions, &directory)?;
        let has_workers = crate::pool::workers(&self.session.settings, self.pool_limit).is_some();
        if has_workers && self.session.resources.executor.is_some() && self.restarts == 0 {
            let mut goals = definitions.goals.clone();
            if goals.is_empty() {
                goals.extend(Evaluator::new(definitions, makefile).default_goal()?);
            }
            if let Some(note) = handover::gnu_note(&goals, &definitions.rules, &makefile.graph) {
                self.system.output.warn(note);
            }
        }
        Ok(options)
    }

    /// Heeds the flags as the makefiles have left them.
    fn settle(&mut self, definitions: &mut Definitions, directory: &[u8]) -> Result<Options, Stop> {
        let flags = &mut definitions.flags;
        let mut options = self.options(flags, directory);
        self.is_silent = options.silent;
        self.open_pool(flags, &options)?;
        let sharing = self.sharing.get_or_insert_default();
        let settled = sharing.settle(flags, &mut options, &mut self.session, &self.system.output);
        settled.map_err(|problem| self.stop(problem))?;
        if options.jobs.is_none_or(|jobs| jobs == 1) {
            self.system.output.stop_syncing();
        }
        let limit = Limit { jobs: self.pool_limit, is_own: flags.jobs_are_own, is_serial: false };
        self.session.settle_tracing(&mut options, limit);
        if let Some((name, value)) = self.session.settle_progress(&mut options) {
            definitions.hand_down(&name, &value);
        }
        Ok(options)
    }

    fn print_graph(
        &mut self,
        format: GraphFormat,
        options: &Options,
        definitions: &mut Definitions,
        makefile: &mut Makefile,
    ) -> Result<Outcome, Stop> {
        let console = &mut self.session.resources.console;
        let graph = gnu::graph(makefile, definitions, &self.system, options, console)?;
        console.say(if format == GraphFormat::Json { graph.json() } else { graph.dot() });
        Ok(Outcome::Ended(Ending::Status(0)))
    }
}
