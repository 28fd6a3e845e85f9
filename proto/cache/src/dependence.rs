//! How far a run depends on each thing that it read: on all that it could see, unless every program that saw it is
//! known to use less.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io;
use std::path::Path;

use bstr::ByteSlice;
use ferry_model::programs::{ANYTHING, Known, Role, is_progress_counter};
use ferry_model::{
    Aspects, Changes, Content, Kind, Program, Read, Reads, Snapshot, Stamp, Time, Trace, Use, Zone, bytes_of,
};

use crate::loader_cache::LOADER_CACHE;
use crate::scan::{Marks, Scan, Scanner, is_archive, is_undated_archive, read_head};

/// A run that succeeded.
#[derive(Clone, Copy)]
pub struct Run<'a> {
    pub argv: &'a [Vec<u8>],
    pub reads: &'a Reads,
    pub changes: &'a Changes,
    pub trace: &'a Trace,
}

/// The bytes that a run read and wrote. None where they are no longer to be had.
pub trait Blobs {
    fn input(&self, snapshot: &Snapshot) -> Option<Box<dyn io::Read + '_>>;
    fn output(&self, content: Content) -> Option<Box<dyn io::Read + '_>>;
}

/// What `stat` tells, beyond a file's size and mode.
const STATUS: Aspects = Aspects::OWNER.union(Aspects::TIME).union(Aspects::LINKS).union(Aspects::IDENTITY);
/// What a program can learn of an open file without `stat`.
const WHEN_OPEN: Aspects = Aspects::HOLES.union(Aspects::ORDER);
/// What a directory still has of home's once the job has changed it.
const LASTING: Aspects = Aspects::MODE.union(Aspects::OWNER).union(Aspects::LINKS);
/// What steers the kernel, whatever the program.
const ACCESS: Aspects = Aspects::RIGHTS.union(Aspects::ATTRIBUTES);

pub struct Dependence<'a> {
    /// Without the first, which stands for no program.
    pub(crate) programs: Vec<(Program, Option<&'static Known>)>,
    /// What the programs may have used of each path, as far as the trace names them.
    by_path: HashMap<&'a Path, Aspects>,
    /// What any of them may have used of a path that it does not name.
    by_anyone: Aspects,
    names_snapshots: bool,
    /// The times that the run gave to its outputs.
    chosen_times: HashSet<Time>,
    dates_directories: bool,
    /// The files that it changed or moved.
    origins: HashSet<&'a Path>,
    /// The names that it removed or gave to something else.
    vacated: HashSet<&'a Path>,
    /// The files that it opened, but for those that it only compiled or linked.
    pub(crate) heeded: HashSet<&'a [u8]>,
    /// Of all that may have reached a shell or an unknown program.
    pub(crate) script_marks: Marks,
    pub(crate) variables: BTreeSet<Vec<u8>>,
    /// Of all that the run read.
    pub(crate) source_marks: Marks,
    /// Of that without the standard headers and the loader's files.
    pub(crate) own_marks: Marks,
}

impl<'a> Dependence<'a> {
    /// None if something that the run read cannot be searched.
    pub fn of(run: Run<'a>, scanner: &Scanner, blobs: &impl Blobs) -> Option<Self> {
        let chosen = |stamp| if let Stamp::Set { modified, .. } = stamp { Some(modified) } else { None };
        let dates_directories = run.changes.directories.iter().any(|it| chosen(it.stamp).is_some());
        let mut dependence = Self {
            programs: programs_of(run),
            by_path: HashMap::new(),
            by_anyone: Aspects::empty(),
            names_snapshots: run.trace.names_snapshots,
            chosen_times: run.changes.stamps().filter_map(chosen).collect(),
            dates_directories,
            origins: run.changes.files.iter().filter_map(|file| file.origin.as_deref()).collect(),
            vacated: run.changes.paths().collect(),
            heeded: HashSet::new(),
            script_marks: Marks::empty(),
            variables: BTreeSet::new(),
            source_marks: Marks::empty(),
            own_marks: Marks::empty(),
        };
        dependence.search(run, scanner, blobs)?;
        let wrote_dates = dependence.has_role(Role::Archiver) && !writes_only_undated_archives(run, blobs)?;
        dependence.attribute(run, wrote_dates);
        Some(dependence)
    }

    pub(crate) fn has_unknown_program(&self) -> bool {
        self.programs.iter().any(|(_, known)| known.is_none())
    }

    pub(crate) fn has_role(&self, role: Role) -> bool {
        self.programs.iter().any(|(_, known)| known.is_some_and(|known| known.role == role))
    }

    /// None for a read that leaves no mark at all.
    pub fn on(&self, read: &Read) -> Option<Aspects> {
        let snapshot = &read.snapshot;
        let seen = match (self.names_snapshots && !snapshot.is_stable(), read.how) {
            (true, _) => self.by_path.get(&*snapshot.path).copied().unwrap_or_default(),
            (false, Use::Exists) => Aspects::empty(),
            (false, _) => self.by_anyone,
        };
        let access =
            if matches!(snapshot.zone, Zone::System | Zone::Closed) { Aspects::empty() } else { ACCESS };
        let may_be_copied = self.dates_directories || !snapshot.state.status.is_directory();
        let is_copied =
            read.how > Use::Exists && may_be_copied && self.has_chosen(snapshot.state.status.modified);
        let status =
            (seen & STATUS) | if is_copied { Aspects::TIME | Aspects::OWNER } else { Aspects::empty() };
        Some(match &snapshot.state.kind {
            Kind::Absent | Kind::Withheld(_) => Aspects::empty(),
            Kind::Listing(_) if is_progress_counter(bytes_of(&snapshot.path)) && self.runs("cmake") => {
                return None;
            }
            Kind::Listing(_) => seen & Aspects::ORDER,
            Kind::Link(_) => status,
            // Nobody can list it, and its times move with all that happens on the machine.
            Kind::Directory if snapshot.zone == Zone::Closed => seen & (Aspects::MODE | Aspects::OWNER),
            Kind::Directory => access | status | (seen & (Aspects::MODE | Aspects::SIZE)),
            Kind::File(_) => {
                let is_origin = self.origins.contains(&*snapshot.path);
                let holes = if is_origin { Aspects::HOLES } else { seen & Aspects::HOLES };
                let more = match read.how {
                    Use::Exists => Aspects::empty(),
                    Use::Metadata => Aspects::SIZE,
                    _ if snapshot.zone == Zone::System => Aspects::SIZE | Aspects::CONTENT,
                    _ => Aspects::SIZE | Aspects::CONTENT | holes,
                };
                // What the job did to a file before it took the name away would show through a second name.
                let links = match !is_origin && self.vacated.contains(&*snapshot.path) {
                    true => Aspects::LINKS,
                    false => Aspects::empty(),
                };
                Aspects::MODE | access | status | more | links
            }
        })
    }

    /// Older calls set a time to the second or the microsecond.
    fn has_chosen(&self, time: Time) -> bool {
        let roundings = [time.nanos, time.nanos / 1000 * 1000, 0];
        roundings.into_iter().any(|nanos| self.chosen_times.contains(&Time { nanos, ..time }))
    }

    fn runs(&self, name: &str) -> bool {
        self.programs.iter().any(|(program, _)| program.is(name))
    }

    fn search(&mut self, run: Run<'a>, scanner: &Scanner, blobs: &impl Blobs) -> Option<()> {
        let words = self.programs.iter().flat_map(|(program, _)| &program.argv).chain(run.argv);
        let words: Vec<&[u8]> = words.map(Vec::as_slice).collect();
        let arguments = scanner.text(&words.join(&b' '))?;
        self.take_in(&arguments, false);
        self.own_marks = arguments.marks;

        let has_unknown = self.has_unknown_program();
        let searches_binaries = has_unknown || !scanner.ignored().more.is_empty();
        let only_translated = self.only_translated(run);
        let mut included_once = HashSet::new();
        for snapshot in run.reads.opened() {
            let digest = snapshot.state.digest()?;
            // gcc takes a file of this name for its own settings, which may name a variable.
            let is_source = only_translated.contains(&*snapshot.path) && !snapshot.path.ends_with("specs");
            self.heeded.extend((!is_source).then(|| bytes_of(&snapshot.path)));
            let scan = scanner.blob(&digest, searches_binaries && !is_source, || blobs.input(snapshot))?;
            self.take_in(&scan, is_source);
            if !scan.marks.is_empty() && !is_standard(snapshot) {
                self.own_marks |= scan.marks;
            }
            if has_unknown {
                self.variables.extend(scan.fragments.iter().cloned());
            }
            if scan.marks.contains(Marks::INCLUDED_ONCE) && !included_once.insert(digest) {
                self.source_marks |= Marks::ASKS_TIME;
            }
        }
        Some(())
    }

    fn take_in(&mut self, scan: &Scan, is_source: bool) {
        self.source_marks |= scan.marks;
        if !is_source {
            // Only an unknown program could run the code in an archive.
            if !scan.is_binary || self.has_unknown_program() {
                self.script_marks |= scan.marks;
            }
            self.variables.extend(scan.names.iter().cloned());
        }
    }

    /// The files whose words cannot have been run: those that only the toolchain opened, in a job that runs nothing
    /// of its own making.
    fn only_translated<'r>(&self, run: Run<'r>) -> HashSet<&'r Path> {
        let preprocesses = |program: &Program| program.argv.iter().any(|word| word == b"-E");
        let may_run_sources = self.programs.iter().any(|(program, known)| match known {
            None => true,
            known => is_toolchain(*known) && preprocesses(program),
        });
        if may_run_sources {
            return HashSet::new();
        }
        let opened_by = |toolchain: bool| -> HashSet<&'r Path> {
            let programs = self.programs.iter().filter(|(_, known)| is_toolchain(*known) == toolchain);
            let opened = programs.flat_map(|(program, _)| snapshots(run.reads, &program.opened));
            opened.map(|snapshot| &*snapshot.path).collect()
        };
        let is_header = |path: &Path| path.iter().any(|name| name == "include");
        let headers = run.reads.opened().filter(|snapshot| snapshot.is_stable() && is_header(&snapshot.path));
        let mut translated = &opened_by(true) - &opened_by(false);
        translated.extend(headers.map(|snapshot| &*snapshot.path));
        translated
    }

    fn attribute(&mut self, run: Run<'a>, wrote_dates: bool) {
        let dated = Aspects::TIME | Aspects::OWNER;
        let asks_time = self.source_marks.intersects(Marks::ASKS_TIME | Marks::PRECOMPILED);
        let uses = |program: &Program, known: Option<&Known>| match known {
            None if program.is_blind => WHEN_OPEN,
            None => ANYTHING,
            Some(known) => match known.role {
                Role::Compiler if asks_time => Aspects::TIME,
                Role::Archiver if wrote_dates => dated,
                Role::Shell if self.script_marks.contains(Marks::COMPARES) => dated,
                _ => known.uses,
            },
        };
        let each: Vec<_> =
            self.programs.iter().map(|(program, known)| (program, *known, uses(program, *known))).collect();
        self.by_anyone = each.iter().map(|(.., uses)| *uses).collect();
        let nobody = run.trace.programs.first().map(|program| (program, None, ANYTHING));
        for (program, known, uses) in each.into_iter().chain(nobody) {
            let lists = [
                (&program.opened, uses & WHEN_OPEN),
                (&program.inspected, uses - Aspects::ORDER),
                (&program.inspected_late, uses & LASTING),
            ];
            for (ids, aspects) in lists.into_iter().filter(|(_, aspects)| !aspects.is_empty()) {
                let only_walks = is_toolchain(known) || program.is_plain_javac();
                let counts = |it: &&Snapshot| !(only_walks && it.state.status.is_directory());
                for snapshot in snapshots(run.reads, ids).filter(counts) {
                    *self.by_path.entry(&snapshot.path).or_default() |= aspects;
                }
            }
        }
    }
}

/// The C and C++ libraries' headers only hand `__FILE__` on as it is, and the loader only looks up libraries.
fn is_standard(snapshot: &Snapshot) -> bool {
    let path = bytes_of(&snapshot.path);
    let name = ferry_model::base_name(path);
    let is_header =
        path.ends_with(b"/include/assert.h") || ["/c++/", "/bits/"].iter().any(|it| path.contains_str(it));
    snapshot.is_stable() && (is_header || name.starts_with(b"ld-linux") || path == LOADER_CACHE)
}

fn is_toolchain(known: Option<&Known>) -> bool {
    known.is_some_and(|known| matches!(known.role, Role::Compiler | Role::Archiver))
}

fn snapshots<'r>(reads: &'r Reads, ids: &[u64]) -> impl Iterator<Item = &'r Snapshot> {
    ids.iter().filter_map(|id| reads.snapshots.get(id)).map(|read| &*read.snapshot)
}

fn programs_of(run: Run<'_>) -> Vec<(Program, Option<&'static Known>)> {
    let mut programs = run.trace.programs.get(1..).unwrap_or_default().to_vec();
    if let Some(first) = programs.first_mut().filter(|first| first.argv.is_empty()) {
        first.argv = run.argv.to_vec();
    }
    if run.trace.revision == 0 {
        let installed = run.reads.opened().filter(|snapshot| snapshot.zone.is_installed());
        let installed: HashSet<&[u8]> = installed.map(|snapshot| bytes_of(&snapshot.path)).collect();
        for program in &mut programs {
            program.is_installed = installed.contains(program.engine.as_slice());
        }
    }
    let with_entry = |program: Program| {
        let known = program.known();
        (program, known)
    };
    programs.into_iter().map(with_entry).collect()
}

fn writes_only_undated_archives(run: Run<'_>, blobs: &impl Blobs) -> Option<bool> {
    for content in run.changes.contents() {
        let mut bytes = blobs.output(content)?;
        let head = read_head(&mut bytes).ok()?;
        if is_archive(&head) && !is_undated_archive(io::Read::chain(head.as_slice(), bytes)).unwrap_or(false)
        {
            return Some(false);
        }
    }
    Some(true)
}
