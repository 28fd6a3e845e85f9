//! The course of a BSD, POSIX or Mach make: it opens its records and its pool, reads, settles its limits, and then
//! answers or builds.

use bstr::ByteSlice;
use ferry_build::{Address, Ending, Jobserver, cause, dump, meta, path};
use ferry_makefile::{Environment, Fatal, Makefile, NodeId};

use super::arguments::Argument;
use super::early::Texts;
use super::flags::{Flags, Refusal};
use super::invocation::{Invocation, with_hint};
use super::reading::Reading;
use super::session::{Limit, Session};
use super::{handover, startup};
use crate::pool;
use crate::settings::GraphFormat;

struct Make {
    session: Session,
    flags: Flags,
}

/// `choice` tells how the dialect was chosen. An error is a problem with the invocation itself,
/// which has not been reported yet.
pub fn start(
    Invocation { settings, dialect, inherited, given }: Invocation,
    called_as: &[u8],
    mut environment: Environment,
    texts: Texts,
    choice: &str,
) -> Result<Ending, String> {
    let session = Session::new(settings, called_as, &environment)?;
    let flags =
        Flags { build: session.options(), local_jobs: session.settings.local_jobs, ..Flags::default() };
    flags.around.keep_texts(texts);
    let mut make = Make { session, flags };
    make.join_jobserver(inherited.jobserver.as_ref(), &given);
    if inherited.jobserver.is_some() {
        // Its descriptors mean nothing to commands that run before `MAKEFLAGS` is written anew.
        environment.remove(&b"MAKEFLAGS"[..]);
        Jobserver::forget_parents(&mut environment);
    }
    environment.extend(std::mem::take(&mut make.session.settings.inherited));
    make.flags.build.start =
        startup::enter_start_directory(&[&inherited.arguments[..], &given].concat(), &environment)?;

    let makefile = Makefile::new(make.flags.around.clone(), dialect, &make.flags.build.start, environment);
    // Freeing a large graph takes longer than anything else that a make does on its way out.
    let makefile = Box::leak(Box::new(makefile));
    startup::set_variables(makefile, &make.session.command, make.session.level);
    let ending = match make.apply_arguments(&inherited.arguments, &given, makefile) {
        Ok(()) => make.run(makefile, choice),
        Err(Refusal::Usage(problem)) => Err(with_hint(problem)),
        Err(Refusal::Reported(fatal)) => Ok(Ending::Status(fatal.status)),
    };
    make.session.finish(ending, make.flags.build.silent)
}

impl Make {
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
        if self.session.settings.workers_on_command_line && self.flags.jobs.is_none() {
            self.flags.apply(&Argument::Flag(b'j', b"auto".to_vec()), makefile)?;
        }
        Ok(())
    }

    fn run(&mut self, makefile: &mut Makefile, choice: &str) -> Result<Ending, String> {
        for (name, value) in self.session.open_records()? {
            makefile.set_environment(&name, Some(&value));
        }
        let early_limit = self.flags.jobs;
        self.open_pool()?;
        if self.session.settings.explain {
            self.session.resources.console.warn(choice);
        }
        if self.flags.queries.is_empty() {
            self.flags.around.start_prefetching();
        }
        let start = self.flags.build.start.clone();
        let tells_start = self.flags.tells_directory && self.session.settings.graph.is_none();
        self.tell_directory(tells_start, "Entering", &start);
        let mut reading = Reading::new(&mut self.flags, &mut self.session.resources);
        let read = reading.read(makefile, &self.session.command, self.session.settings.dialect.is_some());
        let has_makefile = reading.has_makefile;
        self.flags.around.keep_texts(Texts::default());
        let ending = match read.and_then(|()| self.apply_mode(makefile)) {
            Err(fatal) => self.stop(makefile, fatal),
            Ok(()) if !self.flags.queries.is_empty() => match self.answer_queries(makefile) {
                Ok(()) => Ending::Status(0),
                Err(fatal) => self.stop(makefile, fatal),
            },
            Ok(()) => {
                if self.flags.jobs != early_limit {
                    // A pool that was opened for a serial make has no workers.
                    self.session.resources.close(self.flags.build.silent);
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
            self.session.resources.console.say(dump::describe(makefile));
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
        if let Some(format) = self.session.settings.graph {
            return Ok(self.print_graph(makefile, &goals, format));
        }
        if let Some(file) = &self.flags.trace {
            let refuse = |error| format!("cannot write the trace {}: {}", file.as_bstr(), cause(&error));
            let opened = std::fs::File::options().append(true).create(true).open(path(file));
            self.session.resources.records.trace = Some(opened.map_err(refuse)?);
        }
        let limit =
            Limit { jobs: self.flags.jobs, is_own: self.flags.jobs_are_own, is_serial: self.flags.serial };
        self.session.settle_jobs(&mut self.flags.build, limit)?;
        self.session.settle_tracing(&mut self.flags.build, limit);
        if let Some((name, value)) = self.session.settle_progress(&mut self.flags.build) {
            makefile.set_environment(&name, Some(&value));
        }
        if self.session.resources.executor.is_some()
            && pool::workers(&self.session.settings, self.flags.jobs).is_some()
            && let Some(note) = handover::note(makefile, &goals)
        {
            self.session.resources.console.warn(note);
        }
        self.session.resources.prefetch = self.flags.around.take_prefetch();
        let objects = makefile.paths.object_directory().to_vec();
        let tells_objects = self.flags.tells_directory && objects != self.flags.build.start;
        self.tell_directory(tells_objects, "Entering", &objects);
        if self.flags.build.debugs(b'C') {
            makefile
                .host
                .debug(&[b"started in ", &self.flags.build.start[..], b", building in ", &objects].concat());
        }
        let ending = ferry_build::run(makefile, &goals, &self.flags.build, &mut self.session.resources);
        self.log_graph(makefile, if ending == Ending::Status(0) { b"2" } else { b"23" });
        self.tell_directory(tells_objects, "Leaving", &objects);
        Ok(ending)
    }

    fn tell_directory(&mut self, wanted: bool, verb: &str, directory: &[u8]) {
        if wanted {
            let head = format!("{}: {verb} directory `", self.session.resources.console.program);
            self.session.resources.console.say([head.as_bytes(), directory, b"'\n"].concat());
        }
    }

    fn stop(&mut self, makefile: &mut Makefile, fatal: Fatal) -> Ending {
        let status = if self.flags.build.question { fatal.status.max(2) } else { fatal.status };
        self.session.resources.close(self.flags.build.silent);
        self.session.resources.why_local = "special target".to_owned();
        ferry_build::report_stop(makefile, status, &self.flags.build, &mut self.session.resources)
    }

    fn join_jobserver(&mut self, inherited: Option<&Address>, given: &[Argument]) {
        let own = given.iter().rev().find_map(|argument| match argument {
            Argument::Flag(b'J', address) => Address::parse(address),
            _ => None,
        });
        if let Some(address) = own.as_ref().or(inherited) {
            self.session.join_jobserver(address);
        }
    }

    fn open_pool(&mut self) -> Result<(), String> {
        if self.flags.queries.is_empty() {
            self.session.open_pool(&self.flags.build, self.flags.jobs)?;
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
            self.session.resources.console.say(answer);
        }
        Ok(())
    }

    fn print_graph(&mut self, makefile: &mut Makefile, goals: &[NodeId], format: GraphFormat) -> Ending {
        match (
            dump::GoalGraph::of(makefile, goals, &self.flags.build, &mut self.session.resources.console),
            format,
        ) {
            (Ok(graph), GraphFormat::Dot) => self.session.resources.console.say(graph.dot()),
            (Ok(graph), GraphFormat::Json) => self.session.resources.console.say(graph.json()),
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
