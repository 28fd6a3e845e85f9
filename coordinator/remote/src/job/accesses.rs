//! A result as the plain list of names that its job used.

use std::path::Path;

use ferry_cache::{CacheEntry, Depth};
use ferry_exec::{Access, How};
use ferry_model::programs::is_progress_counter;
use ferry_model::{Changes, Kind, Use, bytes_of, path_of};
use ferry_tree::Delivery;

/// Sorted by path.
pub fn of(delivery: &Delivery) -> Vec<Access> {
    let mut accesses = Vec::new();
    for read in delivery.reads.snapshots.values() {
        let path = &read.snapshot.path;
        accesses.extend(read.missed_paths().map(|path| Access { path, how: How::Missed }));
        let how = match (&read.snapshot.state.kind, read.how) {
            (Kind::Absent, _) => How::Missed,
            (Kind::Listing(_), Use::Listed | Use::Watched) if !is_progress_counter(bytes_of(path)) => {
                How::Listed
            }
            (Kind::Listing(_), _) => continue,
            (_, Use::Content) => How::Read,
            _ => How::Found,
        };
        accesses.push(Access { path: path.to_path_buf(), how });
    }
    accesses.extend(of_changes(&delivery.changes));
    sorted(accesses)
}

pub fn of_entry(entry: &CacheEntry, changes: &Changes) -> Vec<Access> {
    let reads = entry.dependencies.iter().filter_map(|dependency| {
        let how = match dependency.depth() {
            Depth::Absent => How::Missed,
            Depth::Content => How::Read,
            Depth::Listing => How::Listed,
            Depth::Overwritten | Depth::Ensured => return None,
            _ => How::Found,
        };
        Some(Access { path: path_of(&dependency.path).to_owned(), how })
    });
    sorted(reads.chain(of_changes(changes)).collect())
}

fn sorted(mut accesses: Vec<Access>) -> Vec<Access> {
    accesses.sort_unstable();
    accesses.dedup();
    accesses
}

fn of_changes(changes: &Changes) -> impl Iterator<Item = Access> {
    let access = |how| move |path: &Path| Access { path: path.to_owned(), how };
    let directories = changes.directories.iter().map(|directory| directory.path.as_path());
    let removals = changes.removals.iter().map(AsRef::as_ref).map(access(How::Removed));
    removals.chain(directories.chain(changes.leaves()).map(access(How::Written)))
}
