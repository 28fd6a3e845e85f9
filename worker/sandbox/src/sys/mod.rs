//! The kernel's side of the sandbox. All of the crate's `unsafe` is in the modules here that allow it.

pub mod affinity;
pub mod filter;
#[allow(unsafe_code)]
pub mod inherited;
pub mod landlock;
#[allow(unsafe_code)]
pub mod layout;
#[allow(unsafe_code)]
pub mod nursery;
#[allow(unsafe_code)]
pub mod ptrace;
#[allow(unsafe_code)]
pub mod rights;
#[allow(unsafe_code)]
pub mod scout;
#[allow(unsafe_code)]
pub mod shared;
#[allow(unsafe_code)]
pub mod spawn;
#[allow(unsafe_code)]
pub mod stub;
pub mod tracee;

/// How the kernel names this machine's own convention for calls.
const AUDIT_ARCH: u32 = if cfg!(target_arch = "x86_64") { 0xc000_003e } else { 0xc000_00b7 };

/// The devices that work in a job. They are open from the start, at [`FIRST_DEVICE`] and up, and opening
/// one duplicates that descriptor: device nodes would need `CAP_MKNOD` and a volume without `nodev`.
pub const DEVICES: [&str; 5] = ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom"];

/// High enough to be out of a script's way, and below the usual limit of 1024.
pub const FIRST_DEVICE: i32 = 1000;
/// The memory that a process maps to answer its own calls.
pub const SYSCALL_CACHE: i32 = FIRST_DEVICE + DEVICES.len() as i32;
/// What a job is given when it asks for an internet socket. It is the null device; see `calls/socket.rs`.
pub const MOCK_SOCKET: i32 = SYSCALL_CACHE + 1;
/// A job cannot close or replace the descriptors from the first device to this one.
pub const LAST_RESERVED: i32 = MOCK_SOCKET;
/// The limit on open files that a job needs to start, for those descriptors and the copies by which they get there.
pub const LEAST_OPEN_FILES: u64 = 1024;
