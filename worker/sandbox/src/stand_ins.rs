//! The files that the kernel runs in the place of a job's programs, where the job has no root of its own.
//!
//! The kernel opens a program's loader by the path in its ELF header, which would lead to the worker's own. A stand-in
//! is a copy whose header names the loader in the slot's root. The kernel also names a process after the last part of
//! the path that it was started by, so each stand-in has a link for each such name. Jobs cannot change either.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use ferry_model::{Digest, Status, Time, base_name};
use foldhash::{HashMap, HashSet};
use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;

use crate::disk::{Disk, make_directory, name_of, remove_tree};
use crate::elf::Segments;
use crate::outcome::Stop;
use crate::sys::layout;
use crate::sys::nursery::hold_off_forks;

/// Copies last until the job ends, since any of them may be running or about to be.
const MOST_OWN_BYTES: u64 = 2 << 30;

/// A program in the slot's root.
pub struct Original<'a> {
    /// The job's name for it, through no link.
    pub path: &'a [u8],
    /// None for a file of the job's own.
    pub digest: Option<Digest>,
    /// Its headers, and this machine's name for its loader. A program that has none needs no copy.
    pub loader: Option<(Segments, Vec<u8>)>,
}

#[derive(PartialEq, Eq)]
enum Version {
    Home(Digest),
    Own {
        identity: (u64, u64),
        size: u64,
        changed: Time,
    },
    /// The job's own, and so new that another change might leave its times as they are.
    Unsettled,
}

/// Its copy is in the directory `N`, and its links are in `N-as`.
struct StandIn {
    path: Vec<u8>,
    version: Version,
    loader: Option<Vec<u8>>,
    /// The original's, when it was last run.
    identity: (u64, u64),
    links: HashSet<Vec<u8>>,
}

pub struct StandIns {
    directory: OwnedFd,
    /// That directory's name on this machine, with a slash.
    prefix: Vec<u8>,
    all: HashMap<u64, StandIn>,
    /// The latest for each path.
    numbers: HashMap<Vec<u8>, u64>,
    last: u64,
    /// The bytes of all copies ever made of home's programs, and of the copies of this job's own.
    pub home_bytes: u64,
    own_bytes: u64,
}

impl Version {
    fn of_own(status: &Status) -> Self {
        let nanos = |time: Time| i128::from(time.seconds) * 1_000_000_000 + i128::from(time.nanos);
        // The kernel's clock for files ticks at least every 10 ms, but some file systems keep only seconds.
        let tick = if status.changed.nanos == 0 { 2_000_000_000 } else { 20_000_000 };
        match nanos(Time::now()) - nanos(status.changed) > tick {
            true => Self::Own { identity: status.identity(), size: status.size, changed: status.changed },
            false => Self::Unsettled,
        }
    }
}

fn copy_name(number: u64, path: &[u8]) -> Vec<u8> {
    [format!("{number}/").as_bytes(), base_name(path)].concat()
}

impl StandIns {
    pub fn new(directory: OwnedFd) -> io::Result<Self> {
        Ok(Self {
            prefix: [name_of(directory.as_fd())?, b"/".to_vec()].concat(),
            directory,
            all: HashMap::default(),
            numbers: HashMap::default(),
            last: 0,
            home_bytes: 0,
            own_bytes: 0,
        })
    }

    pub fn directory(&self) -> BorrowedFd<'_> {
        self.directory.as_fd()
    }

    /// This machine's name for a file that runs as `original` would. Its last part is `name`.
    pub fn prepare(&mut self, disk: &Disk, original: Original<'_>, name: &[u8]) -> Result<Vec<u8>, Stop> {
        let path = original.path;
        if original.loader.is_none() && name == base_name(path) {
            return Ok(disk.outside(path));
        }
        let file = disk.open(path)?;
        let status = layout::status(fs::fstat(&file).map_err(io::Error::from)?);
        let wanted = StandIn {
            path: path.to_vec(),
            version: original.digest.map_or_else(|| Version::of_own(&status), Version::Home),
            loader: original.loader.as_ref().map(|(_, loader)| loader.clone()),
            identity: status.identity(),
            links: HashSet::default(),
        };
        let serves = |old: &StandIn| old.version == wanted.version && old.loader == wanted.loader;
        let known = self.numbers.get(path).filter(|number| self.all.get(number).is_some_and(serves));
        let number = match known.filter(|_| wanted.version != Version::Unsettled) {
            Some(&number) => number,
            None => self.make(file, status.size, original)?,
        };
        let stand_in = self.all.entry(number).or_insert(wanted);
        stand_in.identity = status.identity();
        let link = [format!("{number}-as/").as_bytes(), name].concat();
        if stand_in.links.insert(name.to_vec()) {
            let target = match stand_in.loader {
                Some(_) => [&self.prefix[..], &copy_name(number, path)].concat(),
                None => disk.outside(path),
            };
            fs::symlinkat(target, &self.directory, &link).map_err(io::Error::from)?;
        }
        Ok([&self.prefix[..], &link].concat())
    }

    fn make(&mut self, mut file: File, size: u64, original: Original<'_>) -> Result<u64, Stop> {
        *if original.digest.is_some() { &mut self.home_bytes } else { &mut self.own_bytes } += size;
        if self.own_bytes > MOST_OWN_BYTES {
            return Err(Stop::Home(
                "runs more of its own programs than a landlock worker can copy".to_owned(),
            ));
        }
        self.last += 1;
        let number = self.last;
        let mut write = || -> io::Result<()> {
            make_directory(self.directory(), format!("{number}-as").as_bytes())?;
            let Some((segments, loader)) = &original.loader else { return Ok(()) };
            make_directory(self.directory(), number.to_string().as_bytes())?;
            let _no_forks = hold_off_forks();
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            let mut copy =
                File::from(fs::openat(&self.directory, copy_name(number, original.path), flags, Mode::RUSR)?);
            let size = io::copy(&mut file, &mut copy)?;
            segments.name_loader(&copy, size, loader)?;
            Ok(fs::fchmod(copy, Mode::RWXU)?)
        };
        write()?;
        self.numbers.insert(original.path.to_vec(), number);
        Ok(number)
    }

    fn at(&self, outer: &[u8]) -> Option<&StandIn> {
        let number = outer.strip_prefix(self.prefix.as_slice())?.split(|&byte| byte == b'/').next()?;
        self.all.get(&str::from_utf8(number).ok()?.parse().ok()?)
    }

    /// The job's name for the program that the file `outer` stands in for, if it is a stand-in.
    pub fn original(&self, outer: &[u8]) -> Option<&[u8]> {
        self.at(outer).map(|stand_in| stand_in.path.as_slice())
    }

    /// Whether `outer` stands in for a program that has since lost its name.
    pub fn is_orphan(&self, disk: &Disk, outer: &[u8]) -> bool {
        let is_there =
            |it: &StandIn| matches!(disk.status(&it.path), Ok(Some(now)) if now.identity() == it.identity);
        self.at(outer).is_some_and(|stand_in| !is_there(stand_in))
    }

    /// Whether a process runs a copy of the file with this identity. Such a file cannot be written at home.
    pub fn is_running(&self, identity: (u64, u64)) -> bool {
        self.all.iter().filter(|(_, stand_in)| stand_in.identity == identity).any(|(&number, stand_in)| {
            let _no_forks = hold_off_forks();
            let name = copy_name(number, &stand_in.path);
            fs::openat(&self.directory, name, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty()).err()
                == Some(Errno::TXTBSY)
        })
    }

    /// After a job: removes those that no later job can use.
    pub fn clean(&mut self) -> io::Result<()> {
        let numbers = &mut self.numbers;
        let is_spent = |number: &u64, it: &mut StandIn| {
            !matches!(it.version, Version::Home(_)) || numbers.get(&it.path) != Some(number)
        };
        for (number, _) in self.all.extract_if(is_spent) {
            remove_tree(self.directory.as_fd(), number.to_string().as_bytes())?;
            remove_tree(self.directory.as_fd(), format!("{number}-as").as_bytes())?;
        }
        numbers.retain(|_, number| self.all.contains_key(number));
        self.own_bytes = 0;
        Ok(())
    }
}
