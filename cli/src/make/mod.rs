//! The `ferry` command: from its arguments to its exit status.

mod arguments;
mod flags;
mod help;
mod host;
mod mach;
mod parallel;
mod reading;
mod startup;
#[cfg(target_os = "linux")]
mod watcher;

use std::fmt::Display;
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use bstr::ByteSlice;
use ferry_build::{Console, Ending, Jobserver, Resources, Showing, Trace, cause, dump, path};
use ferry_makefile::{Dialect, Environment, Fatal, Makefile, NodeId};

use self::arguments::{Argument, BSD_LETTERS, MACH_LETTERS};
use self::flags::{Flags, Refusal};
pub(crate) use self::help::help;
use self::host::Surroundings;
use crate::settings::{self, GraphFormat, Settings};

/// A make that calls itself without end is stopped at this depth.
const DEEPEST_LEVEL: u32 = 200;

/// Tells sub-makes that a make above draws the live line.
const PROGRESS_SHOWN: &str = "FERRY_PROGRESS_SHOWN";

struct Make {
    settings: Settings,
    flags: Flags,
    resources: Resources,
    around: Surroundings,
    /// `${MAKE}`
    command: Vec<u8>,
    level: u32,
    /// `MAKESYSPATH`
    system_path: Option<Vec<u8>>,
    /// A parent named a jobserver, but did not pass it on.
    lost_jobserver: bool,
    has_makefile: bool,
}

pub fn main() -> ExitCode {
    ferry_build::reset_child_signal();
    let mut words: Vec<_> = std::env::args_os().map(OsStringExt::into_vec).collect();
    let called_as = if words.is_empty() { b"ferry".to_vec() } else { words.remove(0) };
    #[cfg(target_os = "linux")]
    if words.first().is_some_and(|first| first == ferry_build::watch::AS_WATCHER.as_bytes()) {
        return watcher::main(&words[1..]);
    }
    let environment = std::env::vars_os().map(|(name, value)| (name.into_vec(), value.into_vec())).collect();
    let name = called_as.rsplit_str("/").next().unwrap_or_default().as_bstr();
    let program = match startup::level(&environment) {
        0 => name.to_string(),
        level => format!("{name}[{level}]"),
    };
    match start(&called_as, &program, words, environment) {
        Ok(Ending::Status(status)) => ExitCode::from(status),
        Ok(Ending::Signal(signal)) => ferry_build::end_by_signal(signal),
        Err(problem) => {
            Console::default().complain(format!("{program}: {problem}"));
            ExitCode::from(2)
        }
    }
}

fn with_hint(problem: String) -> String {
    format!("{problem}; see ferry --help")
}

/// An error is a problem with the invocation itself, which has not been reported yet.
fn start(
    called_as: &[u8],
    program: &str,
    mut words: Vec<Vec<u8>>,
    mut environment: Environment,
) -> Result<Ending, String> {
    let long = arguments::take_long_options(&mut words);
    if let Some(asked) = long.iter().find(|word| *word == "--help" || *word == "--version") {
        Console::default().say(if asked == "--help" { help::help() } else { help::version() });
        return Ok(Ending::Status(0));
    }
    let settings = Settings::resolve(&long).map_err(|error| error.to_string())?;
    let dialect = match settings.dialect {
        None | Some(settings::Dialect::Bsd) => Dialect::Bsd,
        Some(settings::Dialect::Posix) => Dialect::Posix,
        Some(settings::Dialect::Mach) => Dialect::Mach,
    };
    let letters = if dialect == Dialect::Mach { MACH_LETTERS } else { BSD_LETTERS };
    let inherited =
        arguments::parse_makeflags(startup::variable(&environment, "MAKEFLAGS").unwrap_or_default(), letters);
    let given = arguments::parse(&words, letters).map_err(with_hint)?;
    let mut make = Make::new(settings, program, called_as, &environment)?;
    make.join_jobserver(inherited.jobserver.as_ref(), &given);
    if inherited.jobserver.is_some() {
        // Its descriptors mean nothing to commands that run before `MAKEFLAGS` is written anew.
        environment.remove(&b"MAKEFLAGS"[..]);
        Jobserver::forget_parents(&mut environment);
    }
    environment.extend(
        make.settings.inherited().into_iter().map(|(name, value)| (name.into_vec(), value.into_vec())),
    );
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
    make.resources.close(&make.flags.build);
    let ending = ending.map(|ending| make.resources.finish_timeline(program, ending, 2));
    match (ending, make.resources.console.failure()) {
        (Ok(Ending::Status(0)), None) if make.resources.has_fault => Ok(Ending::Status(1)),
        (Ok(Ending::Status(_)), Some(error)) if error.kind() == std::io::ErrorKind::BrokenPipe => {
            Ok(Ending::Signal(rustix::process::Signal::PIPE.as_raw()))
        }
        (Ok(Ending::Status(_)), Some(error)) => {
            Err(format!("cannot write to standard output: {}", cause(&error)))
        }
        (ending, _) => ending,
    }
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
        let mut flags =
            Flags { local_jobs: settings.local_jobs.map(|jobs| jobs as usize), ..Flags::default() };
        (flags.build.program, flags.build.explain) = (program.to_owned(), settings.explain);
        #[cfg(target_os = "linux")]
        flags.build.watcher.replace(watcher::PROGRAM.to_vec());
        Ok(Make {
            settings,
            flags,
            resources: Resources::default(),
            around: Surroundings::default(),
            command: startup::own_command(called_as, environment),
            level,
            system_path: startup::variable(environment, "MAKESYSPATH").map(<[u8]>::to_vec),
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

    fn run(&mut self, makefile: &mut Makefile) -> Result<Ending, String> {
        self.open_records(makefile)?;
        let early_limit = self.limit();
        self.open_pool()?;
        if self.flags.queries.is_empty() {
            self.around.start_prefetching();
        }
        let start = self.flags.build.start.clone();
        let tells_start = self.flags.tells_directory && self.settings.graph.is_none();
        self.tell_directory(tells_start, "Entering", &start);
        let ending = match self.read_makefiles(makefile).and_then(|()| self.apply_mode(makefile)) {
            Err(fatal) => self.stop(makefile, fatal),
            Ok(()) if !self.flags.queries.is_empty() => match self.answer_queries(makefile) {
                Ok(()) => Ending::Status(0),
                Err(fatal) => self.stop(makefile, fatal),
            },
            Ok(()) => {
                if self.limit() != early_limit {
                    // A pool that was opened for a serial make has no workers.
                    self.resources.close(&self.flags.build);
                    self.open_pool()?;
                }
                self.build(makefile)?
            }
        };
        self.tell_directory(tells_start, "Leaving", &start);
        Ok(ending)
    }

    fn open_records(&mut self, makefile: &mut Makefile) -> Result<(), String> {
        for (name, value) in crate::records::open(&self.settings, &mut self.resources)? {
            makefile.set_environment(&name, Some(&value));
        }
        Ok(())
    }

    fn settle_progress(&mut self, makefile: &mut Makefile) {
        if self.resources.executor.is_none() || self.settings.progress == Some(settings::Progress::Never) {
            return;
        }
        if !self.flags.build.silent && ferry_build::has_terminal() {
            self.flags.build.showing = Showing::Line;
            makefile.set_environment(PROGRESS_SHOWN.as_bytes(), Some(b"1"));
        } else if std::env::var_os(PROGRESS_SHOWN).is_some() {
            self.flags.build.showing = Showing::Forecast;
        }
    }

    fn tell_directory(&mut self, wanted: bool, verb: &str, directory: &[u8]) {
        if wanted {
            let head = format!("{}: {verb} directory `", self.flags.build.program);
            self.resources.console.say([head.as_bytes(), directory, b"'\n"].concat());
        }
    }

    fn stop(&mut self, makefile: &mut Makefile, fatal: Fatal) -> Ending {
        let status = if self.flags.build.question { fatal.status.max(2) } else { fatal.status };
        self.resources.close(&self.flags.build);
        self.resources.why_local = "special target".to_owned();
        ferry_build::report_stop(makefile, status, &self.flags.build, &mut self.resources)
    }

    /// `-V` and `-v`
    fn answer_queries(&mut self, makefile: &mut Makefile) -> Result<(), Fatal> {
        let by_default =
            !self.flags.build.debugs(b'V') && makefile.boolean(b".MAKE.EXPAND_VARIABLES", false)?;
        for query in &self.flags.queries {
            let mut answer = if query.text.contains(&b'$') {
                makefile.expand(&query.text)?
            } else if query.expands || by_default {
                makefile.expand(&[b"${", &query.text[..], b"}"].concat())?
            } else {
                makefile.raw_value(&query.text).unwrap_or_default()
            };
            answer.push(b'\n');
            self.resources.console.say(answer);
        }
        Ok(())
    }

    fn build(&mut self, makefile: &mut Makefile) -> Result<Ending, String> {
        if self.flags.prints_rules {
            self.resources.console.say(dump::describe(makefile));
        }
        self.log_graph(makefile, b"1");
        let goals = makefile.goals();
        if let [goal] = goals[..]
            && makefile.raw_value(b".TARGETS").is_none_or(|named| named.trim_ascii().is_empty())
        {
            let name = makefile.graph.name(goal).to_vec();
            makefile.append(b".TARGETS", &name);
        }
        if goals.is_empty() && self.flags.prints_rules {
            return Ok(Ending::Status(0));
        }
        let prepared = match (goals.is_empty(), self.has_makefile) {
            (true, true) => Err(reading::refuse(
                makefile,
                "no target to make",
                "the makefile has no rule; add one, or name a target",
            )),
            (true, false) => Err(reading::refuse(
                makefile,
                "no target to make, and no makefile here",
                "write a Makefile, or name one with -f",
            )),
            _ => self.flags.export(makefile),
        };
        if let Err(fatal) = prepared {
            return Ok(self.stop(makefile, fatal));
        }
        if let Some(format) = self.settings.graph {
            return Ok(self.print_graph(makefile, &goals, format));
        }
        if let Some(file) = &self.flags.trace {
            let refuse = |error| format!("cannot write the trace {}: {}", file.as_bstr(), cause(&error));
            self.resources.trace = Some(Trace::open(path(file)).map_err(refuse)?);
        }
        self.settle_jobs()?;
        self.settle_studies(makefile);
        self.settle_progress(makefile);
        self.resources.prefetch = self.around.take_prefetch();
        let objects = makefile.object_directory().to_vec();
        let tells_objects = self.flags.tells_directory && objects != self.flags.build.start;
        self.tell_directory(tells_objects, "Entering", &objects);
        if self.flags.build.debugs(b'C') {
            makefile
                .host
                .debug(&[b"started in ", &self.flags.build.start[..], b", building in ", &objects].concat());
        }
        let ending = ferry_build::run(makefile, &goals, &self.flags.build, &mut self.resources);
        self.log_graph(makefile, if ending == Ending::Status(0) { b"2" } else { b"23" });
        self.tell_directory(tells_objects, "Leaving", &objects);
        Ok(ending)
    }

    fn print_graph(&mut self, makefile: &mut Makefile, goals: &[NodeId], format: GraphFormat) -> Ending {
        match (dump::GoalGraph::of(makefile, goals, &self.flags.build), format) {
            (Ok(graph), GraphFormat::Dot) => self.resources.console.say(graph.dot()),
            (Ok(graph), GraphFormat::Json) => self.resources.console.say(graph.json()),
            (Err(fatal), _) => return Ending::Status(fatal.status),
        }
        Ending::Status(0)
    }

    /// `-dg1` to `-dg3`
    fn log_graph(&self, makefile: &mut Makefile, digits: &[u8]) {
        if digits.iter().any(|&digit| self.flags.build.debugs(digit)) {
            let text = dump::describe(makefile);
            makefile.host.debug(&text);
        }
    }
}
