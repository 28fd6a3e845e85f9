//! The x86-64 code that runs inside a job's processes, and the layout of the memory that it shares with the
//! tracer. `syscall_cache` fills that memory in.

use std::ops::Range;

/// The calls that the code can answer, by their numbers on x86-64.
pub const FSTAT: u32 = 5;
pub const ACCESS: u32 = 21;
pub const READLINK: u32 = 89;
pub const OPENAT: u32 = 257;
pub const FSTATAT: u32 = 262;
pub const CALLS: [u32; 5] = [FSTAT, ACCESS, READLINK, OPENAT, FSTATAT];

/// The flags that leave an `open` a plain one for reading. `0o100_000` is the kernel's `O_LARGEFILE`.
pub const PLAIN_OPEN: u32 = (libc::O_CLOEXEC | libc::O_NOCTTY | libc::O_NONBLOCK | 0o100_000) as u32;
pub const PLAIN_STAT: u32 = (libc::AT_SYMLINK_NOFOLLOW | libc::AT_EMPTY_PATH | libc::AT_NO_AUTOMOUNT) as u32;

/// The filter lets a plain `open` and an `fstat` through if their unused sixth argument has this as its high
/// half, and the low half of the call's own address as the other. A signal handler inherits the register,
/// but not the address.
pub const PASS: u32 = 0xfe22_1e55;

// What a record answers. `access` adds its mode, and one that is withdrawn has 0.
pub const ASKS_LINK: u16 = 1;
pub const ASKS_OPEN: u16 = 2;
pub const ASKS_STAT: u16 = 3;
pub const ASKS_LSTAT: u16 = 4;
pub const ASKS_DESCRIPTOR: u16 = 5;
pub const ASKS_ACCESS: u16 = 8;

// Offsets in the shared memory, which starts with the code. Jobs write only to the part from `NEWS` to the first
// buckets, which has pages of its own.
pub const TRAMPOLINES: usize = 1 << 10;
/// A byte for each table, which is set when one of its records has been used.
pub const NEWS: usize = 32 << 10;
/// A `u16` with a bit for each context that sees the forecast.
pub const ADMITTED: usize = NEWS + 2;
#[cfg(target_arch = "x86_64")]
const HITS: usize = NEWS + 4;
/// A `u16` for each record's number, with a bit for each context that has used it.
pub const USED: usize = NEWS + 8;
pub const BUCKET_BITS: u32 = 14;
pub const ALIGNMENT: usize = 16;
pub const BYTES: usize = 1 << 20;

/// Where a table lies.
pub struct Region {
    /// For hashing with linear probing. Each `u16` is a record's offset over `ALIGNMENT`, or zero.
    pub buckets: usize,
    /// A record is its kind, its key's length, its number and its payload's length as `u16`, its result as `i32`,
    /// and then its key and its payload.
    pub records: Range<usize>,
    pub numbers: Range<usize>,
}

pub static FORECAST: Region = Region { buckets: 64 << 10, records: 608 << 10..BYTES, numbers: 0..5000 };
pub static LASTING: Region =
    Region { buckets: 96 << 10, records: 128 << 10..608 << 10, numbers: 5000..12_000 };

const FNV_PRIME: u32 = 16_777_619;
/// One hit in this many goes to the tracer all the same, which so hears from a process that only spins.
#[cfg(target_arch = "x86_64")]
const HITS_FOR_A_STOP: u32 = 4096;

/// The first bucket to try, as the code works it out.
pub fn bucket(kind: u16, key: &[u8]) -> usize {
    let hash =
        key.iter().fold(u32::from(kind), |hash, &byte| (hash ^ u32::from(byte)).wrapping_mul(FNV_PRIME));
    (hash >> (32 - BUCKET_BITS)) as usize
}

/// What may lie between a wrapper's `mov eax, number` and its `syscall`: nothing, or `mov rsi, rdi` and
/// `mov edi, AT_FDCWD`.
pub const LEADS: [&[u8]; 2] = [&[], &[0x48, 0x89, 0xfe, 0xbf, 0x9c, 0xff, 0xff, 0xff]];

/// From `mov eax, number` to `syscall`, as libc's wrappers have it.
pub fn wrapper(number: u32, lead: &[u8]) -> Vec<u8> {
    [&[0xb8][..], &number.to_le_bytes(), lead, &[0x0f, 0x05]].concat()
}

/// What takes the place of a wrapper's `mov`, to lead `distance` bytes on from it.
pub fn jump(distance: i64) -> Option<Vec<u8>> {
    Some([&[0xe9][..], &i32::try_from(distance - 5).ok()?.to_le_bytes()].concat())
}

/// The way from a wrapper through the code and back. Both offsets count from the start of the shared memory.
#[rustfmt::skip]
pub fn trampoline(number: u32, lead: &[u8], context: u8, at: i64, wrapper: i64) -> Option<Vec<u8>> {
    let call = number | u32::from(context) << 16;
    let [at, wrapper] = [at, wrapper].map(|start| start + lead.len() as i64);
    let to = |target: i64, end: i64| i32::try_from(target - (at + end)).ok().map(i32::to_le_bytes);
    Some([
        lead,
        &[0x48, 0x8d, 0x64, 0x24, 0x80],           // lea  rsp, [rsp - 128]   ; the red zone
        &[0xb8], &call.to_le_bytes(),              // mov  eax, call
        &[0xe8], &to(0, 15)?,                      // call the code
        &[0x48, 0x8d, 0xa4, 0x24, 0x80, 0, 0, 0],  // lea  rsp, [rsp + 128]
        &[0x0f, 0x82], &to(wrapper + 7, 29)?,      // jc   after the syscall
        &[0xe9], &to(wrapper + 5, 34)?,            // jmp  the syscall
    ].concat())
}

#[cfg(not(target_arch = "x86_64"))]
pub fn code() -> Option<&'static [u8]> {
    None
}

#[cfg(target_arch = "x86_64")]
pub fn code() -> Option<&'static [u8]> {
    // SAFETY: the assembly below defines this symbol as that many read-only bytes.
    unsafe extern "C" {
        safe static FERRY_SANDBOX_STUB: [u8; TRAMPOLINES];
    }
    Some(&FERRY_SANDBOX_STUB)
}

// The code takes a call's number and arguments as `syscall` does, with the context in the high half of `eax`, and changes
// no other registers than that does. With the carry set, `rax` is the result; with it clear, the call is still to be made. It is only data
// in this process.
#[cfg(target_arch = "x86_64")]
std::arch::global_asm!(
    r#"
    .pushsection .rodata.ferry_sandbox_stub, "a"
    .globl FERRY_SANDBOX_STUB
    .hidden FERRY_SANDBOX_STUB
FERRY_SANDBOX_STUB:
.Lstub_base:
    push rbx
    push rbp
    push r8
    push r9
    push r12
    push r13
    push r14
    push r15
    push rdi
    push rsi
    push rdx
    mov r13d, eax
    shr r13d, 16
    movzx eax, ax
    push rax

    // Sorts the arguments: the kind to ebx, the key to r8, the directory that it starts from to edi, the caller's buffer
    // to rbp and its size to r12.
    mov r12d, {STAT_BYTES}
    cmp eax, {OPENAT}
    je .Lstub_open
    cmp eax, {FSTATAT}
    je .Lstub_stat
    cmp eax, {FSTAT}
    je .Lstub_descriptor
    mov r8, rdi
    mov edi, {AT_FDCWD}
    cmp eax, {READLINK}
    je .Lstub_link
    cmp esi, 7
    ja .Lstub_miss
    lea ebx, [rsi + {ASKS_ACCESS}]
    jmp .Lstub_path
.Lstub_link:
    mov ebx, {ASKS_LINK}
    mov rbp, rsi
    mov r12d, edx
    test edx, edx
    jle .Lstub_miss
    jmp .Lstub_path
.Lstub_open:
    test edx, {NOT_PLAIN_OPEN}
    jnz .Lstub_miss
    mov ebx, {ASKS_OPEN}
    mov r8, rsi
    jmp .Lstub_path
.Lstub_descriptor:
    // The key is the device and inode that the kernel gives.
    mov rbp, rsi
    mov eax, {FSTAT}
    call .Lstub_untraced
    test rax, rax
    jnz .Lstub_miss
    mov ebx, {ASKS_DESCRIPTOR}
    mov r8, rbp
    mov edx, 16
    jmp .Lstub_find
.Lstub_stat:
    test r10d, {NOT_PLAIN_STAT}
    jnz .Lstub_miss
    mov r8, rsi
    mov rsi, rdx
    mov rbp, rdx
    cmp r8, 4096
    jb .Lstub_miss
    test r10d, {AT_EMPTY_PATH}
    jz .Lstub_named
    cmp byte ptr [r8], 0
    je .Lstub_descriptor
.Lstub_named:
    mov ebx, {ASKS_STAT}
    test r10d, {AT_SYMLINK_NOFOLLOW}
    jz .Lstub_path
    mov ebx, {ASKS_LSTAT}
.Lstub_path:
    cmp r8, 4096
    jb .Lstub_miss
    mov edx, -1
    cmp edi, {AT_FDCWD}
    je .Lstub_measure
    cmp byte ptr [r8], 0x2f
    jne .Lstub_miss
.Lstub_measure:
    inc edx
    cmp edx, {PATH_MAX}
    jae .Lstub_miss
    cmp byte ptr [r8 + rdx], 0
    jne .Lstub_measure
    test edx, edx
    jz .Lstub_miss

    // Finds the record for the edx bytes at r8. The shared memory is at r9, the buckets at r14, and the record at r11.
    // r15 has the first bucket, and then says which table it was.
.Lstub_find:
    lea r9, [rip + .Lstub_base]
    mov eax, ebx
    xor ecx, ecx
.Lstub_hash:
    movzx esi, byte ptr [r8 + rcx]
    xor eax, esi
    imul eax, eax, {FNV_PRIME}
    inc ecx
    cmp ecx, edx
    jb .Lstub_hash
    shr eax, 32 - {BUCKET_BITS}
    mov r15d, eax
    lea r14, [r9 + {LASTING}]
    jmp .Lstub_probe
.Lstub_absent:
    test r15d, r15d
    js .Lstub_miss
    movzx eax, word ptr [r9 + {ADMITTED}]
    bt eax, r13d
    jnc .Lstub_miss
    mov eax, r15d
    mov r15d, -1
    lea r14, [r9 + {FORECAST}]
.Lstub_probe:
    movzx r11d, word ptr [r14 + rax * 2]
    inc eax
    and eax, (1 << {BUCKET_BITS}) - 1
    imul r11d, r11d, {ALIGNMENT}
    test r11d, r11d
    jz .Lstub_absent
    add r11, r9
    cmp word ptr [r11], bx
    jne .Lstub_probe
    cmp word ptr [r11 + 2], dx
    jne .Lstub_probe
    lea rsi, [r11 + 12]
    mov rdi, r8
    mov ecx, edx
    repe cmpsb
    jne .Lstub_probe

    // rsi is at the payload, which must fit the caller's buffer. That of an open is the name to open, and is not copied.
    xor ecx, ecx
    cmp ebx, {ASKS_OPEN}
    je .Lstub_use
    movzx ecx, word ptr [r11 + 6]
    cmp ecx, r12d
    ja .Lstub_miss
    jrcxz .Lstub_use
    cmp rbp, 4096
    jb .Lstub_miss
.Lstub_use:
    inc dword ptr [r9 + {HITS}]
    test dword ptr [r9 + {HITS}], {HITS_FOR_A_STOP} - 1
    jz .Lstub_miss
    movzx eax, word ptr [r11 + 4]
    lock bts word ptr [r9 + rax * 2 + {USED}], r13w
    shr r15d, 31
    mov byte ptr [r9 + r15 + {NEWS}], 1
    mov rdi, rbp
    rep movsb
    movsxd rax, dword ptr [r11 + 8]
    cmp ebx, {ASKS_OPEN}
    jne .Lstub_hit
    test eax, eax
    js .Lstub_hit
    mov edi, {AT_FDCWD}
    mov rdx, [rsp + 8]
    mov eax, {OPENAT}
    call .Lstub_untraced
.Lstub_hit:
    mov [rsp], rax
    stc
    jmp .Lstub_leave
.Lstub_miss:
    clc
.Lstub_leave:
    pop rax
    pop rdx
    pop rsi
    pop rdi
    pop r15
    pop r14
    pop r13
    pop r12
    pop r9
    pop r8
    pop rbp
    pop rbx
    ret

.Lstub_untraced:
    lea r9d, [rip + .Lstub_passed]
    mov ecx, {PASS}
    shl rcx, 32
    or r9, rcx
    syscall
.Lstub_passed:
    ret

    .org .Lstub_base + {TRAMPOLINES}
    .popsection
    "#,
    FSTAT = const FSTAT,
    READLINK = const READLINK,
    OPENAT = const OPENAT,
    FSTATAT = const FSTATAT,
    NOT_PLAIN_OPEN = const !PLAIN_OPEN as i32,
    NOT_PLAIN_STAT = const !PLAIN_STAT as i32,
    AT_EMPTY_PATH = const libc::AT_EMPTY_PATH,
    AT_SYMLINK_NOFOLLOW = const libc::AT_SYMLINK_NOFOLLOW,
    AT_FDCWD = const libc::AT_FDCWD,
    PATH_MAX = const libc::PATH_MAX,
    STAT_BYTES = const size_of::<libc::stat>(),
    PASS = const PASS,
    ASKS_LINK = const ASKS_LINK,
    ASKS_OPEN = const ASKS_OPEN,
    ASKS_STAT = const ASKS_STAT,
    ASKS_LSTAT = const ASKS_LSTAT,
    ASKS_DESCRIPTOR = const ASKS_DESCRIPTOR,
    ASKS_ACCESS = const ASKS_ACCESS,
    TRAMPOLINES = const TRAMPOLINES,
    NEWS = const NEWS,
    HITS = const HITS,
    USED = const USED,
    ADMITTED = const ADMITTED,
    LASTING = const LASTING.buckets,
    FORECAST = const FORECAST.buckets,
    BUCKET_BITS = const BUCKET_BITS,
    ALIGNMENT = const ALIGNMENT,
    FNV_PRIME = const FNV_PRIME,
    HITS_FOR_A_STOP = const HITS_FOR_A_STOP,
);
