//! A place where jobs run one after another.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use crate::calls::decode;
use crate::confinement::{Confinement, Mode};
use crate::control::Control;
use crate::disk::{Disk, PARTS, remove_tree};
use crate::file_cache::{self, FileCache};
use crate::gauge::Gauge;
use crate::input::Canaries;
use crate::job::{Limits, Script};
use crate::origin::Origin;
use crate::outcome::{Exit, Outcome, Stop};
use crate::root::Root;
use crate::sys::affinity::Escort;
use crate::sys::landlock::{self, Landlock};
use crate::sys::rights::{act_as, drop_capabilities};
use crate::sys::spawn::{Child, Descriptors, Plan, spawn};
use crate::sys::{DEVICES, filter, inherited, layout};
use crate::syscall_cache::SyscallCache;
use crate::tracer::Tracer;
use crate::view::{self, View};

/// For jobs with a root of their own, and for those in landlock mode; each without a terminal and with one. Finding out what is refused takes a child process.
static FILTERS: [[OnceLock<Vec<u8>>; 2]; 2] = [const { [const { OnceLock::new() }; 2] }; 2];

/// A root that has grown past either of these is emptied.
const MOST_BYTES: u64 = 1 << 30;
const MOST_NAMES: usize = 100_000;

/// Belongs to one thread, which must start no other children.
pub struct Slot {
    mode: Mode,
    landlock: Option<Landlock>,
    limits: Limits,
    /// The user and group that jobs run as, where the worker is root.
    id: Option<u32>,
    directory: File,
    devices: Vec<File>,
    /// What the last job left, and whose it was.
    root: Option<(Root, [u8; 32])>,
}

impl Slot {
    /// `scratch` must be closed to other users.
    pub fn new(confinement: Confinement, scratch: &Path, index: u32, limits: Limits) -> io::Result<Self> {
        let path = Self::path(scratch, index);
        fs::create_dir_all(&path)?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o777))?;
        let directory = File::open(&path)?;
        // Access lists that come down from above would change the modes of what jobs make.
        for name in ["system.posix_acl_access", "system.posix_acl_default"] {
            let _ = rustix::fs::fremovexattr(&directory, name);
        }
        let id = confinement.own_id.then_some(limits.first_id.saturating_add(index));
        clear_leftovers(&path, &directory, id);
        let devices = DEVICES.iter().map(|name| File::options().read(true).write(true).open(name));
        Ok(Self {
            mode: confinement.mode,
            landlock: confinement.landlock,
            limits,
            id,
            directory,
            devices: devices.collect::<io::Result<_>>()?,
            root: None,
        })
    }

    /// Where the slot `index` has its files.
    pub fn path(scratch: &Path, index: u32) -> std::path::PathBuf {
        scratch.join(format!("slot-{index}"))
    }

    pub fn gauge(&self) -> io::Result<Gauge> {
        Ok(Gauge { directory: self.directory.try_clone()?, id: self.id })
    }

    /// The bytes of the inputs that earlier jobs have left in it, at most.
    pub fn copied(&self) -> u64 {
        self.root.as_ref().map_or(0, |(root, _)| root.copied_bytes())
    }

    /// Gives back the room that earlier jobs' files take. Any thread may call it. If it fails, so will the next job,
    /// which says why.
    pub fn empty(&mut self) {
        let _job = self.act_as_job();
        self.root = None;
        let _ = Disk::create(self.directory.as_fd());
        FileCache::clear(self.directory.as_fd());
    }

    /// Runs a script to its end, and gives the result to `done` before it cleans up after it.
    pub fn run<O: Origin>(
        &mut self,
        script: Script,
        mut origin: O,
        control: &Control,
        done: impl FnOnce(Result<Outcome, Stop>),
    ) {
        let _job = self.act_as_job();
        let client = script.client;
        let account = script.account.clone();
        let mut root = match self.root_for(client) {
            Ok(root) => root,
            Err(error) => return done(Err(error.into())),
        };
        let mut view = View::new(&mut root, &mut origin, &account);
        let result = self.trace(script, &mut view, control);
        let sound = !matches!(result, Err(Stop::Fault(_)));
        done(result);
        if view.clean().is_ok() && sound && root.copied_bytes() < MOST_BYTES && root.names_met() < MOST_NAMES
        {
            self.root = Some((root, client));
        } else {
            self.empty();
        }
    }

    /// Gives this thread the job's rights to files, until the result is dropped.
    pub(crate) fn act_as_job(&self) -> impl Sized + use<> {
        act_as(self.id)
    }

    /// Starts a process in an empty root. It gets as far as `execve` if all else works.
    pub(crate) fn start_absent_program(&self) -> io::Result<Child> {
        let disk = Disk::create(self.directory.as_fd())?;
        // The first use of a call that an old kernel or a container's filter may refuse.
        disk.status(b"/").map_err(|error| io::Error::other(format!("openat2: {error}")))?;
        let root = Root::new(disk, self.landlock, None)?;
        let null = self.devices[0].as_fd();
        let descriptors = self.descriptors(&root, [null, null])?;
        let [program, dir] = [&b"/probe"[..], b"/"].map(|path| root.kernel_name(path));
        spawn(Plan { argv: vec![program.clone()], program, dir, ..self.plan(false) }, &descriptors)
    }

    fn root_for(&mut self, client: [u8; 32]) -> io::Result<Root> {
        let slot = self.directory.as_fd();
        match self.root.take() {
            Some((root, owner)) if owner == client => Ok(root),
            _ => {
                let mut root = Root::new(Disk::create(slot)?, self.landlock, FileCache::open(slot, &client))?;
                root.syscall_cache = self.limits.has_syscall_cache.then(SyscallCache::new).flatten();
                Ok(root)
            }
        }
    }

    fn trace(&self, script: Script, view: &mut View<'_>, control: &Control) -> Result<Outcome, Stop> {
        view.root.disk.start_watching_space()?;
        let origin_generation = view.origin.generation();
        if let Some(syscall_cache) = &mut view.root.syscall_cache {
            syscall_cache.begin(origin_generation);
        }
        let dir = view::enter(view, &script.dir)?;
        let canaries = Arc::new(Canaries::lay(&script.descriptors)?);
        control.watch(canaries.clone());
        view.canaries = canaries.clone();
        if script.argv.iter().chain(&script.env).any(|word| word.contains(&0)) {
            return Err(Stop::Home("has a NUL byte in its script".to_owned()));
        }
        view.has_loopback = script.has_loopback && self.landlock.is_none();
        if script.has_terminal {
            view.terminal =
                Some(layout::status(rustix::fs::fstat(&script.stderr).map_err(io::Error::from)?).identity());
        }
        let plan = Plan {
            loopback: view.has_loopback,
            program: view::find_program(view, dir, &script.argv, &script.env)?,
            argv: script.argv,
            env: script.env,
            dir: view.root.kernel_name(view.path(dir)),
            umask: script.umask,
            open_files: script.account.open_files,
            stack: script.account.stack,
            ..self.plan(script.has_terminal)
        };
        let descriptors = Descriptors {
            inherited: canaries.descriptors(),
            ..self.descriptors(view.root, [script.stdout.as_fd(), script.stderr.as_fd()])?
        };
        let child = spawn(plan, &descriptors)?;
        drop(descriptors);
        drop((script.stdout, script.stderr));
        let exit = Tracer::new(view, child.pid, control, self.limits, Escort::new(self.id)).run()?;
        canaries.check()?;
        match child.failure() {
            Some((step, error)) if step == "execve" => {
                return Err(Stop::Home(format!("its program cannot be started: {error}")));
            }
            Some((step, error)) if step == "loopback" => {
                return Err(Stop::Home(format!(
                    "needs the network, and the worker cannot make a loopback: {error}"
                )));
            }
            None if control.has_lone_port() => return Err(Stop::listens_for_others()),
            Some((step, error)) => return Err(Stop::Fault(format!("the sandbox failed at {step}: {error}"))),
            None if exit != Exit::Code(0) => view.check_standoff()?,
            None => {}
        }
        let changes = view::capture(view)?;
        Ok(Outcome {
            exit,
            changes,
            wanted_terminal: view.recorder.wanted_terminal,
            needs_terminal: view.recorder.needs_terminal,
            invented: view.recorder.invented.take(),
            trace: view.take_trace(),
        })
    }

    fn plan(&self, has_terminal: bool) -> Plan {
        let filter = || {
            filter::bytes_of(&filter::program(
                decode::is_answered,
                inherited::refused,
                self.landlock,
                has_terminal,
            ))
        };
        Plan {
            filter: FILTERS[usize::from(self.landlock.is_some())][usize::from(has_terminal)]
                .get_or_init(filter)
                .clone(),
            id: self.id,
            user_namespace: self.mode == Mode::Namespace,
            file_size: self.limits.disk,
            nice: self.limits.nice,
            ..Plan::default()
        }
    }

    fn descriptors<'a>(&'a self, root: &'a Root, output: [BorrowedFd<'a>; 2]) -> io::Result<Descriptors<'a>> {
        let rules = match self.landlock {
            // The job keeps the worker's id, which may be root's. The tracer must be refused what the job would be.
            Some(_) => {
                drop_capabilities()?;
                Some(landlock::confine_to(root.disk.root(), root.stand_ins.directory())?)
            }
            None => landlock::scopes(),
        };
        Ok(Descriptors {
            root: self.landlock.is_none().then(|| root.disk.root()),
            rules,
            inherited: Vec::new(),
            output,
            devices: &self.devices,
            syscall_cache: root.syscall_cache.as_ref().map(SyscallCache::descriptor),
        })
    }
}

/// Removes the last worker's root. Its jobs may have had another id, whose files even root may not be allowed to remove.
fn clear_leftovers(path: &Path, directory: &File, id: Option<u32>) {
    let owner =
        |name: &[u8]| path.join(ferry_model::path_of(name)).symlink_metadata().ok().map(|it| it.uid());
    let remove = |name: &[u8]| {
        if remove_tree(directory.as_fd(), name).is_err() {
            let _owner = act_as(owner(name).filter(|_| id.is_some()));
            // What is left is tried again under the slot's id, and then named if it is still in the way.
            let _ = remove_tree(directory.as_fd(), name);
        }
    };
    for part in PARTS {
        remove(part);
    }
    let id = id.unwrap_or(rustix::process::geteuid().as_raw());
    if owner(file_cache::NAME).is_some_and(|owner| owner != id)
        && hand_over(&path.join(ferry_model::path_of(file_cache::NAME)), id, 2).is_err()
    {
        remove(file_cache::NAME);
    }
}

/// Gives `path` to `id`, with `depth` levels of what it holds.
fn hand_over(path: &Path, id: u32, depth: u32) -> io::Result<()> {
    if depth > 0 && path.symlink_metadata()?.is_dir() {
        for entry in fs::read_dir(path)? {
            hand_over(&entry?.path(), id, depth - 1)?;
        }
    }
    lchown(path, Some(id), Some(id))
}
