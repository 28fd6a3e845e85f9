//! Why an entry may be no answer, and the fitting of its changes to what is in their places now.

use std::collections::HashMap;
use std::fmt;

use bstr::ByteSlice;
use ferry_model::{self as model, Changes, Kind, Stamp, State, path_of};

use crate::entry::Dependency;
use crate::question::ALL_VARIABLES;
use crate::variables::DESCRIPTORS;

/// Why an entry is no answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Difference {
    Job,
    Damaged,
    /// It is of the first format, and more than a plain compile; or of a later one.
    Format,
    Variable(Vec<u8>),
    User,
    Host,
    Machine,
    Processor,
    Path(Vec<u8>, model::Difference),
    Unreadable(Vec<u8>),
    InTheWay(Vec<u8>),
    HardLinks(Vec<u8>),
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Job => f.write_str("its entry is that of another job"),
            Self::Damaged => f.write_str("its entry is damaged"),
            Self::Format => f.write_str("its entry is from another ferry, and cannot be shown to be sound"),
            Self::Variable(name) if name == ALL_VARIABLES => {
                f.write_str("it reads the whole environment, which differs")
            }
            Self::Variable(name) if name == DESCRIPTORS => f.write_str("it would inherit other descriptors"),
            Self::Variable(name) => write!(f, "the variable {} differs", name.as_bstr()),
            Self::User => f.write_str("it asks for the user, who is another"),
            Self::Host => f.write_str("it asks for the host, which is another"),
            Self::Machine => f.write_str("it asks for the cores or the kernel's settings, which differ"),
            Self::Processor => f.write_str("it asks for the processor, which is another"),
            Self::Path(path, what) => write!(f, "{} {what}", path.as_bstr()),
            Self::Unreadable(path) => write!(f, "{} cannot be read", path.as_bstr()),
            Self::InTheWay(path) => {
                write!(f, "{} is in the way, and is not as the job would make it", path.as_bstr())
            }
            Self::HardLinks(path) => write!(f, "{} has other hard links", path.as_bstr()),
        }
    }
}

fn is_as_made(dependency: &Dependency, now: &State) -> bool {
    now.status.permissions() == dependency.mode && now.rights.write && !now.attributes.are_lost_in_a_copy()
}

pub(crate) fn fit_directory(
    dependency: &Dependency,
    now: &State,
    changes: &mut Changes,
) -> Result<(), Difference> {
    match now.kind {
        Kind::Absent => {}
        Kind::Directory if is_as_made(dependency, now) => changes.keep_directory(path_of(&dependency.path)),
        _ => return Err(Difference::InTheWay(dependency.path.clone())),
    }
    Ok(())
}

/// A write in place keeps the inode and leaves the directory's time alone. One to an absent name does neither.
pub(crate) fn fit_output(
    dependency: &Dependency,
    now: &State,
    uid: u32,
    changes: &mut Changes,
) -> Result<(), Difference> {
    let is_present = match now.kind {
        Kind::Absent => false,
        Kind::File(_) if is_as_made(dependency, now) && now.status.links == 1 && now.status.uid == uid => {
            true
        }
        _ => return Err(Difference::InTheWay(dependency.path.clone())),
    };
    let path = path_of(&dependency.path);
    let Some(file) = changes.files.iter_mut().find(|file| dependency.is_in_place && file.names[0] == path)
    else {
        return Ok(());
    };
    file.origin = is_present.then(|| path.to_owned());
    match (dependency.was_absent, is_present, file.stamp) {
        (true, true, _) => changes.untouch_parent(path),
        (false, false, Stamp::Written(time)) => changes.touch_parent(path, time),
        _ => {}
    }
    Ok(())
}

/// Two of the user's names must be of one file now if, and only if, they were then.
#[derive(Default)]
pub(crate) struct FileNames {
    numbers: HashMap<(u64, u64), u32>,
    files: HashMap<u32, (u64, u64)>,
}

impl FileNames {
    pub fn check(&mut self, dependency: &Dependency, now: &State) -> Result<(), Difference> {
        let number = dependency.file_number;
        let identity = now.status.identity();
        if !dependency.is_own || !matches!(now.kind, Kind::File(_) | Kind::Link(_)) {
            return Ok(());
        }
        let is_split = number != 0 && *self.files.entry(number).or_insert(identity) != identity;
        let earlier = if now.status.links > 1 { self.numbers.insert(identity, number) } else { None };
        let is_joined = earlier.is_some_and(|earlier| earlier != number || number == 0);
        if is_split || is_joined { Err(Difference::HardLinks(dependency.path.clone())) } else { Ok(()) }
    }
}
