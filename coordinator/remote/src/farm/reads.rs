//! What each kind of job has read, and what each target read besides, in this build and earlier ones.
//! Unlike `history`, which only saves round trips, this must be nearly whole: a gap costs a rerun.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use ferry_model::{Want, is_clean};
use ferry_tree::state::StateFile;

use super::kind::Kind;
use crate::history::Wanted;

const MOST_OF_A_KIND: usize = 10_000;
const MOST_OF_A_TARGET: usize = 2000;
/// Of all kinds and targets together. Those that this build used are kept first.
const MOST_STORED: usize = 300_000;

#[derive(Clone, Copy)]
struct Note {
    stable: bool,
    /// Whether more than one job has read it.
    common: bool,
    /// The job that read it last.
    last: u32,
}

impl Note {
    /// How many jobs of the kind may go by without reading it before it is no longer expected.
    fn patience(self) -> u32 {
        match (self.stable, self.common) {
            (true, true) => 500,
            (true, false) | (false, true) => 40,
            (false, false) => 3,
        }
    }
}

#[derive(Default)]
struct Group {
    /// How many jobs it has been learnt from.
    jobs: u32,
    notes: BTreeMap<Wanted, Note>,
    used: bool,
}

pub struct KindReads {
    file: StateFile,
    /// By the key of a kind, or of a target and its directory.
    groups: HashMap<u64, Group>,
}

#[derive(prost::Message)]
struct Stored {
    #[prost(message, repeated, tag = "1")]
    groups: Vec<StoredGroup>,
}

#[derive(prost::Message)]
struct StoredGroup {
    #[prost(fixed64, tag = "1")]
    key: u64,
    #[prost(uint32, tag = "2")]
    jobs: u32,
    #[prost(message, repeated, tag = "3")]
    notes: Vec<StoredNote>,
}

#[derive(prost::Message)]
struct StoredNote {
    #[prost(bytes = "vec", tag = "1")]
    path: Vec<u8>,
    /// A place in [`WANTS`].
    #[prost(uint32, tag = "2")]
    want: u32,
    #[prost(bool, tag = "3")]
    stable: bool,
    #[prost(bool, tag = "4")]
    common: bool,
    #[prost(uint32, tag = "5")]
    last: u32,
}

const WANTS: [Want; 3] = [Want::Entry, Want::Digest, Want::Listing];

impl KindReads {
    pub fn load(file: StateFile) -> Self {
        let note = |StoredNote { path, want, stable, common, last }| {
            let path = Some(PathBuf::from(OsString::from_vec(path))).filter(|path| is_clean(path))?;
            Some(((path, *WANTS.get(want as usize)?), Note { stable, common, last }))
        };
        let groups = file.load::<Stored>().groups.into_iter().map(|StoredGroup { key, jobs, notes }| {
            (key, Group { jobs, notes: notes.into_iter().filter_map(note).collect(), used: false })
        });
        Self { groups: groups.collect(), file }
    }

    pub fn save(&self) {
        if !self.groups.values().any(|group| group.used) {
            return;
        }
        let mut groups = Vec::from_iter(&self.groups);
        groups.sort_unstable_by_key(|(_, group)| (!group.used, std::cmp::Reverse(group.jobs)));
        let note = |((path, want), &Note { stable, common, last }): (&Wanted, &Note)| {
            let want = WANTS.iter().position(|other| other == want).unwrap_or(0) as u32;
            StoredNote { path: path.as_os_str().as_bytes().to_vec(), want, stable, common, last }
        };
        let mut room = MOST_STORED;
        let groups = groups.into_iter().map_while(|(&key, group)| {
            room = room.checked_sub(group.notes.len() + 1)?;
            Some(StoredGroup { key, jobs: group.jobs, notes: group.notes.iter().map(note).collect() })
        });
        self.file.save(&Stored { groups: groups.collect() });
    }

    pub fn knows(&self, kind: Kind) -> bool {
        self.groups.contains_key(&kind.0)
    }

    pub fn expected(&self, kind: Kind, target: u64) -> Vec<Wanted> {
        let groups = [kind.0, target].into_iter().filter_map(|key| self.groups.get(&key));
        groups.flat_map(|group| group.notes.keys()).cloned().collect()
    }

    /// Toolchain files that a job has lacked, which the like jobs now starting may well lack too.
    pub fn hint(&mut self, kind: Kind, lacked: impl Iterator<Item = Wanted>) {
        let Some(group) = self.groups.get_mut(&kind.0) else { return };
        let note = Note { stable: true, common: false, last: group.jobs };
        for wanted in lacked.take(MOST_OF_A_KIND.saturating_sub(group.notes.len())) {
            group.notes.entry(wanted).or_insert(note);
        }
    }

    /// `read` is all that one job read, and whether each is of the toolchain.
    pub fn learn(&mut self, kind: Kind, target: u64, read: BTreeMap<Wanted, bool>) {
        let earlier = self.groups.remove(&target).unwrap_or_default();
        let group = self.groups.entry(kind.0).or_default();
        let mut own = Group { used: true, ..Group::default() };
        (group.jobs, group.used) = (group.jobs.wrapping_add(1), true);
        for (wanted, stable) in read {
            let note = Note { stable, common: group.notes.contains_key(&wanted), last: group.jobs };
            if (!note.common || earlier.notes.contains_key(&wanted)) && own.notes.len() < MOST_OF_A_TARGET {
                own.notes.insert(wanted.clone(), note);
            }
            if note.common || group.notes.len() < MOST_OF_A_KIND {
                group.notes.insert(wanted, note);
            }
        }
        group.notes.retain(|_, note| group.jobs.wrapping_sub(note.last) < note.patience());
        self.groups.insert(target, own);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kind_keeps_what_its_jobs_share_and_a_target_the_rest() {
        let state = tempfile::tempdir().unwrap();
        let file = |name: &str| (name.into(), Want::Digest);
        let mut reads = KindReads::load(StateFile::named(Some(state.path()), "reads"));
        for target in 100..110 {
            let read = [(file("/cc"), true), (file("/all.h"), false), (file(&format!("/{target}.c")), false)];
            reads.learn(Kind(1), target, read.into());
        }
        reads.save();
        let reads = KindReads::load(StateFile::named(Some(state.path()), "reads"));
        assert!(reads.knows(Kind(1)) && !reads.knows(Kind(2)));
        assert_eq!(
            reads.expected(Kind(1), 102),
            ["/107.c", "/108.c", "/109.c", "/all.h", "/cc", "/102.c"].map(file)
        );
    }
}
