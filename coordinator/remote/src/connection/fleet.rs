//! All the workers that are connected, and the processes that were started to be workers.

use std::collections::{HashMap, HashSet};
use std::process::Child;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use ferry_pool::{AttemptId, Ending, Event, JobId, Member, Refusal, WorkerEvent, WorkerId};
use ferry_tls::Identity;
use ferry_tree::Overlay;
use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;

use super::channel::Connection;
use super::dial::{Stage, Trouble};
use super::inbox::Inbox;
use crate::workspace::Workspace;

/// How long an embedded worker gets to end by itself, once its pipes have closed.
const FAREWELL: Duration = Duration::from_secs(2);

pub struct Fleet {
    pub workspace: Arc<Workspace>,
    /// Each worker's part of the jobs that wait for a slot, as the pool last said.
    pub backlog: AtomicU32,
    events: UnboundedSender<Event>,
    connections: Mutex<HashMap<WorkerId, Arc<Connection>>>,
    /// Embedded workers, `ssh` processes and scouts.
    children: Mutex<Vec<Child>>,
    /// The names of the workers that were refused.
    refused: Mutex<HashSet<String>>,
    last_id: AtomicU64,
}

impl Fleet {
    pub fn new(workspace: Arc<Workspace>, events: UnboundedSender<Event>) -> Self {
        Self {
            workspace,
            backlog: 0.into(),
            events,
            connections: Mutex::default(),
            children: Mutex::default(),
            refused: Mutex::default(),
            last_id: 0.into(),
        }
    }

    pub(super) fn identity(&self) -> Result<&Identity, Trouble> {
        let identity = self.workspace.options.identity.as_ref();
        identity.ok_or_else(|| Trouble::lasting(Stage::Certificate, "there is no identity; give --tls DIR"))
    }

    pub fn report(&self, event: Event) {
        let _ = self.events.send(event);
    }

    pub fn open_inbox(&self, job: JobId, attempt: AttemptId, overlay: Arc<Overlay>) -> Inbox {
        Inbox::new(self.events.clone(), job, attempt, self.workspace.state.as_deref(), overlay)
    }

    /// For a connection, or for an attempt on the wire.
    pub(super) fn new_id(&self) -> u64 {
        self.last_id.fetch_add(1, Relaxed) + 1
    }

    pub fn connection(&self, worker: WorkerId) -> Option<Arc<Connection>> {
        self.connections.lock().get(&worker).cloned()
    }

    pub(super) fn len(&self) -> usize {
        self.connections.lock().len()
    }

    pub(super) fn has(&self, instance: u64) -> bool {
        self.connections.lock().values().any(|connection| connection.instance == instance)
    }

    /// Puts a worker in the pool, with a number after its name if that is taken.
    pub(super) fn add(
        &self,
        mut connection: Connection,
        name: &str,
        takes_staged: bool,
        labels: Vec<String>,
        [share, slots]: [usize; 2],
    ) -> Arc<Connection> {
        let mut connections = self.connections.lock();
        let mut names =
            std::iter::once(name.to_owned()).chain((2..).map(|number| format!("{name}#{number}")));
        connection.name =
            names.find(|name| connections.values().all(|it| it.name != *name)).unwrap_or_default();
        let member = Member {
            name: connection.name.clone(),
            round_trip: connection.round_trip(),
            takes_staged,
            slots,
            is_farm: connection.farm.is_some(),
        };
        self.report(Event::Worker(WorkerEvent::Joined {
            worker: connection.id,
            member,
            labels,
            slots: share,
        }));
        let connection = Arc::new(connection);
        connections.insert(connection.id, connection.clone());
        connection
    }

    /// Takes a worker out of the pool. `address` is its place in `--workers`, and `lost` says why it did not leave in
    /// good order.
    pub(super) fn remove(&self, connection: &Connection, address: usize, lost: Option<String>) {
        let ending = if lost.is_some() { Ending::Lost } else { Ending::Returned };
        self.connections.lock().remove(&connection.id);
        self.report(Event::Worker(WorkerEvent::Left { worker: connection.id, address, lost }));
        connection.end_attempts(&ending);
    }

    /// Tells the pool how an address has answered.
    pub fn record(&self, address: usize, answer: Result<(), Trouble>) {
        let answer = answer.map_err(|Trouble { text, lasting, .. }| Refusal { text, lasting });
        self.report(Event::Worker(WorkerEvent::Answered { address, answer }));
    }

    /// For one of the workers behind an address that has others.
    pub(super) fn refuse(&self, name: &str, trouble: &Trouble) {
        if self.refused.lock().insert(name.to_owned()) {
            self.workspace.notices.say(format!("not using worker {name}: {}", trouble.text));
        }
    }

    pub fn adopt(&self, child: Child) {
        let mut children = self.children.lock();
        children.retain_mut(|child| matches!(child.try_wait(), Ok(None)));
        children.push(child);
    }

    /// The children that run no job of this machine's.
    pub fn processes(&self) -> Vec<u32> {
        let kube = self.workspace.options.kubernetes.as_ref().map(|cluster| cluster.process_id());
        self.children.lock().iter().map(Child::id).chain(kube).collect()
    }

    /// Waits for the children, whose pipes must have been closed.
    pub fn reap(&self) {
        let deadline = Instant::now() + FAREWELL;
        for mut child in self.children.lock().drain(..) {
            // One that is stuck in the kernel outlasts even a kill, and is left to itself.
            let last_look = deadline.max(Instant::now()) + FAREWELL;
            while matches!(child.try_wait(), Ok(None)) && Instant::now() < last_look {
                if Instant::now() > deadline {
                    let _ = child.kill();
                }
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }
}
