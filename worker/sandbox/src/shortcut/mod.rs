//! Answering a process's lookups of the toolchain inside it, with no stop.
//!
//! Five in six of a compile's calls that name a file ask what the last compile asked, of files that no job can
//! change. The tracer writes such questions on a [`Sheet`] with their answers, maps it into each process that
//! asks enough of them, and makes libc's wrappers look there first. Whatever is not there goes on to the
//! call, and is traced as ever. `view/settled.rs` says what may go on the sheet, and turns each use of it into
//! the reads that the call would have made.

mod sheet;

pub use self::sheet::{Answer, Ask, Question, Sheet};
use crate::sys::tracee::Tracee;
use crate::sys::{SHEET, stub};

/// How many such calls a process makes before it is worth changing. A small program's loader makes five.
const WORTHWHILE: u32 = 6;

/// The arguments of the `mmap` that gives a process the sheet.
pub const MAPPING: [u64; 6] = [
    0,
    stub::BYTES as u64,
    (libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC) as u64,
    libc::MAP_SHARED as u64,
    SHEET as u64,
    0,
];

/// One thread's progress towards the shortcut.
#[derive(Clone, Copy, Default)]
pub enum Shortcut {
    Counting(u32),
    /// The sheet is at this address.
    Mapped(u64),
    /// Its code is left as it is, since another thread could be in the middle of what would be replaced. That
    /// is ruled out only from an `execve` up to the next `clone`.
    #[default]
    Closed,
}

impl Shortcut {
    pub const FRESH: Self = Self::Counting(0);

    /// Takes note of a call that the sheet can answer. `after` is the address after its `syscall` instruction.
    /// True if it is time to map the sheet.
    pub fn notice(&mut self, sheet: &mut Sheet, tracee: &Tracee, number: u32, after: u64) -> bool {
        match self {
            Self::Counting(calls) => {
                *calls = calls.saturating_add(1);
                return *calls >= WORTHWHILE;
            }
            Self::Mapped(base) => _ = divert(sheet, *base, tracee, number, after),
            Self::Closed => {}
        }
        false
    }
}

/// Leads one wrapper by way of the sheet, if it has the usual form.
fn divert(sheet: &mut Sheet, base: u64, tracee: &Tracee, number: u32, after: u64) -> Option<()> {
    let (expected, mut found) = (stub::wrapper(number), [0; _]);
    let wrapper = after.checked_sub(expected.len() as u64)?;
    tracee.read(wrapper, &mut found).ok().filter(|()| found == expected)?;
    let offset = wrapper.wrapping_sub(base) as i64;
    tracee.write(wrapper, &stub::jump(sheet.trampoline(number, offset)? - offset)?).ok()
}
