//! How many jobs this make may run, and through what: its own limit, a jobserver, a pool of workers.

use ferry_build::{Address, Jobserver, cause, cores, meta};
use ferry_makefile::{Fatal, Makefile};

use super::arguments::Argument;
use super::{Make, reading};
use crate::pool::{self, Jobs};
use crate::settings::Remote;

impl Make {
    pub(super) fn join_jobserver(&mut self, inherited: Option<&Address>, given: &[Argument]) {
        let own = given.iter().rev().find_map(|argument| match argument {
            Argument::Flag(b'J', address) => Address::parse(address),
            _ => None,
        });
        if let Some(address) = own.as_ref().or(inherited) {
            self.resources.jobserver = Jobserver::join(address);
            self.lost_jobserver = self.resources.jobserver.is_none();
        }
    }

    pub(super) fn open_pool(&mut self) -> Result<(), String> {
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
    pub(super) fn apply_mode(&mut self, makefile: &mut Makefile) -> Result<(), Fatal> {
        self.flags.serial |= makefile.switches.compatible;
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
                .map_err(|problem| reading::refuse(makefile, &format!("in .MAKE.JOBS: {problem}"), ""))?;
            makefile.append(b".MAKEFLAGS", &[b"-j ", &number[..]].concat());
        }
        Ok(())
    }

    /// Tells the build what the cache, `--audit`, `--compile-commands` and `--repair` need of it.
    pub(super) fn settle_studies(&mut self, makefile: &Makefile) {
        let (settings, build) = (&self.settings, &mut self.flags.build);
        build.has_cache = settings.cache.is_some();
        build.studies_jobs = settings.audit || settings.compile_commands.is_some();
        let is_told_one = self.level > 0 && self.flags.jobs_are_own && build.jobs == Some(1);
        (build.is_always_serial, build.repair) = (self.flags.serial || is_told_one, settings.repair);
        build.undeclared_file =
            settings.repair.then(|| ferry_remote::undeclared_file(makefile.object_directory())).flatten();
    }

    /// Sets the build's own limit, and starts a jobserver if no parent has one.
    pub(super) fn settle_jobs(&mut self) -> Result<(), String> {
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
            self.complain(
                "warning: a serial make runs every job here, despite --remote require; give -j auto",
            );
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
}
