//! What like jobs read, in this build and earlier ones, so that facts and files can be sent ahead.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use super::Likeness;
use crate::files::{About, Reads, Use, Want, is_clean};
use crate::state;

pub type Wanted = (PathBuf, Want);

/// How many like jobs may go by without reading a project file before it is no longer expected: few if
/// only one job ever read it, and more if several did.
const PATIENCE: [u32; 2] = [3, 40];
const MOST_CHANGING: usize = 2000;
const MOST_STANDING: usize = 10_000;

/// The toolchain files of one suffix. Only appended to, so that a worker can be sent what it has not had.
#[derive(Default)]
struct Standing {
    paths: Vec<Wanted>,
    /// Whether each was read in this build.
    read: HashMap<Wanted, bool>,
}

/// The project files of one suffix in one directory.
#[derive(Default)]
struct Changing {
    jobs: u32,
    /// For each, whether several jobs read it, and which job did so last.
    paths: BTreeMap<Wanted, (bool, u32)>,
}

#[derive(Default)]
pub struct Reading {
    file: Option<PathBuf>,
    standing: HashMap<OsString, Standing>,
    changing: HashMap<(PathBuf, OsString), Changing>,
}

#[derive(prost::Message)]
struct Stored {
    #[prost(message, repeated, tag = "1")]
    groups: Vec<StoredGroup>,
}

#[derive(prost::Message)]
struct StoredGroup {
    /// Empty for the toolchain's files.
    #[prost(bytes = "vec", tag = "1")]
    dir: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    suffix: Vec<u8>,
    #[prost(bytes = "vec", repeated, tag = "3")]
    looked_at: Vec<Vec<u8>>,
    #[prost(bytes = "vec", repeated, tag = "4")]
    opened: Vec<Vec<u8>>,
    #[prost(bytes = "vec", repeated, tag = "5")]
    listed: Vec<Vec<u8>>,
}

impl Reading {
    pub fn load(state: &Path, project: &Path) -> Self {
        let name: String = Sha256::digest(project.as_os_str().as_bytes())[..16]
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        let file = state.join("reads-1").join(name);
        let stored: Stored = state::load(&file);
        let mut reading = Self { file: Some(file), ..Self::default() };
        for StoredGroup { dir, suffix, looked_at, opened, listed } in stored.groups {
            let lists =
                [(looked_at, Want::Entry), (opened, Want::Digest), (listed, Want::Listing)].into_iter();
            let paths = lists.flat_map(|(list, want)| {
                list.into_iter().map(move |path| (OsString::from_vec(path).into(), want))
            });
            let paths: Vec<Wanted> = paths.filter(|(path, _): &Wanted| is_clean(path)).collect();
            let suffix = OsString::from_vec(suffix);
            if dir.is_empty() {
                let read = paths.iter().map(|wanted| (wanted.clone(), false)).collect();
                reading.standing.insert(suffix, Standing { paths, read });
            } else {
                let paths = paths.into_iter().map(|wanted| (wanted, (true, 0))).collect();
                reading
                    .changing
                    .insert((OsString::from_vec(dir).into(), suffix), Changing { jobs: 0, paths });
            }
        }
        reading
    }

    /// Toolchain files that this build did not read are kept only if it ran too few jobs to tell.
    pub fn save(&self) {
        let jobs = |suffix: &OsStr| -> u32 {
            self.changing.iter().filter(|((_, other), _)| other == suffix).map(|(_, group)| group.jobs).sum()
        };
        let Some(file) = self.file.as_deref().filter(|_| self.changing.values().any(|group| group.jobs > 0))
        else {
            return;
        };
        let standing = self.standing.iter().map(|(suffix, group)| {
            let few = jobs(suffix) < PATIENCE[1] / 2;
            stored(Path::new(""), suffix, group.paths.iter().filter(|wanted| few || group.read[*wanted]))
        });
        let changing = self.changing.iter().map(|((dir, suffix), group)| {
            stored(
                dir,
                suffix,
                group.paths.iter().filter(|(_, (several, _))| *several).map(|(wanted, _)| wanted),
            )
        });
        state::save(file, &Stored { groups: standing.chain(changing).collect() });
    }

    /// The toolchain files that like jobs read, from the `from`th on.
    pub fn standing(&self, like: &Likeness, from: usize) -> &[Wanted] {
        self.standing.get(&like.suffix).and_then(|group| group.paths.get(from..)).unwrap_or_default()
    }

    /// The project files that like jobs read. The bytes of one that a single job read are not wanted.
    pub fn changing(&self, like: &Likeness) -> Vec<Wanted> {
        let group = self.changing.get(&(like.dir.clone(), like.suffix.clone()));
        let paths = group.into_iter().flat_map(|group| &group.paths);
        let wanted = |want, several: bool| if want == Want::Digest && !several { Want::Entry } else { want };
        paths.map(|((path, want), (several, _))| (path.clone(), wanted(*want, *several))).collect()
    }

    pub fn learn(&mut self, like: &Likeness, reads: &Reads) {
        let standing = self.standing.entry(like.suffix.clone()).or_default();
        let changing = self.changing.entry((like.dir.clone(), like.suffix.clone())).or_default();
        changing.jobs += 1;
        let mut seen = HashSet::new();
        for read in reads.facts.values() {
            let want = match read.fact.about {
                About::Listing { .. } => Want::Listing,
                _ if read.how == Use::Content => Want::Digest,
                _ => Want::Entry,
            };
            let wanted = (read.fact.path.to_path_buf(), want);
            if read.fact.is_standing() {
                match standing.read.get_mut(&wanted) {
                    Some(read) => *read = true,
                    None if standing.paths.len() < MOST_STANDING => {
                        standing.read.insert(wanted.clone(), true);
                        standing.paths.push(wanted);
                    }
                    None => {}
                }
            } else if seen.insert(wanted.clone()) {
                let several = changing.paths.contains_key(&wanted);
                if several || changing.paths.len() < MOST_CHANGING {
                    changing.paths.insert(wanted, (several, changing.jobs));
                }
            }
        }
        changing.paths.retain(|_, (several, last)| changing.jobs - *last < PATIENCE[usize::from(*several)]);
    }
}

fn stored<'a>(dir: &Path, suffix: &OsStr, paths: impl Iterator<Item = &'a Wanted>) -> StoredGroup {
    let mut group = StoredGroup {
        dir: dir.as_os_str().as_bytes().to_vec(),
        suffix: suffix.as_bytes().to_vec(),
        ..Default::default()
    };
    for (path, want) in paths {
        let list = match want {
            Want::Entry => &mut group.looked_at,
            Want::Digest => &mut group.opened,
            Want::Listing => &mut group.listed,
        };
        list.push(path.as_os_str().as_bytes().to_vec());
    }
    group
}
