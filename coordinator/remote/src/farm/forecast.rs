//! Naming a job's inputs before it runs: what it is expected to read, and the rest of those directories.
//! All of it comes from `Tree::describe`, so a farm is shown no more than a worker could ask for.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use ferry_exec::Job;
use ferry_model::{Kind, Snapshot, Want, is_clean};
use ferry_reapi::Digest;
use ferry_tree::{Tree, likely_status};

use super::kind;
use super::learning::Learning;
use crate::history::Wanted;

/// A farm copies every input for every action, so what is sent on a guess is bounded: for each file that a
/// script names, for each that merely lies beside an expected one, and for all of those together.
const MOST_NAMED_BYTES: u64 = 32 << 20;
pub const MOST_NEIGHBOUR_BYTES: u64 = 256 << 10;
const MOST_NEIGHBOURS_BYTES: u64 = 32 << 20;
const MOST_NEIGHBOURS: usize = 4000;
const MOST_NEIGHBOURS_IN_ONE_PLACE: usize = 600;
/// The sizes of the largest directories that are listed unasked: in the project, and in the toolchain.
const MOST_LISTED_BYTES: [u64; 2] = [128 << 10, 1 << 20];
const MOST_LINKS: usize = 40;

pub struct Forecast {
    /// By path.
    pub snapshots: Vec<Arc<Snapshot>>,
    pub inputs: Vec<Input>,
}

/// A file whose bytes go too.
pub struct Input {
    pub snapshot: Arc<Snapshot>,
    pub digest: Digest,
    /// Whether it merely lies beside one that is expected.
    pub is_guess: bool,
}

impl Input {
    fn of(snapshot: &Arc<Snapshot>, is_guess: bool) -> Option<Self> {
        let Kind::File(Some(hash)) = snapshot.state.kind else { return None };
        Some(Self {
            snapshot: snapshot.clone(),
            digest: Digest { hash, size: snapshot.state.status.size },
            is_guess,
        })
    }
}

/// Looks at files, and so may block. `wanted` is what the caller knows of the job's needs.
pub fn forecast(
    tree: &Tree,
    learning: &Learning,
    job: &Job,
    dir: &Path,
    mut wanted: Vec<Wanted>,
) -> Forecast {
    wanted.extend(learning.expected(job));
    let named = kind::paths(job).into_iter().map(|name| dir.join(name)).filter(|path| path.exists());
    for path in learning.programs.named_by(job).into_iter().chain(named) {
        trail(&path, &mut wanted);
    }
    let opened = wanted.iter().filter(|(_, want)| *want == Want::Digest);
    let opened: HashSet<&OsStr> = opened.map(|(path, _)| path.as_os_str()).collect();

    let mut snapshots = tree.describe(&wanted);
    let is_listed = |snapshot: &&Arc<Snapshot>| {
        snapshot.state.kind == Kind::Directory
            && snapshot.state.status.size <= MOST_LISTED_BYTES[usize::from(snapshot.is_stable())]
    };
    let listed =
        Vec::from_iter(snapshots.iter().filter(is_listed).map(|dir| (dir.path.to_path_buf(), Want::Listing)));
    snapshots.extend(tree.describe(&listed));
    sort(&mut snapshots);

    let expected = snapshots.iter().filter(|snapshot| opened.contains(snapshot.path.as_os_str()));
    let mut inputs = Vec::from_iter(expected.filter_map(|snapshot| Input::of(snapshot, false)));
    let mut beside = tree.describe(&neighbours(&snapshots, &inputs, &opened));
    sort(&mut beside);
    beside.sort_by_key(|snapshot| snapshot.is_stable());
    let mut room = MOST_NEIGHBOURS_BYTES;
    let small = beside.iter().filter(|snapshot| snapshot.state.status.size <= MOST_NEIGHBOUR_BYTES);
    inputs.extend(small.filter_map(|snapshot| Input::of(snapshot, true)).map_while(|input| {
        room = room.checked_sub(input.digest.size)?;
        Some(input)
    }));
    snapshots.extend(beside);
    sort(&mut snapshots);
    Forecast { snapshots, inputs }
}

/// Of two snapshots about one path, keeps the first.
fn sort(snapshots: &mut Vec<Arc<Snapshot>>) {
    fn key(snapshot: &Snapshot) -> (&OsStr, bool) {
        (snapshot.path.as_os_str(), snapshot.is_listing())
    }
    snapshots.sort_by(|one, other| key(one).cmp(&key(other)));
    snapshots.dedup_by(|one, other| key(one) == key(other));
}

/// The other names in the directories that `inputs` came from, and in those that the script names. A hidden
/// name never goes on a guess, and in the toolchain only a name with the suffix of one that was read does,
/// or a header: those of C++ have none.
fn neighbours(snapshots: &[Arc<Snapshot>], inputs: &[Input], opened: &HashSet<&OsStr>) -> Vec<Wanted> {
    let mut suffixes = BTreeMap::<&OsStr, HashSet<&OsStr>>::new();
    for Input { snapshot: file, .. } in inputs {
        let telling =
            file.path.extension().filter(|suffix| !suffix.as_bytes().iter().all(u8::is_ascii_digit));
        suffixes.entry(file.path.parent().unwrap_or(&file.path).as_os_str()).or_default().extend(telling);
    }
    let mut found = [Vec::new(), Vec::new()];
    let none = HashSet::new();
    for listing in snapshots {
        let (Kind::Listing(ferry_model::Listing { names, .. }), dir) =
            (&listing.state.kind, listing.path.as_os_str())
        else {
            continue;
        };
        let Some(suffixes) = suffixes.get(dir).or(opened.contains(dir).then_some(&none)) else { continue };
        let takes_any = !listing.is_stable() || listing.path.iter().any(|name| name == "include");
        let names = names.iter().filter(|name| !name.name.starts_with(b"."));
        let names = names.map(|name| Path::new(OsStr::from_bytes(&name.name)));
        let ranked =
            names.map(|name| (name.extension().is_none_or(|suffix| !suffixes.contains(suffix)), name));
        let mut ranked = Vec::from_iter(ranked.filter(|(unlike, _)| !unlike || takes_any));
        ranked.sort_unstable_by_key(|&(unlike, name)| (unlike, name.as_os_str()));
        let paths = ranked.into_iter().map(|(_, name)| listing.path.join(name));
        let paths =
            paths.filter(|path| !opened.contains(path.as_os_str())).take(MOST_NEIGHBOURS_IN_ONE_PLACE);
        found[usize::from(listing.is_stable())].extend(paths);
    }
    found.into_iter().flatten().take(MOST_NEIGHBOURS).map(|path| (path, Want::Entry)).collect()
}

/// Wants every link on the way to `path`, and what is at its end.
pub fn trail(path: &Path, wanted: &mut Vec<Wanted>) {
    let mut here = PathBuf::from("/");
    let mut rest = path.to_owned();
    for _ in 0..MOST_LINKS {
        let mut names = rest.components();
        let link = names.by_ref().find_map(|name| {
            match name {
                Component::Normal(name) => here.push(name),
                Component::RootDir => here = PathBuf::from("/"),
                Component::ParentDir => {
                    wanted.extend(is_clean(&here).then(|| (here.clone(), Want::Entry)));
                    here.pop();
                }
                _ => {}
            }
            here.read_link().ok()
        });
        if !is_clean(&here) {
            return;
        }
        let Some(target) = link else { break };
        wanted.push((here.clone(), Want::Entry));
        here.pop();
        rest = target.join(names.as_path());
    }
    let small = likely_status(&here).is_some_and(|status| status.size <= MOST_NAMED_BYTES);
    wanted.push((here, if small { Want::Digest } else { Want::Entry }));
}
