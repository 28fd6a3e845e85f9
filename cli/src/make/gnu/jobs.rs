//! `-j` in the GNU dialect: joining a parent's jobserver, giving it up, or starting one.

use std::path::PathBuf;

use bstr::ByteSlice;
use ferry_build::gnu::Output;
use ferry_build::{Address, Jobserver, Options, cause, cores, path};
use ferry_makefile::gnu::{Flags, Jobs};

use crate::make::session::{Limit, Session};
use crate::pool;

/// What has been settled, and holds when the makefiles are read again.
#[derive(Default)]
pub struct Sharing {
    /// The jobserver in use, as `MAKEFLAGS` names it.
    authority: Option<Vec<u8>>,
    is_inherited: bool,
    /// `-j` before the makefiles had their say.
    given: Option<Jobs>,
}

pub fn limit(flags: &Flags) -> Option<pool::Jobs> {
    match flags.jobs {
        Some(Jobs::Count(count)) => Some(pool::Jobs::Count(count)),
        Some(Jobs::Unlimited | Jobs::Auto) => Some(pool::Jobs::Auto),
        None => flags.jobserver.is_some().then_some(pool::Jobs::Auto),
    }
}

fn warn_of_reset(flags: &Flags, place: &str, output: &Output) {
    let count = if let Some(Jobs::Count(count)) = flags.jobs { count } else { 0 };
    output.warn(format_args!("warning: -j{count} forced in {place}: resetting jobserver mode."));
}

impl Sharing {
    /// Comes before any file is opened, which could take the number of a descriptor that a parent has closed.
    pub fn join(flags: &mut Flags, session: &mut Session, output: &Output) -> Sharing {
        if session.settings.workers_on_command_line && flags.jobs.is_none() {
            flags.jobs = Some(Jobs::Auto);
            flags.jobs_are_own = true;
        }
        let named = flags.jobserver.take();
        if named.is_some() && flags.jobs_are_own {
            warn_of_reset(flags, "submake", output);
        } else if let Some(named) = named {
            flags.jobserver = connect(named, session, output);
            if flags.jobserver.is_none() {
                flags.jobs = Some(Jobs::Count(1));
            }
        }
        Sharing {
            authority: flags.jobserver.clone(),
            is_inherited: flags.jobserver.is_some(),
            given: flags.jobs,
        }
    }

    /// Comes before each reading of the makefiles.
    pub fn restore(&self, flags: &mut Flags, session: &Session) {
        flags.jobs = self.given;
        flags.jobserver = self.authority.clone().filter(|_| self.is_inherited);
        if flags.automatic_jobs == 0 && flags.jobs == Some(Jobs::Auto) {
            flags.automatic_jobs = session.settings.local_jobs.unwrap_or_else(cores);
        }
    }

    /// Sets the build's own limit once the makefiles are read. The error is for the user.
    pub fn settle(
        &mut self,
        flags: &mut Flags,
        options: &mut Options,
        session: &mut Session,
        output: &Output,
    ) -> Result<(), String> {
        if self.is_inherited && flags.jobs != self.given {
            warn_of_reset(flags, "makefile", output);
            session.resources.jobserver = None;
            *self = Sharing { given: self.given, ..Sharing::default() };
        }
        let wants_fifo = match flags.jobserver_style.as_deref() {
            None | Some(b"pipe") => false,
            Some(b"fifo") => true,
            Some(other) => return Err(format!("unknown jobserver auth style '{}'", other.as_bstr())),
        };
        let own = Limit { jobs: limit(flags), is_own: flags.jobs_are_own, is_serial: false };
        let tokens = session.settle_limit(options, own);
        let is_unlimited = flags.jobs == Some(Jobs::Unlimited);
        if self.is_inherited || is_unlimited {
            // The tokens or the pool hold the limit.
            options.jobs = Some(usize::MAX);
        } else if let (Some(tokens), None) = (tokens.filter(|_| options.jobs != Some(1)), &self.authority) {
            let jobserver = create(tokens, wants_fifo, output);
            let jobserver =
                jobserver.map_err(|error| format!("cannot make a jobserver: {}", cause(&error)))?;
            self.authority = Some(jobserver.authority());
            session.resources.jobserver = Some(jobserver);
        }
        flags.jobserver = self.authority.clone();
        Ok(())
    }
}

/// Joins the jobserver that a parent has named, and gives the name for sub-makes. A failure is told here.
fn connect(named: Vec<u8>, session: &mut Session, output: &Output) -> Option<Vec<u8>> {
    let address = Address::parse(&named);
    if let Some(address) = &address {
        session.join_jobserver(address);
    }
    if let Some(jobserver) = &session.resources.jobserver {
        return Some(if matches!(address, Some(Address::Fifo(_))) { named } else { jobserver.authority() });
    }
    if let Some(Address::Fifo(file)) = address {
        let why = path(&file).metadata().map_or_else(|error| cause(&error), |_| "it is no FIFO".into());
        output.warn(format_args!("cannot open jobserver {}: {why}", file.as_bstr()));
    }
    output.warn("warning: jobserver unavailable: using -j1.  Add '+' to parent make rule.");
    None
}

/// A pipe is the default, since GNU make before 4.4 and GCC before 13 stop at a FIFO's name.
fn create(tokens: usize, wants_fifo: bool, output: &Output) -> std::io::Result<Jobserver> {
    if wants_fifo {
        let directory = std::env::var_os("MAKE_TMPDIR").map_or_else(std::env::temp_dir, PathBuf::from);
        match Jobserver::create_fifo(tokens, &directory) {
            Ok(jobserver) => return Ok(jobserver),
            Err(error) => output.warn(format_args!(
                "cannot make a FIFO in {}: {}; using a pipe",
                directory.display(),
                cause(&error)
            )),
        }
    }
    Jobserver::create(tokens)
}
