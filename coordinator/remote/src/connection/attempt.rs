//! Starting one attempt at a job on one worker, and cancelling it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ferry_exec::Job;
use ferry_model::{Kind, Want};
use ferry_pool::Likeness;
use ferry_proto::{self as proto, to_worker};
use foldhash::HashSet;
use parking_lot::Mutex;

use super::channel::{Connection, FarmAttempt};
use super::fleet::Fleet;
use super::inbox::Inbox;
use crate::history::Wanted;
use crate::workspace::Workspace;

/// What an attempt is started with.
pub struct Request<'a> {
    pub job: &'a Job,
    /// The job's directory, by its real name.
    pub dir: PathBuf,
    pub like: &'a Likeness,
    /// Project files that it will probably need.
    pub expected: Vec<Wanted>,
    pub wants_trace: bool,
    pub has_loopback: bool,
    pub keeping: Option<proto::Keeping>,
    /// Whether it has no slot yet.
    pub staged: bool,
}

/// Dropping it cancels it.
pub struct Attempt {
    pub inbox: Arc<Inbox>,
    progress: Mutex<Progress>,
}

enum Progress {
    /// A staged attempt may get its slot before it has been sent.
    Unsent { has_slot: bool },
    /// With its number on the wire.
    Sent(Arc<Connection>, u64),
}

impl Attempt {
    pub fn new(inbox: Inbox) -> Self {
        Self { inbox: Arc::new(inbox), progress: Mutex::new(Progress::Unsent { has_slot: false }) }
    }

    /// Looks at files, and so may block.
    pub fn send(&self, fleet: &Fleet, connection: Arc<Connection>, request: Request<'_>) {
        let id = fleet.new_id();
        let plain = request.job.plain.as_ref().filter(|_| connection.takes_plain);
        if let Some(plain) = plain {
            self.inbox.begin_output_with(plain.echo.clone());
        }
        let argv = plain.map_or(&request.job.argv, |plain| &plain.words);
        if !request.has_loopback {
            self.inbox.allow_loopback();
        }
        connection.add_attempt(id, &self.inbox);
        let start = proto::Start {
            attempt: id,
            argv: argv.iter().map(|word| word.as_bytes().to_vec()).collect(),
            backlog: fleet.backlog.load(Relaxed),
            ..start(&connection, &request)
        };
        match &connection.farm {
            Some(farm) => {
                let Request { job, dir, expected, .. } = request;
                let _ = farm.send(FarmAttempt {
                    job: job.clone(),
                    dir,
                    start,
                    expected,
                    inbox: self.inbox.clone(),
                });
            }
            None => self.send_with_snapshots(&fleet.workspace, &connection, start, request),
        }
        let before = std::mem::replace(&mut *self.progress.lock(), Progress::Sent(connection, id));
        if matches!(before, Progress::Unsent { has_slot: true }) {
            self.begin();
        }
    }

    fn send_with_snapshots(
        &self,
        workspace: &Workspace,
        connection: &Connection,
        start: proto::Start,
        request: Request<'_>,
    ) {
        let Request { like, mut expected, .. } = request;
        let tree = &workspace.tree;
        let generation = tree.generation();
        let turn = connection.foretelling.lock();
        let from = connection.sent_snapshots.lock().foretold(&like.suffix, generation);
        let stable =
            workspace.with_history(|history| history.reads.stable(like, from).to_vec()).unwrap_or_default();
        let foretold = from + stable.len();
        let _turn = (!stable.is_empty()).then_some(turn);
        expected.extend(stable);
        let mut snapshots = tree.describe(&expected);
        self.inbox.overlay.cover(
            tree,
            &mut snapshots,
            expected.iter().map(|(path, want)| (path.as_path(), *want)),
        );
        let opened = expected.iter().filter(|(_, want)| *want == Want::Digest);
        let opened: HashSet<&OsStr> = opened.map(|(path, _)| path.as_os_str()).collect();
        let likely = snapshots.iter().filter(|snapshot| {
            matches!(snapshot.state.kind, Kind::File(Some(_))) && opened.contains(snapshot.path.as_os_str())
        });
        connection.give(&workspace.traffic, &self.inbox, &snapshots, |snapshots, sent_snapshots| {
            to_worker::Message::Start(proto::Start {
                facts: Some(snapshots),
                likely_read: likely.map(|snapshot| snapshot.id).collect(),
                epoch: sent_snapshots.foretell(&like.suffix, foretold, generation),
                ..start
            })
        });
    }

    /// A staged attempt has its slot.
    pub fn begin(&self) {
        match &mut *self.progress.lock() {
            Progress::Unsent { has_slot } => *has_slot = true,
            Progress::Sent(connection, id) => {
                connection.outbox.send(to_worker::Message::Begin(proto::Begin { attempt: *id }))
            }
        }
    }
}

fn start(connection: &Connection, request: &Request<'_>) -> proto::Start {
    let job = request.job;
    let variables = job.env.iter().map(|(name, value)| [name.as_bytes(), b"=", value.as_bytes()].concat());
    let input_mark =
        (connection.revision == 0 && job.descriptors.contains(&0)).then(|| proto::INPUT_MARK.to_vec());
    proto::Start {
        name: job.target.to_string_lossy().into_owned(),
        env: variables.chain(input_mark).collect(),
        dir: request.dir.as_os_str().as_bytes().to_vec(),
        umask: job.umask,
        join_stderr: job.join_stderr,
        terminal: job.has_terminal,
        loopback: request.has_loopback,
        compress: connection.is_far(),
        wants_conduct: request.wants_trace,
        // An older worker would answer with results that it has kept by rules which are not sound.
        keeping: request.keeping.clone().filter(|_| connection.revision > 0),
        staged: request.staged,
        descriptors: job.descriptors.clone(),
        ..proto::Start::default()
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if let Progress::Sent(connection, id) = &*self.progress.lock() {
            connection.remove_attempt(*id);
            if self.inbox.run().is_none() {
                connection.outbox.send(to_worker::Message::Cancel(proto::Cancel { attempt: *id }));
            }
        }
    }
}
