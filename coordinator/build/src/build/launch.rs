//! Starts a job's processes on this machine.

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use bstr::ByteSlice;
use ferry_exec::{Exit, Ran};
use ferry_makefile::{Environment, Fatal, Makefile};

use super::Build;
use super::job::Job;
use crate::local::output::Streams;
use crate::local::spawn::Strings;
use crate::local::system::find_program;
use crate::options::Options;
use crate::script::Line;
use crate::shell::{Call, Interpreter, LONGEST_ARGUMENT};

/// The last job's environment, laid out for the system, with what it was made from.
#[derive(Default)]
pub(super) struct EnvironmentCache(Option<LaidOut>);

struct LaidOut {
    base: Arc<Environment>,
    added: Vec<(Vec<u8>, Vec<u8>)>,
    strings: Strings,
}

/// A process is running, or else the job goes on as if one had ended so.
pub(super) type Launch = Result<(), Exit>;

pub(super) fn interpreter(makefile: &mut Makefile, options: &Options) -> Interpreter {
    let mut shell = makefile.shell.clone();
    let dialect = makefile.dialect();
    if dialect.macros.shell_macro
        && let Ok(named) = makefile.expand(b"$(SHELL)")
        && !named.trim_ascii().is_empty()
    {
        shell.path = named.trim_ascii().to_vec();
    }
    let search_path = std::env::var_os("PATH");
    if let Some(found) = find_program(&shell.path, search_path.as_deref().map(OsStrExt::as_bytes)) {
        shell.path = found;
    }
    Interpreter { shell, strict: dialect.jobs.shell_exits_on_error, traces: options.debugs(b'x') }
}

impl Build<'_> {
    /// Runs all of the job's lines in one shell.
    pub(super) fn launch_script(&mut self, mut job: Job) {
        let lines = Vec::from(std::mem::take(&mut job.lines));
        let call = self.interpreter.for_script(&lines, &self.label(job.node, self.parallel));
        job.output.filter = self.interpreter.shell.filter.clone();
        match self.prepare(&mut job).map(|()| self.launch_shell(&mut job, call)) {
            Ok(Ok(())) => drop(self.jobs.insert(job.ticket, job)),
            Ok(Err(exit)) => self.end_job(job, exit),
            Err(fatal) => self.drop_job(job, fatal),
        }
    }

    /// A line that needs nothing of the shell does without one.
    pub(super) fn launch_line(&mut self, job: &mut Job, line: &Line) -> Result<Launch, Fatal> {
        self.prepare(job)?;
        // A serial bmake runs such lines itself, and makefiles can tell: `echo` is then the program.
        let is_like_bmake =
            !self.parallel && self.dialect().jobs.serial_skips_shell && job.handed_back.is_none();
        let may_skip_shell =
            is_like_bmake || (self.interpreter.shell.path == b"/bin/sh" && !self.interpreter.traces);
        if let Some(words) = line.plain_words(!is_like_bmake).filter(|_| may_skip_shell) {
            let search_path =
                self.environment.0.as_ref().and_then(|laid_out| laid_out.base.get(&b"PATH"[..]));
            let name = words[0].clone();
            let started = match find_program(&name, search_path.map(Vec::as_slice)) {
                Some(program) => self.spawn(job, &program, words),
                None => Err(io::Error::from_raw_os_error(libc::ENOENT)),
            };
            match started {
                Ok(()) => return Ok(Ok(())),
                // A script without `#!` is the shell's to run.
                Err(error) if is_like_bmake && error.raw_os_error() != Some(libc::ENOEXEC) => {
                    self.warn(format_args!("cannot run `{}': {}", name.as_bstr(), crate::cause(&error)));
                    return Ok(Err(Exit::Code(1)));
                }
                Err(_) => {}
            }
        }
        Ok(self.launch_shell(job, self.interpreter.for_line(line)))
    }

    fn launch_shell(&mut self, job: &mut Job, mut call: Call) -> Launch {
        let program = call[0].clone();
        let started = self.spill(job, &mut call).and_then(|()| self.spawn(job, &program, call));
        started.map_err(|error| {
            self.warn(format_args!("cannot run the shell {}: {}", program.as_bstr(), crate::cause(&error)));
            Exit::Code(127)
        })
    }

    /// Moves the shell's text to a file if it is too long for an argument, or if `-dn` wants it kept.
    fn spill(&mut self, job: &mut Job, call: &mut Call) -> io::Result<()> {
        let keeps = self.options.debugs(b'n');
        let Some(text) = call.last_mut().filter(|text| keeps || text.len() > LONGEST_ARGUMENT) else {
            return Ok(());
        };
        let mut file = tempfile::Builder::new().prefix("make").disable_cleanup(keeps).tempfile()?;
        file.write_all(text)?;
        *text = b". ".to_vec();
        crate::script::quote(file.path().as_os_str().as_bytes(), text);
        job.script_file = Some(file.into_temp_path());
        Ok(())
    }

    /// Lays out the job's environment, and notes that it runs here.
    fn prepare(&mut self, job: &mut Job) -> Result<(), Fatal> {
        let reason = job.handed_back.as_ref().map_or(&self.resources.why_local, |home| &home.reason);
        job.ran.get_or_insert_with(|| Ran::Local { reason: reason.clone() });
        let base = self.makefile.environment(Some(&job.locals))?;
        let mut added = job.handed_back.as_ref().map_or_else(Vec::new, |home| home.environment.clone());
        added.extend(self.resources.timeline.as_ref().map(|timeline| timeline.variable_for(job.ticket)));
        if self
            .environment
            .0
            .as_ref()
            .is_some_and(|last| Arc::ptr_eq(&last.base, &base) && last.added == added)
        {
            return Ok(());
        }
        let mut all = Environment::clone(&base);
        all.extend(added.iter().cloned());
        if let Some(jobserver) = &self.resources.jobserver {
            jobserver.advertise(&mut all);
        }
        let strings = Strings::of_environment(&all);
        self.environment.0 = Some(LaidOut { base, added, strings });
        Ok(())
    }

    fn spawn(&mut self, job: &mut Job, program: &[u8], arguments: Call) -> io::Result<()> {
        self.debug(b'j', |build| {
            format!(
                "job {} for `{}' runs: {}",
                job.ticket.0,
                build.name(job.node),
                bstr::join(" ", &arguments).as_bstr()
            )
        });
        self.make_way_for_child();
        let laid_out =
            self.environment.0.as_ref().ok_or_else(|| io::Error::other("it has no environment"))?;
        let (program, arguments) = match &mut job.watch {
            Some(watch) => watch.wrap(self.options.watcher.as_deref(), program, arguments),
            None => (program.to_vec(), arguments),
        };
        let streams = match (self.parallel, &job.meta) {
            (true, _) => Streams::Captured,
            (false, Some(_)) => Streams::Copied,
            (false, None) => Streams::Shared,
        };
        self.children.start(job.ticket, &program, arguments, &laid_out.strings, streams)
    }
}
