//! Starting one attempt at a job on one worker, and cancelling it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use ferry_exec::Job;
use ferry_model::{Kind, Want};
use ferry_proto::{self as proto, to_worker};
use ferry_tree::Overlay;
use foldhash::HashSet;
use tokio::sync::Notify;

use super::{Ending, FarmAttempt, FarmInbox, Inbox, Link};
use crate::history::{Likeness, Wanted};
use crate::lock;
use crate::pool::Pool;

/// What an attempt is started with.
pub struct Request<'a> {
    pub job: &'a Job,
    /// The job's directory, by its real name.
    pub dir: PathBuf,
    pub like: &'a Likeness,
    /// Project files that it will probably need.
    pub expected: Vec<Wanted>,
    pub wants_trace: bool,
    pub keeping: Option<proto::Keeping>,
    /// Whether it has no seat yet.
    pub staged: bool,
    pub overlay: Arc<Overlay>,
}

/// Dropping it cancels it.
pub struct Attempt {
    pub link: Arc<Link>,
    pub inbox: Arc<Inbox>,
    id: u64,
}

impl Attempt {
    /// Looks at files, and so may block. `news` is notified of output and of the end.
    pub fn start(pool: &Pool, link: Arc<Link>, request: Request<'_>, news: Arc<Notify>) -> Self {
        let Request { job, dir, like, mut expected, wants_trace, keeping, staged, overlay } = request;
        let inbox = Arc::new(Inbox::new(pool.state.as_deref(), overlay, news));
        let (id, generation) = (pool.new_id(), pool.tree.generation());
        match lock(&link.attempts).as_mut() {
            Some(attempts) => drop(attempts.insert(id, inbox.clone())),
            None => inbox.end(Ending::Returned),
        }
        let mut start = proto::Start {
            attempt: id,
            name: job.target.to_string_lossy().into_owned(),
            argv: job.argv.iter().map(|word| word.as_bytes().to_vec()).collect(),
            env: job
                .env
                .iter()
                .map(|(name, value)| [name.as_bytes(), b"=", value.as_bytes()].concat())
                .collect(),
            dir: dir.as_os_str().as_bytes().to_vec(),
            umask: job.umask,
            join_stderr: job.join_stderr,
            compress: link.distance.is_far(),
            backlog: pool.backlog_for_each(),
            wants_conduct: wants_trace,
            // An older worker would answer with results that it has kept by rules which are not sound.
            keeping: keeping.filter(|_| link.revision > 0),
            staged,
            descriptors: job.descriptors.clone(),
            ..proto::Start::default()
        };
        if link.revision == 0 && job.descriptors.contains(&0) {
            start.env.push(proto::INPUT_MARK.to_vec());
        }
        if let Some(farm) = &link.farm {
            let _ = farm.send(FarmAttempt {
                job: job.clone(),
                dir,
                start,
                expected,
                inbox: FarmInbox(inbox.clone()),
            });
            return Self { link, id, inbox };
        }
        let turn = lock(&link.foretelling);
        let from = lock(&link.sent_snapshots).foretold(&like.suffix, generation);
        let stable = lock(&pool.history)
            .as_ref()
            .map(|history| history.reads.stable(like, from).to_vec())
            .unwrap_or_default();
        let (foretold, turn) = (from + stable.len(), (!stable.is_empty()).then_some(turn));
        expected.extend(stable);
        let mut snapshots = pool.tree.describe(&expected);
        inbox.overlay.cover(
            &pool.tree,
            &mut snapshots,
            expected.iter().map(|(path, want)| (path.as_path(), *want)),
        );
        let opened: HashSet<&OsStr> = expected
            .iter()
            .filter(|(_, want)| *want == Want::Digest)
            .map(|(path, _)| path.as_os_str())
            .collect();
        let likely = snapshots.iter().filter(|snapshot| {
            matches!(snapshot.state.kind, Kind::File(Some(_))) && opened.contains(snapshot.path.as_os_str())
        });
        link.give(pool, &inbox, &snapshots, |snapshots, sent_snapshots| {
            to_worker::Message::Start(proto::Start {
                facts: Some(snapshots),
                likely_read: likely.map(|snapshot| snapshot.id).collect(),
                epoch: sent_snapshots.foretell(&like.suffix, foretold, generation),
                ..start
            })
        });
        drop(turn);
        Self { link, id, inbox }
    }

    /// A staged attempt has its seat.
    pub fn begin(&self) {
        self.link.outbox.send(to_worker::Message::Begin(proto::Begin { attempt: self.id }));
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        lock(&self.link.attempts).iter_mut().for_each(|attempts| drop(attempts.remove(&self.id)));
        if !matches!(self.inbox.ending(), Some(Ending::Exited { .. })) {
            self.link.outbox.send(to_worker::Message::Cancel(proto::Cancel { attempt: self.id }));
        }
    }
}
