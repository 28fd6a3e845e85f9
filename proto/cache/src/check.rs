//! Whether an entry answers a question.

use std::collections::HashMap;
use std::fmt;
use std::io::Read;

use bstr::ByteSlice;
use ferry_model::{self as model, Changes, Kind, Stamp, State, path_of};
use ferry_proto::convert;

use crate::entry::{CacheEntry, Dependency, Depth, FORMAT};
use crate::question::{ALL_VARIABLES, DESCRIPTORS};
use crate::{Question, first_format};

/// The files as they are now.
pub trait World {
    /// What is at the need's path, as far as [`Dependency::want`] asks. None if that cannot be told.
    fn state(&mut self, dependency: &Dependency) -> Option<State>;

    /// The bytes of a file whose need has been found to stand.
    fn bytes(&mut self, dependency: &Dependency) -> Option<Box<dyn Read>>;
}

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

impl CacheEntry {
    /// Gives the changes that a run would make now.
    pub fn check(&self, question: &Question, world: &mut impl World) -> Result<Changes, Difference> {
        let is_first_format = self.format == 0;
        if self.format != FORMAT && !(is_first_format && first_format::is_plain_compile(self, question)) {
            return Err(Difference::Format);
        }
        self.check_identity(question)?;
        let stored = self.changes.iter().chain(&self.touches).cloned();
        let mut changes = convert::changes(stored).map_err(|_| Difference::Damaged)?;
        let mut names = FileNames::default();
        for dependency in &self.dependencies {
            let now =
                world.state(dependency).ok_or_else(|| Difference::Unreadable(dependency.path.clone()))?;
            match dependency.depth() {
                Depth::Overwritten => fit_output(dependency, &now, question.uid, &mut changes)?,
                Depth::Ensured => fit_directory(dependency, &now, &mut changes)?,
                _ => {
                    let then = if is_first_format {
                        first_format::state(dependency, &now)
                    } else {
                        dependency.state()
                    };
                    if let Some(what) =
                        then.ok_or(Difference::Damaged)?.difference(&now, dependency.aspects())
                    {
                        return Err(Difference::Path(dependency.path.clone(), what));
                    }
                    names.check(dependency, &now)?;
                }
            }
        }
        if is_first_format && !first_format::has_plain_sources(self, question, world) {
            return Err(Difference::Format);
        }
        Ok(changes)
    }

    fn check_identity(&self, question: &Question) -> Result<(), Difference> {
        let pairs: [(&[u8], &[u8], Difference); 4] = [
            (&self.user, &question.user, Difference::User),
            (&self.host, &question.host, Difference::Host),
            (&self.machine, &question.machine, Difference::Machine),
            (self.processor.as_bytes(), question.processor.as_bytes(), Difference::Processor),
        ];
        if self.key != question.key {
            return Err(Difference::Job);
        }
        if let Some((.., difference)) =
            pairs.into_iter().find(|(then, now, _)| !then.is_empty() && then != now)
        {
            return Err(difference);
        }
        let changed =
            self.variables.iter().filter(|it| it.value != question.value_of(&it.name)).map(|it| &it.name);
        // Whoever made the entry may have ignored more than this user does.
        let heeded = self.left_out.iter().filter(|name| !question.scanner.ignored().covers(name));
        changed.chain(heeded).next().map_or(Ok(()), |name| Err(Difference::Variable(name.clone())))
    }
}

fn is_as_made(dependency: &Dependency, now: &State) -> bool {
    now.status.permissions() == dependency.mode && now.rights.write && !now.attributes.are_lost_in_a_copy()
}

fn fit_directory(dependency: &Dependency, now: &State, changes: &mut Changes) -> Result<(), Difference> {
    match now.kind {
        Kind::Absent => {}
        Kind::Directory if is_as_made(dependency, now) => changes.keep_directory(path_of(&dependency.path)),
        _ => return Err(Difference::InTheWay(dependency.path.clone())),
    }
    Ok(())
}

/// A write in place keeps the inode and leaves the directory's time alone. One to an absent name does neither.
fn fit_output(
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
struct FileNames {
    numbers: HashMap<(u64, u64), u32>,
    files: HashMap<u32, (u64, u64)>,
}

impl FileNames {
    fn check(&mut self, dependency: &Dependency, now: &State) -> Result<(), Difference> {
        let (number, identity) = (dependency.file_number, now.status.identity());
        if !dependency.is_own || !matches!(now.kind, Kind::File(_) | Kind::Link(_)) {
            return Ok(());
        }
        let is_split = number != 0 && *self.files.entry(number).or_insert(identity) != identity;
        let earlier = if now.status.links > 1 { self.numbers.insert(identity, number) } else { None };
        let is_joined = earlier.is_some_and(|earlier| earlier != number || number == 0);
        if is_split || is_joined { Err(Difference::HardLinks(dependency.path.clone())) } else { Ok(()) }
    }
}
