//! The pipe of tokens through which makes share one job limit. bmake, GNU make and cargo all follow the
//! same protocol: a process has one job for free, and reads a byte for each further one.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::path::Path;

use bstr::ByteSlice;
use ferry_makefile::Environment;
use rustix::fs::{CWD, FileType, Mode, OFlags};
use rustix::io::{FdFlags, fcntl_dupfd_cloexec, fcntl_setfd};

use crate::makeflags;

/// Above the descriptors that scripts name in their redirections.
const LOWEST_FD: RawFd = 15;
/// Any pipe holds this many.
const MOST_TOKENS: usize = 4096;

/// How a parent make named its jobserver.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Pipe(RawFd, RawFd),
    Fifo(Vec<u8>),
}

impl Address {
    /// Reads `R,W` or `fifo:PATH`.
    pub fn parse(text: &[u8]) -> Option<Address> {
        if let Some(file) = text.strip_prefix(b"fifo:") {
            return Some(Address::Fifo(file.to_vec()));
        }
        let (read, write) = text.to_str().ok()?.split_once(',')?;
        Some(Address::Pipe(read.parse().ok()?, write.parse().ok()?))
    }
}

pub struct Jobserver {
    /// Both are inherited by every local job.
    read: OwnedFd,
    write: OwnedFd,
    /// A non-blocking way into a pipe that its owner wants to be blocking.
    private: Option<OwnedFd>,
    held: Vec<u8>,
    is_ours: bool,
    /// The FIFO that this make has made, which goes with it.
    own_fifo: Option<tempfile::TempPath>,
}

impl Jobserver {
    /// A new pool that lets `jobs` run at once.
    pub fn create(jobs: usize) -> io::Result<Jobserver> {
        let (read, write) = io::pipe()?;
        // bmake reads without asking first.
        rustix::io::ioctl_fionbio(&read, true)?;
        rustix::io::write(&write, &vec![b'+'; jobs.saturating_sub(1).min(MOST_TOKENS)])?;
        let read = inheritable(read.as_fd())?;
        let write = inheritable(write.as_fd())?;
        Ok(Jobserver { read, write, private: None, held: Vec::new(), is_ours: true, own_fifo: None })
    }

    /// The same as a FIFO in a directory, for children that cannot inherit descriptors.
    pub fn create_fifo(jobs: usize, directory: &Path) -> io::Result<Jobserver> {
        let make = |file: &Path| Ok(rustix::fs::mkfifoat(CWD, file, Mode::RUSR | Mode::WUSR)?);
        let file = tempfile::Builder::new().prefix("ferry-jobs").make_in(directory, make)?.into_temp_path();
        let address = Address::Fifo(file.as_os_str().as_encoded_bytes().to_vec());
        let mut jobserver = Jobserver::join(&address).ok_or_else(io::Error::last_os_error)?;
        rustix::io::write(&jobserver.write, &vec![b'+'; jobs.saturating_sub(1).min(MOST_TOKENS)])?;
        jobserver.is_ours = true;
        jobserver.own_fifo = Some(file);
        Ok(jobserver)
    }

    /// As `--jobserver-auth` names it.
    pub fn authority(&self) -> Vec<u8> {
        match &self.own_fifo {
            Some(file) => [b"fifo:", file.as_os_str().as_encoded_bytes()].concat(),
            None => format!("{},{}", self.read.as_raw_fd(), self.write.as_raw_fd()).into_bytes(),
        }
    }

    /// `None` if the parent did not pass it on. Call this before any file is opened, or one of ours could
    /// have taken the number of a descriptor that was closed.
    pub fn join(address: &Address) -> Option<Jobserver> {
        let (read, write) = match address {
            Address::Pipe(read, write) => (adopt(*read, OFlags::WRONLY)?, adopt(*write, OFlags::RDONLY)?),
            Address::Fifo(file) => {
                let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC;
                let fifo = rustix::fs::open(&file[..], flags, Mode::empty())
                    .ok()
                    .filter(|fd| is_pipe(fd.as_fd()))?;
                (inheritable(fifo.as_fd()).ok()?, inheritable(fifo.as_fd()).ok()?)
            }
        };
        let mut private = None;
        if !rustix::fs::fcntl_getfl(&read).ok()?.contains(OFlags::NONBLOCK) {
            let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
            private =
                rustix::fs::open(format!("/proc/self/fd/{}", read.as_raw_fd()), flags, Mode::empty()).ok();
            if private.is_none() {
                rustix::io::ioctl_fionbio(&read, true).ok()?;
            }
        }
        Some(Jobserver { read, write, private, held: Vec::new(), is_ours: false, own_fifo: None })
    }

    /// Readable when there may be a token.
    pub(crate) fn fd(&self) -> BorrowedFd<'_> {
        self.private.as_ref().unwrap_or(&self.read).as_fd()
    }

    /// Tries to hold enough tokens for `jobs` at once.
    pub(crate) fn acquire_for(&mut self, jobs: usize) -> bool {
        let mut token = [0];
        if self.held.len() + 1 < jobs && rustix::io::read(self.fd(), &mut token) == Ok(1) {
            // A failing bmake leaves a byte that stops its siblings. Only the owner may take that back.
            self.held.push(if self.is_ours { b'+' } else { token[0] });
        }
        self.held.len() + 1 >= jobs
    }

    /// Returns the tokens that `jobs` at once do not need.
    pub(crate) fn release_beyond(&mut self, jobs: usize) {
        let kept = jobs.saturating_sub(1);
        if self.held.len() > kept {
            // The pipe had room for these before, and a token that is lost only slows the build.
            let _ = rustix::io::write(&self.write, &self.held.split_off(kept));
        }
    }

    /// The descriptors that every local job inherits.
    pub(crate) fn descriptors(&self) -> [u32; 2] {
        [&self.read, &self.write].map(|end| end.as_raw_fd().unsigned_abs())
    }

    /// Names the pool to each kind of child, in a way that the others do not trip over.
    pub(crate) fn advertise(&self, environment: &mut Environment) {
        let fds = format!("{},{}", self.read.as_raw_fd(), self.write.as_raw_fd());
        let mut prepend = |name: &str, words: String| {
            let value = environment.entry(name.into()).or_default();
            // A word of bare letters has to stay first.
            let first = value.split_str(" ").next().filter(|word| word.iter().all(u8::is_ascii_alphabetic));
            let (letters, rest) = value.split_at(first.map_or(0, <[u8]>::len));
            let gap = if rest.is_empty() || rest.starts_with(b" ") { "" } else { " " };
            *value = [letters, words.as_bytes(), gap.as_bytes(), rest].concat();
        };
        prepend("MAKEFLAGS", makeflags::announcement(&fds, self.fifo().as_deref()));
        prepend("GNUMAKEFLAGS", format!("--jobserver-auth={fds}"));
        prepend("CARGO_MAKEFLAGS", format!("-j --jobserver-fds={fds} --jobserver-auth={fds}"));
    }

    /// A name by which the pipe opens as a FIFO does. Unlike a FIFO's, it cannot be left behind.
    fn fifo(&self) -> Option<String> {
        let process = std::fs::read_link("/proc/self").ok().filter(|_| cfg!(target_os = "linux"))?;
        Some(format!("/proc/{}/fd/{}", process.display(), self.read.as_raw_fd()))
    }

    /// Removes what a parent's [`Jobserver::advertise`] left outside `MAKEFLAGS`.
    pub fn forget_parents(environment: &mut Environment) {
        environment.remove(&b"CARGO_MAKEFLAGS"[..]);
        if let Some(flags) = environment.remove(&b"GNUMAKEFLAGS"[..]) {
            let others = flags.split_str(" ").filter(|word| !word.starts_with(b"--jobserver-"));
            let others = bstr::join(" ", others);
            if !others.is_empty() {
                environment.insert(b"GNUMAKEFLAGS".to_vec(), others);
            }
        }
    }
}

impl Drop for Jobserver {
    fn drop(&mut self) {
        self.release_beyond(0);
    }
}

fn is_pipe(fd: BorrowedFd<'_>) -> bool {
    rustix::fs::fstat(fd).is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode) == FileType::Fifo)
}

fn inheritable(fd: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    // A low limit on open files may allow no number that high.
    let copy = fcntl_dupfd_cloexec(fd, LOWEST_FD).or_else(|_| fcntl_dupfd_cloexec(fd, 3))?;
    fcntl_setfd(&copy, FdFlags::empty())?;
    Ok(copy)
}

/// A copy of an inherited end of a pipe, unless it is open only in the `wrong` direction.
fn adopt(number: RawFd, wrong: OFlags) -> Option<OwnedFd> {
    // SAFETY: asking for the flags of any number is harmless.
    if number < 3 || unsafe { libc::fcntl(number, libc::F_GETFD) } != 0 {
        return None;
    }
    // SAFETY: it is open and was inherited, so nothing in this process owns it or will close it.
    let fd = unsafe { BorrowedFd::borrow_raw(number) };
    if !is_pipe(fd) || rustix::fs::fcntl_getfl(fd).ok()? & OFlags::RWMODE == wrong {
        return None;
    }
    let copy = inheritable(fd).ok()?;
    // Otherwise each level of sub-makes would add two descriptors.
    fcntl_setfd(fd, FdFlags::CLOEXEC).ok()?;
    Some(copy)
}
