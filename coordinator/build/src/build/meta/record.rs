//! Writes a target's `.meta` file: a first line when the job starts, so that a make that is killed leaves the
//! target out of date, and the rest when it ends.

use bstr::ByteSlice;
use ferry_exec::Exit;
use ferry_makefile::{Fatal, NodeId, Origin, Span};

use crate::build::Build;
use crate::build::job::Job;
use crate::meta::file::{Run, first_line};
use crate::times::Mtime;
use crate::{cause, path};

/// Output beyond this is shown, but not kept.
const MOST_OUTPUT: usize = 16 << 20;

pub(in crate::build) struct Draft {
    file: Vec<u8>,
    /// By the clock of the file system. The finished file has this time too.
    started: Mtime,
    /// As they were expanded to be run.
    pub commands: Vec<Vec<u8>>,
    newer_sources: Vec<u8>,
    output: Vec<u8>,
    /// `silent=`
    pub is_silent: bool,
}

impl Draft {
    pub fn keep_output(&mut self, bytes: &[u8]) {
        self.output.extend_from_slice(&bytes[..bytes.len().min(MOST_OUTPUT - self.output.len())]);
    }
}

impl Build<'_> {
    /// Comes before any of the job's commands is expanded.
    pub(in crate::build) fn begin_meta_file(&mut self, job: &mut Job) -> Result<(), Fatal> {
        let node = job.node;
        let newer_sources = job.locals.newer_sources.clone().unwrap_or_default();
        // A script that handles only `$?` has to do all its work again.
        if self.meta.outdated.contains(&node) {
            job.locals.newer_sources = job.locals.all_sources.clone();
        }
        let Ok((mode, file)) = self.meta_file(node).inspect_err(|why| self.log_no_meta_file(node, why))
        else {
            return Ok(());
        };
        if !self.options.runs_scripts() {
            return Ok(());
        }
        if mode.verbose {
            let line = self.makefile.expand_for(b"${.MAKE.META.PREFIX}", Span::default(), &job.locals)?;
            if !line.is_empty() {
                self.resources.console.say([&line[..], b"\n"].concat());
            }
        }
        if mode.read_only {
            return Ok(());
        }
        if let Err(error) = std::fs::write(path(&file), first_line(&file)) {
            let message = format!("cannot write {}: {}", file.as_bstr(), cause(&error));
            let help = b"make it writable, mark the target .NOMETA, or add read-only to .MAKE.MODE";
            let (at, name) = (self.makefile.graph[node].at, self.makefile.graph.name(node).to_vec());
            self.makefile.diagnostics.report_at(
                ferry_makefile::Severity::Error,
                at,
                &name,
                message.as_bytes(),
                help,
            );
            return Err(Fatal { status: 2 });
        }
        self.debug(b'M', |_| format!("writing {}", file.as_bstr()));
        self.list_meta_file(node, &file);
        self.makefile.append(b".MAKE.META.CREATED", &file);
        if !mode.untraced {
            job.watch.get_or_insert_default();
        }
        let (started, is_silent) = (Mtime::of(&file), mode.silent);
        let (commands, output) = (Vec::new(), Vec::new());
        job.meta = Some(Box::new(Draft { file, started, commands, newer_sources, output, is_silent }));
        Ok(())
    }

    pub(in crate::build) fn finish_meta_file(&mut self, job: &mut Job, exit: Exit) {
        let (Some(draft), Some(mode)) = (job.meta.take(), self.options.meta) else { return };
        // A script that cleans up has removed the file, and means it to be gone.
        if !path(&draft.file).exists() && !path(self.plan.path(job.node, &self.makefile.graph)).exists() {
            return;
        }
        let sighting = job.watch.as_ref().filter(|_| !mode.untraced).map(|watch| &watch.sighting);
        if let Some((sighting, gap)) = sighting.and_then(|sighting| Some((sighting, sighting.gap.as_ref()?)))
        {
            self.tell_of_gap(job.node, gap, sighting.accesses.is_empty());
        }
        let environment = mode.keeps_environment.then(|| self.makefile.environment(Some(&job.locals)).ok());
        let variables = environment.iter().flatten().flat_map(|environment| environment.iter());
        let run = Run {
            file: &draft.file,
            commands: &draft.commands,
            directory: self.makefile.paths.object_directory(),
            target: self.makefile.graph.name(job.node),
            newer_sources: &draft.newer_sources,
            environment: &variables.map(|(name, value)| [&name[..], value].join(&b'=')).collect::<Vec<_>>(),
            output: &draft.output,
            sighting,
            exit,
        };
        let written = std::fs::write(path(&draft.file), run.text());
        if let Err(error) = written.and_then(|()| Ok(draft.started.set_on(&draft.file)?)) {
            self.warn(format_args!("warning: cannot write {}: {}", draft.file.as_bstr(), cause(&error)));
        }
    }

    /// That nothing at all was traced is said only once: it will be so for every job.
    fn tell_of_gap(&mut self, node: NodeId, gap: &str, is_total: bool) {
        if is_total && std::mem::replace(&mut self.meta.has_told_of_no_tracer, true) {
            return;
        }
        let (target, part) = (self.target_with_place(node), if is_total { "" } else { "partly " });
        self.warn(format_args!(
            "warning: {target} ran {part}untraced, so its meta file may lack inputs: it {gap}"
        ));
    }

    pub(in crate::build) fn set_meta_error_variables(&mut self, node: NodeId) {
        if self.options.meta.is_some() {
            let file = self.meta_file(node).ok().filter(|_| self.meta.listed.contains(&node));
            self.makefile.set(b".ERROR_META_FILE", &file.unwrap_or_default().1, Origin::Makefile);
            let directory = self.makefile.paths.object_directory().to_vec();
            self.makefile.set(b".ERROR_CWD", &directory, Origin::Makefile);
        }
    }
}
