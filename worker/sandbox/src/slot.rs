//! A place where jobs run one after another, and the probe that finds how this machine can confine them.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use crate::attic::Attic;
use crate::control::Control;
use crate::disk::{Disk, remove_tree};
use crate::input::Bait;
use crate::job::{Account, Limits, Script};
use crate::origin::Origin;
use crate::outcome::{Exit, Outcome, Stop};
use crate::shortcut::Sheet;
use crate::sys::ptrace::{self, Event, Registers, Resume, Waited};
use crate::sys::rights::act_as;
use crate::sys::spawn::{Plan, spawn};
use crate::sys::{DEVICES, tracee::Tracee};
use crate::tracer::Tracer;
use crate::view::{Root, View};

/// Slots' ids start here: above the usual accounts, and within the 65,536 that a rootless container has.
const FIRST_SLOT_ID: u32 = 62_000;

/// A root that has grown past either of these is emptied.
const MOST_BYTES: u64 = 1 << 30;
const MOST_NAMES: usize = 100_000;

/// How a job gets its own root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// In a user namespace, which needs no privilege.
    Namespace,
    /// By root's `chroot`, which a default container allows.
    Chroot,
}

impl std::fmt::Display for Mode {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(match self {
            Self::Namespace => "namespace",
            Self::Chroot => "chroot",
        })
    }
}

/// Proof that a mode works on this machine. No slot exists without one.
#[derive(Clone, Copy, Debug)]
pub struct Confinement {
    mode: Mode,
    /// Whether each slot's jobs run under an id of their own.
    own_id: bool,
}

impl Confinement {
    /// Goes through every step of starting and tracing a job, in a root under `scratch`.
    /// Call it on a thread that has no children.
    pub fn probe(mode: Mode, scratch: &Path) -> io::Result<Self> {
        Self { mode, own_id: needs_own_id(mode)? }.try_out(scratch)
    }

    /// For a process that another sandbox holds already: its jobs keep its id, even if that is root's.
    pub fn probe_nested(scratch: &Path) -> io::Result<Self> {
        Self { mode: Mode::Namespace, own_id: false }.try_out(scratch)
    }

    fn try_out(self, scratch: &Path) -> io::Result<Self> {
        if rustix::fs::statvfs(scratch)?.f_flag.contains(rustix::fs::StatVfsMountFlags::NOEXEC) {
            return Err(io::Error::other("the store's volume is mounted noexec"));
        }
        let slot = Slot::new(self, scratch, 0, Limits::default())?;
        let _job = act_as(slot.id);
        let disk = Disk::create(slot.directory.as_fd())?;
        disk.meta(b"/").map_err(|errno| io::Error::other(format!("openat2: {errno}")))?;
        let null = slot.devices[0].as_fd();
        let child =
            spawn(&slot.plan(&disk, (vec![c"/probe".into()], Vec::new(), c"/".into()), [null, null]))?;
        let mut traced = Err(io::Error::other("the filter stopped no call"));
        loop {
            match ptrace::wait(true) {
                Waited::Event(tid, Event::Call) => {
                    traced = read_first_argument(tid);
                    ptrace::resume(tid, Resume::With(0));
                }
                Waited::Event(tid, _) => ptrace::resume(tid, Resume::With(0)),
                Waited::NothingYet => {}
                Waited::NobodyLeft => break,
            }
        }
        match child.failure() {
            Some(("execve", _)) | None => traced.map(|()| self),
            Some((step, error)) => Err(io::Error::other(format!("{step}: {error}"))),
        }
    }

    pub fn mode(self) -> Mode {
        self.mode
    }
}

/// Root's jobs get ids of their own. But the root of a rootless container, who does not own the devices and
/// may have no other id to give, is as safe in a namespace as any user.
fn needs_own_id(mode: Mode) -> io::Result<bool> {
    match (mode, rustix::process::geteuid().is_root()) {
        (Mode::Chroot, false) => Err(io::Error::other("the worker is not root")),
        (Mode::Namespace, true) => Ok(fs::metadata(DEVICES[0])?.uid() == 0),
        (_, root) => Ok(root),
    }
}

fn read_first_argument(tid: i32) -> io::Result<()> {
    let unreadable = |error| io::Error::other(format!("/proc/{tid}/mem: {error}"));
    Tracee::open(tid).map_err(unreadable)?.string(Registers::read(tid)?.arguments()[0], 16)?;
    let pid = rustix::process::Pid::from_raw(tid).ok_or(io::ErrorKind::NotFound)?;
    rustix::process::test_kill_process(pid).map_err(|errno| io::Error::other(format!("kill: {errno}")))
}

/// Belongs to one thread, which must start no other children.
pub struct Slot {
    mode: Mode,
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
        let path = scratch.join(format!("slot-{index}"));
        fs::create_dir_all(&path)?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o777))?;
        let directory = File::open(&path)?;
        let id = confinement.own_id.then_some(FIRST_SLOT_ID + index);
        for name in [b"root", b"kept"] {
            // What is left here is tried again under the slot's id, whose files root may not be allowed to remove.
            let _ = remove_tree(directory.as_fd(), name);
        }
        let devices = DEVICES.iter().map(|name| File::options().read(true).write(true).open(name));
        Ok(Self {
            mode: confinement.mode,
            limits,
            id,
            directory,
            devices: devices.collect::<io::Result<_>>()?,
            root: None,
        })
    }

    /// Runs a script to its end, and gives the result to `done` before it cleans up after it.
    pub fn run<O: Origin>(
        &mut self,
        script: Script,
        mut origin: O,
        control: &Control,
        done: impl FnOnce(Result<Outcome, Stop>),
    ) {
        let _job = act_as(self.id);
        let (client, account) = (script.client, script.account.clone());
        let mut root = match self.root_for(client) {
            Ok(root) => root,
            Err(error) => return done(Err(error.into())),
        };
        let mut view = View::new(&mut root, &mut origin, &account);
        let result = self.trace(script, &mut view, control);
        let sound = !matches!(result, Err(Stop::Fault(_)));
        done(result);
        if view.clean().is_ok() && sound && root.filled < MOST_BYTES && root.names_met() < MOST_NAMES {
            self.root = Some((root, client));
        } else {
            // This gives the space back now. If it fails, so will the next job, which says why.
            let _ = Disk::create(self.directory.as_fd());
            Attic::clear(self.directory.as_fd());
        }
    }

    fn root_for(&mut self, client: [u8; 32]) -> io::Result<Root> {
        match self.root.take() {
            Some((root, owner)) if owner == client => Ok(root),
            _ => {
                Root::new(Disk::create(self.directory.as_fd())?, Attic::open(self.directory.as_fd(), &client))
            }
        }
    }

    fn trace(&self, script: Script, view: &mut View<'_>, control: &Control) -> Result<Outcome, Stop> {
        view.root.disk.start_watching_space()?;
        let era = view.origin.era();
        view.root.sheet.iter_mut().try_for_each(|sheet| sheet.begin(era))?;
        view.enter(&script.dir)?;
        let bait = Bait::lay_for(&script)?;
        let text = |word: Vec<u8>| {
            CString::new(word).map_err(|_| Stop::Home("has a NUL byte in its script".to_owned()))
        };
        let texts = |words: Vec<Vec<u8>>| words.into_iter().map(text).collect::<Result<Vec<_>, _>>();
        let words = (texts(script.argv)?, texts(script.env)?, text(script.dir)?);
        let output = [script.stdout.as_fd(), script.stderr.as_fd()];
        let Account { open_files, stack, .. } = *script.account;
        let child = spawn(&Plan {
            umask: script.umask,
            stdin: bait.as_ref().map(Bait::fd),
            sheet: view.root.sheet.as_ref().map(Sheet::descriptor),
            open_files,
            stack,
            ..self.plan(&view.root.disk, words, output)
        })?;
        drop((script.stdout, script.stderr));
        let mut tracer = Tracer::new(view, child.pid, control, self.limits);
        let exit = tracer.run()?;
        bait.iter().try_for_each(Bait::check)?;
        let wanted_terminal = tracer.family.wanted_terminal;
        match child.failure() {
            Some(("execve", error)) => {
                return Err(Stop::Home(format!("its shell cannot be started: {error}")));
            }
            Some((step, error)) => return Err(Stop::Fault(format!("the sandbox failed at {step}: {error}"))),
            None if exit != Exit::Code(0) => view.check_standoff()?,
            None => {}
        }
        Ok(Outcome { exit, changes: view.capture()?, wanted_terminal, conduct: view.take_conduct() })
    }

    fn plan<'a>(
        &'a self,
        disk: &'a Disk,
        (argv, env, dir): (Vec<CString>, Vec<CString>, CString),
        [stdout, stderr]: [std::os::fd::BorrowedFd<'a>; 2],
    ) -> Plan<'a> {
        Plan {
            argv,
            env,
            dir,
            umask: 0,
            open_files: 0,
            stack: 0,
            root: disk.root(),
            stdin: None,
            stdout,
            stderr,
            devices: &self.devices,
            sheet: None,
            id: self.id,
            user_namespace: self.mode == Mode::Namespace,
            file_size: self.limits.disk,
            nice: self.limits.nice,
        }
    }
}
