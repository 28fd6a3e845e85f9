//! Meta mode in a build: whether a target's `.meta` file makes it out of date, and the writing of that file.
//!
//! The file gets a first line when the job starts, so that a make that is killed leaves the target out of date,
//! and the rest when the job ends.

use std::io;
use std::os::unix::fs::MetadataExt;

use bstr::ByteSlice;
use ferry_exec::{Exit, Observed};
use ferry_makefile::{Attributes, Fatal, Locals, NodeId, Origin, Span};
use foldhash::{HashMap, HashSet};

use super::locals::locals;
use crate::meta::Mode;
use crate::meta::file::{Record, Run, first_line, name_for};
use crate::meta::scope::{Scope, filter};
use crate::plan::{Context, MACRO, Role};
use crate::times::Mtime;
use crate::{cause, path};

/// Output beyond this is shown, but not kept.
const MOST_OUTPUT: usize = 16 << 20;

/// What a job gathers for its `.meta` file.
#[derive(Default)]
pub(crate) struct Recording {
    node: NodeId,
    file: Vec<u8>,
    /// By the clock of the file system. The finished file has this time too.
    started: Mtime,
    /// As they were expanded to be run.
    pub commands: Vec<Vec<u8>>,
    newer_sources: Vec<u8>,
    output: Vec<u8>,
}

impl Recording {
    pub fn keep_output(&mut self, bytes: &[u8]) {
        self.output.extend_from_slice(&bytes[..bytes.len().min(MOST_OUTPUT - self.output.len())]);
    }
}

/// Of a file that a job read.
#[derive(Clone, Copy)]
struct Times {
    modified: Mtime,
    /// When it last changed in any way, which no program can backdate.
    changed: Mtime,
}

impl Times {
    /// A link has its own times: what it leads to has its own record. A directory's times never count.
    fn of(file: &[u8]) -> Option<Times> {
        let about = path(file).symlink_metadata().ok()?;
        let modified =
            if about.is_dir() { Mtime::MISSING } else { Mtime::new(about.mtime(), about.mtime_nsec()) };
        Some(Times { modified, changed: Mtime::new(about.ctime(), about.ctime_nsec()).max(modified) })
    }
}

/// The text, and when the script started.
fn read(file: &[u8]) -> io::Result<(Vec<u8>, Mtime)> {
    let about = path(file).metadata()?;
    let text = if about.is_file() { std::fs::read(path(file))? } else { Vec::new() };
    Ok((text, Mtime::new(about.mtime(), about.mtime_nsec())))
}

#[derive(Default)]
pub(crate) struct Meta {
    mode: Mode,
    builds_in_source_directory: bool,
    scope: Option<Scope>,
    /// Inputs by name. Most are read by many jobs.
    inputs: HashMap<Vec<u8>, Option<Times>>,
    /// The targets that only their `.meta` files made out of date.
    outdated: HashSet<NodeId>,
    /// Those in `.MAKE.META.FILES`.
    listed: HashSet<NodeId>,
    /// The user knows that jobs cannot be traced at all.
    has_told_of_no_tracer: bool,
}

impl Meta {
    /// `None` outside meta mode.
    pub fn new(context: &Context) -> Option<Self> {
        let mode = context.options.meta?;
        let real = |name| path(name).canonicalize().ok();
        let builds_in_source_directory =
            real(context.makefile.paths.object_directory()) == real(&context.options.start);
        Some(Meta { mode, builds_in_source_directory, ..Meta::default() })
    }

    pub fn forget_inputs(&mut self) {
        self.inputs.clear();
    }

    /// The absolute name of the `.meta` file, if the target is to have one.
    fn file_for(&self, node: NodeId, context: &Context) -> Option<Vec<u8>> {
        let step = context.step(node);
        let why_not = if !context.plan.has_script(node) {
            "it has no commands"
        } else if step.has(Attributes::NOMETA) {
            "it is marked .NOMETA"
        } else if (step.is_phony() || step.has(Attributes::MAKE)) && !step.has(Attributes::META) {
            "it is phony, special or marked .MAKE, and is not marked .META"
        } else if self.builds_in_source_directory && !self.mode.in_source_directory {
            ".OBJDIR is .CURDIR, and .MAKE.MODE has no curdirOk=yes"
        } else {
            return Some(name_of_file(node, context));
        };
        context.debug(b'M', format_args!("`{}' has no meta file: {why_not}", context.name(node)));
        None
    }

    fn list(&mut self, node: NodeId, file: &[u8], context: &mut Context) {
        if self.listed.insert(node) {
            context.makefile.append(b".MAKE.META.FILES", file);
        }
    }

    /// Why a target that its sources leave up to date must be made; `None` if it need not.
    pub fn verdict(
        &mut self,
        node: NodeId,
        time: Mtime,
        context: &mut Context,
    ) -> Result<Option<String>, Fatal> {
        if !context.plan.has_script(node) || !time.exists() || context.step(node).has(MACRO) {
            return Ok(None);
        }
        let Some(file) = self.file_for(node, context) else { return Ok(None) };
        let shown = file.as_bstr();
        let verdict = match read(&file) {
            Ok((text, started)) => {
                self.list(node, &file, context);
                match Record::parse(&text) {
                    Some(record) => self.compare(node, time, &record, started, context)?,
                    None => Some(format!("{shown} is damaged, cut off, or not ferry's")),
                }
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let is_needed = self.mode.needs_file || context.step(node).has(Attributes::META);
                is_needed.then(|| format!("{shown} is missing"))
            }
            Err(error) => Some(format!("{shown} cannot be read: {}", cause(&error))),
        };
        let name = context.name(node);
        if let Some(why) = &verdict {
            context.debug(b'M', format_args!("{shown}: `{name}' is out of date: {why}"));
            self.outdated.insert(node);
        } else {
            context.debug(b'M', format_args!("{shown}: `{name}' is up to date"));
        }
        Ok(verdict)
    }

    fn compare(
        &mut self,
        node: NodeId,
        time: Mtime,
        record: &Record,
        started: Mtime,
        context: &mut Context,
    ) -> Result<Option<String>, Fatal> {
        if record.directory != context.makefile.paths.object_directory() {
            return Ok(Some(format!("it was last made in {}", record.directory.as_bstr())));
        } else if context.absolute(record.target) != context.absolute(context.name(node)) {
            return Ok(Some(format!("its meta file is that of `{}'", record.target.as_bstr())));
        } else if !record.succeeded {
            return Ok(Some("its commands failed the last time".to_owned()));
        } else if self.mode.needs_trace && !self.mode.untraced && !record.has_trace() {
            return Ok(Some("it was last made untraced".to_owned()));
        }
        let locals = locals(node, time, context);
        if !self.mode.ignores_commands
            && let Some(why) = changed_command(node, &record.commands, &locals, context)?
        {
            return Ok(Some(why));
        }
        if self.mode.untraced { Ok(None) } else { self.changed_file(record, time, started, &locals, context) }
    }

    /// An input must be newer than the target, and have changed since the script started. Without the
    /// second test, a target that keeps an old time, as after `cp -p`, would be older than `cp` for ever.
    fn changed_file(
        &mut self,
        record: &Record,
        time: Mtime,
        started: Mtime,
        locals: &Locals,
        context: &mut Context,
    ) -> Result<Option<String>, Fatal> {
        let Context { makefile, options, .. } = context;
        let scope = match &mut self.scope {
            Some(scope) => scope,
            none => none.insert(Scope::new(makefile, &options.start)?),
        };
        let outputs: HashSet<_> = record.files(b"WD").collect();
        for file in record.files(b"R").filter(|file| !outputs.contains(file)) {
            let times = match self.inputs.get(&file) {
                Some(&times) => times,
                None => *self.inputs.entry(file.clone()).or_insert(Times::of(&file)),
            };
            let how = match times {
                None => "is gone",
                Some(times) if times.modified > time && times.changed >= started => "is newer",
                Some(_) => continue,
            };
            if !scope.ignores(&file, makefile, locals)? {
                return Ok(Some(format!("`{}', which it read, {how}", file.as_bstr())));
            }
        }
        for file in record.files(b"W").filter(|file| scope.guards(file) && Times::of(file).is_none()) {
            if !scope.ignores(&file, makefile, locals)? {
                return Ok(Some(format!("`{}', which it wrote, is gone", file.as_bstr())));
            }
        }
        Ok(None)
    }

    /// Comes before any of the job's commands is expanded. `None` if no file is to be written.
    pub fn begin(
        &mut self,
        node: NodeId,
        locals: &mut Locals,
        context: &mut Context,
    ) -> Result<Option<Box<Recording>>, Fatal> {
        let newer_sources = locals.newer_sources.clone().unwrap_or_default();
        // A script that handles only `$?` has to do all its work again.
        if self.outdated.contains(&node) {
            locals.newer_sources = locals.all_sources.clone();
        }
        let Some(file) = self.file_for(node, context).filter(|_| context.options.runs_scripts()) else {
            return Ok(None);
        };
        if self.mode.verbose {
            let line = context.makefile.expand_for(b"${.MAKE.META.PREFIX}", Span::default(), locals)?;
            if !line.is_empty() {
                context.console.say([&line[..], b"\n"].concat());
            }
        }
        if self.mode.read_only {
            return Ok(None);
        }
        if let Err(error) = std::fs::write(path(&file), first_line(&file)) {
            let message = format!("cannot write {}: {}", file.as_bstr(), cause(&error));
            let help = "make it writable, mark the target .NOMETA, or add read-only to .MAKE.MODE";
            return Err(context.report_error(node, context.at(node), message, help));
        }
        context.debug(b'M', format_args!("writing {}", file.as_bstr()));
        self.list(node, &file, context);
        context.makefile.append(b".MAKE.META.CREATED", &file);
        let started = Mtime::of(&file);
        Ok(Some(Box::new(Recording { node, file, started, newer_sources, ..Recording::default() })))
    }

    pub fn finish(
        &mut self,
        recording: &Recording,
        locals: &Locals,
        observed: Option<&Observed>,
        exit: Exit,
        context: &mut Context,
    ) {
        let Recording { node, ref file, started, .. } = *recording;
        // A script that cleans up has removed the file, and means it to be gone.
        if !path(file).exists() && !path(context.file(node)).exists() {
            return;
        }
        let observed = observed.filter(|_| !self.mode.untraced);
        if let Some(Observed { gap: Some(gap), accesses, .. }) = observed {
            // That nothing at all was traced is said only once: it will be so for every job.
            if !accesses.is_empty() || !std::mem::replace(&mut self.has_told_of_no_tracer, true) {
                let target = context.name_with_place(node);
                let part = if accesses.is_empty() { "" } else { "partly " };
                context.console.warn(format!(
                    "warning: {target} ran {part}untraced, so its meta file may lack inputs: it {gap}"
                ));
            }
        }
        let mut environment = Vec::new();
        if self.mode.keeps_environment
            && let Ok(variables) = context.makefile.environment(Some(locals))
        {
            environment.extend(variables.iter().map(|(name, value)| [&name[..], value].join(&b'=')));
        }
        let run = Run {
            file,
            commands: &recording.commands,
            directory: context.makefile.paths.object_directory(),
            target: context.name(node),
            newer_sources: &recording.newer_sources,
            environment: &environment,
            output: &recording.output,
            observed,
            exit,
        };
        if let Err(error) = std::fs::write(path(file), run.text()).and_then(|()| Ok(started.set_on(file)?)) {
            context.console.warn(format!("warning: cannot write {}: {}", file.as_bstr(), cause(&error)));
        }
    }

    pub fn set_error_variables(&self, node: NodeId, context: &mut Context) {
        let file = if self.listed.contains(&node) { name_of_file(node, context) } else { Vec::new() };
        context.makefile.set(b".ERROR_META_FILE", &file, Origin::Makefile);
        let directory = context.makefile.paths.object_directory().to_vec();
        context.makefile.set(b".ERROR_CWD", &directory, Origin::Makefile);
    }
}

fn name_of_file(node: NodeId, context: &Context) -> Vec<u8> {
    let earlier_rules = match context.step(node).role {
        Role::Rule { of } => context.plan.written_sources(of).take_while(|&rule| rule != node).count(),
        _ => 0,
    };
    name_for(context.makefile.paths.object_directory(), context.name(node), earlier_rules)
}

fn changed_command(
    node: NodeId,
    old: &[&[u8]],
    locals: &Locals,
    context: &mut Context,
) -> Result<Option<String>, Fatal> {
    const FILTER: &str = ".MAKE.META.CMP_FILTER";
    let commands: Vec<_> = context.commands(node).cloned().collect();
    let compares = !context.step(node).has(Attributes::NOMETA_CMP);
    let makefile = &mut *context.makefile;
    let mut count = 0;
    for command in commands {
        locals.newer_sources_asked.set(false);
        let new = makefile.expand_for(&command.text, command.at, locals)?;
        if let Some(&old) = old.get(count).filter(|&&old| old != new && compares)
            && !locals.newer_sources_asked.get()
            && filter(FILTER, old, makefile, locals)? != filter(FILTER, &new, makefile, locals)?
        {
            return Ok(Some(format!("a command changed from `{}' to `{}'", old.as_bstr(), new.as_bstr())));
        }
        count += 1;
        // The rest belongs to `.END`.
        if new == b"..." {
            break;
        }
    }
    Ok((count != old.len()).then(|| format!("the number of commands changed from {} to {count}", old.len())))
}
