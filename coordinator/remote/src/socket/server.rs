//! The pool's end of the socket: how many sub-makes may be connected, on what terms each joins, and reading what they
//! say.

use std::collections::{HashSet, VecDeque};
use std::ffi::OsString;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use ferry_exec::{cause, printable};
use ferry_pool::{JobId, MakeId};
use tokio::io::AsyncReadExt;
use tokio::net::unix::OwnedReadHalf;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::JoinHandle;

use super::message::{ToMake, ToPool, unframe, whereabouts};
use super::outbox::{Outbox, Writer};
use super::{address, scripts};
use crate::blocking::blocking;
use crate::connection::Fleet;
use crate::descriptors;
use crate::terms::{Overrides, Terms};
use crate::workspace::Workspace;

/// How long a sub-make waits for room while no job is under way that would free some.
const LONGEST_STALL: Duration = Duration::from_secs(1);

/// A make that is connected.
pub struct Make {
    pub id: MakeId,
    /// For a sub-make: the local job that started it, and its own process.
    pub parent: Option<JobId>,
    pub process: Option<u32>,
    pub call: u64,
    /// Whether it is a scout's, and so only guesses.
    pub is_scout: bool,
    pub overrides: Overrides,
    pub outbox: Outbox,
    /// Set when it wants no more results.
    pub closed: AtomicBool,
}

impl Make {
    fn new(id: MakeId, outbox: Outbox) -> Self {
        Self {
            id,
            parent: None,
            process: None,
            call: 0,
            is_scout: false,
            overrides: Overrides::default(),
            outbox,
            closed: false.into(),
        }
    }
}

pub enum Call {
    /// A sub-make comes with its options, and waits for [`Server::accept`].
    Join(Make, Option<Terms>),
    /// The last is always `Close`.
    Message(MakeId, ToPool),
}

struct Incoming {
    stream: OwnedReadHalf,
    buffer: Vec<u8>,
    messages: VecDeque<ToPool>,
}

impl Incoming {
    fn new(stream: OwnedReadHalf) -> Self {
        Self { stream, buffer: Vec::new(), messages: VecDeque::new() }
    }

    async fn next(&mut self) -> Option<ToPool> {
        while self.messages.is_empty() {
            self.buffer.reserve(64 << 10);
            self.stream.read_buf(&mut self.buffer).await.ok().filter(|&count| count > 0)?;
            self.messages = unframe(&mut self.buffer)?.into();
        }
        self.messages.pop_front()
    }
}

pub struct Server {
    workspace: Arc<Workspace>,
    fleet: Arc<Fleet>,
    name: String,
    calls: mpsc::UnboundedSender<Call>,
    room: Arc<Semaphore>,
    last_make: AtomicU64,
    /// What the pool last said.
    pub has_job_in_sandbox: AtomicBool,
}

impl Server {
    pub fn new(
        workspace: Arc<Workspace>,
        fleet: Arc<Fleet>,
        name: String,
    ) -> (Arc<Self>, mpsc::UnboundedReceiver<Call>) {
        let (calls, queue) = mpsc::unbounded_channel();
        let room = Arc::new(Semaphore::new(descriptors::most_sub_makes()));
        let server = Self {
            workspace,
            fleet,
            name,
            calls,
            room,
            last_make: 0.into(),
            has_job_in_sandbox: false.into(),
        };
        (Arc::new(server), queue)
    }

    /// Serves the top make, and each sub-make that connects. The task ends when the top make has had its last message.
    pub fn serve(
        self: &Arc<Self>,
        top: std::os::unix::net::UnixStream,
        outbox: Outbox,
        writer: Writer,
        listener: std::os::unix::net::UnixListener,
    ) -> io::Result<JoinHandle<io::Result<()>>> {
        top.set_nonblocking(true)?;
        let (incoming, outgoing) = UnixStream::from_std(top)?.into_split();
        tokio::spawn(self.clone().admit_sub_makes(UnixListener::from_std(listener)?));
        tokio::spawn(self.clone().listen(Make::new(MakeId(0), outbox), None, Incoming::new(incoming)));
        Ok(tokio::spawn(writer.write_all(outgoing)))
    }

    /// What a local job needs in its environment for its sub-makes to find the pool.
    pub fn invitation(&self, job: JobId) -> (OsString, OsString) {
        address::invitation(&self.name, job)
    }

    /// Whether the scripts that started these makes are doing nothing else. Looks at processes.
    pub fn scripts_only_wait(&self, makes: &HashSet<u32>) -> bool {
        scripts::are_waiting(makes, &self.fleet.processes())
    }

    async fn admit_sub_makes(self: Arc<Self>, listener: UnixListener) {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => {
                    let user = rustix::process::geteuid().as_raw();
                    let Some(peer) = stream.peer_cred().ok().filter(|peer| peer.uid() == user) else {
                        continue;
                    };
                    let process = peer.pid().unwrap_or(0).cast_unsigned();
                    let room = self.wait_for_room().await;
                    tokio::spawn(self.clone().serve_sub_make(stream, Some(process), room));
                }
                Err(error) => {
                    let line = format!("sub-makes must wait to join the pool: {error}; check ulimit -n");
                    self.workspace.notices.say_once(line);
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            }
        }
    }

    /// Serves a make that has come through a scout's door, if there is room for it.
    pub fn admit_scout(self: &Arc<Self>, stream: std::os::unix::net::UnixStream) -> Option<()> {
        let room = self.room.clone().try_acquire_owned().ok()?;
        let stream = stream.set_nonblocking(true).and_then(|()| UnixStream::from_std(stream)).ok()?;
        tokio::spawn(self.clone().serve_sub_make(stream, None, Some(room)));
        Some(())
    }

    /// None if the sub-make is to do without the pool: all that are connected may be waiting for it.
    async fn wait_for_room(&self) -> Option<OwnedSemaphorePermit> {
        if let Ok(room) = self.room.clone().try_acquire_owned() {
            return Some(room);
        }
        self.workspace.notices.say_once(format!(
            "the limit of {} open files lets only {} sub-makes share the pool at a time; raise it with ulimit -n",
            descriptors::limit(),
            descriptors::most_sub_makes(),
        ));
        loop {
            match tokio::time::timeout(LONGEST_STALL, self.room.clone().acquire_owned()).await {
                Ok(room) => return room.ok(),
                Err(_) if self.has_job_in_sandbox.load(Relaxed) => {}
                Err(_) => return None,
            }
        }
    }

    /// A scout's make has no `process`, since its number means another one here.
    async fn serve_sub_make(
        self: Arc<Self>,
        stream: UnixStream,
        process: Option<u32>,
        room: Option<OwnedSemaphorePermit>,
    ) {
        let (incoming, outgoing) = stream.into_split();
        let mut incoming = Incoming::new(incoming);
        let Some(ToPool::Join { version, parent, call, dir, place, terms }) = incoming.next().await else {
            return;
        };
        if version != ferry_proto::VERSION {
            return;
        }
        let (outbox, writer) = Outbox::open();
        // Only a pool that was set up for `--repair` can hold results back, so such a make needs one of its own.
        let needs_own_pool = terms.is_on("repair") && !self.workspace.options.repair;
        let is_scout = process.is_none();
        let is_unfit = if is_scout { terms.forbids_guesses() } else { place != whereabouts(&dir) };
        if room.is_none() || needs_own_pool || is_unfit {
            self.workspace.keep_private(terms.secrets);
            outbox.send(ToMake::Declined(self.workspace.private.secrets()));
            drop(outbox);
        } else {
            let id = MakeId(self.last_make.fetch_add(1, Relaxed) + 1);
            let make = Make { parent: Some(JobId(parent)), process, call, is_scout, ..Make::new(id, outbox) };
            tokio::spawn(self.listen(make, Some(terms), incoming));
        }
        let _ = writer.write_all(outgoing).await;
    }

    async fn listen(self: Arc<Self>, make: Make, terms: Option<Terms>, mut incoming: Incoming) {
        let Make { id, is_scout, .. } = make;
        let _ = self.calls.send(Call::Join(make, terms));
        loop {
            match incoming.next().await {
                // A scout may be mistaken, so it adds nothing to what workers see.
                Some(ToPool::Announce(layout)) if is_scout || self.workspace.has_admitted(&layout) => {}
                Some(ToPool::Announce(layout)) => {
                    let workspace = self.workspace.clone();
                    blocking(move || workspace.admit(&layout)).await;
                }
                Some(ToPool::Close | ToPool::Join { .. }) | None => break,
                Some(message) => _ = self.calls.send(Call::Message(id, message)),
            }
        }
        let _ = self.calls.send(Call::Message(id, ToPool::Close));
    }

    /// Obeys a sub-make's options, or says why not. What it does not say is `inherited` from the make above it, since
    /// the variables may have been lost on the way. Looks at files.
    pub fn accept(&self, make: &Make, terms: Terms, inherited: Overrides) -> Overrides {
        let Workspace { options, tree, notices, .. } = &*self.workspace;
        let (overrides, mut warnings) = terms.settle(&options.terms, inherited);
        let shared = options.terms.paths("share");
        for dir in terms.paths("share").into_iter().filter(|dir| !shared.contains(dir)) {
            match dir.canonicalize() {
                Ok(dir) => tree.change_policy(|policy| policy.share(dir)),
                Err(error) => warnings.push(format!(
                    "cannot share {}: {}; check a sub-make's --share",
                    dir.display(),
                    cause(&error)
                )),
            }
        }
        for path in terms.secrets.paths.iter().filter(|_| !options.addresses.is_empty()) {
            if !tree.policy().names_as_private(path) && tree.last_status(path).is_some() {
                let path = path.display();
                warnings.push(format!(
                    "a worker may have {path} from an earlier job; give --private to the top make"
                ));
            }
        }
        self.workspace.keep_private(terms.secrets);
        for warning in warnings {
            notices.say_once(printable(&format!("warning: {warning}")));
        }
        make.outbox.send(ToMake::Joined);
        overrides
    }

    /// The same for a scout's make, which is heeded only in what it keeps at home.
    pub fn accept_scout(&self, terms: Terms, inherited: Overrides) -> Overrides {
        let (overrides, _) = terms.settle(&self.workspace.options.terms, inherited);
        self.workspace.keep_private(terms.secrets);
        overrides
    }
}
