//! The outputs whose earlier state made no difference to a run, so that it can stand for one that finds another.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use ferry_model::programs::{Overwrites, is_libtools};
use ferry_model::{Changes, DirectoryChange, FileChange, Kind, Read, Stamp, Time, Use, bytes_of, path_of};

use crate::entry::{Dependency, Depth};
use crate::{Dependence, Run};

/// The dependencies that replace the reads of these paths. `changes` are altered to fit either state.
pub(crate) fn lenient_dependencies(
    run: Run<'_>,
    dependence: &Dependence<'_>,
    umask: u32,
    changes: &mut Changes,
) -> HashMap<PathBuf, Dependency> {
    let mut entries = HashMap::<&Path, &Read>::new();
    for read in run.reads.snapshots.values().filter(|read| !read.snapshot.is_listing()) {
        let deepest = entries.entry(&read.snapshot.path).or_insert(read);
        if read.how > deepest.how {
            *deepest = read;
        }
    }
    // One that was there before would have shown it other names.
    for directory in &mut changes.directories {
        directory.is_ensured &= !run.trace.listed_own;
    }
    if !run.trace.listed_own && dependence.programs.iter().any(|(program, _)| program.is_libtool()) {
        add_libtools_directories(&entries, umask, changes);
    }
    let dependency = |path: &Path, depth, mode| Dependency::lenient(bytes_of(path), depth, mode);
    let mut dependencies = HashMap::new();
    for directory in changes.directories.iter().filter(|directory| directory.is_ensured) {
        let mode = directory.mode.unwrap_or_default();
        dependencies.insert(directory.path.clone(), dependency(&directory.path, Depth::Ensured, mode));
    }

    let mut probers = HashMap::<&Path, Vec<Overwrites>>::new();
    let nobody = run.trace.programs.first().map(|program| (program, None));
    let programs = dependence.programs.iter().map(|(program, known)| (program, *known));
    for (program, known) in programs.chain(nobody) {
        let overwrites = known.map_or(Overwrites::Heedfully, |it| it.overwrites);
        for path in &program.probed {
            probers.entry(path_of(path)).or_default().push(overwrites);
        }
    }
    // An older sandbox took no note of the mode that a file would have been made with.
    for file in changes.files.iter_mut().filter(|_| run.trace.revision > 0) {
        let path = file.names[0].clone();
        let probers = probers.get(&*path).map_or(&[][..], Vec::as_slice);
        let before = entries.get(&*path).copied().filter(|read| read.snapshot.state.kind != Kind::Absent);
        if is_written_blindly(file, before, probers) {
            let mut dependency = dependency(&path, Depth::Overwritten, file.mode);
            dependency.was_absent = before.is_none();
            dependency.is_in_place = match before {
                Some(_) => file.origin.is_some(),
                None => !probers.contains(&Overwrites::ByRemoval),
            };
            file.origin = None;
            dependencies.insert(path, dependency);
        }
    }
    dependencies
}

/// `before` is the read of what was at its name, if anything was.
fn is_written_blindly(file: &FileChange, before: Option<&Read>, probers: &[Overwrites]) -> bool {
    if file.content.is_none() || file.names.len() > 1 || probers.contains(&Overwrites::Heedfully) {
        return false;
    }
    let Some(before) = before else { return file.origin.is_none() };
    let status = &before.snapshot.state.status;
    if !status.is_file() || before.how == Use::Content {
        return false;
    }
    // A file that is written in place keeps its mode. A new one would get the same only if no call was a probe.
    match &file.origin {
        None => true,
        Some(origin) => *origin == file.names[0] && status.links == 1 && probers.is_empty(),
    }
}

/// libtool found such a directory and wrote in it, but would have made it.
fn add_libtools_directories(entries: &HashMap<&Path, &Read>, umask: u32, changes: &mut Changes) {
    let mode = 0o777 & !umask;
    let mut found = Vec::from_iter(entries.iter().filter(|(path, _)| is_libtools(bytes_of(path))));
    found.sort_by_key(|(path, _)| **path);
    for (&path, read) in found {
        let state = &read.snapshot.state;
        let is_as_made = state.kind == Kind::Directory && state.status.permissions() == mode;
        let first_written = changes.files.iter().filter(|file| file.names[0].parent() == Some(path));
        let first_written: Option<Time> = first_written
            .filter_map(|file| if let Stamp::Written(time) = file.stamp { Some(time) } else { None })
            .min();
        if let Some(time) = first_written.filter(|_| is_as_made && changes.paths().all(|other| other != path))
        {
            let made =
                DirectoryChange { path: path.into(), mode: Some(mode), stamp: Stamp::Kept, is_ensured: true };
            changes.directories.insert(0, made);
            changes.touch_parent(path, time);
        }
    }
}
