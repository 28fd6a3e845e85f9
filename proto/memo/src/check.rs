//! Whether a memo answers a question.

use std::fmt;

use bstr::ByteSlice;
use ferry_proto::{Change, Use, change::Kind};

use crate::Question;
use crate::memo::{Depth, Memo, Need, State, listing_digest};

/// The files as they are now.
pub trait World {
    /// What is at the need's path, with the digest or the names if it is about those. None if that cannot be told.
    fn state(&mut self, need: &Need) -> Option<State>;

    /// Whether another job has made this directory since the asking one became ready.
    fn is_new_directory(&self, _path: &[u8]) -> bool {
        false
    }
}

/// Why a memo is no answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Difference {
    Job,
    Variable(Vec<u8>),
    User,
    Host,
    Processor,
    Path(Vec<u8>, &'static str),
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Job => f.write_str("its entry is that of another job"),
            Self::Variable(name) if name == b"*" => {
                f.write_str("it reads the whole environment, which differs")
            }
            Self::Variable(name) => write!(f, "the variable {} differs", name.as_bstr()),
            Self::User => f.write_str("it asks for the user, who is another"),
            Self::Host => f.write_str("it asks for the host, which is another"),
            Self::Processor => f.write_str("it asks for the processor, which is another"),
            Self::Path(path, what) => write!(f, "{} {what}", path.as_bstr()),
        }
    }
}

impl Memo {
    /// Gives the changes that a run would make now.
    pub fn check(&self, question: &Question, world: &mut impl World) -> Result<Vec<Change>, Difference> {
        self.check_identity(question)?;
        let mut present = Vec::new();
        for need in &self.needs {
            let now = world.state(need);
            let differs = |what| Difference::Path(need.path.clone(), what);
            let now = now.ok_or_else(|| differs("cannot be read"))?;
            // Two jobs that make one directory do not conflict, since this one could have run first.
            let was_beaten = || {
                need.depth() == Depth::Absent
                    && self.makes_directory(&need.path)
                    && world.is_new_directory(&need.path)
            };
            if now == State::Directory && (need.depth() == Depth::Ensured || was_beaten()) {
                present.push(&need.path);
                continue;
            }
            need.compare(now).map_err(differs)?;
        }
        let is_done = |change: &&Change| {
            matches!(change.kind, Some(Kind::Directory(_))) && present.contains(&&change.path)
        };
        Ok(self.changes.iter().filter(|change| !is_done(change)).cloned().collect())
    }

    pub fn makes_directory(&self, path: &[u8]) -> bool {
        self.changes
            .iter()
            .any(|change| change.path == path && matches!(change.kind, Some(Kind::Directory(_))))
    }

    fn check_identity(&self, question: &Question) -> Result<(), Difference> {
        let differs = |then: &[u8], now: &[u8]| !then.is_empty() && then != now;
        let changed =
            self.variables.iter().filter(|it| it.value != question.value_of(&it.name)).map(|it| &it.name);
        // Whoever made the memo may have ignored more than this user does.
        let heeded = self.left_out.iter().filter(|name| !question.ignored.covers(name));
        if self.key != question.key {
            Err(Difference::Job)
        } else if differs(&self.user, &question.user) {
            Err(Difference::User)
        } else if differs(&self.host, &question.host) {
            Err(Difference::Host)
        } else if differs(self.processor.as_bytes(), question.processor.as_bytes()) {
            Err(Difference::Processor)
        } else {
            changed.chain(heeded).next().map_or(Ok(()), |name| Err(Difference::Variable(name.clone())))
        }
    }
}

impl Need {
    /// How a run uses the path.
    pub fn how(&self) -> Use {
        match self.depth() {
            Depth::Size => Use::Metadata,
            Depth::Content => Use::Content,
            Depth::Listing => Use::Listed,
            _ => Use::Exists,
        }
    }

    fn compare(&self, now: State) -> Result<(), &'static str> {
        let unless = |same: bool, what| if same { Ok(()) } else { Err(what) };
        match (self.depth(), now) {
            (Depth::Absent | Depth::Overwritten | Depth::Ensured, State::Absent) => Ok(()),
            (Depth::Directory | Depth::Ensured, State::Directory) => Ok(()),
            (Depth::Overwritten, State::File(file)) => unless(
                file.links == 1 && file.mode == self.mode,
                "is in the way, with other links or another mode",
            ),
            (Depth::Absent, _) => Err("exists now"),
            (_, State::Absent) => Err("is gone"),
            (Depth::Link, State::Link(target)) => unless(target == self.value, "leads elsewhere"),
            (Depth::Listing, State::Listing(names)) => {
                unless(listing_digest(names) == *self.value, "holds other names")
            }
            (depth @ (Depth::File | Depth::Size | Depth::Content), State::File(file)) => {
                let same_bytes = depth != Depth::Content || file.digest.is_some_and(|now| now == *self.value);
                unless(same_bytes && (depth == Depth::File || file.size == self.size), "has changed")?;
                unless(file.mode == self.mode, "has another mode")?;
                unless(self.stamp.is_empty() || file.stamp() == *self.stamp, "has another time or owner")
            }
            _ => Err("is another kind of thing"),
        }
    }
}
