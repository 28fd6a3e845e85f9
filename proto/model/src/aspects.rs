//! The one rule for whether a read still holds.
//!
//! A commit and a cache differ only in which aspects of a state they hold a job to.

use std::fmt;

use crate::{Kind, State, Status};

bitflags::bitflags! {
    /// The parts of a state that a result depends on. The kind of thing always counts, and so do a link's target and
    /// the bits of a directory's mode that steer what is made in it. Caches store these numbers.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Aspects: u32 {
        const MODE = 1;
        const OWNER = 1 << 1;
        const SIZE = 1 << 2;
        const CONTENT = 1 << 3;
        /// The time of modification.
        const TIME = 1 << 4;
        /// The number of names.
        const LINKS = 1 << 5;
        /// The device, the inode and the time of the inode's last change.
        const IDENTITY = 1 << 6;
        const RIGHTS = 1 << 7;
        const ATTRIBUTES = 1 << 8;
        const HOLES = 1 << 9;
        /// The order of a listing's names.
        const ORDER = 1 << 10;
    }
}

/// How a path is no longer what a job saw.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Difference {
    Appeared,
    Gone,
    Kind,
    Target,
    Names,
    Aspect(Aspects),
}

impl fmt::Display for Difference {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match *self {
            Self::Appeared => "exists now",
            Self::Gone => "is gone",
            Self::Kind => "is another kind of thing",
            Self::Target => "leads elsewhere",
            Self::Names => "holds other names",
            Self::Aspect(Aspects::MODE) => "has another mode",
            Self::Aspect(Aspects::OWNER) => "has another owner",
            Self::Aspect(Aspects::TIME) => "has another time",
            Self::Aspect(Aspects::LINKS) => "has another number of links",
            Self::Aspect(Aspects::IDENTITY) => "has another inode, or one that has changed",
            Self::Aspect(Aspects::RIGHTS) => "gives this user other rights",
            Self::Aspect(Aspects::ATTRIBUTES) => "has other extended attributes",
            Self::Aspect(Aspects::HOLES) => "has other holes",
            Self::Aspect(Aspects::ORDER) => "lists its names in another order",
            Self::Aspect(_) => "has changed",
        })
    }
}

impl State {
    /// The first way in which `now` differs from this state, for a job that depends on `aspects` of it.
    pub fn difference(&self, now: &Self, aspects: Aspects) -> Option<Difference> {
        match (&self.kind, &now.kind) {
            (Kind::Absent, Kind::Absent) => return None,
            (Kind::Absent, _) => return Some(Difference::Appeared),
            (_, Kind::Absent) => return Some(Difference::Gone),
            (Kind::Link(then), Kind::Link(now)) if then != now => return Some(Difference::Target),
            (Kind::Listing(then), Kind::Listing(now)) if !then.changed_names(now).is_empty() => {
                return Some(Difference::Names);
            }
            (Kind::File(_), Kind::File(_))
            | (Kind::Directory, Kind::Directory)
            | (Kind::Link(_), Kind::Link(_))
            | (Kind::Listing(_), Kind::Listing(_)) => {}
            _ => return Some(Difference::Kind),
        }
        let steering = Status::SET_GROUP | Status::STICKY;
        if self.kind == Kind::Directory && (self.status.mode ^ now.status.mode) & steering != 0 {
            return Some(Difference::Aspect(Aspects::MODE));
        }
        // What a person would want to hear of comes first.
        let plainest = aspects & (Aspects::SIZE | Aspects::CONTENT);
        let mut in_order = plainest.iter().chain(aspects - plainest);
        in_order.find(|&aspect| !self.agrees(now, aspect)).map(Difference::Aspect)
    }

    fn agrees(&self, other: &Self, aspect: Aspects) -> bool {
        let ours = &self.status;
        let theirs = &other.status;
        match aspect {
            Aspects::MODE => ours.permissions() == theirs.permissions(),
            Aspects::OWNER => (ours.uid, ours.gid) == (theirs.uid, theirs.gid),
            Aspects::SIZE => ours.size == theirs.size,
            Aspects::CONTENT => self.digest().is_some() && self.digest() == other.digest(),
            Aspects::TIME => ours.modified == theirs.modified,
            Aspects::LINKS => ours.links == theirs.links,
            Aspects::IDENTITY => (ours.identity(), ours.changed) == (theirs.identity(), theirs.changed),
            Aspects::RIGHTS => self.rights == other.rights,
            Aspects::ATTRIBUTES => self.attributes == other.attributes,
            Aspects::HOLES => self.holes == other.holes,
            Aspects::ORDER => self.names().eq(other.names()),
            // One that a later ferry has stored.
            _ => false,
        }
    }

    fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.listing().into_iter().flat_map(|listing| &listing.names).map(|name| &*name.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Attributes, Holes, Listing, Name};

    #[test]
    fn each_aspect_sees_its_own_change_and_no_other() {
        type Edit = fn(&mut State);
        let edits: [(Aspects, Edit); 10] = [
            (Aspects::MODE, |it| it.status.mode |= 0o100),
            (Aspects::OWNER, |it| it.status.gid = 1),
            (Aspects::SIZE, |it| it.status.size = 1),
            (Aspects::CONTENT, |it| it.kind = Kind::File(Some([1; 32]))),
            (Aspects::TIME, |it| it.status.modified.nanos = 1),
            (Aspects::LINKS, |it| it.status.links = 2),
            (Aspects::IDENTITY, |it| it.status.changed.nanos = 1),
            (Aspects::RIGHTS, |it| it.rights.write = true),
            (Aspects::ATTRIBUTES, |it| it.attributes = Attributes::OTHER),
            (Aspects::HOLES, |it| it.holes = Holes::new(vec![0..1, 2..3], 3).unwrap()),
        ];
        let then = State::of_kind(Kind::File(Some([0; 32])));
        for (aspect, edit) in edits {
            let mut now = then.clone();
            edit(&mut now);
            assert_eq!(then.difference(&now, Aspects::all()), Some(Difference::Aspect(aspect)));
            assert_eq!(then.difference(&now, Aspects::all() - aspect), None);
        }
    }

    #[test]
    fn what_is_not_known_never_stands() {
        let unhashed = State::of_kind(Kind::File(None));
        assert!(unhashed.difference(&unhashed, Aspects::CONTENT).is_some());
        assert!(unhashed.difference(&unhashed, Aspects::from_bits_retain(1 << 30)).is_some());
        let withheld = State::of_kind(Kind::Withheld(String::new()));
        assert_eq!(withheld.difference(&withheld, Aspects::empty()), Some(Difference::Kind));
    }

    #[test]
    fn a_listings_order_counts_only_when_asked_for() {
        let listing = |names: &[u8]| {
            let name = |&letter| Name { name: [letter].into(), inode: 0, file_type: 8 };
            State::of_kind(Kind::Listing(Listing::new(names.iter().map(name).collect(), false, false)))
        };
        assert_eq!(listing(b"ab").difference(&listing(b"ba"), Aspects::empty()), None);
        assert!(listing(b"ab").difference(&listing(b"ba"), Aspects::ORDER).is_some());
        assert_eq!(listing(b"ab").difference(&listing(b"a"), Aspects::empty()), Some(Difference::Names));
    }
}
