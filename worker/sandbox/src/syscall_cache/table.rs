//! The questions and answers that a slot's jobs can look up by themselves, in memory shared with them.
//!
//! A job can write anywhere in that memory. So the tracer believes only which records it says it has used, and
//! writes all of it afresh for the next job.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;

use ferry_model::Status;
use foldhash::{HashMap, HashSet};
use rustix::fs::{MemfdFlags, SealFlags};
use rustix::io::Errno;

use crate::sys::layout;
use crate::sys::stub::{self, ALIGNMENT, BUCKETS, NEWS, RECORDS, TRAMPOLINES, USED};

const MOST_RECORDS: usize = BUCKETS - USED;
/// The cache is started afresh once less than this is left of it, so that it follows what jobs now ask.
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
    /// Absolute, and as the job writes it.
    pub path: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Fails(Errno),
    Succeeds,
    /// The kernel may go ahead, and open this.
    Opens(Vec<u8>),
    Target(Vec<u8>),
    Status(Status),
}

struct Record {
    question: Question,
    answer: Answer,
    /// Whether this job's use of it has been handed out.
    collected: bool,
}

pub struct SyscallCache {
    shared: File,
    /// What the shared memory should hold, up to the end of the last record.
    image: Vec<u8>,
    records: Vec<Record>,
    asked: HashSet<Question>,
    /// By the call's number and its wrapper's offset, which are the same each time that a program runs.
    trampolines: HashMap<(u32, i64), i64>,
    trampolines_end: usize,
    /// Rises each time the cache is emptied, from 1.
    pub generation: u64,
    /// What the origin said of its snapshots when the last job began.
    origin_generation: Option<u64>,
}

impl SyscallCache {
    /// None where there is no code for this processor, or no such memory is to be had.
    pub fn new() -> Option<Self> {
        let code = stub::code()?;
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let shared = File::from(rustix::fs::memfd_create(c"ferry", flags).ok()?);
        shared.set_len(stub::BYTES as u64).ok()?;
        rustix::fs::fcntl_add_seals(&shared, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL).ok()?;
        Some(Self {
            shared,
            image: code.to_vec(),
            records: Vec::new(),
            asked: HashSet::default(),
            trampolines: HashMap::default(),
            trampolines_end: TRAMPOLINES,
            generation: 0,
            origin_generation: None,
        })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.shared.as_fd()
    }

    /// Readies the cache for a job, while no other runs. Answers are kept only within one `origin_generation`.
    pub fn begin(&mut self, origin_generation: Option<u64>) -> io::Result<()> {
        let full = self.image.len() + NEARLY_FULL > stub::BYTES || self.records.len() == MOST_RECORDS;
        let is_new = std::mem::replace(&mut self.origin_generation, origin_generation) != origin_generation;
        if is_new || origin_generation.is_none() || full {
            self.generation += 1;
            self.records.clear();
            self.asked.clear();
            self.image.truncate(NEWS);
            self.image.resize(RECORDS, 0);
        }
        if self.trampolines_end > NEWS / 2 {
            self.trampolines.clear();
            self.trampolines_end = TRAMPOLINES;
        }
        for record in &mut self.records {
            record.collected = false;
        }
        self.shared.write_all_at(&self.image, 0)
    }

    /// The next job starts with an empty cache.
    pub fn discredit(&mut self) {
        self.origin_generation = None;
    }

    pub fn has(&self, question: &Question) -> bool {
        self.asked.contains(question)
    }

    /// Does nothing once the cache is full.
    pub fn add(&mut self, question: Question, answer: Answer) -> io::Result<()> {
        let (kind, key) = match question.ask {
            Ask::Link => (stub::ASKS_LINK, question.path.clone()),
            Ask::Open => (stub::ASKS_OPEN, question.path.clone()),
            Ask::Status { follow: true } => (stub::ASKS_STAT, question.path.clone()),
            Ask::Status { follow: false } => (stub::ASKS_LSTAT, question.path.clone()),
            Ask::Access(mode) => (stub::ASKS_ACCESS + u16::from(mode), question.path.clone()),
            Ask::Descriptor(device, inode) => {
                (stub::ASKS_DESCRIPTOR, [device, inode].map(u64::to_ne_bytes).concat())
            }
        };
        let (result, payload) = match &answer {
            Answer::Fails(errno) => (-errno.raw_os_error(), Vec::new()),
            Answer::Succeeds => (0, Vec::new()),
            Answer::Opens(name) => (0, [name, &b"\0"[..]].concat()),
            Answer::Target(target) => (target.len() as i32, target.clone()),
            Answer::Status(status) => (0, layout::stat(status).to_vec()),
        };
        let Ok(payload_length) = u16::try_from(payload.len()) else { return Ok(()) };
        let header =
            [kind, key.len() as u16, self.records.len() as u16, payload_length].map(u16::to_ne_bytes);
        let record = [header.as_flattened(), &result.to_ne_bytes(), &key, &payload].concat();
        let at = self.image.len().next_multiple_of(ALIGNMENT);
        if at + record.len() > stub::BYTES || self.records.len() == MOST_RECORDS {
            return Ok(());
        }
        let probes =
            (stub::bucket(kind, &key)..).map(|index| BUCKETS + 2 * (index % (1 << stub::BUCKET_BITS)));
        let bucket = probes.into_iter().find(|&bucket| self.image[bucket..bucket + 2] == [0, 0]);
        // The record goes first, since the job's other processes are running.
        self.write(at, &record)?;
        self.write(bucket.unwrap_or(BUCKETS), &((at / ALIGNMENT) as u16).to_ne_bytes())?;
        self.asked.insert(question.clone());
        self.records.push(Record { question, answer, collected: false });
        Ok(())
    }

    /// The offset of the way through the code for the wrapper at the offset `wrapper`.
    pub(super) fn trampoline(&mut self, number: u32, wrapper: i64) -> Option<i64> {
        if let Some(&known) = self.trampolines.get(&(number, wrapper)) {
            return Some(known);
        }
        let at = self.trampolines_end;
        let code = stub::trampoline(number, at as i64, wrapper).filter(|code| at + code.len() <= NEWS)?;
        self.write(at, &code).ok()?;
        self.trampolines_end += code.len();
        self.trampolines.insert((number, wrapper), at as i64);
        Some(at as i64)
    }

    /// The records that the job has begun to use since the last call. Unless `thorough`, one whose user was
    /// killed in the act may be left out.
    pub fn newly_used(&mut self, thorough: bool) -> io::Result<Vec<(Question, Answer)>> {
        let mut news = [0];
        self.shared.read_exact_at(&mut news, NEWS as u64)?;
        if news == [0] && !thorough {
            return Ok(Vec::new());
        }
        self.shared.write_all_at(&[0], NEWS as u64)?;
        let mut used = vec![0; self.records.len()];
        self.shared.read_exact_at(&mut used, USED as u64)?;
        let mut new = Vec::new();
        for (index, _) in used.into_iter().enumerate().filter(|&(_, used)| used != 0) {
            let record = &mut self.records[index];
            if !std::mem::replace(&mut record.collected, true) {
                new.push((record.question.clone(), record.answer.clone()));
            }
        }
        Ok(new)
    }

    fn write(&mut self, at: usize, bytes: &[u8]) -> io::Result<()> {
        self.image.resize(self.image.len().max(at + bytes.len()), 0);
        self.image[at..at + bytes.len()].copy_from_slice(bytes);
        self.shared.write_all_at(bytes, at as u64)
    }
}
