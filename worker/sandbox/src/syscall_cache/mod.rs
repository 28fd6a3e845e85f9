//! Answering a process's lookups of the toolchain inside it, with no stop.
//!
//! Five in six of a compile's calls that name a file ask what the last compile asked, of files that no job can
//! change. The tracer writes such questions in a [`SyscallCache`] with their answers, maps it into each process that
//! asks enough of them, and makes libc's wrappers look there first. Whatever is not there goes on to the
//! call, and is traced as ever. `view/cacheable.rs` says what may go in the cache, and turns each use of it into
//! the reads that the call would have made.

mod table;

pub use self::table::{Answer, Ask, Question, SyscallCache};
use crate::sys::tracee::Tracee;
use crate::sys::{SYSCALL_CACHE, stub};

/// How many such calls a process makes before it is worth changing. A small program's loader makes five.
const WORTHWHILE: u32 = 6;

/// The arguments of the `mmap` that gives a process the cache.
pub const MAPPING: [u64; 6] = [
    0,
    stub::BYTES as u64,
    (libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC) as u64,
    libc::MAP_SHARED as u64,
    SYSCALL_CACHE as u64,
    0,
];

/// One thread's progress towards answering its own calls.
#[derive(Clone, Copy, Default)]
pub enum Shortcut {
    Counting(u32),
    /// The cache is at this address.
    Mapped(u64),
    /// Its code is left as it is, since another thread could be in the middle of what would be replaced. That
    /// is ruled out only from an `execve` up to the next `clone`.
    #[default]
    Closed,
}

impl Shortcut {
    pub const FRESH: Self = Self::Counting(0);

    /// Takes note of a call that the cache can answer. `after` is the address after its `syscall` instruction.
    /// True if it is time to map the cache.
    pub fn notice(&mut self, cache: &mut SyscallCache, tracee: &Tracee, number: u32, after: u64) -> bool {
        match self {
            Self::Counting(calls) => {
                *calls = calls.saturating_add(1);
                return *calls >= WORTHWHILE;
            }
            Self::Mapped(base) => {
                divert(cache, *base, tracee, number, after);
            }
            Self::Closed => {}
        }
        false
    }
}

/// Leads one wrapper by way of the cache, if it has the usual form.
fn divert(cache: &mut SyscallCache, base: u64, tracee: &Tracee, number: u32, after: u64) -> Option<()> {
    let expected = stub::wrapper(number);
    let mut found = [0; _];
    let wrapper = after.checked_sub(expected.len() as u64)?;
    tracee.read(wrapper, &mut found).ok().filter(|()| found == expected)?;
    let offset = wrapper.wrapping_sub(base) as i64;
    tracee.write(wrapper, &stub::jump(cache.trampoline(number, offset)? - offset)?).ok()
}
