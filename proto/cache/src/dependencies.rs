//! From all that a run saw to what another must find, for the same result.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use ferry_model::programs::is_jvm_scratch;
use ferry_model::{Aspects, Changes, Read, Use, Zone, bytes_of};

use crate::entry::{Dependency, Depth};
use crate::{Dependence, Run};

pub(crate) fn dependencies(
    run: Run<'_>,
    dependence: &Dependence<'_>,
    changes: &Changes,
    lenient: &HashMap<PathBuf, Dependency>,
) -> Option<Vec<Dependency>> {
    // A file that was written anew with the bytes that it had comes back without them.
    let unchanged = changes.files.iter().filter(|file| file.content.is_none());
    let unchanged: HashSet<&Path> = unchanged.filter_map(|file| file.origin.as_deref()).collect();
    let file_numbers = file_numbers(run, lenient);
    let mut dependencies = Vec::new();
    // A JVM keeps a file there while it runs, and clears away those of others. Nothing else comes of that.
    let leaves_scratch = changes.paths().any(is_jvm_scratch);
    for read in
        deepest_reads(run).into_iter().filter(|read| leaves_scratch || !is_jvm_scratch(&read.snapshot.path))
    {
        let snapshot = &read.snapshot;
        let is_own = !matches!(snapshot.zone, Zone::System | Zone::Closed);
        for (path, missed) in read.missed_paths().zip(&read.missed) {
            let absent = || Dependency::plain(bytes_of(&path), Depth::Absent, is_own);
            dependencies.push((missed.order, lenient.get(&path).cloned().unwrap_or_else(absent)));
        }
        if snapshot.is_listing() && read.how < Use::Listed {
            continue;
        }
        if let Some(dependency) = lenient.get(&*snapshot.path).filter(|_| !snapshot.is_listing()) {
            dependencies.push((read.order, dependency.clone()));
        } else if let Some(mut aspects) = dependence.on(&read) {
            if unchanged.contains(&*snapshot.path) {
                aspects |= Aspects::SIZE | Aspects::CONTENT;
            }
            let mut dependency = Dependency::new(bytes_of(&snapshot.path), &snapshot.state, aspects, is_own)?;
            dependency.file_number = file_numbers.get(&*snapshot.path).copied().unwrap_or(0);
            dependencies.push((read.order, dependency));
        }
    }
    // A name that the job invented and removed again could have been any other.
    let changed: HashSet<&Path> = changes.paths().collect();
    let is_ensured = |dir: &Path| lenient.get(dir).is_some_and(|it| it.depth() == Depth::Ensured);
    let counts =
        |path: &&PathBuf| changed.contains(path.as_path()) || path.ancestors().skip(1).any(is_ensured);
    for path in run.reads.assumed_absent.iter().filter(counts) {
        let absent = || Dependency::plain(bytes_of(path), Depth::Absent, true);
        dependencies.push((usize::MAX, lenient.get(path).cloned().unwrap_or_else(absent)));
    }
    dependencies.sort_by_key(|(order, _)| *order);
    let mut met = HashSet::new();
    dependencies.retain(|(_, dependency)| met.insert((dependency.path.clone(), dependency.depth)));
    Some(dependencies.into_iter().map(|(_, dependency)| dependency).collect())
}

/// A large file has one snapshot without its digest and one with it. They make one read, at the place of the first.
fn deepest_reads(run: Run<'_>) -> Vec<Read> {
    let mut deepest = HashMap::<(&Path, bool), Read>::new();
    let mut reads = Vec::from_iter(run.reads.snapshots.values());
    reads.sort_by_key(|read| read.order);
    for read in reads {
        match deepest.get_mut(&(&*read.snapshot.path, read.snapshot.is_listing())) {
            None => {
                deepest.insert((&read.snapshot.path, read.snapshot.is_listing()), read.clone());
            }
            Some(first) => {
                first.missed.extend_from_slice(&read.missed);
                if read.how > first.how {
                    first.how = read.how;
                    first.snapshot = read.snapshot.clone();
                }
            }
        }
    }
    deepest.into_values().collect()
}

/// Numbers the files of the user's own that the run met under more than one name.
fn file_numbers<'a>(run: Run<'a>, lenient: &HashMap<PathBuf, Dependency>) -> HashMap<&'a Path, u32> {
    let mut names = HashMap::<(u64, u64), Vec<&Path>>::new();
    for snapshot in run.reads.snapshots.values().map(|read| &read.snapshot) {
        let status = &snapshot.state.status;
        let is_linked = !status.is_directory() && status.links > 1;
        if is_linked && snapshot.zone != Zone::System && !lenient.contains_key(&*snapshot.path) {
            names.entry(status.identity()).or_default().push(&snapshot.path);
        }
    }
    let mut files: Vec<Vec<&Path>> = names.into_values().collect();
    for names in &mut files {
        names.sort_unstable();
        names.dedup();
    }
    files.retain(|names| names.len() > 1);
    files.sort_unstable();
    let numbered = files.into_iter().zip(1..);
    numbered.flat_map(|(names, number)| names.into_iter().map(move |name| (name, number))).collect()
}
