//! Answering a process's repeated `readlink` calls inside it, with no stop.
//!
//! gcc resolves each header's path with `realpath`, which asks of every directory on the way whether it is
//! a link: more than half of all of a compile's stops. For a directory that the job cannot change, the answer
//! holds to the job's end, and its read is on record from the first time. So libc's `readlink` is made to look
//! through a table of such names first. Whatever is not there goes on to the call, and is traced as ever.

use crate::sys::tracee::Tracee;

/// How many such calls a process makes before it is worth changing.
const WORTHWHILE: u32 = 12;

/// The page-aligned room for the code, the table, and the empty entry that ends it.
pub const BYTES: u64 = 16 << 10;
const ENTRY: u64 = 128;

/// `mov eax, SYS_readlink` and `syscall`, as libc's wrapper has them.
const WRAPPER: [u8; 7] = [0xb8, 0x59, 0, 0, 0, 0x0f, 0x05];

/// It changes only the registers that `syscall` does. The two far jumps are filled in by `install`.
#[rustfmt::skip]
const CODE: [u8; 67] = [
    0x48, 0x81, 0xff, 0x00, 0x10, 0x00, 0x00, //         cmp  rdi, 4096       ; a null path
    0x72, 0x30,                               //         jb   miss
    0x4c, 0x8d, 0x1d, 0x70, 0x00, 0x00, 0x00, //         lea  r11, [table]    ; one entry from the start
    0x41, 0x80, 0x3b, 0x00,                   // entry:  cmp  byte [r11], 0
    0x74, 0x23,                               //         je   miss
    0x31, 0xc9,                               //         xor  ecx, ecx
    0x41, 0x8a, 0x04, 0x0b,                   // byte:   mov  al, [r11 + rcx]
    0x3a, 0x04, 0x0f,                         //         cmp  al, [rdi + rcx]
    0x75, 0x12,                               //         jne  next
    0xff, 0xc1,                               //         inc  ecx
    0x84, 0xc0,                               //         test al, al
    0x75, 0xf1,                               //         jnz  byte
    0x48, 0xc7, 0xc0, 0xea, 0xff, 0xff, 0xff, //         mov  rax, -EINVAL
    0xe9, 0x00, 0x00, 0x00, 0x00,             //         jmp  after the syscall
    0x49, 0x83, 0xeb, 0x80,                   // next:   add  r11, 128
    0xeb, 0xd7,                               //         jmp  entry
    0xb8, 0x59, 0x00, 0x00, 0x00,             // miss:   mov  eax, SYS_readlink
    0xe9, 0x00, 0x00, 0x00, 0x00,             //         jmp  the syscall
];
/// Where each far jump ends.
const HIT: usize = 51;
const MISS: usize = 67;

/// One thread's progress towards the shortcut.
#[derive(Clone, Copy)]
pub enum Shortcut {
    Counting(u32),
    /// The address of the next free entry, and of the one that must stay empty.
    Installed {
        next: u64,
        end: u64,
    },
    Impossible,
}

impl Default for Shortcut {
    fn default() -> Self {
        if cfg!(target_arch = "x86_64") { Self::Counting(0) } else { Self::Impossible }
    }
}

impl Shortcut {
    /// Takes note that `path` is no link and never will be. True if it is time to map room for `install`.
    pub fn learn(&mut self, tracee: &Tracee, path: &[u8]) -> bool {
        match self {
            Self::Counting(calls) => {
                *calls += 1;
                return *calls == WORTHWHILE;
            }
            Self::Installed { next, end } if *next < *end && (path.len() as u64) < ENTRY => {
                // The first byte goes last, since a thread made meanwhile may be reading the table.
                let (first, rest) = path.split_at(1);
                if tracee.write(*next + 1, rest).and_then(|()| tracee.write(*next, first)).is_ok() {
                    *next += ENTRY;
                }
            }
            _ => {}
        }
        false
    }

    /// `room` is fresh memory of [`BYTES`], and `after` is the address after the `syscall` instruction.
    pub fn install(tracee: &Tracee, room: u64, after: u64) -> Option<Self> {
        let (wrapper, mut found) = (after.checked_sub(WRAPPER.len() as u64)?, [0; WRAPPER.len()]);
        // Another thread could be in the middle of the instruction that is replaced.
        tracee.read(wrapper, &mut found).ok().filter(|()| found == WRAPPER && tracee.is_only_thread())?;
        let distance =
            |from: u64, to: u64| i32::try_from(to.wrapping_sub(from) as i64).ok().map(i32::to_le_bytes);
        let mut code = CODE;
        code[HIT - 4..HIT].copy_from_slice(&distance(room + HIT as u64, after)?);
        code[MISS - 4..MISS].copy_from_slice(&distance(room + MISS as u64, after - 2)?);
        tracee.write(room, &code).ok()?;
        tracee.write(wrapper, &[&[0xe9][..], &distance(after - 2, room)?].concat()).ok()?;
        Some(Self::Installed { next: room + ENTRY, end: room + BYTES - ENTRY })
    }
}
