//! Where a target's file is, and its time: along `vpath`, for `-lNAME`, in an archive, or behind a link.

use bstr::ByteSlice;
use ferry_makefile::gnu::{Marks, Pattern, Scope, without_dot};
use ferry_makefile::{Fatal, NodeId, archive_member, fields};
use foldhash::HashMap;

use super::directories::Directories;
use super::update::Update;
use crate::archive::Archive;
use crate::times::Mtime;
use crate::{path, split_directory};

const LIBRARY_DIRECTORIES: [&[u8]; 3] = [b"/lib", b"/usr/lib", b"/usr/local/lib"];
/// As many links as the kernel follows.
const MOST_LINKS: usize = 40;

pub(super) enum Location {
    File(Mtime),
    /// The file that was found has rules of its own, or is to be remade where it is.
    SameAs(NodeId),
}

pub(super) struct Found {
    file: Vec<u8>,
    /// It is remade there, and not where its name says.
    stays: bool,
}

#[derive(Default)]
pub(super) struct Locator {
    pub directories: Directories,
    archives: HashMap<Vec<u8>, Archive>,
    /// The files of `-o` and `-W`.
    pub assumed: HashMap<NodeId, Mtime>,
    /// The clock when it was last read.
    clock: Mtime,
    pub has_seen_future: bool,
}

impl Locator {
    pub fn files_may_have_changed(&mut self) {
        self.directories.forget_disk();
        self.archives.clear();
    }

    #[inline]
    pub fn locate(&mut self, node: NodeId, update: &mut Update) -> Result<Location, Fatal> {
        if !self.assumed.is_empty()
            && let Some(&time) = self.assumed.get(&node)
        {
            return Ok(Location::File(time));
        }
        if update.target(node).is(Marks::PHONY) {
            return Ok(Location::File(Mtime::MISSING));
        }
        let name = update.context.makefile.graph.name(node);
        if archive_member(name).is_some() {
            return Ok(Location::File(self.locate_member(node, update)));
        }
        let mut time = match update.definitions.flags.checks_symlinks {
            true => time_with_links(name),
            false => update.context.times.get(node, name),
        };
        if !time.exists()
            && let Some(Found { file, stays }) = self.find_elsewhere(node, update)?
        {
            let known = update.definitions.rules.known(&file, &update.context.makefile.graph);
            let known = known.or_else(|| stays.then(|| update.evaluator().enter(&file)));
            if let Some(other) = known.filter(|&other| other != node) {
                return Ok(Location::SameAs(other));
            }
            update.context.plan.set_path(node, &file);
            time = self.time_now(node, update);
        }
        if time > self.clock {
            self.check_clock(node, time, update);
        }
        Ok(Location::File(time))
    }

    /// The time of a node's file as it is now, wherever that was found.
    pub fn time_now(&mut self, node: NodeId, update: &Update) -> Mtime {
        let file = update.context.file(node);
        match archive_member(file) {
            _ if update.is(node, Marks::PHONY) => Mtime::MISSING,
            Some((archive, member)) => self.member_time(archive, member),
            None if update.definitions.flags.checks_symlinks => time_with_links(file),
            None => Mtime::of(file),
        }
    }

    fn check_clock(&mut self, node: NodeId, time: Mtime, update: &Update) {
        self.clock = Mtime::now();
        let ahead = time.seconds() - self.clock.seconds();
        if ahead > 1 && !std::mem::replace(&mut self.has_seen_future, true) {
            let file = update.context.file(node).as_bstr();
            update.warn(format_args!("Warning: File '{file}' has modification time {ahead} s in the future"));
        }
    }

    fn locate_member(&mut self, node: NodeId, update: &mut Update) -> Mtime {
        let name = update.name(node).to_vec();
        if let Some((archive, member)) = archive_member(&name)
            && !self.directories.exists(archive)
            && let Some(found) = self.along_path(archive, true, update)
        {
            update.context.plan.set_path(node, &[&found.file[..], b"(", member, b")"].concat());
        }
        self.time_now(node, update)
    }

    /// A member counts as missing if it has no date, or if its own file is newer.
    fn member_time(&mut self, archive: &[u8], member: &[u8]) -> Mtime {
        if !self.archives.contains_key(archive) {
            self.archives.insert(archive.to_vec(), Archive::read(archive).unwrap_or_default());
        }
        let date = self.archives.get(archive).and_then(|archive| archive.date_of(member));
        let date = date.filter(|&date| Mtime::of(member).seconds() <= date);
        date.map_or(Mtime::MISSING, |date| Mtime::new(date, 0))
    }

    fn find_elsewhere(&mut self, node: NodeId, update: &mut Update) -> Result<Option<Found>, Fatal> {
        let name = update.name(node);
        let found = self.along_path(name, update.target(node).is(Marks::TARGET), update);
        match name.strip_prefix(b"-l").filter(|_| found.is_none()).map(<[u8]>::to_vec) {
            Some(library) => self.find_library(&library, update),
            None => Ok(found),
        }
    }

    /// A name that the makefile has counts though there is no such file. For a target, only another target does.
    pub fn along_path(&mut self, name: &[u8], is_target: bool, update: &Update) -> Option<Found> {
        let search = &update.definitions.search;
        search
            .directories_for(name)
            .find_map(|directory| self.in_directory(directory, name, is_target, update))
    }

    fn in_directory(
        &mut self,
        directory: &[u8],
        name: &[u8],
        is_target: bool,
        update: &Update,
    ) -> Option<Found> {
        let file = [directory, b"/", name].concat();
        let known = update.definitions.rules.known(without_dot(&file), &update.context.makefile.graph);
        let is_named = known.is_some_and(|known| !is_target || update.target(known).is(Marks::TARGET));
        let is_there = is_named || (self.directories.exists(&file) && Mtime::of(&file).exists());
        if !is_there {
            return None;
        }
        let file = if known.is_some() { without_dot(&file).to_vec() } else { file };
        Some(Found { file, stays: update.definitions.search.remakes_in(directory) })
    }

    /// The working directory comes first, then the search path, then the system's. Within each, the first pattern wins.
    fn find_library(&mut self, name: &[u8], update: &mut Update) -> Result<Option<Found>, Fatal> {
        let mut files = Vec::new();
        for word in fields(&update.evaluator().value_of(b".LIBPATTERNS", &Scope::default())?) {
            match Pattern::new(word) {
                pattern if pattern.has_percent() => files.push(pattern.filled(name)),
                _ => update.warn(format_args!(".LIBPATTERNS element '{}' is not a pattern", word.as_bstr())),
            }
        }
        let search = &update.definitions.search;
        let here = files.iter().find(|file| Mtime::of(file).exists()).cloned();
        let mut places = Vec::new();
        for file in &files {
            places
                .extend(search.ranked_directories_for(file).map(|(rank, directory)| (rank, directory, file)));
        }
        places.sort_by_key(|&(rank, ..)| rank);
        let mut along = || {
            places.iter().find_map(|(_, directory, file)| self.in_directory(directory, file, false, update))
        };
        let mut system = LIBRARY_DIRECTORIES
            .iter()
            .flat_map(|place| files.iter().map(|file| [*place, b"/", file].concat()));
        let found =
            here.or_else(|| Some(along()?.file)).or_else(|| system.find(|file| Mtime::of(file).exists()));
        Ok(found.map(|file| Found { file, stays: true }))
    }
}

/// `-L`: the latest of the file's time and those of the links that lead to it.
fn time_with_links(name: &[u8]) -> Mtime {
    let mut time = Mtime::of(name);
    let mut link = name.to_vec();
    for _ in 0..MOST_LINKS {
        let Ok(next) = std::fs::read_link(path(&link)) else { break };
        time = time.max(Mtime::from_stat(rustix::fs::lstat(&link[..])));
        link = path(split_directory(&link).0).join(next).into_os_string().into_encoded_bytes();
    }
    time
}
