//! Answering the calls that the filter stops, as the kernel at home would.

mod change;
pub mod decode;
mod execute;
mod process;
mod question;
mod read;
mod socket;

use std::collections::HashSet;

use libc::c_long;
use rustix::io::Errno;

use self::decode::{At, Call};
pub use self::read::disguise_entries;
use crate::control::Control;
use crate::outcome::Stop;
use crate::probes;
use crate::sys::tracee::Tracee;
use crate::view::{Found, Lookup, Place, Refusal, State, View};

pub enum Reply {
    /// The root is ready: let the kernel do it.
    Proceed,
    /// Skip the call, and give this result.
    Return(i64),
    /// Make this call instead. A success is reported as `success`, if that is given.
    Replace { number: c_long, arguments: [u64; 6], success: Option<i64> },
    /// Let the kernel list one of the job's own directories, which is on this device, and then show the inode
    /// numbers that `stat` does.
    ListOwn { device: u64 },
    /// Make the call with another path in this argument.
    Redirect { argument: usize, path: Vec<u8> },
}

pub type Answer = Result<Reply, Refusal>;

/// What the tracer knows of the job's processes.
pub struct Family {
    pub first: i32,
    pub control: Control,
    /// Every thread that the job has had.
    pub ever: HashSet<i32>,
    /// Whether the job itself has sent `SIGKILL`.
    pub has_killed: bool,
    pub has_mock_socket: bool,
    pub wanted_terminal: bool,
    pub needs_terminal: bool,
}

/// One stopped call.
pub struct Trap<'t, 'v> {
    pub view: &'t mut View<'v>,
    pub family: &'t mut Family,
    pub tracee: &'t Tracee,
    pub number: c_long,
    pub arguments: [u64; 6],
    /// Where in its code the thread made the call.
    pub address: u64,
}

impl Trap<'_, '_> {
    pub fn answer(&mut self) -> Answer {
        if let Some(answer) = self.on_mock_socket() {
            return answer;
        }
        let call = decode::decode(self.number, self.arguments);
        let program = &mut self.view.diary.caller().program;
        match call {
            Call::GetId(_) | Call::GetIds(..) | Call::GetGroups { .. } => program.asked_user = true,
            Call::Uname { .. } => program.asked_host = true,
            Call::Cores { .. } => program.asked_machine = true,
            _ => {}
        }
        match call {
            Call::ReadLink { at, buffer, size } => self.read_link(at, buffer, size),
            Call::Open { at, flags, mode } => self.open(at, flags, mode),
            Call::Stat { at, buffer, extended } => self.stat(at, buffer, extended),
            Call::Access { at, mode } => self.access(at, mode),
            Call::ReadDirectory { fd, buffer, size } => self.read_directory(fd, buffer, size),
            Call::ChangeDirectory(at) => self.change_directory(at),
            Call::FileSystem(at) => self.file_system(at),
            Call::Attribute { at, name } => self.attribute(at, name),
            Call::SetAttribute { name } => self.set_attribute(name),
            Call::Execute { at, argv } => self.execute(at, argv),

            Call::MakeDirectory(at) => self.make(at, libc::S_IFDIR),
            Call::MakeNode { at, mode } => self.make(at, mode & libc::S_IFMT),
            Call::MakeLink(at) => self.make(at, libc::S_IFLNK),
            Call::HardLink { from, to } => self.hard_link(from, to),
            Call::Rename { from, to, flags } => self.rename(from, to, flags),
            Call::Remove { at, directory } => self.remove(at, directory),
            Call::Truncate(at) => self.truncate(at),
            Call::Allocate { size } => Ok(self.view.root.disk.check_space(size).map(|()| Reply::Proceed)?),
            Call::SetMode { at, mode } => self.set_mode(at, mode & 0o7777),
            Call::SetOwner { at, uid, gid } => self.set_owner(at, uid, gid),
            Call::SetTimes { at, times, unit } => self.set_times(at, times, unit),

            Call::GetId(id) => Ok(Reply::Return(self.id(id).into())),
            Call::GetIds(id, addresses) => self.get_ids(id, addresses),
            Call::SetIds(id, values) => self.set_ids(id, values),
            Call::GetGroups { size, buffer } => self.get_groups(size, buffer),
            Call::Uname { buffer } => self.uname(buffer),

            Call::Socket { family, kind, protocol } => self.socket(family, kind, protocol),
            Call::Address { address, length, bind } => self.socket_address(address, length, bind),
            Call::Signal { target, signal } => self.signal(target, signal),
            Call::Process(pid) => self.own_process(pid),
            Call::Cores { pid, size, buffer } => self.cores(pid, size, buffer),
            // The numbers that it has been shown are not this machine's.
            Call::ChooseCores(_) if self.view.account.cores.is_some() => {
                Err(needs("to choose among home's cores"))
            }
            Call::ChooseCores(pid) => {
                self.view.diary.invent("a choice of cores");
                self.own_process(pid)
            }
            Call::Clone(arguments) => self.clone3(arguments),
            Call::SignalOwn(signal) => {
                self.family.has_killed |= signal == libc::SIGKILL;
                Ok(Reply::Proceed)
            }
            Call::Probe(probes::CAPABILITIES) if self.view.account.uid != 0 => Ok(Reply::Proceed),
            Call::Probe(name) => match self.view.diary.probe(self.tracee, name)? {
                probes::Reply::Denied => Err(Errno::NOSYS.into()),
                probes::Reply::Workers => Ok(Reply::Proceed),
            },
            Call::Harmless => Ok(Reply::Proceed),
            Call::CloseRange { first, last } => Ok(self.close_range(first, last)),
            Call::Sleep => {
                self.view.note_sleep();
                // The runtimes of Go and Java have threads that sleep while others work.
                if self.tracee.is_only_thread() {
                    self.view.origin.idles();
                }
                Ok(Reply::Proceed)
            }
            Call::Fail(errno) => Err(Errno::from_raw_os_error(errno).into()),
            Call::Needs(_) | Call::Unknown => {
                Err(Stop::Home(decode::refusal(self.number, self.arguments)).into())
            }
        }
    }

    /// The path that `at` names; empty if it means the descriptor itself.
    fn path(&self, at: At) -> Result<Vec<u8>, Errno> {
        let path = match at.path.map(|index| self.arguments[index]) {
            None => Vec::new(),
            Some(0) if at.may_be_empty => Vec::new(),
            Some(address) => self.tracee.string(address, libc::PATH_MAX as usize)?,
        };
        if path.is_empty() && !at.may_be_empty { Err(Errno::NOENT) } else { Ok(path) }
    }

    fn find(&mut self, at: At, how: Lookup) -> Result<Found, Refusal> {
        let path = self.path(at)?;
        self.find_path(at.fd, &path, how)
    }

    fn find_path(&mut self, fd: i32, path: &[u8], how: Lookup) -> Result<Found, Refusal> {
        if path.starts_with(b"/") {
            return self.view.resolve(path, how, Some(self.tracee));
        }
        let start = self.tracee.descriptor_link(fd)?;
        match self.view.named(&start) {
            Some(file) if path.is_empty() => {
                let found = self.view.resolve(file, Lookup::NAME, Some(self.tracee))?;
                Ok(Found { detoured: false, ..found })
            }
            Some(directory) => self.view.resolve(&[directory, b"/", path].concat(), how, Some(self.tracee)),
            None if path.is_empty() => Ok(Found { place: Place::Descriptor(fd), detoured: false }),
            None if fd != libc::AT_FDCWD && !self.tracee.descriptor_status(fd)?.is(libc::S_IFDIR) => {
                Err(Errno::NOTDIR.into())
            }
            // A directory that has been removed still has these two names.
            None if matches!(path.split(|&byte| byte == b'/').next(), Some(b"." | b"..")) => {
                Err(needs("a way out of a directory that has been removed"))
            }
            None => Err(Errno::NOENT.into()),
        }
    }

    /// As `find`, for a call that fails on an absent name.
    fn existing(&mut self, at: At) -> Result<Found, Refusal> {
        match self.find(at, Lookup { follow: at.follow, exclusive: false })? {
            Found { place: Place::Node(_, State::Absent), .. } => Err(Errno::NOENT.into()),
            found => Ok(found),
        }
    }

    /// Lets the kernel go on with the call, by the file's plain name if the job's went through `/proc`.
    fn proceed(&self, at: At, found: &Found) -> Answer {
        Ok(match (&found.place, at.path) {
            (Place::Node(node, _), Some(argument)) if found.detoured => {
                Reply::Redirect { argument, path: self.view.path(*node).to_vec() }
            }
            _ => Reply::Proceed,
        })
    }
}

fn needs(what: &str) -> Refusal {
    Stop::Home(format!("needs {what}")).into()
}
