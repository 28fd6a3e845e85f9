//! Starts a job's processes on this machine, one after the other.

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use bstr::ByteSlice;
use ferry_exec::Exit;
use ferry_makefile::{Environment, Fatal};
use ferry_report::Footer;

use super::processes::{Launch, Processes};
use super::script::Script;
use super::state::Stage;
use crate::cause;
use crate::lines::{Line, quote};
use crate::local::children::Input;
use crate::local::output::Streams;
use crate::local::spawn::Strings;
use crate::local::system::find_program;
use crate::options::DryRun;
use crate::plan::Context;
use crate::shell::{Call, Interpreter, LONGEST_ARGUMENT};
use crate::watch::Watch;

type Job = super::state::Job<Script>;

/// An environment as the system takes it, with what it was made from.
struct LaidOut {
    base: Arc<Environment>,
    added: Vec<(Vec<u8>, Vec<u8>)>,
    strings: Strings,
}

pub(crate) struct Launcher<'a> {
    pub interpreter: &'a Interpreter,
    /// That of the last process, which is mostly that of the next.
    environment: Option<LaidOut>,
}

impl<'a> Launcher<'a> {
    pub fn new(interpreter: &'a Interpreter) -> Self {
        Launcher { interpreter, environment: None }
    }

    pub fn start(
        &mut self,
        job: &mut Job,
        processes: &mut Processes,
        context: &mut Context,
    ) -> Result<Launch, Fatal> {
        let script = &mut job.script;
        let needs_script = script.lines.len() > usize::from(!self.interpreter.is_described());
        if !(self.interpreter.is_one_shell(script.is_parallel) && script.runs && needs_script) {
            return self.go_on(job, processes, context);
        }
        let lines = Vec::from(std::mem::take(&mut script.lines));
        let call = self.interpreter.for_lines(&lines, context.name(script.node), true);
        job.output.filter = self.interpreter.shell.filter.clone();
        job.stage = Stage::Running(None);
        self.lay_out_environment(job, processes, context)?;
        Ok(self.launch_shell(job, call, processes, context))
    }

    /// The job's process has ended so.
    pub fn resume(
        &mut self,
        job: &mut Job,
        exit: Exit,
        processes: &mut Processes,
        context: &mut Context,
    ) -> Result<Launch, Fatal> {
        if let Some(output) = job.watch.as_mut().map(Watch::collect) {
            job.keep_output(&output);
        }
        match overlooks(job, exit, context) {
            true => self.go_on(job, processes, context),
            false => Ok(Launch::Ended(exit)),
        }
    }

    /// Goes through the lines until one has a process running, or none is left.
    fn go_on(
        &mut self,
        job: &mut Job,
        processes: &mut Processes,
        context: &mut Context,
    ) -> Result<Launch, Fatal> {
        while let Some(line) = job.script.next_line(context)? {
            let script = &job.script;
            let runs = script.runs || line.always;
            let is_shown =
                !script.runs && context.options.dry_run != DryRun::None && !context.options.question;
            if is_shown
                && !runs
                && self.interpreter.is_one_shell(script.is_parallel)
                && self.interpreter.is_described()
            {
                let text = self.interpreter.described_line(&line, false, !script.is_silent);
                context.console.say_for(&mut job.output, &text);
            } else if is_shown || (runs && !line.silent) {
                context.console.say_for(&mut job.output, &[&line.text[..], b"\n"].concat());
            }
            if !runs {
                job.has_skipped_line = true;
                continue;
            }
            let laid_out = self.lay_out_environment(job, processes, context);
            let launch = laid_out.map(|()| self.launch_line(job, &line, processes, context));
            job.stage = Stage::Running(Some(line));
            match launch? {
                Launch::Ended(exit) if overlooks(job, exit, context) => {}
                launch => return Ok(launch),
            }
        }
        Ok(Launch::Ended(Exit::Code(0)))
    }

    /// A line that needs nothing of the shell does without one.
    fn launch_line(
        &mut self,
        job: &mut Job,
        line: &Line,
        processes: &mut Processes,
        context: &mut Context,
    ) -> Launch {
        // A serial bmake runs such lines itself, and makefiles can tell: `echo` is then the program.
        let is_like_bmake =
            !job.script.is_parallel && context.dialect().jobs.serial_skips_shell && job.handed_back.is_none();
        let may_skip_shell = is_like_bmake || self.interpreter.is_needless();
        if may_skip_shell && let Some(words) = line.plain_words(!is_like_bmake) {
            let search_path = self.environment.as_ref().and_then(|laid_out| laid_out.base.get(&b"PATH"[..]));
            let name = words[0].clone();
            let started = match find_program(&name, search_path.map(Vec::as_slice)) {
                Some(program) => self.spawn(job, &program, words, processes, context),
                None => Err(io::Error::from_raw_os_error(libc::ENOENT)),
            };
            match started {
                Ok(()) => return Launch::Running,
                // A script without `#!` is the shell's to run.
                Err(error) if is_like_bmake && error.raw_os_error() != Some(libc::ENOEXEC) => {
                    context.console.warn(format!("cannot run `{}': {}", name.as_bstr(), cause(&error)));
                    return Launch::Ended(Exit::Code(1));
                }
                Err(_) => {}
            }
        }
        self.launch_shell(job, self.interpreter.for_line(line), processes, context)
    }

    fn launch_shell(
        &mut self,
        job: &mut Job,
        mut call: Call,
        processes: &mut Processes,
        context: &mut Context,
    ) -> Launch {
        let program = call[0].clone();
        if let Err(error) = spill(job, &mut call, context.options.debugs(b'n'))
            .and_then(|()| self.spawn(job, &program, call, processes, context))
        {
            context.console.warn(format!("cannot run the shell {}: {}", program.as_bstr(), cause(&error)));
            return Launch::Ended(Exit::Code(127));
        }
        Launch::Running
    }

    fn lay_out_environment(
        &mut self,
        job: &Job,
        processes: &mut Processes,
        context: &mut Context,
    ) -> Result<(), Fatal> {
        let base = context.makefile.environment(Some(&job.script.locals))?;
        let added = job.environment.clone();
        if self.environment.as_ref().is_some_and(|last| Arc::ptr_eq(&last.base, &base) && last.added == added)
        {
            return Ok(());
        }
        let mut all = Environment::clone(&base);
        all.extend(added.iter().cloned());
        if let Some(jobserver) = &processes.jobserver {
            jobserver.advertise(&mut all);
        }
        self.environment = Some(LaidOut { base, added, strings: Strings::of_environment(&all) });
        Ok(())
    }

    fn spawn(
        &mut self,
        job: &mut Job,
        program: &[u8],
        arguments: Call,
        processes: &mut Processes,
        context: &Context,
    ) -> io::Result<()> {
        if context.options.debugs(b'j') {
            let name = context.name(job.script.node);
            let words = bstr::join(" ", &arguments);
            context.debug(b'j', format_args!("job {} for `{name}' runs: {}", job.ticket.0, words.as_bstr()));
        }
        let laid_out = self.environment.as_ref().ok_or_else(|| io::Error::other("it has no environment"))?;
        let (program, arguments) = match &mut job.watch {
            Some(watch) => watch.wrap(context.options.watcher.as_deref(), program, arguments),
            None => (program.to_vec(), arguments),
        };
        let streams = if job.script.is_parallel {
            Streams::Captured
        } else {
            // A serial job has the terminal to itself.
            Footer::hide();
            if job.script.recording.is_some() { Streams::Copied } else { Streams::Shared }
        };
        let input = if job.script.is_parallel { Input::Empty } else { Input::Shared };
        processes.children.start(job.ticket, &program, arguments, &laid_out.strings, streams, input)
    }
}

/// Whether the script goes on after a process that ended so.
fn overlooks(job: &mut Job, exit: Exit, context: &mut Context) -> bool {
    let is_ignored = job.line().is_some_and(|line| line.ignores_failure);
    if exit != Exit::Code(0) && is_ignored {
        job.notice_exit(exit, " (ignored)", context);
    }
    exit == Exit::Code(0) || is_ignored
}

/// Moves the shell's text to a file if it is too long for an argument, or if `-dn` wants it kept.
fn spill(job: &mut Job, call: &mut Call, keeps: bool) -> io::Result<()> {
    let Some(text) = call.last_mut().filter(|text| keeps || text.len() > LONGEST_ARGUMENT) else {
        return Ok(());
    };
    let mut file = tempfile::Builder::new().prefix("make").disable_cleanup(keeps).tempfile()?;
    file.write_all(text)?;
    *text = b". ".to_vec();
    quote(file.path().as_os_str().as_bytes(), text);
    job.script_file = Some(file.into_temp_path());
    Ok(())
}
