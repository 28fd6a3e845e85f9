//! A worker as a whole: its start, what it says of itself, and its draining.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ferry_proto::{self as proto, machine};
use ferry_sandbox::{Confinement, LEAST_OPEN_FILES, Limits, Mode, Slot, Stop};
use ferry_store::Store;
use parking_lot::Mutex;
use rustix::fs::StatVfsMountFlags;
use tokio::sync::watch;

use crate::metrics::Metrics;
use crate::slots::{Pause, Slots};
use crate::volume::{Marks, Promise, Volume};

/// How long clients get to take their last answers from a drained worker.
const FAREWELL: Duration = Duration::from_secs(3);

#[derive(Clone, Debug)]
pub struct Config {
    pub slots: u32,
    pub labels: Vec<String>,
    /// The only mode to try, if not each in turn.
    pub mode: Option<Mode>,
    pub limits: Limits,
    /// How many ids there are for slots, from the first in `limits`.
    pub job_ids: u32,
    /// The bytes of memory that one job may hold.
    pub job_memory: u64,
    /// The bytes that the store, the slots and their jobs may take together.
    pub volume_size: Option<u64>,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(
        "no sandbox is possible here ({0}); allow user namespaces (sysctl user.max_user_namespaces, \
         kernel.unprivileged_userns_clone and kernel.apparmor_restrict_unprivileged_userns), or run as root \
         with the capabilities SYS_CHROOT, SETUID, SETGID and KILL, or use Linux 5.13 or later with Landlock \
         on; in each case ptrace must be allowed, and \
         the store's volume must not be noexec"
    )]
    NoSandbox(String),
    #[error(
        "the store {0} is on a volume that is mounted noexec, and jobs run their programs from there; \
         mount it without noexec (in Kubernetes, see the mountOptions of its volume or storage class), \
         or give --store a directory on another"
    )]
    NoExec(String),
    #[error(
        "the limit on open files is {0}, and the sandbox needs {LEAST_OPEN_FILES}; raise it with ulimit -n"
    )]
    OpenFiles(u64),
    #[error("each of the {slots} slots needs a user id, and --job-ids has {ids}; give a wider range")]
    TooFewIds { slots: u32, ids: u32 },
    #[error("cannot set up the slots in {0}: {1}; give --store a directory that this user can write")]
    Slots(String, io::Error),
}

pub struct Worker {
    pub(crate) config: Config,
    pub(crate) store: Store,
    pub(crate) slots: Slots,
    volume: Option<Arc<Volume>>,
    pub(crate) metrics: Metrics,
    pub(crate) cpu: String,
    pub mode: Mode,
    instance: u64,
    /// True once a draining worker has no job left.
    pub(crate) finished: watch::Sender<bool>,
    /// Each open connection holds a receiver.
    pub(crate) connections: watch::Sender<()>,
}

impl Worker {
    /// Proves that jobs can be confined, and starts a thread for each slot.
    pub fn start(config: Config, store: Store) -> Result<Arc<Self>, StartError> {
        crate::machine::raise_open_files();
        let open_files = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        if let Some(limit) = open_files.filter(|&limit| limit < LEAST_OPEN_FILES) {
            return Err(StartError::OpenFiles(limit));
        }
        let scratch = store.scratch_dir();
        if rustix::fs::statvfs(&scratch).is_ok_and(|it| it.f_flag.contains(StatVfsMountFlags::NOEXEC)) {
            return Err(StartError::NoExec(scratch.parent().unwrap_or(&scratch).display().to_string()));
        }
        let confinement = probe(config.mode, &scratch, config.limits)?;
        if confinement.own_id && config.slots > config.job_ids {
            return Err(StartError::TooFewIds { slots: config.slots, ids: config.job_ids });
        }
        let (slots, volume) = start_slots(&config, confinement, &store)
            .map_err(|error| StartError::Slots(scratch.display().to_string(), error))?;
        Ok(Arc::new(Self {
            config,
            store,
            slots,
            volume,
            metrics: Metrics::default(),
            cpu: machine::cpu(),
            mode: confinement.mode,
            instance: fastrand::u64(..) ^ u64::from(proto::Time::now().nanos),
            finished: watch::Sender::new(false),
            connections: watch::Sender::new(()),
        }))
    }

    /// Takes no new jobs from now on.
    pub fn drain(&self) {
        self.slots.set_pause(Some(Pause::Draining));
    }

    /// Returns when the worker has been drained, and its coordinators have all its results.
    pub async fn drained(&self) {
        let mut load = self.slots.watch();
        let _ = load.wait_for(|load| load.pause == Some(Pause::Draining)).await;
        tracing::info!("draining");
        let _ = load.wait_for(|load| load.attempts == 0).await;
        self.finished.send_replace(true);
        let _ = tokio::time::timeout(FAREWELL, self.connections.closed()).await;
    }

    /// Finds room for a file that the worker is about to write, or says why its job must go home.
    pub(crate) fn promise(&self, bytes: u64) -> Result<Option<Promise>, Stop> {
        self.volume.as_ref().map_or(Ok(None), |volume| volume.promise(bytes))
    }

    pub(crate) fn welcome(&self, share: u32) -> proto::Welcome {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        // Kubernetes sets this in every container, and names the host after the pod.
        let is_in_pod = std::env::var_os("KUBERNETES_SERVICE_HOST").is_some();
        proto::Welcome {
            protocol: proto::PROTOCOL,
            version: proto::VERSION.to_owned(),
            platform: machine::platform(),
            instance: self.instance,
            pod: if is_in_pod { host.clone() } else { String::new() },
            host,
            slots: self.config.slots,
            labels: self.config.labels.clone(),
            sandbox: self.mode.to_string(),
            clock: Some(proto::Time::now()),
            share,
            takes_staged: true,
            takes_plain: true,
            revision: proto::REVISION,
        }
    }

    pub(crate) fn status(&self) -> proto::StatusReply {
        let load = self.slots.watch().borrow().clone();
        let stored = self.store.stats();
        proto::StatusReply {
            worker: Some(self.welcome(0)),
            running: load.running,
            waiting: load.waiting,
            coordinators: load.coordinators,
            paused: load.pause.map(|pause| pause.to_string()).unwrap_or_default(),
            store_bytes: stored.bytes,
            store_blobs: stored.blobs,
        }
    }
}

fn start_slots(
    config: &Config,
    confinement: Confinement,
    store: &Store,
) -> io::Result<(Slots, Option<Arc<Volume>>)> {
    let scratch = store.scratch_dir();
    let marks = config.volume_size.map(|size| Marks::new(size, config.slots));
    // The kernel holds each file to this, even one that is allocated in a single call.
    let disk = config.limits.disk.min(marks.map_or(u64::MAX, |marks| marks.jobs));
    let slot = |index| Slot::new(confinement, &scratch, index, Limits { disk, ..config.limits });
    let slots = (0..config.slots).map(|index| Ok(Arc::new(Mutex::new(slot(index)?))));
    let slots = slots.collect::<io::Result<Vec<_>>>()?;
    let Some(marks) = marks else { return Ok((Slots::start(slots, None)?, None)) };
    // An earlier worker may have had more slots, whose files nobody would count.
    for index in (config.slots..).take_while(|&index| Slot::path(&scratch, index).exists()) {
        slot(index)?.empty();
    }
    let volume = Volume::watch(marks, store.clone(), &slots)?;
    Ok((Slots::start(slots, Some(&volume))?, Some(volume)))
}

fn probe(only: Option<Mode>, scratch: &Path, limits: Limits) -> Result<Confinement, StartError> {
    let mut failures = Vec::new();
    for mode in [Mode::Namespace, Mode::Chroot, Mode::Landlock]
        .into_iter()
        .filter(|&mode| only.is_none_or(|only| only == mode))
    {
        let tried =
            std::thread::scope(|scope| scope.spawn(|| ferry_sandbox::probe(mode, scratch, limits)).join());
        match tried.unwrap_or_else(|_| Err(io::Error::other("the probe failed"))) {
            Ok(confinement) => return Ok(confinement),
            Err(error) => failures.push(format!("{mode} mode: {error}")),
        }
    }
    Err(StartError::NoSandbox(failures.join("; ")))
}
