//! One hash table of questions and answers, as the code in `sys/stub.rs` reads it.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use ferry_model::Status;
use foldhash::HashSet;
use rustix::io::Errno;

use crate::sys::layout;
use crate::sys::shared::Shared;
use crate::sys::stub::{self, ALIGNMENT, BUCKET_BITS, Region, USED};

/// A table counts as full once less than this is left of it.
const NEARLY_FULL: usize = 8 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ask {
    Link,
    /// For reading.
    Open,
    Status {
        follow: bool,
    },
    Access(u8),
    /// `fstat`, of the file that has this device and inode in the slot's root.
    Descriptor(u64, u64),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Question {
    pub ask: Ask,
    /// As the job writes it.
    pub path: std::sync::Arc<[u8]>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Fails(Errno),
    Succeeds,
    /// The kernel may go ahead, and open this.
    Opens(Vec<u8>),
    Target(Vec<u8>),
    Status(Box<Status>),
}

pub(super) struct Record {
    pub question: Question,
    pub answer: Answer,
    /// Where it starts in the table's bytes.
    at: usize,
}

pub(super) struct Table {
    region: &'static Region,
    pub records: Vec<Record>,
    asked: HashSet<Question>,
    /// What the shared memory should hold.
    buckets: Vec<[u8; 2]>,
    bytes: Vec<u8>,
    /// How much of `bytes` it does hold, and the buckets that lead to the rest.
    published: usize,
    new_buckets: Vec<usize>,
    /// The marks of use that have been handed out, four to a word as in the shared memory.
    collected: Vec<u64>,
}

impl Table {
    pub fn new(region: &'static Region) -> Self {
        Self {
            region,
            records: Vec::new(),
            asked: HashSet::default(),
            buckets: vec![[0; 2]; 1 << BUCKET_BITS],
            bytes: Vec::new(),
            published: 0,
            new_buckets: Vec::new(),
            collected: vec![0; region.numbers.len() / 4],
        }
    }

    pub fn clear(&mut self) {
        self.records.clear();
        self.asked.clear();
        self.buckets.fill([0; 2]);
        self.bytes.clear();
        self.published = 0;
        self.new_buckets.clear();
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() + NEARLY_FULL > self.region.records.len()
            || self.records.len() == self.region.numbers.len()
    }

    pub fn has(&self, question: &Question) -> bool {
        self.asked.contains(question)
    }

    /// False if there is no room. Jobs see the record only once it is published.
    pub fn add(&mut self, question: Question, answer: Answer) -> bool {
        let identity;
        let (kind, key): (u16, &[u8]) = match question.ask {
            Ask::Link => (stub::ASKS_LINK, &question.path),
            Ask::Open => (stub::ASKS_OPEN, &question.path),
            Ask::Status { follow: true } => (stub::ASKS_STAT, &question.path),
            Ask::Status { follow: false } => (stub::ASKS_LSTAT, &question.path),
            Ask::Access(mode) => (stub::ASKS_ACCESS + u16::from(mode), &question.path),
            Ask::Descriptor(device, inode) => {
                identity = [device, inode].map(u64::to_ne_bytes);
                (stub::ASKS_DESCRIPTOR, identity.as_flattened())
            }
        };
        let (result, payload, end): (i32, &[u8], &[u8]) = match &answer {
            Answer::Fails(errno) => (-errno.raw_os_error(), &[], &[]),
            Answer::Succeeds => (0, &[], &[]),
            Answer::Opens(name) => (0, name, &[0]),
            Answer::Target(target) => (target.len() as i32, target, &[]),
            Answer::Status(status) => (0, &layout::stat(status), &[]),
        };
        let number = self.region.numbers.start + self.records.len();
        let header =
            [usize::from(kind), key.len(), number, payload.len()].map(|it| (it as u16).to_ne_bytes());
        let parts = [header.as_flattened(), &result.to_ne_bytes(), key, payload, end];
        if self.is_full() || parts.iter().map(|part| part.len()).sum::<usize>() + ALIGNMENT > NEARLY_FULL {
            return false;
        }
        let at = self.bytes.len();
        for part in parts {
            self.bytes.extend_from_slice(part);
        }
        self.bytes.resize(self.bytes.len().next_multiple_of(ALIGNMENT), 0);
        let mut bucket = stub::bucket(kind, key);
        while self.buckets[bucket] != [0; 2] {
            bucket = (bucket + 1) % self.buckets.len();
        }
        self.buckets[bucket] = (((self.region.records.start + at) / ALIGNMENT) as u16).to_ne_bytes();
        self.new_buckets.push(bucket);
        self.asked.insert(question.clone());
        self.records.push(Record { question, answer, at });
        true
    }

    /// Shows the new records to processes that are running. Each is whole before a bucket leads to it.
    pub fn publish(&mut self, shared: &Shared) {
        let from = std::mem::replace(&mut self.published, self.bytes.len());
        shared.write(self.region.records.start + from, &self.bytes[from..]);
        for bucket in self.new_buckets.drain(..) {
            let record = u16::from_ne_bytes(self.buckets[bucket]);
            shared.half_word(self.region.buckets + 2 * bucket).store(record, Relaxed);
        }
    }

    /// Writes all of it as unused, while no process looks at it.
    pub fn publish_afresh(&mut self, shared: &Shared) {
        self.collected.fill(0);
        for word in &shared.words(self.marks())[..self.collected.len()] {
            word.store(0, Relaxed);
        }
        self.published = 0;
        self.new_buckets.clear();
        self.publish(shared);
        shared.write(self.region.buckets, self.buckets.as_flattened());
    }

    /// No question matches the record from now on.
    pub fn withdraw(&self, index: usize, shared: &Shared) {
        shared.half_word(self.region.records.start + self.records[index].at).store(0, SeqCst);
    }

    /// Gives `each` every record that has new users, with its index, the contexts that used it before, and the new ones.
    pub fn collect(&mut self, shared: &Shared, mut each: impl FnMut(usize, &Record, u16, u16)) {
        let words = shared.words(self.marks()).iter().zip(&mut self.collected);
        for (place, (word, collected)) in words.take(self.records.len().div_ceil(4)).enumerate() {
            let new = word.load(Relaxed) & !*collected;
            if new == 0 {
                continue;
            }
            for (part, (index, record)) in self.records.iter().enumerate().skip(4 * place).take(4).enumerate()
            {
                let [earlier, new] = [*collected, new].map(|marks| (marks >> (16 * part)) as u16);
                if new != 0 {
                    each(index, record, earlier, new);
                }
            }
            *collected |= new;
        }
    }

    fn marks(&self) -> usize {
        USED + 2 * self.region.numbers.start
    }
}
