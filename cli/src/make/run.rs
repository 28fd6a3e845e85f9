//! The course of one make: it opens its records and its pool, reads, settles its limits, and then answers or builds.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use bstr::ByteSlice;
use ferry_build::{Address, Ending, Jobserver, Resources, Showing, cause, cores, dump, meta, path};
use ferry_makefile::{Environment, Fatal, Makefile, NodeId};
use ferry_report::Console;

use super::arguments::Argument;
use super::flags::{Flags, Refusal};
use super::invocation::{Invocation, Request, with_hint};
use super::reading::Reading;
use super::startup;
use crate::options::USAGE;
use crate::pool::{self, Jobs};
use crate::process::{complain, environment, variable};
use crate::settings::{GraphFormat, Progress, Remote, Settings};

/// Tells sub-makes that a make above draws the live line.
const PROGRESS_SHOWN: &str = "FERRY_PROGRESS_SHOWN";

/// A make that calls itself without end is stopped at this depth.
const DEEPEST_LEVEL: u32 = 200;

struct Make {
    settings: Settings,
    flags: Flags,
    resources: Resources,
    /// `${MAKE}`
    command: Vec<u8>,
    level: u32,
    /// A parent named a jobserver, but did not pass it on.
    lost_jobserver: bool,
}

pub fn main(called_as: OsString, words: Vec<OsString>) -> ExitCode {
    ferry_build::reset_child_signal();
    let called_as = called_as.into_vec();
    let environment = environment();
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

    let makefile = Makefile::new(make.flags.around.clone(), dialect, &make.flags.build.start, environment);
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

        flags.build.explain = settings.explain;
        #[cfg(target_os = "linux")]
        flags.build.watcher.replace(crate::watcher::PROGRAM.to_vec());
        Ok(Make {
            settings,
            flags,
            resources: Resources::new(program),
            command: startup::own_command(called_as, environment),
            level,
            lost_jobserver: false,
        })
    }

    fn apply_arguments(
        &mut self,
        inherited: &[Argument],
        given: &[Argument],
        makefile: &mut Makefile,
    ) -> Result<(), Refusal> {
        for argument in inherited {
            self.flags.apply(argument, makefile)?;
        }
        self.flags.jobs_are_own = false;
        for argument in given {
            self.flags.apply(argument, makefile)?;
        }
        if self.settings.workers_on_command_line && self.flags.jobs.is_none() {
            self.flags.apply(&Argument::Flag(b'j', b"auto".to_vec()), makefile)?;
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

    fn run(&mut self, makefile: &mut Makefile) -> Result<Ending, String> {
        for (name, value) in crate::records::open(&self.settings, &mut self.resources)? {
            makefile.set_environment(&name, Some(&value));
        }
        let early_limit = self.flags.jobs;
        self.open_pool()?;
        if self.flags.queries.is_empty() {
            self.flags.around.start_prefetching();
        }
        let start = self.flags.build.start.clone();
        let tells_start = self.flags.tells_directory && self.settings.graph.is_none();
        self.tell_directory(tells_start, "Entering", &start);
        let mut reading = Reading::new(&mut self.flags, &mut self.resources);
        let read = reading.read(makefile, &self.command, self.settings.dialect.is_some());
        let has_makefile = reading.has_makefile;
        let ending = match read.and_then(|()| self.apply_mode(makefile)) {
            Err(fatal) => self.stop(makefile, fatal),
            Ok(()) if !self.flags.queries.is_empty() => match self.answer_queries(makefile) {
                Ok(()) => Ending::Status(0),
                Err(fatal) => self.stop(makefile, fatal),
            },
            Ok(()) => {
                if self.flags.jobs != early_limit {
                    // A pool that was opened for a serial make has no workers.
                    self.resources.close(self.flags.build.silent);
                    self.open_pool()?;
                }
                self.build(makefile, has_makefile)?
            }
        };
        self.tell_directory(tells_start, "Leaving", &start);
        Ok(ending)
    }

    fn build(&mut self, makefile: &mut Makefile, has_makefile: bool) -> Result<Ending, String> {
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
        let prepared = if !goals.is_empty() {
            self.flags.export(makefile)
        } else if has_makefile {
            let help = "the makefile has no rule; add one, or name a target";
            Err(makefile.diagnostics.refuse("no target to make", help))
        } else {
            let help = "write a Makefile, or name one with -f";
            Err(makefile.diagnostics.refuse("no target to make, and no makefile here", help))
        };
        if let Err(fatal) = prepared {
            return Ok(self.stop(makefile, fatal));
        }
        if let Some(format) = self.settings.graph {
            return Ok(self.print_graph(makefile, &goals, format));
        }
        if let Some(file) = &self.flags.trace {
            let refuse = |error| format!("cannot write the trace {}: {}", file.as_bstr(), cause(&error));
            let opened = std::fs::File::options().append(true).create(true).open(path(file));
            self.resources.records.trace = Some(opened.map_err(refuse)?);
        }
        self.settle_jobs()?;
        self.settle_tracing(makefile);
        self.settle_progress(makefile);
        self.resources.prefetch = self.flags.around.take_prefetch();
        let objects = makefile.paths.object_directory().to_vec();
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

    fn settle_progress(&mut self, makefile: &mut Makefile) {
        if self.resources.executor.is_none() || self.settings.progress == Some(Progress::Never) {
            return;
        }
        if !self.flags.build.silent && ferry_report::has_terminal() {
            self.flags.build.showing = Showing::Line;
            makefile.set_environment(PROGRESS_SHOWN.as_bytes(), Some(b"1"));
        } else if std::env::var_os(PROGRESS_SHOWN).is_some() {
            self.flags.build.showing = Showing::Forecast;
        }
    }

    fn tell_directory(&mut self, wanted: bool, verb: &str, directory: &[u8]) {
        if wanted {
            let head = format!("{}: {verb} directory `", self.resources.console.program);
            self.resources.console.say([head.as_bytes(), directory, b"'\n"].concat());
        }
    }

    fn stop(&mut self, makefile: &mut Makefile, fatal: Fatal) -> Ending {
        let status = if self.flags.build.question { fatal.status.max(2) } else { fatal.status };
        self.resources.close(self.flags.build.silent);
        self.resources.why_local = "special target".to_owned();
        ferry_build::report_stop(makefile, status, &self.flags.build, &mut self.resources)
    }

    fn join_jobserver(&mut self, inherited: Option<&Address>, given: &[Argument]) {
        let own = given.iter().rev().find_map(|argument| match argument {
            Argument::Flag(b'J', address) => Address::parse(address),
            _ => None,
        });
        if let Some(address) = own.as_ref().or(inherited) {
            self.resources.jobserver = Jobserver::join(address);
            self.lost_jobserver = self.resources.jobserver.is_none();
        }
    }

    fn open_pool(&mut self) -> Result<(), String> {
        if self.resources.executor.is_none()
            && self.flags.build.runs_scripts()
            && self.flags.queries.is_empty()
            && self.settings.graph.is_none()
        {
            self.resources.executor = pool::open(&self.settings, self.flags.jobs)?;
        }
        Ok(())
    }

    /// Heeds what the makefiles have said of the way to run: `.MAKE.MODE`, `.MAKE.JOBS`, `.SINGLESHELL`.
    fn apply_mode(&mut self, makefile: &mut Makefile) -> Result<(), Fatal> {
        self.flags.serial |= makefile.graph.switches.compatible;
        let mode = makefile.expand(b"${.MAKE.MODE}")?.to_ascii_lowercase();
        self.flags.build.meta = meta::Mode::parse(&mode);
        if self.flags.build.meta.is_some() {
            meta::set_defaults(makefile);
        }
        for word in mode.split(u8::is_ascii_whitespace) {
            match word {
                b"compat" => self.flags.serial = true,
                b"randomize-targets" => self.flags.build.shuffle = true,
                _ => {}
            }
        }
        let jobs = makefile.expand(b"${.MAKE.JOBS}")?;
        if self.flags.jobs.is_none() && !jobs.is_empty() {
            let number = self.flags.apply_jobs(&jobs, makefile);
            let number = number
                .map_err(|problem| makefile.diagnostics.refuse(&format!("in .MAKE.JOBS: {problem}"), ""))?;
            makefile.append(b".MAKEFLAGS", &[b"-j ", &number[..]].concat());
        }
        Ok(())
    }

    /// Tells the build what the cache, `--audit`, `--compile-commands` and `--repair` need of it.
    fn settle_tracing(&mut self, makefile: &Makefile) {
        let settings = &self.settings;
        let build = &mut self.flags.build;
        build.has_cache = settings.cache.is_some();
        build.studies_jobs = settings.audit || settings.compile_commands.is_some();
        let is_told_one = self.level > 0 && self.flags.jobs_are_own && build.jobs == Some(1);
        build.is_always_serial = self.flags.serial || is_told_one;
        build.repair = settings.repair;
        build.undeclared_file = settings
            .repair
            .then(|| ferry_remote::undeclared_file(makefile.paths.object_directory()))
            .flatten();
    }

    /// Sets the build's own limit, and starts a jobserver if no parent has one.
    fn settle_jobs(&mut self) -> Result<(), String> {
        let has_pool = self.resources.executor.is_some();
        let reason = match (&self.settings.workers, self.settings.remote) {
            (None, _) => "no workers",
            (_, Some(Remote::Never)) => "--remote never",
            _ if !self.flags.build.runs_scripts() => "runs under -n, -q or -t",
            _ if self.flags.jobs.is_none() => "serial make",
            _ => "no workers",
        };
        self.resources.why_local = reason.to_owned();
        let insists = self.settings.remote_on_command_line && self.settings.remote == Some(Remote::Require);
        if insists && self.flags.jobs.is_none() && self.level == 0 {
            let warning =
                "warning: a serial make runs every job here, despite --remote require; give -j auto";
            self.resources.console.warn(warning);
        }
        let Some(jobs) = self.flags.jobs.filter(|_| !self.flags.serial) else { return Ok(()) };
        let local = self.flags.local_jobs.unwrap_or_else(|| match jobs {
            Jobs::Count(count) if has_pool && pool::workers(&self.settings, self.flags.jobs).is_some() => {
                count.min(cores())
            }
            Jobs::Count(count) => count,
            Jobs::Auto => cores(),
        });
        // Without the parent's tokens, this make has only the one that it was started with.
        let is_cut_off = self.lost_jobserver && !self.flags.jobs_are_own;
        self.flags.build.jobs = Some(match jobs {
            _ if is_cut_off && !has_pool => 1,
            Jobs::Count(count) => count,
            Jobs::Auto if has_pool => usize::MAX,
            Jobs::Auto => local,
        });
        if self.resources.jobserver.is_none() {
            let created = Jobserver::create(if is_cut_off { 1 } else { local });
            self.resources.jobserver =
                Some(created.map_err(|error| format!("cannot make a jobserver: {}", cause(&error)))?);
        }
        Ok(())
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

    fn print_graph(&mut self, makefile: &mut Makefile, goals: &[NodeId], format: GraphFormat) -> Ending {
        match (dump::GoalGraph::of(makefile, goals, &self.flags.build, &mut self.resources.console), format) {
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
