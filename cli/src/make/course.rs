//! The course of one make: it opens its records and its pool, reads, and then answers or builds.

use bstr::ByteSlice;
use ferry_build::{Ending, Showing, cause, dump, path};
use ferry_makefile::{Fatal, Makefile};
use ferry_report::Trace;

use super::{Make, reading};
use crate::settings::Progress;

/// Tells sub-makes that a make above draws the live line.
const PROGRESS_SHOWN: &str = "FERRY_PROGRESS_SHOWN";

impl Make {
    pub(super) fn run(&mut self, makefile: &mut Makefile) -> Result<Ending, String> {
        self.open_records(makefile)?;
        let early_limit = self.flags.jobs;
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
                if self.flags.jobs != early_limit {
                    // A pool that was opened for a serial make has no workers.
                    self.resources.close(self.flags.build.silent);
                    self.open_pool()?;
                }
                self.build(makefile)?
            }
        };
        self.tell_directory(tells_start, "Leaving", &start);
        Ok(ending)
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

    fn open_records(&mut self, makefile: &mut Makefile) -> Result<(), String> {
        for (name, value) in crate::records::open(&self.settings, &mut self.resources)? {
            makefile.set_environment(&name, Some(&value));
        }
        Ok(())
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
            let head = format!("{}: {verb} directory `", self.flags.build.program);
            self.resources.console.say([head.as_bytes(), directory, b"'\n"].concat());
        }
    }

    fn stop(&mut self, makefile: &mut Makefile, fatal: Fatal) -> Ending {
        let status = if self.flags.build.question { fatal.status.max(2) } else { fatal.status };
        self.resources.close(self.flags.build.silent);
        self.resources.why_local = "special target".to_owned();
        ferry_build::report_stop(makefile, status, &self.flags.build, &mut self.resources)
    }
}
