//! Asks for files' times on a second thread, while the makefile is still being read.

use std::ffi::CStr;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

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

struct Helper {
    sender: Sender<Batch>,
    queue: Arc<Mutex<Receiver<Batch>>>,
    /// Without a thread, `collect` does all the work.
    thread: Option<JoinHandle<Vec<(NodeId, Mtime)>>>,
}

#[derive(Default)]
pub struct Prefetch {
    filling: Batch,
    helper: Option<Helper>,
    noted: Vec<(NodeId, Mtime)>,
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
            let helper = self.helper.get_or_insert_with(Helper::start);
            // The helper keeps the queue open, so this cannot fail.
            let _ = helper.sender.send(std::mem::take(&mut self.filling));
        }
    }

    /// Notes a time that has been learnt by the way.
    pub(crate) fn note(&mut self, node: NodeId, time: Mtime) {
        self.noted.push((node, time));
    }

    /// Drops all that was asked so far, because a command may have changed the files.
    pub fn discard(&mut self) {
        self.collect(|_| false, |_, _| {});
    }

    /// Shares the remaining batches with the helper, then hands over every time that was found.
    pub(crate) fn collect(&mut self, wanted: impl Fn(NodeId) -> bool, mut each: impl FnMut(NodeId, Mtime)) {
        self.filling = Batch::default();
        for (node, time) in std::mem::take(&mut self.noted) {
            each(node, time);
        }
        let Some(Helper { sender, queue, thread }) = self.helper.take() else { return };
        // This wakes a helper that waits for a batch, and holds the lock meanwhile.
        drop(sender);
        while let Some(batch) = next_batch(&queue) {
            batch.look(&wanted, &mut each);
        }
        for (node, time) in thread.and_then(|thread| thread.join().ok()).unwrap_or_default() {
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

impl Helper {
    fn start() -> Helper {
        let (sender, receiver) = mpsc::channel();
        let queue = Arc::new(Mutex::new(receiver));
        let theirs = Arc::clone(&queue);
        let thread = std::thread::Builder::new().name("prefetch".to_owned()).spawn(move || {
            let mut found = Vec::new();
            while let Some(batch) = next_batch(&theirs) {
                batch.look(|_| true, |node, time| found.push((node, time)));
            }
            found
        });
        Helper { sender, queue, thread: thread.ok() }
    }
}

/// `None` once the sender is gone and no batch is left.
fn next_batch(queue: &Mutex<Receiver<Batch>>) -> Option<Batch> {
    queue.lock().ok()?.recv().ok()
}
