//! A file system in memory, with the clock of the whole simulation. One mishap can be set to come at its Nth operation.
//!
//! All files are one user's, and no path leads through a link.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, SystemTime};

use ferry_model::{Attributes, Holes, Name, Status, Time, bytes_of, path_of};
use ferry_tree::{Clock, FileSystem, Open, OpenFile, OpenFor, Times};
use rustix::fs::Access;

pub const USER: u32 = 1000;
const FIRST_SECOND: i64 = 1_700_000_000;

pub type Bytes = Arc<Vec<u8>>;

#[derive(Clone, Debug)]
pub enum Mishap {
    /// ferry is killed: nothing that it does from then on reaches the disk.
    Crash,
    /// Nothing can grow from then on.
    Full,
    /// One operation fails.
    Error,
    /// Another process does one of these just then.
    MakeDirectory(PathBuf),
    Append(PathBuf, Vec<u8>),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Operation {
    Looks,
    Changes,
    Grows,
}

struct Inode {
    status: Status,
    bytes: Bytes,
    openers: u32,
    writers: u32,
    is_locked: bool,
}

#[derive(Default)]
struct State {
    names: BTreeMap<Vec<u8>, usize>,
    inodes: Vec<Inode>,
    elapsed: Duration,
    has_nameless_files: bool,
    open_files: usize,
    last_random: u64,
    /// With how many operations come before it.
    coming: Option<(Mishap, u32)>,
    struck: Option<Mishap>,
}

#[derive(Clone)]
pub struct Disk {
    state: Arc<Mutex<State>>,
    start: Instant,
}

struct Handle {
    disk: Disk,
    inode: usize,
    how: Open,
    position: AtomicUsize,
    has_lock: AtomicBool,
}

fn error<T>(number: i32) -> io::Result<T> {
    Err(io::Error::from_raw_os_error(number))
}

fn key(path: &Path) -> &[u8] {
    let bytes = bytes_of(path);
    bytes.strip_suffix(b"/").filter(|rest| !rest.is_empty()).unwrap_or(bytes)
}

impl State {
    /// Files' times move in ticks, so that a change can hide within one.
    fn tick(&self) -> Time {
        Time {
            seconds: FIRST_SECOND + self.elapsed.as_secs() as i64,
            nanos: self.elapsed.subsec_millis() * 1_000_000 + 1,
        }
    }

    fn begin(&mut self, operation: Operation) -> io::Result<()> {
        if let Some((mishap, left)) = &mut self.coming {
            let least = match mishap {
                Mishap::Crash => Operation::Changes,
                Mishap::Full => Operation::Grows,
                _ => Operation::Looks,
            };
            if operation >= least && *left > 0 {
                *left -= 1;
            } else if operation >= least {
                self.struck = self.coming.take().map(|(mishap, _)| mishap);
                match self.struck.clone() {
                    Some(Mishap::Error) => return error(libc::EIO),
                    Some(Mishap::MakeDirectory(path)) => _ = self.create(&path, Status::DIRECTORY | 0o755),
                    Some(Mishap::Append(path, line)) => {
                        let inode = self.find(&path).or_else(|_| self.create(&path, Status::FILE | 0o644))?;
                        self.put(inode, &line, self.inodes[inode].bytes.len());
                    }
                    _ => {}
                }
            }
        }
        match self.struck {
            Some(Mishap::Crash) => error(libc::EIO),
            Some(Mishap::Full) if operation == Operation::Grows => error(libc::ENOSPC),
            _ => Ok(()),
        }
    }

    fn find(&self, path: &Path) -> io::Result<usize> {
        self.names.get(key(path)).map_or_else(|| error(libc::ENOENT), |&inode| Ok(inode))
    }

    /// All names below a directory, at any depth.
    fn below(&self, dir: &Path) -> impl Iterator<Item = (&Vec<u8>, &usize)> {
        let dir = bytes_of(dir).strip_suffix(b"/").unwrap_or(bytes_of(dir));
        self.names.range([dir, b"/\0"].concat()..[dir, b"0"].concat())
    }

    fn new_inode(&mut self, mode: u32) -> usize {
        let now = self.tick();
        let status = Status {
            mode,
            uid: USER,
            gid: USER,
            device: 1,
            inode: self.inodes.len() as u64 + 1,
            accessed: now,
            modified: now,
            changed: now,
            ..Status::default()
        };
        self.inodes.push(Inode { status, bytes: Bytes::default(), openers: 0, writers: 0, is_locked: false });
        self.inodes.len() - 1
    }

    fn create(&mut self, path: &Path, mode: u32) -> io::Result<usize> {
        let inode = self.new_inode(mode);
        self.link(inode, path).map(|()| inode)
    }

    fn change(&mut self, inode: usize) -> &mut Status {
        self.inodes[inode].status.changed = self.tick();
        &mut self.inodes[inode].status
    }

    fn modify(&mut self, inode: usize) {
        let size = self.inodes[inode].bytes.len() as u64;
        let status = self.change(inode);
        status.modified = status.changed;
        status.size = size;
        status.blocks = size.div_ceil(512);
    }

    fn directory_of(&self, path: &Path) -> io::Result<usize> {
        let dir = self.find(path.parent().unwrap_or(path))?;
        if self.inodes[dir].status.is_directory() { Ok(dir) } else { error(libc::ENOTDIR) }
    }

    fn link(&mut self, inode: usize, path: &Path) -> io::Result<()> {
        let dir = self.directory_of(path)?;
        if self.find(path).is_ok() {
            return error(libc::EEXIST);
        }
        self.names.insert(key(path).to_vec(), inode);
        self.change(inode).links += 1;
        self.modify(dir);
        Ok(())
    }

    fn unlink(&mut self, path: &Path) -> io::Result<()> {
        let inode = self.find(path)?;
        self.names.remove(key(path));
        self.change(inode).links -= 1;
        self.directory_of(path).map(|dir| self.modify(dir))
    }

    fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        let inode = self.find(from)?;
        self.link(inode, to)?;
        let inner = Vec::from_iter(self.below(from).map(|(name, &inode)| (name.clone(), inode)));
        for (name, inode) in inner {
            self.names.remove(&name);
            self.names.insert([key(to), &name[key(from).len()..]].concat(), inode);
        }
        self.unlink(from)
    }

    fn put(&mut self, inode: usize, new: &[u8], offset: usize) {
        let bytes = Arc::make_mut(&mut self.inodes[inode].bytes);
        bytes.resize(bytes.len().max(offset + new.len()), 0);
        bytes[offset..][..new.len()].copy_from_slice(new);
        self.modify(inode);
    }

    /// The write at which a mishap strikes is left half done.
    fn write(&mut self, inode: usize, new: &[u8], offset: usize) -> io::Result<()> {
        let grows = offset + new.len() > self.inodes[inode].bytes.len();
        let was_sound = self.struck.is_none();
        let verdict = self.begin(if grows { Operation::Grows } else { Operation::Changes });
        if verdict.is_ok() {
            self.put(inode, new, offset);
        } else if was_sound {
            self.put(inode, &new[..new.len() / 2], offset);
        }
        verdict
    }

    fn set_mode(&mut self, inode: usize, mode: u32) {
        let status = self.change(inode);
        status.mode = status.mode & !0o7777 | mode;
    }

    fn set_times(&mut self, inode: usize, times: Times) {
        let status = self.change(inode);
        status.modified = match times {
            Times::Present => status.changed,
            Times::Chosen { modified, .. } => modified,
        };
    }
}

impl Disk {
    pub fn new(has_nameless_files: bool) -> Self {
        let mut state = State { has_nameless_files, ..State::default() };
        let root = state.new_inode(Status::DIRECTORY | 0o755);
        state.names.insert(b"/".to_vec(), root);
        Self { state: Arc::new(Mutex::new(state)), start: Instant::now() }
    }

    pub fn shared(&self) -> Arc<dyn FileSystem> {
        Arc::new(self.clone())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn begin(&self, operation: Operation) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state();
        state.begin(operation).map(|()| state)
    }

    pub fn elapsed(&self) -> Duration {
        self.state().elapsed
    }

    pub fn advance_to(&self, time: Duration) {
        let mut state = self.state();
        state.elapsed = state.elapsed.max(time);
    }

    pub fn expect(&self, mishap: Mishap, after: u32) {
        self.state().coming = Some((mishap, after));
    }

    /// Ends the mishap, and says whether it had struck.
    pub fn mend(&self) -> bool {
        let mut state = self.state();
        state.coming = None;
        state.struck.take().is_some()
    }

    /// A file's bytes, or a link's target. Like the next three, it is no operation.
    pub fn peek(&self, path: &Path) -> Option<(Status, Bytes)> {
        let state = self.state();
        let inode = &state.inodes[*state.names.get(key(path))?];
        Some((inode.status, inode.bytes.clone()))
    }

    pub fn is_being_written(&self, path: &Path) -> bool {
        let state = self.state();
        state.find(path).is_ok_and(|inode| state.inodes[inode].writers > 0)
    }

    pub fn names_below(&self, dir: &Path) -> Vec<PathBuf> {
        self.state().below(dir).map(|(name, _)| path_of(name).to_owned()).collect()
    }

    pub fn count_below(&self, dir: &Path) -> usize {
        self.state().below(dir).count()
    }

    pub fn open_files(&self) -> usize {
        self.state().open_files
    }

    /// Opens a file as the shell's `>` does, or its `>>`. `mode` is for a new one.
    pub fn redirect(&self, path: &Path, mode: u32, appends: bool) -> Box<dyn OpenFile> {
        let mut state = self.state();
        let inode = state.find(path).or_else(|_| state.create(path, Status::FILE | mode));
        let inode = inode.unwrap_or_else(|error| panic!("a script cannot write {}: {error}", path.display()));
        if !appends {
            state.inodes[inode].bytes = Bytes::default();
            state.modify(inode);
        }
        self.handle(&mut state, inode, Open::Log)
    }

    fn handle(&self, state: &mut State, inode: usize, how: Open) -> Box<dyn OpenFile> {
        state.open_files += 1;
        state.inodes[inode].openers += 1;
        state.inodes[inode].writers += u32::from(how != Open::Read);
        Box::new(Handle { disk: self.clone(), inode, how, position: 0.into(), has_lock: false.into() })
    }
}

impl Clock for Disk {
    fn instant(&self) -> Instant {
        self.start + self.elapsed()
    }

    fn now(&self) -> Time {
        let elapsed = self.elapsed();
        Time { seconds: FIRST_SECOND + elapsed.as_secs() as i64, nanos: elapsed.subsec_nanos().max(1) }
    }

    fn sleep(&self, duration: Duration) {
        self.state().elapsed += duration;
    }
}

impl FileSystem for Disk {
    fn status(&self, path: &Path) -> io::Result<Status> {
        let state = self.begin(Operation::Looks)?;
        Ok(state.inodes[state.find(path)?].status)
    }

    fn birth(&self, path: &Path) -> io::Result<Option<SystemTime>> {
        self.status(path).map(|_| None)
    }

    fn read_link(&self, path: &Path) -> io::Result<PathBuf> {
        let state = self.begin(Operation::Looks)?;
        let inode = &state.inodes[state.find(path)?];
        if inode.status.is_link() { Ok(path_of(&inode.bytes).to_owned()) } else { error(libc::EINVAL) }
    }

    fn canonical(&self, path: &Path) -> io::Result<PathBuf> {
        self.status(path).map(|_| path_of(key(path)).to_owned())
    }

    fn names(&self, dir: &Path, most: usize) -> io::Result<Vec<Name>> {
        let state = self.begin(Operation::Looks)?;
        let name = |name: &[u8], inode: usize| {
            let status = state.inodes[inode].status;
            Name { name: name.into(), inode: status.inode, file_type: (status.mode >> 12) as u8 }
        };
        let mut names = vec![name(b".", state.find(dir)?), name(b"..", state.directory_of(dir)?)];
        let start = if key(dir) == b"/" { 1 } else { key(dir).len() + 1 };
        let inside = state.below(dir).map(|(path, &inode)| (&path[start..], inode));
        names.extend(inside.filter(|(rest, _)| !rest.contains(&b'/')).map(|(rest, inode)| name(rest, inode)));
        if names.len() > most { error(libc::EFBIG) } else { Ok(names) }
    }

    fn allows(&self, path: &Path, access: Access) -> bool {
        self.status(path).is_ok_and(|status| access.bits() & !(status.mode >> 6) == 0)
    }

    fn attributes(&self, _: &Path) -> Attributes {
        Attributes::empty()
    }

    fn has_our_clock(&self, _: &Path, _: u64) -> bool {
        true
    }

    fn is_open(&self, path: &Path, purpose: OpenFor) -> Option<bool> {
        let state = self.begin(Operation::Looks).ok()?;
        let inode = &state.inodes[state.find(path).ok()?];
        Some(if purpose == OpenFor::Writing { inode.writers > 0 } else { inode.openers > 0 })
    }

    fn room(&self, _: &Path) -> io::Result<u64> {
        let is_full = matches!(self.begin(Operation::Looks)?.struck, Some(Mishap::Full));
        Ok(if is_full { 0 } else { u64::MAX })
    }

    fn user(&self) -> u32 {
        USER
    }

    fn random(&self) -> u64 {
        let mut state = self.state();
        state.last_random += 1 << 32;
        state.last_random
    }

    fn open(&self, path: &Path, how: Open) -> io::Result<Box<dyn OpenFile>> {
        let is_there = matches!(how, Open::Read | Open::Update);
        let mut state = self.begin(if is_there { Operation::Looks } else { Operation::Grows })?;
        let inode = match how {
            Open::Read | Open::Update => state.find(path)?,
            Open::Create | Open::Log => state.create(path, Status::FILE | 0o600)?,
            Open::Nameless if !state.has_nameless_files => return error(libc::EOPNOTSUPP),
            Open::Nameless | Open::Scratch => {
                state.find(path).map(|_| state.new_inode(Status::FILE | 0o600))?
            }
        };
        Ok(self.handle(&mut state, inode, how))
    }

    fn make_directory(&self, path: &Path, mode: u32) -> io::Result<()> {
        self.begin(Operation::Grows)?.create(path, Status::DIRECTORY | mode & !0o022).map(drop)
    }

    fn symlink(&self, target: &Path, path: &Path) -> io::Result<()> {
        let mut state = self.begin(Operation::Grows)?;
        state.create(path, Status::LINK | 0o777).map(|inode| state.put(inode, bytes_of(target), 0))
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.begin(Operation::Grows)?;
        state.find(from).and_then(|inode| state.link(inode, to))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.begin(Operation::Changes)?;
        let inode = state.find(from)?;
        match state.find(to) {
            Ok(old) if old == inode => return Ok(()),
            Ok(_) if state.below(to).next().is_some() => return error(libc::ENOTEMPTY),
            Ok(_) => state.unlink(to)?,
            Err(_) => {}
        }
        state.rename(from, to)
    }

    fn rename_new(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.begin(Operation::Changes)?.rename(from, to)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        let mut state = self.begin(Operation::Changes)?;
        if state.inodes[state.find(path)?].status.is_directory() {
            error(libc::EISDIR)
        } else {
            state.unlink(path)
        }
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        let mut state = self.begin(Operation::Changes)?;
        if state.below(path).next().is_some() { error(libc::ENOTEMPTY) } else { state.unlink(path) }
    }

    fn remove_tree(&self, path: &Path) -> io::Result<()> {
        for inner in self.names_below(path).iter().rev() {
            self.begin(Operation::Changes)?.unlink(inner)?;
        }
        self.remove_directory(path)
    }

    fn set_mode(&self, path: &Path, mode: u32) -> io::Result<()> {
        let mut state = self.begin(Operation::Changes)?;
        state.find(path).map(|inode| state.set_mode(inode, mode))
    }

    fn set_times(&self, path: &Path, times: Times) -> io::Result<()> {
        let mut state = self.begin(Operation::Changes)?;
        state.find(path).map(|inode| state.set_times(inode, times))
    }
}

impl OpenFile for Handle {
    fn status(&self) -> io::Result<Status> {
        Ok(self.disk.begin(Operation::Looks)?.inodes[self.inode].status)
    }

    fn holes(&self) -> io::Result<Option<Holes>> {
        Ok(Some(Holes::default()))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let state = self.disk.begin(Operation::Looks)?;
        let mut rest = state.inodes[self.inode].bytes.get(offset as usize..).unwrap_or_default();
        io::Read::read(&mut rest, buffer)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.disk.state().write(self.inode, bytes, offset as usize)
    }

    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.disk.state();
        let offset = match self.how {
            Open::Log => state.inodes[self.inode].bytes.len(),
            _ => self.position.fetch_add(bytes.len(), Relaxed),
        };
        state.write(self.inode, bytes, offset)
    }

    fn append_file(&self, path: &Path) -> io::Result<u64> {
        let Some((status, bytes)) = self.disk.peek(path) else { return error(libc::ENOENT) };
        self.append(&bytes).map(|()| status.size)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        let mut state = self.disk.begin(Operation::Changes)?;
        Arc::make_mut(&mut state.inodes[self.inode].bytes).resize(size as usize, 0);
        state.modify(self.inode);
        Ok(())
    }

    fn set_mode(&self, mode: u32) -> io::Result<()> {
        self.disk.begin(Operation::Changes).map(|mut state| state.set_mode(self.inode, mode))
    }

    fn set_group(&self, group: u32) -> io::Result<()> {
        self.disk.begin(Operation::Changes).map(|mut state| state.change(self.inode).gid = group)
    }

    fn set_times(&self, times: Times) -> io::Result<()> {
        self.disk.begin(Operation::Changes).map(|mut state| state.set_times(self.inode, times))
    }

    fn link(&self, path: &Path) -> io::Result<()> {
        self.disk.begin(Operation::Grows)?.link(self.inode, path)
    }

    fn lock(&self, _: bool) -> io::Result<()> {
        let mut state = self.disk.begin(Operation::Looks)?;
        if std::mem::replace(&mut state.inodes[self.inode].is_locked, true) {
            return error(libc::EWOULDBLOCK);
        }
        self.has_lock.store(true, Relaxed);
        Ok(())
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let mut state = self.disk.state();
        state.open_files -= 1;
        let inode = &mut state.inodes[self.inode];
        inode.openers -= 1;
        inode.writers -= u32::from(self.how != Open::Read);
        inode.is_locked &= !self.has_lock.load(Relaxed);
    }
}
