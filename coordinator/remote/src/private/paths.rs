//! Finding every name and inode that a private path stands for.
//!
//! The path may be made, or come to lead through a link, only in mid-build. And a local job may move a private file or
//! link it elsewhere. So the search is repeated before each job, and looks again only into directories that changed.

use std::collections::{HashMap, HashSet};
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use ferry_model::Status;
use ferry_tree::{Inode, REAL};

/// As many as Linux follows in one path.
const MOST_LINKS: u32 = 40;
/// For each private tree. Every directory costs each job a `stat`.
const MOST_DIRECTORIES: usize = 2000;
const MOST_ENTRIES: usize = 100_000;

#[derive(Default)]
pub struct PrivatePaths {
    named: Vec<PathBuf>,
    names: HashSet<PathBuf>,
    files: HashSet<Inode>,
    listed: HashMap<PathBuf, Listed>,
    too_large: HashSet<PathBuf>,
}

/// A directory, when it was last listed.
struct Listed {
    /// None if a later change might not show in it.
    status: Option<Status>,
    directories: Vec<PathBuf>,
}

/// What no earlier scan has found.
#[derive(Default)]
pub struct Found {
    pub names: Vec<PathBuf>,
    pub files: Vec<Inode>,
    pub too_large: Vec<PathBuf>,
}

impl PrivatePaths {
    /// Whether any is new.
    pub fn add(&mut self, paths: Vec<PathBuf>) -> bool {
        let before = self.named.len();
        for path in paths {
            if !self.named.contains(&path) {
                self.named.push(path);
            }
        }
        self.named.len() > before
    }

    pub fn named(&self) -> &[PathBuf] {
        &self.named
    }

    pub fn scan(&mut self) -> Found {
        let mut found = Found::default();
        for path in self.named.clone() {
            let names = names_of(&path);
            if let Some(real) = names.last()
                && !self.too_large.contains(real)
                && !self.search(real, &mut found)
            {
                self.too_large.insert(real.clone());
                found.too_large.push(path);
            }
            found.names.extend(names.into_iter().filter(|name| self.names.insert(name.clone())));
        }
        found
    }

    /// False if the tree is too large.
    fn search(&mut self, top: &Path, found: &mut Found) -> bool {
        let mut pending = vec![top.to_owned()];
        let mut entries = 0;
        for _ in 0..MOST_DIRECTORIES {
            let Some(path) = pending.pop() else { return true };
            let Ok(meta) = path.symlink_metadata() else { continue };
            self.note(&meta, found);
            if !meta.is_dir() {
                continue;
            }
            let status = Status::from(&meta);
            if let Some(listed) = self.listed.get(&path).filter(|listed| listed.status == Some(status)) {
                pending.extend_from_slice(&listed.directories);
                continue;
            }
            let mut listed =
                Listed { status: REAL.is_settled(&path, &status).then_some(status), directories: Vec::new() };
            for entry in path.read_dir().into_iter().flatten().flatten() {
                entries += 1;
                match entry.metadata() {
                    _ if entries > MOST_ENTRIES => return false,
                    Ok(meta) if meta.is_dir() => listed.directories.push(entry.path()),
                    Ok(meta) => self.note(&meta, found),
                    Err(_) => {}
                }
            }
            pending.extend_from_slice(&listed.directories);
            self.listed.insert(path, listed);
        }
        pending.is_empty()
    }

    fn note(&mut self, meta: &Metadata, found: &mut Found) {
        let inode = Inode { device: meta.dev(), number: meta.ino(), born: meta.created().ok() };
        if self.files.insert(inode) {
            found.files.push(inode);
        }
    }
}

/// The path as it was given, the real name of each link that it ends in, and last the real name of its file.
fn names_of(path: &Path) -> Vec<PathBuf> {
    let mut names = vec![path.to_owned()];
    let mut links_left = MOST_LINKS;
    let real = resolve(PathBuf::new(), path, &mut links_left, Some(&mut names));
    names.push(real);
    names
}

/// As the kernel would, once the directories that are absent have been made. `last_links` gets the links that stand
/// for the whole path.
fn resolve(
    mut real: PathBuf,
    path: &Path,
    links_left: &mut u32,
    mut last_links: Option<&mut Vec<PathBuf>>,
) -> PathBuf {
    let mut components = path.components().peekable();
    while let Some(component) = components.next() {
        match component {
            Component::CurDir => continue,
            Component::ParentDir => {
                real.pop();
                continue;
            }
            _ => real.push(component),
        }
        let Some(target) = real.read_link().ok().filter(|_| *links_left > 0) else { continue };
        *links_left -= 1;
        let mut last_links = last_links.as_deref_mut().filter(|_| components.peek().is_none());
        if let Some(links) = &mut last_links {
            links.push(real.clone());
        }
        real.pop();
        real = resolve(real, &target, links_left, last_links);
    }
    real
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_path_is_followed_through_links_and_past_what_is_absent() {
        let dir = tempfile::tempdir().unwrap();
        let top = dir.path().canonicalize().unwrap();
        symlink("absent/objects", top.join("build")).unwrap();
        symlink("second", top.join("first")).unwrap();
        symlink(top.join("build/key"), top.join("second")).unwrap();
        symlink("circle", top.join("circle")).unwrap();
        let real = |path: &str| names_of(&top.join(path)).pop().unwrap();
        assert_eq!(real("build/keys/k"), top.join("absent/objects/keys/k"));
        assert_eq!(real("build/../k"), top.join("absent/k"));
        assert_eq!(real("circle/k"), top.join("circle/k"));
        let names = ["first", "first", "second", "absent/objects/key"].map(|name| top.join(name));
        assert_eq!(names_of(&top.join("first")), names);
    }

    #[test]
    fn a_tree_past_the_limit_is_named_once() {
        let dir = tempfile::tempdir().unwrap();
        for number in 0..MOST_DIRECTORIES {
            std::fs::create_dir(dir.path().join(number.to_string())).unwrap();
        }
        let mut paths = PrivatePaths::default();
        paths.add(vec![dir.path().to_owned()]);
        assert_eq!(paths.scan().too_large, [dir.path()]);
        assert!(paths.scan().too_large.is_empty());
    }
}
