//! Runs a recipe's lines on this machine, and tells of them in GNU make's words wherever they ran.

use bstr::ByteSlice;
use ferry_exec::{Exit, Stream, Ticket};
use ferry_makefile::gnu::{Debugging, Kind, Marks, OutputSync, Shuffle};
use ferry_makefile::{Environment, Fatal, NodeId};
use ferry_report::Footer;

use super::output::Held;
use super::recipe::Recipe;
use super::system::start_program;
use super::travel::{Manner, Piece, Sieve, only_command};
use super::update::Update;
use crate::cause;
use crate::job::{Launch, Processes, Stage};
use crate::local::children::Input;
use crate::local::output::{Streams, outputs_are_one};
use crate::local::spawn::Strings;
use crate::times::Mtime;

pub(super) type Job = crate::job::Job<Run>;

/// A recipe, and how far it has run.
#[derive(Default)]
pub(crate) struct Run {
    pub(super) recipe: Recipe,
    /// The target and its peers, with the times that they had before.
    pub(super) targets: Vec<(NodeId, Mtime)>,
    pub(super) held: Option<Held>,
    /// The line that is running or has failed. `None` before the first, and for the last of a job that is away.
    current: Option<usize>,
    /// Whether a line was passed over, as those without a `+` are under `-n` and `-t`.
    pub(super) has_skipped_line: bool,
    /// Under `-q`: there was something to do.
    pub(super) has_answered: bool,
    has_echoed_first: bool,
    environment: Option<(Environment, Strings)>,
    sieve: Sieve,
}

#[derive(Default)]
pub(super) struct Runner {
    /// Only one job at a time reads standard input.
    reader: Option<Ticket>,
    pub is_concurrent: bool,
}

impl Runner {
    pub fn start(
        &mut self,
        job: &mut Job,
        processes: &mut Processes,
        update: &mut Update,
    ) -> Result<Launch, Fatal> {
        job.script.current = None;
        self.go_on(job, processes, update)
    }

    pub fn resume(
        &mut self,
        job: &mut Job,
        exit: Exit,
        processes: &mut Processes,
        update: &mut Update,
    ) -> Result<Launch, Fatal> {
        if let Some(watch) = &mut job.watch {
            watch.collect();
        }
        match overlooks(job, exit, update) {
            true => self.go_on(job, processes, update),
            false => Ok(Launch::Ended(exit)),
        }
    }

    pub fn retire(&mut self, job: &Job) {
        self.reader.take_if(|reader| *reader == job.ticket);
    }

    /// Goes through the lines until one has a process running, or none is left.
    fn go_on(
        &mut self,
        job: &mut Job,
        processes: &mut Processes,
        update: &mut Update,
    ) -> Result<Launch, Fatal> {
        let sync = update.output.sync();
        loop {
            let position = job.script.current.map_or(0, |current| current + 1);
            let Some(line) = job.script.recipe.lines.get(position).filter(|_| !job.script.has_answered)
            else {
                return Ok(Launch::Ended(Exit::Code(0)));
            };
            job.script.current = Some(position);
            let is_recursive = line.prefixes.is_recursive;
            let is_idle = line.arguments.is_empty();
            if !is_recursive && (update.mode.question || update.mode.touch) {
                job.script.has_answered = update.mode.question;
                job.script.has_skipped_line = true;
                continue;
            }
            // A sub-make keeps its own output together.
            let is_held = sync == OutputSync::Recurse || (sync != OutputSync::None && !is_recursive);
            if sync != OutputSync::None
                && (!is_held || !update.output.is_holding() || (sync == OutputSync::Line && position > 0))
            {
                update.output.release_current(is_held);
            }
            echo(job, position, update);
            if update.mode.dry_run && !is_recursive {
                job.script.has_skipped_line = true;
            } else if !is_idle {
                match self.spawn(job, position, is_held, processes, update)? {
                    Launch::Ended(exit) if overlooks(job, exit, update) => {}
                    launch => return Ok(launch),
                }
            }
        }
    }

    fn spawn(
        &mut self,
        job: &mut Job,
        position: usize,
        is_held: bool,
        processes: &mut Processes,
        update: &mut Update,
    ) -> Result<Launch, Fatal> {
        let (environment, strings) = match &mut job.script.environment {
            Some(known) => known,
            unknown => {
                let mut environment = update.evaluator().environment(&job.script.recipe.scope)?;
                environment.extend(job.environment.iter().cloned());
                let strings = Strings::of_environment(&environment);
                unknown.insert((environment, strings))
            }
        };
        let streams = match update.context.console.heading {
            Some(_) if !is_held => Streams::Captured,
            _ if is_held => Streams::Held,
            _ => Streams::Shared,
        };
        let input =
            if *self.reader.get_or_insert(job.ticket) == job.ticket { Input::Shared } else { Input::Empty };
        if !self.is_concurrent {
            // A serial job has the terminal to itself.
            Footer::hide();
        }
        update.output.enter();
        job.stage = Stage::Running(None);
        let arguments = &job.script.recipe.lines[position].arguments;
        let started = start_program(arguments, environment, |program, arguments| {
            let (program, arguments) = match &mut job.watch {
                Some(watch) => watch.wrap(update.context.options.watcher.as_deref(), program, arguments),
                None => (program.to_vec(), arguments),
            };
            processes.children.start(job.ticket, &program, arguments, strings, streams, input)
        });
        if let Err(error) = started {
            update.warn(format_args!("{}: {}", arguments[0].as_bstr(), cause(&error)));
            return Ok(Launch::Ended(Exit::Code(127)));
        }
        if update.debugs(Debugging::JOBS) {
            update.output.say(format_args!(
                "Putting child {} ({}) on the chain.",
                job.ticket.0,
                update.name(job.node)
            ));
        }
        Ok(Launch::Running)
    }
}

/// Prints for a job, under its heading if there are headings.
pub(super) fn print(job: &mut Job, stream: Stream, text: &[u8], update: &mut Update) {
    if update.context.console.heading.is_some() && !update.output.is_holding() {
        update.output.enter();
        update.context.console.relay(&mut job.output, text);
    } else {
        update.output.write(stream, text);
    }
}

/// The first line is echoed only once, though the job may start both away and here.
pub(super) fn echo(job: &mut Job, position: usize, update: &mut Update) {
    if position == 0 && std::mem::replace(&mut job.script.has_echoed_first, true) {
        return;
    }
    if let Some(line) = job.script.recipe.lines.get(position).filter(|line| Manner::of(update).echoes(line)) {
        let text = [&line.text[..], b"\n"].concat();
        print(job, Stream::Stdout, &text, update);
    }
}

/// Output of a job that is away.
pub(super) fn relay(job: &mut Job, stream: Stream, bytes: &[u8], update: &mut Update) {
    echo(job, 0, update);
    let is_joined = || update.context.console.heading.is_some() || outputs_are_one();
    let manner = Manner::of(update);
    if only_command(&job.script.recipe.lines, manner).is_some() || !(stream == Stream::Stderr || is_joined())
    {
        return print(job, stream, bytes, update);
    }
    for piece in job.script.sieve.sift(bytes) {
        match piece {
            Piece::Text(text) => print(job, stream, &text, update),
            Piece::Failure(position, status) => {
                let Some(line) = job.script.recipe.lines.get(position) else { continue };
                let is_ignored = manner.ignores_failure(line);
                job.script.current = Some(position);
                if is_ignored {
                    overlooks(job, Exit::Code(status), update);
                    job.script.current = None;
                }
            }
        }
    }
}

/// Prints what a job that was away has left.
pub(super) fn end_relay(job: &mut Job, update: &mut Update) {
    echo(job, 0, update);
    let rest = job.script.sieve.rest();
    if !rest.is_empty() {
        print(job, Stream::Stderr, &rest, update);
    }
}

/// Whether the recipe goes on after a line that ended so.
fn overlooks(job: &mut Job, exit: Exit, update: &mut Update) -> bool {
    let Some(line) = job.script.current.and_then(|current| job.script.recipe.lines.get(current)) else {
        return exit == Exit::Code(0);
    };
    if exit == Exit::Code(1) && update.mode.question && line.prefixes.is_recursive {
        job.script.has_answered = true;
    } else if exit != Exit::Code(0) {
        if !Manner::of(update).ignores_failure(line) && !update.context.options.is_scout {
            return false;
        }
        if !update.is_silent() {
            update.warn(failure(job, exit, "", " (ignored)", update));
        }
    }
    true
}

/// As in `[Makefile:3: all] Error 1`.
pub(super) fn failure(job: &Job, exit: Exit, before: &str, after: &str, update: &Update) -> String {
    let lines = &job.script.recipe.lines;
    let line = job.script.current.and_then(|current| lines.get(current));
    let line = line.or_else(|| lines.iter().rfind(|line| !line.arguments.is_empty()));
    let place = line.and_then(|line| update.context.place(line.at)).unwrap_or_else(|| "<builtin>".to_owned());
    let how = match exit {
        Exit::Code(code) => format!("Error {code}"),
        Exit::Signal(signal) => signal_name(signal),
    };
    let order = match update.definitions.flags.shuffle {
        Some(Shuffle::Seed(seed)) => format!(" shuffle={seed}"),
        Some(Shuffle::Reverse) => " shuffle=reverse".to_owned(),
        Some(Shuffle::Identity) => " shuffle=identity".to_owned(),
        None => String::new(),
    };
    format!("{before}[{place}: {}] {how}{after}{order}", update.context.file(job.node).as_bstr())
}

fn signal_name(signal: i32) -> String {
    let name = match signal {
        libc::SIGABRT => "Aborted",
        libc::SIGALRM => "Alarm clock",
        libc::SIGBUS => "Bus error",
        libc::SIGFPE => "Floating point exception",
        libc::SIGHUP => "Hangup",
        libc::SIGILL => "Illegal instruction",
        libc::SIGINT => "Interrupt",
        libc::SIGKILL => "Killed",
        libc::SIGPIPE => "Broken pipe",
        libc::SIGQUIT => "Quit",
        libc::SIGSEGV => "Segmentation fault",
        libc::SIGSYS => "Bad system call",
        libc::SIGTERM => "Terminated",
        libc::SIGTRAP => "Trace/breakpoint trap",
        libc::SIGUSR1 => "User defined signal 1",
        libc::SIGUSR2 => "User defined signal 2",
        libc::SIGXCPU => "CPU time limit exceeded",
        libc::SIGXFSZ => "File size limit exceeded",
        _ => return format!("Signal {signal}"),
    };
    name.to_owned()
}

/// `--trace`: why a recipe runs.
pub(super) fn trace(job: &Job, update: &Update) {
    let node = job.node;
    let names = |nodes: &mut dyn Iterator<Item = NodeId>| {
        bstr::join(" ", nodes.map(|node| update.context.file(node)))
    };
    let newer =
        job.script.recipe.scope.automatic.as_ref().map(|values| values.newer.clone()).unwrap_or_default();
    let dating = update.target(node).sources.iter().filter(|source| !source.kind.contains(Kind::ORDER_ONLY));
    let missing = names(
        &mut dating.map(|source| source.node).filter(|&it| !update.context.dates.settled[it].time.exists()),
    );
    let why = if update.is(node, Marks::PHONY) {
        b"target is .PHONY".to_vec()
    } else if !update.visits.of[node].before.exists() {
        b"target does not exist".to_vec()
    } else {
        [newer, missing]
            .into_iter()
            .find(|list| !list.is_empty())
            .unwrap_or_else(|| b"unknown reasons".to_vec())
    };
    let place = update.context.place(update.context.rule_at(node)).unwrap_or_else(|| "<builtin>".to_owned());
    let file = update.context.file(node).as_bstr();
    update.output.say(format_args!("{place}: update target '{file}' due to: {}", why.as_bstr()));
}
