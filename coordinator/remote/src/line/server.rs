//! The pool's end of each line: a task for each job that the make submits.

use std::collections::{HashMap, VecDeque};
use std::ffi::OsString;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use ferry_exec::{Closing, Event, Job, Layout, Question, Ticket};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Notify, OwnedSemaphorePermit, mpsc, oneshot, watch};
use tokio::task::{AbortHandle, JoinSet};

use super::make::{Cue, Make, Turn};
use super::message::{ToMake, ToPool, frame, unframe, whereabouts};
use super::progress::{self, Foreseen};
use super::socket::{self, Socket};
use super::terms::Overrides;
use crate::analysis::{MakeId, Makes, Observation};
use crate::cache::Shared;
use crate::history::History;
use crate::place::JobId;
use crate::pool::Pool;
use crate::{blocking, job, lock};

/// A make that is slow to print holds its jobs' output back in their spools.
const MESSAGES_IN_HAND: usize = 16;

struct Incoming {
    stream: OwnedReadHalf,
    buffer: Vec<u8>,
    messages: VecDeque<ToPool>,
}

impl Incoming {
    async fn next(&mut self) -> Option<ToPool> {
        while self.messages.is_empty() {
            self.buffer.reserve(64 << 10);
            self.stream.read_buf(&mut self.buffer).await.ok().filter(|&count| count > 0)?;
            self.messages = unframe(&mut self.buffer)?.into();
        }
        self.messages.pop_front()
    }
}

/// The line's hold on a job's task.
struct Handle {
    id: JobId,
    task: AbortHandle,
    answered: Arc<Notify>,
    cue: watch::Sender<bool>,
    target: OsString,
}

struct Connection {
    pool: Arc<Pool>,
    id: u64,
    overrides: Overrides,
    /// Which make this is to an analysis, if there is one.
    analysed: Option<MakeId>,
    socket: Arc<str>,
    incoming: Incoming,
    outgoing: mpsc::Sender<ToMake>,
    writer: tokio::task::JoinHandle<()>,
    closed: Arc<AtomicBool>,
    withdrawals: Arc<AtomicU64>,
    /// Ends when the job submitted last has had its turn.
    last_turn: Option<oneshot::Receiver<()>>,
    jobs: HashMap<Ticket, Handle>,
    tasks: JoinSet<Ticket>,
    foreseen: Foreseen,
}

/// Serves the top make until it closes its line, and meanwhile each sub-make that connects.
pub async fn serve_all(
    pool: &Arc<Pool>,
    socket: Socket,
    top: std::os::unix::net::UnixStream,
    mut notices: mpsc::UnboundedReceiver<String>,
) {
    let top = top.set_nonblocking(true).and_then(|()| UnixStream::from_std(top));
    let (Ok(top), Ok(listener)) = (top, UnixListener::from_std(socket.listener)) else { return };
    let socket = Arc::<str>::from(socket.name);
    tokio::spawn(admit_sub_makes(pool.clone(), socket.clone(), listener));
    let mut top = Connection::new(pool, &socket, top);
    top.introduce(None);
    let outgoing = top.outgoing.clone();
    let relay = async {
        // Room comes first, so that no line is in hand when the build ends.
        while let Ok(room) = outgoing.reserve().await
            && let Some(line) = notices.recv().await
        {
            room.send(ToMake::Event(Event::Notice(line)));
        }
        std::future::pending().await
    };
    let build = async {
        top.serve().await;
        pool.committer.refuse_all();
        top.stop().await;
        tokio::join!(pool.learning.close(), Shared::flush(pool));
    };
    tokio::select! {
        () = build => {}
        () = relay => {}
    }
    lock(&pool.reachability).last_words(pool);
    let (lines, failed) = lock(&pool.analysis).conclude(&pool.options);
    lines.into_iter().for_each(|line| pool.notices.say(line));
    while let Ok(line) = notices.try_recv() {
        let _ = outgoing.send(ToMake::Event(Event::Notice(line))).await;
    }
    drop(outgoing);
    top.close(Closing { summary: pool.summary(), failed }).await;
}

async fn admit_sub_makes(pool: Arc<Pool>, socket: Arc<str>, listener: UnixListener) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                let user = rustix::process::geteuid().as_raw();
                let Some(peer) = stream.peer_cred().ok().filter(|peer| peer.uid() == user) else { continue };
                let process = peer.pid().unwrap_or(0).cast_unsigned();
                let room = pool.sub_makes.wait_for_room(&pool).await;
                tokio::spawn(Connection::new(&pool, &socket, stream).serve_sub_make(process, room));
            }
            Err(error) => {
                pool.notices
                    .say_once(format!("sub-makes must wait to join the pool: {error}; check ulimit -n"));
                tokio::time::sleep(std::time::Duration::from_millis(50)).await;
            }
        }
    }
}

async fn write_all(mut stream: OwnedWriteHalf, mut queue: mpsc::Receiver<ToMake>) {
    while let Some(message) = queue.recv().await {
        let mut bytes = frame(message);
        while let Ok(message) = queue.try_recv() {
            bytes.extend(frame(message));
        }
        if stream.write_all(&bytes).await.is_err() {
            return;
        }
    }
}

impl Connection {
    fn new(pool: &Arc<Pool>, socket: &Arc<str>, stream: UnixStream) -> Self {
        let ((reader, writer), (outgoing, queue)) = (stream.into_split(), mpsc::channel(MESSAGES_IN_HAND));
        Self {
            pool: pool.clone(),
            id: pool.new_id(),
            overrides: Overrides::default(),
            analysed: None,
            socket: socket.clone(),
            incoming: Incoming { stream: reader, buffer: Vec::new(), messages: VecDeque::new() },
            outgoing,
            writer: tokio::spawn(write_all(writer, queue)),
            closed: Arc::default(),
            withdrawals: Arc::default(),
            last_turn: None,
            jobs: HashMap::new(),
            tasks: JoinSet::new(),
            foreseen: Foreseen::new(pool),
        }
    }

    async fn serve_sub_make(mut self, process: u32, room: Option<OwnedSemaphorePermit>) {
        let Some(ToPool::Join { version, parent, dir, place, terms }) = self.incoming.next().await else {
            return;
        };
        if version != ferry_proto::VERSION {
            return;
        }
        // Only a pool that was set up for `--repair` can hold results back, so such a make needs one of its own.
        let needs_own_pool = terms.is_on("repair") && !self.pool.options.repair;
        if room.is_none() || needs_own_pool || place != whereabouts(&dir) {
            self.pool.private.add(terms.secrets, &self.pool.tree, &self.pool.notices);
            let _ = self.outgoing.send(ToMake::Declined(self.pool.private.secrets())).await;
            return;
        }
        self.overrides = self.pool.sub_makes.settle(&self.pool, terms, JobId(parent));
        let _ = self.outgoing.send(ToMake::Joined).await;
        self.pool.sub_makes.joined(process);
        self.pool.place(|placer| placer.home.sub_make_joined(JobId(parent)));
        self.introduce(Some(JobId(parent)));
        self.serve().await;
        self.stop().await;
        self.tell_analysis(|makes, make| makes.went(make));
        self.pool.place(|placer| placer.home.sub_make_left(JobId(parent)));
        self.pool.sub_makes.left(process);
        self.close(Closing::default()).await;
    }

    fn introduce(&mut self, parent: Option<JobId>) {
        self.analysed =
            self.pool.options.analyses_jobs().then(|| lock(&self.pool.analysis).makes.came(parent));
    }

    fn tell_analysis(&self, tell: impl FnOnce(&mut Makes, MakeId)) {
        if let Some(make) = self.analysed {
            tell(&mut lock(&self.pool.analysis).makes, make);
        }
    }

    /// This never waits to write, since the make may itself be blocked in a write.
    async fn serve(&mut self) {
        let (mut capacity, outgoing) = (self.pool.capacity.subscribe(), self.outgoing.clone());
        capacity.mark_changed();
        let publish = async {
            while capacity.changed().await.is_ok() {
                let jobs = *capacity.borrow_and_update();
                let _ = outgoing.send(ToMake::Event(Event::Capacity(jobs))).await;
            }
        };
        tokio::select! {
            () = self.listen() => {}
            () = publish => {}
        }
    }

    async fn listen(&mut self) {
        loop {
            let message = tokio::select! {
                message = self.incoming.next() => message,
                Some(ended) = self.tasks.join_next() => {
                    ended.iter().for_each(|ticket| drop(self.jobs.remove(ticket)));
                    continue;
                }
            };
            match message {
                Some(ToPool::Announce(layout)) => self.announce(layout).await,
                Some(ToPool::Submit(ticket, job)) => self.submit(ticket, *job, None),
                Some(ToPool::Speculate(ticket, job, upon)) => self.submit(ticket, *job, Some(upon)),
                Some(ToPool::Confirm(ticket)) => {
                    self.jobs.get(&ticket).iter().for_each(|job| _ = job.cue.send_replace(true))
                }
                Some(ToPool::Discard(ticket)) => {
                    self.jobs.remove(&ticket).iter().for_each(|job| job.task.abort())
                }
                Some(ToPool::Observed(ticket, exit, sighting)) => {
                    if let Some(Handle { id, target, .. }) = self.jobs.get(&ticket) {
                        self.pool.analyse(Observation {
                            id: *id,
                            target,
                            script: &[],
                            exit,
                            sighting,
                            created: Vec::new(),
                        });
                    }
                }
                Some(ToPool::Outline(outline)) => {
                    self.tell_analysis(|makes, make| makes.end_phase(make, outline))
                }
                Some(ToPool::FinishedHere(ticket) | ToPool::Echo(ticket)) => {
                    self.jobs.get(&ticket).iter().for_each(|job| job.answered.notify_one());
                }
                Some(ToPool::Withdraw) => self.withdraw(),
                Some(ToPool::Foresee(jobs)) => self.foreseen.set(jobs),
                Some(ToPool::Ask(question)) => self.answer(question),
                Some(ToPool::Close | ToPool::Join { .. }) | None => return,
            }
        }
    }

    fn answer(&self, question: Question) {
        // A weak sender, or closing the line would wait for the answer.
        let (pool, socket, outgoing) = (self.pool.clone(), self.socket.clone(), self.outgoing.downgrade());
        tokio::spawn(async move {
            let event = match question {
                Question::Progress => Event::Progress(progress::of_build(&pool)),
                // No job has the id 0, so the tool's commands descend from none.
                Question::Loan => Event::Lent {
                    jobs: progress::jobs_for_tool(&pool).await,
                    env: vec![socket::variable(&socket, JobId(0))],
                },
            };
            outgoing.upgrade()?.send(ToMake::Event(event)).await.ok()
        });
    }

    async fn announce(&self, layout: Layout) {
        if self.pool.tree.policy().has_admitted(&layout) && lock(&self.pool.history).is_some() {
            return;
        }
        let pool = self.pool.clone();
        blocking(move || {
            let project = pool.tree.admit(&layout);
            lock(&pool.history)
                .get_or_insert_with(|| History::load(pool.state.as_deref(), project.as_deref()));
            pool.learning.open(&pool, project.as_deref());
        })
        .await;
    }

    fn submit(&mut self, ticket: Ticket, mut job: Job, upon: Option<Vec<Ticket>>) {
        job.env.retain(|(name, _)| !socket::is_variable(name));
        job.uncached |= self.overrides.uncached;
        let (id, answered) = (JobId(self.pool.new_id()), Arc::new(Notify::new()));
        self.tell_analysis(|makes, make| makes.submitted(make, ticket, id));
        let ((cue, given), target) = (watch::channel(false), job.target.clone());
        let ids =
            |upon: Vec<Ticket>| upon.iter().filter_map(|ticket| Some(self.jobs.get(ticket)?.id)).collect();
        let (next, turn) = oneshot::channel();
        let make = Make {
            id: self.id,
            overrides: self.overrides,
            ticket,
            turn: Turn { previous: self.last_turn.replace(turn), next: Some(next) },
            withdrawals: (self.withdrawals.clone(), self.withdrawals.load(Ordering::Relaxed)),
            closed: self.closed.clone(),
            socket: self.socket.clone(),
            outgoing: self.outgoing.clone(),
            answered: answered.clone(),
            cue: upon.map(|upon| Cue { given, upon: ids(upon) }),
            counted: self.foreseen.submit(),
        };
        let job = job::queue(self.pool.clone(), id, job, make);
        let task = self.tasks.spawn(async move {
            job.await;
            ticket
        });
        self.jobs.insert(ticket, Handle { id, task, answered, cue, target });
    }

    fn withdraw(&self) {
        self.withdrawals.fetch_add(1, Ordering::Relaxed);
        self.pool.withdraw(self.jobs.values().map(|job| job.id));
    }

    /// Stops this make's jobs. None of their results is committed afterwards.
    async fn stop(&mut self) {
        self.closed.store(true, Ordering::Relaxed);
        self.withdraw();
        self.tasks.shutdown().await;
        let pool = self.pool.clone();
        blocking(move || pool.committer.wait()).await;
    }

    async fn close(self, closing: Closing) {
        let _ = self.outgoing.send(ToMake::Closed(closing)).await;
        drop(self.outgoing);
        let _ = self.writer.await;
    }
}
