//! One stopped call: finding the files that its arguments name, and the replies that it can get.

use std::cell::Cell;

use libc::c_long;
use rustix::io::Errno;

use super::decode::At;
use super::rewrite::{Argument, Rewrite};
use crate::outcome::Stop;
use crate::root::State;
use crate::sys::landlock::Landlock;
use crate::sys::tracee::Tracee;
use crate::view::{Found, Lookup, Place, Refusal, View, resolve};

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
    /// Make this call instead, which has paths of its own.
    Rewrite(Box<Rewrite>),
}

pub type Answer = Result<Reply, Refusal>;

/// One stopped call.
pub struct Trap<'t, 'v> {
    pub view: &'t mut View<'v>,
    pub tracee: &'t Tracee,
    pub number: c_long,
    pub arguments: [u64; 6],
    /// Where in its code the thread made the call.
    pub address: u64,
    /// The last that was read from the thread.
    pub last_path: Cell<Vec<u8>>,
}

impl Trap<'_, '_> {
    /// The path that `at` names; empty if it means the descriptor itself.
    pub fn path(&self, at: At) -> Result<Vec<u8>, Errno> {
        let path = match at.path.map(|index| self.arguments[index]) {
            None => Vec::new(),
            Some(0) if at.may_be_empty => Vec::new(),
            Some(address) => self.tracee.string(address, libc::PATH_MAX as usize)?,
        };
        self.last_path.set(path.clone());
        if path.is_empty() && !at.may_be_empty { Err(Errno::NOENT) } else { Ok(path) }
    }

    pub fn find_path(&mut self, fd: i32, path: &[u8], how: Lookup) -> Result<Found, Refusal> {
        if path.starts_with(b"/") {
            return Ok(Found { needs_root: true, ..resolve(self.view, path, how, Some(self.tracee))? });
        }
        match self.view.name_of(self.tracee, fd)?.as_deref() {
            Some(file) if path.is_empty() => {
                let found = resolve(self.view, file, Lookup::NAME, Some(self.tracee))?;
                Ok(Found { detoured: false, needs_root: false, ..found })
            }
            Some(directory) => resolve(self.view, &[directory, b"/", path].concat(), how, Some(self.tracee)),
            None if path.is_empty() => {
                Ok(Found { place: Place::Descriptor(fd), detoured: false, needs_root: false })
            }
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
    pub fn existing(&mut self, at: At) -> Result<Found, Refusal> {
        let path = self.path(at)?;
        self.existing_path(at, &path)
    }

    /// The same, for a caller that has read the path already.
    pub fn existing_path(&mut self, at: At, path: &[u8]) -> Result<Found, Refusal> {
        match self.find_path(at.fd, path, Lookup { follow: at.follow, exclusive: false })? {
            Found { place: Place::Node(_, State::Absent), .. } => Err(Errno::NOENT.into()),
            found => Ok(found),
        }
    }

    /// Whether the kernel would come to another file by the job's own path.
    pub fn misleads(&self, found: &Found) -> bool {
        found.detoured || (found.needs_root && self.view.root.landlock.is_some())
    }

    /// Lets the kernel go on with the call, by the plain name of each file to which the job's would not lead it.
    pub fn proceed<'f>(&self, names: impl IntoIterator<Item = (At, &'f Found)>) -> Answer {
        let mut misleading = names
            .into_iter()
            .filter_map(|(at, found)| match found.place {
                Place::Node(node, _) if self.misleads(found) => Some((at, self.view.path(node))),
                _ => None,
            })
            .peekable();
        Ok(if misleading.peek().is_some() { self.redirect(misleading) } else { Reply::Proceed })
    }

    /// Makes the call with other paths in the job's root.
    pub fn redirect<'p>(&self, paths: impl IntoIterator<Item = (At, &'p [u8])>) -> Reply {
        let mut arguments = self.arguments.map(Argument::Number);
        for (at, path) in paths {
            if let Some(index) = at.path {
                arguments[index] = Argument::Text(self.view.root.kernel_name(path));
            }
        }
        Reply::Rewrite(Box::new(Rewrite { number: self.number, arguments, runs_as: None }))
    }

    /// Sends the job home if it is in landlock mode, and the kernel's Landlock lacks something.
    pub fn require(&self, has: fn(Landlock) -> bool, linux: &str, purpose: &str) -> Result<(), Refusal> {
        match self.view.root.landlock.is_none_or(has) {
            true => Ok(()),
            false => Err(needs(&format!("Linux {linux} on a landlock worker, to {purpose}"))),
        }
    }
}

pub fn needs(what: &str) -> Refusal {
    Stop::Home(format!("needs {what}")).into()
}
