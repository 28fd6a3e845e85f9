//! The shared paths: the closed list of what workers may read, and the shorter one of what they may change.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use ferry_exec::Layout;
use ferry_model::{AUTHORITY_KEY, IDENTITY_KEY, Status, Zone};
use parking_lot::{RwLock, RwLockReadGuard};

use crate::file_system::FileSystem;
use crate::real::REAL;
use crate::toolchains;

/// Shared as far as everyone on the machine may read them.
const SYSTEM: &[&str] = &[
    "/bin",
    "/etc",
    "/gnu/store",
    "/lib",
    "/lib32",
    "/lib64",
    "/libx32",
    "/nix/store",
    "/opt",
    "/sbin",
    "/snap",
    "/usr",
    "/var/cache/fontconfig",
    "/var/lib/dpkg",
    "/var/lib/gems",
    "/var/lib/ghc",
    "/var/lib/ghostscript",
    "/var/lib/sgml-base",
    "/var/lib/tex-common",
    "/var/lib/texmf",
    "/var/lib/xml-core",
];
const TEMPORARY: &[&str] = &["/tmp", "/var/tmp", "/dev/shm"];
/// Every JVM leaves such a directory in `/tmp`, and keeps a file there only for as long as it runs.
const JVM_SCRATCH: &[u8] = b"hsperfdata_";
const CHECKOUT_MARKS: &[&str] = &[".git", ".hg", ".jj", ".svn", ".bzr", ".fslckout"];

/// A file, under whatever name.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Inode {
    pub device: u64,
    pub number: u64,
    /// Tells it from a later file that is given its number, where the file system keeps that time.
    pub born: Option<SystemTime>,
}

pub struct Policy {
    fs: Arc<dyn FileSystem>,
    home: Option<PathBuf>,
    project: HashSet<PathBuf>,
    /// How often a later make has added to the project.
    widenings: u32,
    sources: HashSet<PathBuf>,
    tools: HashSet<PathBuf>,
    pub shares_toolchains: bool,
    /// The trees that are shared unasked, and the programs that have been looked at for them.
    toolchains: HashSet<PathBuf>,
    programs: HashSet<PathBuf>,
    private: HashSet<PathBuf>,
    /// The files that have been seen under a private name, and their devices and numbers alone.
    private_files: HashSet<Inode>,
    private_numbers: HashSet<(u64, u64)>,
    temporary: HashSet<PathBuf>,
    /// The layouts that have been taken in, with none of their directories missing.
    layouts: HashSet<Layout>,
    /// The values of `PATH` and `TMPDIR` that have been taken in.
    variables: HashSet<(OsString, OsString)>,
}

impl Policy {
    /// `own` are ferry's own directories, which are private.
    pub fn new(home: Option<&Path>, share: &[PathBuf], own: &[PathBuf]) -> Self {
        Self::on(REAL.clone(), home, share, own)
    }

    pub(crate) fn on(
        fs: Arc<dyn FileSystem>,
        home: Option<&Path>,
        share: &[PathBuf],
        own: &[PathBuf],
    ) -> Self {
        let real = |path: &Path| fs.canonical(path).ok();
        Self {
            home: home.and_then(real),
            project: HashSet::new(),
            widenings: 0,
            sources: HashSet::new(),
            tools: share.iter().filter_map(|dir| real(dir)).collect(),
            shares_toolchains: false,
            toolchains: HashSet::new(),
            programs: HashSet::new(),
            private: own.iter().filter_map(|dir| real(dir)).collect(),
            private_files: HashSet::new(),
            private_numbers: HashSet::new(),
            temporary: TEMPORARY.iter().filter_map(|dir| real(dir.as_ref())).collect(),
            layouts: HashSet::new(),
            variables: HashSet::new(),
            fs,
        }
    }

    fn real(&self, path: &Path) -> Option<PathBuf> {
        self.fs.canonical(path).ok()
    }

    pub(crate) fn widenings(&self) -> u32 {
        self.widenings
    }

    /// Whether sharing `dir` would give away all of `$HOME`, of a temporary directory, or of the system.
    fn is_too_wide(&self, dir: &Path) -> bool {
        let wide = TEMPORARY.iter().chain(SYSTEM).map(Path::new).chain(self.home.as_deref());
        wide.chain(["/home", "/usr/local"].map(Path::new)).any(|wide| wide.starts_with(dir))
    }

    fn is_checkout(&self, dir: &Path) -> bool {
        CHECKOUT_MARKS.iter().any(|mark| self.fs.status(&dir.join(mark)).is_ok())
    }

    fn is_system(&self, path: &Path) -> bool {
        SYSTEM.iter().any(|top| path.starts_with(top))
            && !self.home.as_ref().is_some_and(|home| home.parent().is_some() && path.starts_with(home))
    }

    /// Whether `admit` has nothing to learn from this layout. Each command of another tool brings its own.
    pub fn has_admitted(&self, layout: &Layout) -> bool {
        self.layouts.contains(layout)
    }

    /// Takes in one make's directories, and gives the top of its project.
    pub fn admit(&mut self, layout: &Layout) -> Option<PathBuf> {
        let start = self.real(&layout.start)?;
        let checkout = start
            .ancestors()
            .take_while(|dir| !self.is_too_wide(dir))
            .find(|dir| self.is_checkout(dir))
            .map(Path::to_owned);
        let objects = self.real(&layout.objects);
        let search: Vec<PathBuf> = layout.search.iter().filter_map(|dir| self.real(dir)).collect();
        let mut is_whole = objects.is_some() && search.len() == layout.search.len();
        let mut top = checkout.clone().unwrap_or(start);
        if let Some(repository) = checkout.as_deref().and_then(toolchains::repository_of)
            && !self.is_too_wide(&repository)
        {
            self.sources.insert(repository);
        }
        if checkout.is_none() {
            for dir in &layout.sources {
                match self.real(dir) {
                    None => is_whole = false,
                    Some(dir) if objects.as_ref().is_some_and(|objects| dir.starts_with(objects)) => {}
                    Some(dir) => top = self.widen(top, dir),
                }
            }
        }
        if is_whole {
            self.layouts.insert(layout.clone());
        }
        for dir in search {
            if !self.is_too_wide(&dir) && !self.is_system(&dir) {
                self.sources.insert(dir);
            }
        }
        for dir in objects.into_iter().chain([top.clone()]) {
            if !self.is_too_wide(&dir) {
                let is_new = dir.ancestors().all(|above| !self.project.contains(above));
                self.widenings += u32::from(is_new && !self.project.is_empty());
                self.project.insert(dir);
            }
        }
        Some(top)
    }

    /// The deepest directory that holds both `top` and the sources in `dir`. Where that would be too wide,
    /// `dir` is taken as a search directory instead, unless it is a hidden one such as `~/.ssh`.
    fn widen(&mut self, top: PathBuf, dir: PathBuf) -> PathBuf {
        let common = top.ancestors().find(|ancestor| dir.starts_with(ancestor)).unwrap_or(&top);
        if !self.is_too_wide(common) {
            return common.to_owned();
        }
        let below = dir.strip_prefix(common).unwrap_or(&dir);
        let hidden = below.iter().any(|name| name.as_encoded_bytes().starts_with(b"."));
        if !hidden && !self.is_too_wide(&dir) && !self.is_system(&dir) {
            self.sources.insert(dir);
        }
        top
    }

    /// The deepest directory that holds `top` and those of `dirs` that can be held without making it too wide.
    pub fn widest(&self, top: &Path, dirs: &[PathBuf]) -> PathBuf {
        let is_checkout = self.is_checkout(top);
        let dirs = dirs.iter().filter(|_| !is_checkout).filter_map(|dir| self.real(dir));
        let widest = dirs.fold(top, |top, dir| {
            top.ancestors()
                .find(|above| dir.starts_with(above))
                .filter(|above| !self.is_too_wide(above))
                .unwrap_or(top)
        });
        widest.to_owned()
    }

    /// The user's home, if toolchains in it are shared.
    fn toolchain_home(&self) -> Option<PathBuf> {
        self.home.clone().filter(|home| self.shares_toolchains && home.parent().is_some())
    }

    /// What a script names that may be a program of a toolchain, and has not been looked at.
    pub fn new_programs(&self, argv: &[OsString]) -> Vec<PathBuf> {
        let Some(home) = self.toolchain_home() else { return Vec::new() };
        let named = argv.iter().flat_map(|word| toolchains::named_in(word.as_encoded_bytes(), &home));
        named.filter(|program| !self.programs.contains(program)).collect()
    }

    pub fn admit_programs(&mut self, programs: Vec<PathBuf>) {
        let Some(home) = self.toolchain_home() else { return };
        for program in programs {
            self.admit_toolchain(toolchains::of_program(&program, &home));
            self.programs.insert(program);
        }
    }

    /// A part that is a link is left out, since it could lead anywhere in the user's home.
    fn admit_toolchain(&mut self, trees: Vec<PathBuf>) {
        for tree in trees {
            let real = tree
                .parent()
                .and_then(|dir| self.real(dir))
                .zip(tree.file_name())
                .map(|(dir, name)| dir.join(name));
            if let Some(real) = real.filter(|real| self.real(real).as_ref() == Some(real))
                && !self.is_too_wide(&real)
                && !self.is_system(&real)
            {
                self.toolchains.insert(real);
            }
        }
    }

    /// Whether `admit_variables` has anything to learn from this environment.
    pub fn has_news(&self, env: &[(OsString, OsString)]) -> bool {
        env.iter().any(|pair| (pair.0 == "PATH" || pair.0 == "TMPDIR") && !self.variables.contains(pair))
    }

    /// Takes in a job's `PATH` and `TMPDIR`.
    pub fn admit_variables(&mut self, env: &[(OsString, OsString)]) {
        if let Some(home) = self.toolchain_home() {
            self.admit_toolchain(toolchains::of_ccache(&home, env));
        }
        for (name, value) in env.iter().filter(|(name, _)| name == "PATH" || name == "TMPDIR") {
            self.variables.insert((name.clone(), value.clone()));
            for dir in std::env::split_paths(value).filter(|dir| dir.is_absolute()) {
                if let Some(dir) =
                    self.real(&dir).filter(|dir| !self.is_too_wide(dir) && !self.is_system(dir))
                {
                    if let Some(home) = self.toolchain_home().filter(|_| name == "PATH") {
                        self.admit_toolchain(toolchains::on_path(&dir, &home, env));
                    }
                    let dirs = if name == "PATH" { &mut self.tools } else { &mut self.temporary };
                    dirs.insert(dir);
                }
            }
        }
    }

    /// Rises whenever a path may have changed its zone, since paths are only ever added.
    fn generation(&self) -> u64 {
        let sets =
            [&self.project, &self.sources, &self.tools, &self.toolchains, &self.temporary, &self.private];
        sets.iter().map(|paths| paths.len() as u64).sum::<u64>() + self.private_files.len() as u64
    }

    /// Takes in a sub-make's `--share`, by its real name.
    pub fn share(&mut self, dir: PathBuf) {
        self.tools.insert(dir);
    }

    /// Whether `path` is private by its name alone, or by that of a directory above it.
    pub fn names_as_private(&self, path: &Path) -> bool {
        path.ancestors().any(|above| self.private.contains(above))
    }

    /// Whether a private file has been moved or linked to `path`.
    fn is_private_file(&self, path: &Path, status: &Status) -> bool {
        let is_known =
            |born| self.private_files.contains(&Inode { device: status.device, number: status.inode, born });
        self.private_numbers.contains(&status.identity()) && self.fs.birth(path).map_or(true, is_known)
    }

    pub(crate) fn keep_private(&mut self, names: Vec<PathBuf>, files: Vec<Inode>) {
        self.private.extend(names);
        self.private_numbers.extend(files.iter().map(|file| (file.device, file.number)));
        self.private_files.extend(files);
    }

    /// Shares for writing what a job has left in a temporary directory, or what `--writable` names.
    pub fn admit_writable(&mut self, path: PathBuf) {
        self.project.insert(path);
    }

    /// Whether a job may add names to `dir`, and sees in it only what is shared.
    pub fn is_temporary(&self, dir: &Path) -> bool {
        let is_scratch = dir.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(JVM_SCRATCH));
        self.temporary.contains(dir.parent().filter(|_| is_scratch).unwrap_or(dir))
    }

    /// The zone of `path`, from that of its directory and from what is there, if anything is.
    pub fn zone(&self, path: &Path, parent: Zone, status: Option<&Status>) -> Zone {
        let public = status.is_none_or(|status| {
            let needed = if status.is_directory() { 0o005 } else { 0o004 };
            status.mode & needed == needed
        });
        let system_top = || parent == Zone::Closed && SYSTEM.iter().any(|top| path == Path::new(top));
        // `ferryctl init` is often run inside the project.
        let is_key = status.is_some()
            && path.file_name().is_some_and(|name| name == AUTHORITY_KEY || name == IDENTITY_KEY);
        match parent {
            _ if parent == Zone::Private || is_key || self.private.contains(path) => Zone::Private,
            _ if status.is_some_and(|status| self.is_private_file(path, status)) => Zone::Private,
            _ if parent == Zone::Project || self.project.contains(path) => Zone::Project,
            _ if parent == Zone::Sources || self.sources.contains(path) => Zone::Sources,
            _ if self.tools.contains(path) => Zone::Tools,
            _ if parent == Zone::Tools || self.toolchains.contains(path) => {
                let is_unasked = || !path.ancestors().any(|above| self.tools.contains(above));
                let is_secret = status.is_some_and(|status| toolchains::may_be_secret(path, status));
                if is_secret && is_unasked() { Zone::Closed } else { Zone::Tools }
            }
            _ if (parent == Zone::System || system_top()) && public && self.home.as_deref() != Some(path) => {
                Zone::System
            }
            _ => Zone::Closed,
        }
    }

    /// Whether a link outside the shared paths may be shown: one that leads on to a directory, or into them.
    pub fn shows_link(&self, link: &Path) -> bool {
        let shared = |dir: &Path| {
            [&self.project, &self.sources, &self.tools, &self.toolchains].iter().any(|set| set.contains(dir))
        };
        self.real(link).is_some_and(|target| {
            let is_directory = self.fs.status(&target).is_ok_and(|status| status.is_directory());
            is_directory || self.is_system(&target) || target.ancestors().any(shared)
        })
    }

    /// Whether changing `path` could make git run a program.
    pub fn steers_git(path: &Path) -> bool {
        let mut inside = path.iter().skip_while(|name| !name.eq_ignore_ascii_case(".git")).peekable();
        let steering = |name: &OsStr| {
            ["hooks", "config", "config.worktree", "commondir"]
                .iter()
                .any(|bad| name.eq_ignore_ascii_case(bad))
        };
        inside.next().is_some() && (inside.peek().is_none() || inside.any(steering))
    }
}

/// The policy, for all threads.
pub struct SharedPolicy {
    policy: RwLock<Policy>,
    /// The policy's, to be read without its lock.
    generation: AtomicU64,
}

impl SharedPolicy {
    pub fn new(policy: Policy) -> Self {
        Self { generation: AtomicU64::new(policy.generation()), policy: RwLock::new(policy) }
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Policy> {
        self.policy.read()
    }

    pub fn change<R>(&self, change: impl FnOnce(&mut Policy) -> R) -> R {
        let mut policy = self.policy.write();
        let result = change(&mut policy);
        self.generation.store(policy.generation(), Ordering::Relaxed);
        result
    }

    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_layout_is_taken_in_again_until_all_its_directories_exist() {
        let top = tempfile::tempdir().unwrap();
        let [start, later] = ["start", "later"].map(|name| top.path().canonicalize().unwrap().join(name));
        std::fs::create_dir(&start).unwrap();
        let layout =
            Layout { objects: start.clone(), start, search: vec![later.clone()], sources: Vec::new() };
        let mut policy = Policy::new(None, &[], &[]);
        policy.admit(&layout);
        let first = policy.generation();
        policy.admit(&layout);
        assert!(!policy.has_admitted(&layout) && policy.generation() == first);

        std::fs::create_dir(&later).unwrap();
        policy.admit(&layout);
        assert!(policy.has_admitted(&layout) && policy.generation() > first);
        assert_eq!(policy.zone(&later, Zone::Closed, None), Zone::Sources);
    }
}
