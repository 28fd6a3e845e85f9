//! What `PATH` led to. A result stands under another `PATH` that leads each name to the same directory.

use std::collections::{BTreeSet, HashMap};

use bstr::ByteSlice;
use ferry_model::split_path;

use crate::entry::{Dependency, Depth, Found};
use crate::root::{Root, absolute_pieces, is_within, normal};
use crate::{Difference, Question};

/// The kernel's limit.
const MOST_LINKS: usize = 40;
/// Compilers look into these by themselves.
const USUAL: [&[u8]; 3] = [b"/opt", b"/usr", b"/usr/local"];
/// No job changes these, so they are looked at in the quickest way.
const SYSTEM: [&[u8]; 4] = [b"/usr", b"/bin", b"/sbin", b"/snap"];

/// The files as far as a run saw them.
struct Seen<'d> {
    entries: HashMap<&'d [u8], &'d Dependency>,
    /// The directories that it was not allowed to enter.
    closed: &'d [&'d [u8]],
}

enum Place<'d> {
    Absent,
    Present(&'d Dependency),
    Unseen,
}

impl<'d> Seen<'d> {
    /// Follows an absolute path as the kernel would, and adds the names on the way to `passed`.
    fn walk(&self, path: &[u8], passed: &mut BTreeSet<&'d [u8]>) -> Place<'d> {
        let mut names = Vec::from_iter(path.rsplit_str("/").map(<[u8]>::to_vec));
        let mut at = Vec::new();
        let mut last = Place::Unseen;
        let mut links = 0;
        while let Some(name) = names.pop() {
            if !matches!(&name[..], b"" | b".") {
                at = normal(&[&at[..], &name].join(&b'/'));
                let Some(&found) = self.entries.get(&at[..]) else { return Place::Unseen };
                passed.insert(&found.path);
                last = Place::Present(found);
                match found.depth() {
                    Depth::Absent => return Place::Absent,
                    Depth::Link if links == MOST_LINKS => return Place::Unseen,
                    Depth::Link => {
                        links += 1;
                        at = if found.value.starts_with(b"/") {
                            Vec::new()
                        } else {
                            split_path(&at).0.to_vec()
                        };
                        names.extend(found.value.rsplit_str("/").map(<[u8]>::to_vec));
                    }
                    _ if names.iter().all(Vec::is_empty) => {}
                    Depth::Directory if !self.closed.contains(&&at[..]) => {}
                    _ => return Place::Absent,
                }
            }
        }
        last
    }
}

/// Gives where each name was found, and marks the dependencies that came only of looking for programs and for a
/// temporary directory. `words` are all that may have named a path. None if the searches cannot be told.
pub(crate) fn searches(
    question: &Question,
    dependencies: &mut [Dependency],
    words: &[&[u8]],
    closed: &[&[u8]],
    stays_within: bool,
) -> Option<Vec<Found>> {
    let entries = dependencies.iter().filter(|it| it.depth() != Depth::Listing);
    let seen = Seen { entries: entries.map(|it| (&it.path[..], it)).collect(), closed };
    let dirs = Vec::from_iter(question.search_path()?.split_str(":"));
    let mut passed = BTreeSet::new();
    let mut real_dirs = Vec::new();
    for dir in dirs.iter().filter(|dir| dir.starts_with(b"/")) {
        if let Place::Present(real) = seen.walk(dir, &mut passed) {
            real_dirs.push(&real.path[..]);
        }
    }
    let in_dirs = seen.entries.keys().map(|path| split_path(path)).filter(|(dir, _)| real_dirs.contains(dir));
    let names: BTreeSet<&[u8]> = in_dirs.map(|(_, name)| name).filter(|name| !name.is_empty()).collect();
    // A search would leave no name behind.
    if real_dirs.is_empty() && !passed.is_empty() && !dirs.iter().any(|dir| is_within(dir, b"/usr")) {
        return None;
    }
    let mut searches = Vec::new();
    'names: for name in names {
        let mut tried = BTreeSet::new();
        let mut found = None;
        for dir in &dirs {
            let mut on_the_way = BTreeSet::new();
            let file = [dir, &b"/"[..], name].concat();
            match seen.walk(dir.starts_with(b"/").then_some(&file)?, &mut on_the_way) {
                // The name came from elsewhere, or the search would have looked here.
                Place::Unseen => continue 'names,
                // A link that leads nowhere is passed over too.
                Place::Absent => tried.extend(on_the_way),
                Place::Present(file) if file.depth() >= Depth::File && file.mode & 0o001 != 0 => {
                    found = Some(dir.to_vec());
                    break;
                }
                Place::Present(_) => return None,
            }
        }
        passed.extend(tried);
        searches.push(Found { name: name.to_vec(), dir: found });
    }
    question.temporary_directory().map(|dir| seen.walk(dir, &mut passed));

    let named = Vec::from_iter(words.iter().flat_map(|word| absolute_pieces(word)).map(normal));
    let is_only_passed = |it: &Dependency| {
        matches!(it.depth(), Depth::Absent | Depth::Directory)
            && passed.contains(&it.path[..])
            && stays_within
            && !question.root().holds(&it.path)
            && !USUAL.contains(&&it.path[..])
            && !named.iter().any(|path| is_named_by(it, path))
    };
    let marks = Vec::from_iter(dependencies.iter().map(is_only_passed));
    for (dependency, mark) in dependencies.iter_mut().zip(marks) {
        dependency.is_of_search = mark;
    }
    Some(searches)
}

/// Whether a program that is given this path may come upon the dependency.
pub(crate) fn is_named_by(dependency: &Dependency, path: &[u8]) -> bool {
    is_within(&dependency.path, path)
        || (dependency.depth() == Depth::Absent && is_within(path, &dependency.path))
}

/// What must be absent for the question's `PATH` to lead each name where it led before.
pub(crate) fn absences(
    question: &Question,
    searches: &[Found],
    root: Root<'_>,
) -> Result<Vec<Dependency>, Difference> {
    let mut absences = Vec::new();
    for Found { name, dir: found } in searches {
        let elsewhere = || Difference::Search(name.clone());
        let dirs = Vec::from_iter(question.search_path().ok_or_else(elsewhere)?.split_str(":"));
        let before = match found {
            Some(found) => &dirs[..dirs.iter().position(|dir| dir == found).ok_or_else(elsewhere)?],
            None => &dirs[..],
        };
        for dir in before {
            if !dir.starts_with(b"/") || dir.contains_str("..") {
                return Err(elsewhere());
            }
            let path = normal(&[dir, &b"/"[..], name].concat());
            let is_own = root.holds(&path) || !SYSTEM.iter().any(|top| is_within(&path, top));
            let mut absence = Dependency::plain(&path, Depth::Absent, is_own);
            absence.is_of_search = true;
            absences.push(absence);
        }
    }
    Ok(absences)
}
