//! Asks for files' times on a second thread, while the makefile is still being read.

use std::collections::VecDeque;
use std::ffi::CStr;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use ferry_makefile::NodeId;

use super::Mtime;

/// Names in a batch. A makefile with fewer never starts the thread.
const BATCH: usize = 256;

#[derive(Default)]
struct Batch {
    nodes: Vec<NodeId>,
    /// Each ends in a NUL.
    names: Vec<u8>,
}

#[derive(Default)]
struct Work {
    waiting: VecDeque<Batch>,
    found: Vec<(NodeId, Mtime)>,
    /// The helper holds a batch.
    busy: bool,
    /// The helper is to start no further batch.
    closed: bool,
}

#[derive(Default)]
struct Shared {
    work: Mutex<Work>,
    changed: Condvar,
}

#[derive(Default)]
pub struct Prefetch {
    filling: Batch,
    shared: Option<Arc<Shared>>,
}

impl Prefetch {
    /// Notes that the time of `file` will be wanted for `node`.
    pub fn request(&mut self, node: NodeId, file: &[u8]) {
        if memchr::memchr(0, file).is_some() {
            return;
        }
        self.filling.nodes.push(node);
        self.filling.names.extend_from_slice(file);
        self.filling.names.push(0);
        if self.filling.nodes.len() == BATCH {
            let shared = self.shared.get_or_insert_with(start_helper);
            shared.lock().waiting.push_back(std::mem::take(&mut self.filling));
            shared.changed.notify_all();
        }
    }

    /// Drops all that was asked so far, because a command may have changed the files.
    pub fn discard(&mut self) {
        self.filling = Batch::default();
        if let Some(shared) = self.shared.take() {
            shared.lock().closed = true;
            shared.changed.notify_all();
        }
    }

    /// Shares the remaining batches with the helper, then hands over every time that was found.
    pub(crate) fn collect(&mut self, wanted: impl Fn(NodeId) -> bool, mut each: impl FnMut(NodeId, Mtime)) {
        self.filling = Batch::default();
        let Some(shared) = self.shared.take() else { return };
        let take = || shared.lock().waiting.pop_back();
        while let Some(batch) = take() {
            batch.look(&wanted, &mut each);
        }
        let mut work = shared.lock();
        work.closed = true;
        shared.changed.notify_all();
        while work.busy {
            work = shared.wait(work);
        }
        for &(node, time) in &work.found {
            each(node, time);
        }
    }
}

impl Batch {
    fn look(&self, wanted: impl Fn(NodeId) -> bool, mut each: impl FnMut(NodeId, Mtime)) {
        let mut rest = self.names.as_slice();
        for &node in &self.nodes {
            let Ok(name) = CStr::from_bytes_until_nul(rest) else { return };
            rest = &rest[name.count_bytes() + 1..];
            if wanted(node) {
                each(node, Mtime::from_stat(rustix::fs::stat(name)));
            }
        }
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Work> {
        self.work.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait<'a>(&self, work: MutexGuard<'a, Work>) -> MutexGuard<'a, Work> {
        self.changed.wait(work).unwrap_or_else(PoisonError::into_inner)
    }

    fn help(&self) {
        let mut found = Vec::with_capacity(BATCH);
        let mut work = self.lock();
        while !work.closed {
            let Some(batch) = work.waiting.pop_front() else {
                work = self.wait(work);
                continue;
            };
            work.busy = true;
            drop(work);
            batch.look(|_| true, |node, time| found.push((node, time)));
            work = self.lock();
            work.found.append(&mut found);
            work.busy = false;
        }
        self.changed.notify_all();
    }
}

fn start_helper() -> Arc<Shared> {
    let shared = Arc::new(Shared::default());
    let theirs = Arc::clone(&shared);
    // Without a thread, `collect` does all the work.
    let _ = std::thread::Builder::new().name("prefetch".to_owned()).spawn(move || theirs.help());
    shared
}
