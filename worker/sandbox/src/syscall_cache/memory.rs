//! The memory that a slot shares with its jobs: the code, the ways into it, and two tables.
//!
//! One table has *lasting* answers, which no job can change. The other has one job's *forecast*, which only its
//! compilers see.
//!
//! A job can write anywhere in that memory. So the tracer believes only which records it says it has used, and
//! writes all of it afresh for the next job.

use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::HashMap;

use super::table::{Answer, Question, Record, Table};
use crate::sys::SYSCALL_CACHE;
use crate::sys::shared::Shared;
use crate::sys::stub::{self, ADMITTED, NEWS, TRAMPOLINES, USED};

/// The arguments of the `mmap` that gives a process the cache.
pub const MAPPING: [u64; 6] = [
    0,
    stub::BYTES as u64,
    (libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC) as u64,
    libc::MAP_SHARED as u64,
    SYSCALL_CACHE as u64,
    0,
];

/// Tells the code which program is asking. It is a bit's place in a `u16`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Context(u8);

impl Context {
    /// That of every program which sees only the lasting answers.
    pub const PLAIN: Self = Self(0);
}

/// A record that the job has used.
pub struct Used {
    pub question: Question,
    pub answer: Answer,
    /// For one of the forecast: its index, and who used it.
    pub forecast: Option<(usize, Context)>,
}

pub struct SyscallCache {
    shared: Shared,
    /// The code, and then the trampolines.
    code: Vec<u8>,
    /// By the call's number and form, its context and its wrapper's offset, which are mostly the same each time that a program runs.
    trampolines: HashMap<(u32, &'static [u8], Context, i64), i64>,
    lasting: Table,
    forecast: Table,
    /// How many contexts this job has had, and a bit for each that sees the forecast.
    contexts: u8,
    admitted: u16,
    /// Rises each time the lasting answers are dropped, from 1.
    pub generation: u64,
    /// What the origin said of its snapshots when the last job began.
    origin_generation: Option<u64>,
}

impl SyscallCache {
    /// None where there is no code for this processor, or no such memory is to be had.
    pub fn new() -> Option<Self> {
        let code = stub::code()?;
        Some(Self {
            shared: Shared::new(stub::BYTES)?,
            code: code.to_vec(),
            trampolines: HashMap::default(),
            lasting: Table::new(&stub::LASTING),
            forecast: Table::new(&stub::FORECAST),
            contexts: 0,
            admitted: 0,
            generation: 0,
            origin_generation: None,
        })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.shared.descriptor()
    }

    /// Readies the cache for a job, while no other runs. Answers last only within one `origin_generation`, and a full
    /// table starts afresh so that it follows what jobs now ask.
    pub fn begin(&mut self, origin_generation: Option<u64>) {
        let is_new = std::mem::replace(&mut self.origin_generation, origin_generation) != origin_generation;
        if is_new || origin_generation.is_none() || self.lasting.is_full() {
            self.generation += 1;
            self.lasting.clear();
        }
        if self.code.len() > NEWS / 2 {
            self.trampolines.clear();
            self.code.truncate(TRAMPOLINES);
        }
        self.forecast.clear();
        self.contexts = 0;
        self.admitted = 0;
        self.shared.write(0, &self.code);
        self.shared.write(NEWS, &[0; USED - NEWS]);
        self.lasting.publish_afresh(&self.shared);
    }

    /// The next job starts with an empty cache.
    pub fn discredit(&mut self) {
        self.origin_generation = None;
    }

    pub fn has(&self, question: &Question) -> bool {
        self.lasting.has(question) || self.forecast.has(question)
    }

    /// Does nothing once the table is full.
    pub fn add_lasting(&mut self, question: Question, answer: Answer) {
        self.lasting.add(question, answer);
        self.lasting.publish(&self.shared)
    }

    /// False if there is no room. Records are numbered in the order in which they are added.
    pub fn add_to_forecast(&mut self, question: Question, answer: Answer) -> bool {
        let is_added = self.forecast.add(question, answer);
        if self.contexts > 0 {
            self.forecast.publish(&self.shared);
        }
        is_added
    }

    pub fn withdraw(&self, index: usize) {
        self.forecast.withdraw(index, &self.shared)
    }

    /// A new context that sees the forecast, if the job has one left.
    pub fn admit(&mut self) -> Option<Context> {
        if self.contexts == 0 {
            self.forecast.publish_afresh(&self.shared);
        } else if u32::from(self.contexts) + 1 == u16::BITS {
            return None;
        }
        self.contexts += 1;
        self.set_admitted(self.admitted | 1 << self.contexts);
        Some(Context(self.contexts))
    }

    pub fn is_admitted(&self, context: Context) -> bool {
        self.admitted & 1 << context.0 != 0
    }

    /// No context that there is now sees the forecast again.
    pub fn shut_out(&mut self) {
        self.set_admitted(0);
    }

    fn set_admitted(&mut self, admitted: u16) {
        self.admitted = admitted;
        self.shared.half_word(ADMITTED).store(admitted, SeqCst);
    }

    /// The offset of the way through the code for the wrapper at the offset `wrapper`.
    pub(super) fn trampoline(
        &mut self,
        number: u32,
        lead: &'static [u8],
        context: Context,
        wrapper: i64,
    ) -> Option<i64> {
        if let Some(&known) = self.trampolines.get(&(number, lead, context, wrapper)) {
            return Some(known);
        }
        let at = self.code.len();
        let code = stub::trampoline(number, lead, context.0, at as i64, wrapper);
        let mut code = code.filter(|code| at + code.len() <= NEWS)?;
        code.resize(code.len().next_multiple_of(8), 0);
        self.shared.write(at, &code);
        self.code.extend(code);
        self.trampolines.insert((number, lead, context, wrapper), at as i64);
        Some(at as i64)
    }

    /// The uses that the job has begun since the last call. Unless `thorough`, one whose user was killed in the act
    /// may be left out.
    pub fn newly_used(&mut self, thorough: bool) -> Vec<Used> {
        let news = self.shared.half_word(NEWS).swap(0, SeqCst).to_ne_bytes();
        let [of_lasting, of_forecast] = news.map(|news| thorough || news != 0);
        let mut found = Vec::new();
        let mut add = |record: &Record, forecast| {
            found.push(Used { question: record.question.clone(), answer: record.answer.clone(), forecast });
        };
        if of_lasting {
            self.lasting.collect(&self.shared, |_, record, earlier, _| {
                if earlier == 0 {
                    add(record, None);
                }
            });
        }
        if of_forecast && self.contexts > 0 {
            self.forecast.collect(&self.shared, |index, record, _, new| {
                for bit in (1..=self.contexts).filter(|bit| new & 1 << bit != 0) {
                    add(record, Some((index, Context(bit))));
                }
            });
        }
        found
    }
}
