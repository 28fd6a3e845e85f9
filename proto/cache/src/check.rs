//! What an entry is checked against, why it may be no answer, and the fitting of its changes to what is in their places now.

use std::collections::HashMap;
use std::io::Read;

use bstr::ByteSlice;
use ferry_model::{self as model, Changes, Kind, Stamp, State, path_of};

use crate::entry::Dependency;
use crate::question::ALL_VARIABLES;
use crate::variables::{DESCRIPTORS, LANGUAGE_OF_LANG};

/// The files as they are now.
pub trait World {
    /// What is at the dependency's path, as far as [`Dependency::want`] asks. None if that cannot be told.
    /// It is asked once for each of an entry's dependencies, in their order.
    fn state(&mut self, dependency: &Dependency) -> Option<State>;

    /// The bytes of a file whose dependency has been found to hold.
    fn bytes(&mut self, dependency: &Dependency) -> Option<Box<dyn Read>>;
}

/// Why an entry is no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Difference {
    #[error("its entry is that of another job")]
    Job,
    #[error("its entry is damaged")]
    Damaged,
    /// It is of the first format, and more than a plain compile; or of a later one.
    #[error("its entry is from another ferry, and cannot be shown to be sound")]
    Format,
    #[error("{}", describe_variable(.0))]
    Variable(Vec<u8>),
    #[error("the variable {} may differ, and {} has its name", .name.as_bstr(), .file.as_bstr())]
    Bystander { name: Vec<u8>, file: Vec<u8> },
    #[error("it asks for the user, who is another")]
    User,
    #[error("it asks for the host, which is another")]
    Host,
    #[error("it asks for the cores or the kernel's settings, which differ")]
    Machine,
    #[error("it asks for the processor, which is another")]
    Processor,
    #[error("it was made at another path, and {0}")]
    Place(String),
    #[error("PATH leads elsewhere for {}", .0.as_bstr())]
    Search(Vec<u8>),
    #[error("its compiler's messages are coloured only for a terminal")]
    Terminal,
    #[error("{path} {what}", path = .0.as_bstr(), what = .1)]
    Path(Vec<u8>, model::Difference),
    #[error("{} cannot be read", .0.as_bstr())]
    Unreadable(Vec<u8>),
    #[error("{} is in the way, and is not as the job would make it", .0.as_bstr())]
    InTheWay(Vec<u8>),
    #[error("{} has other hard links", .0.as_bstr())]
    HardLinks(Vec<u8>),
}

fn describe_variable(name: &[u8]) -> String {
    match name {
        ALL_VARIABLES => "it reads the whole environment, which differs".to_owned(),
        LANGUAGE_OF_LANG => describe_variable(b"LANG"),
        DESCRIPTORS => "it would inherit other descriptors".to_owned(),
        _ => format!("the variable {} differs", name.as_bstr()),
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
