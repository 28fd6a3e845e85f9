//! Memory that the tracer shares with a job, which may write to any of it at any time.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering};

use rustix::fs::{MemfdFlags, SealFlags};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

pub struct Shared {
    file: File,
    start: NonNull<AtomicU64>,
    bytes: usize,
}

// SAFETY: the mapping belongs to this value alone, and is reached only through atomics.
unsafe impl Send for Shared {}

impl Shared {
    /// It is sealed, so that no job can shrink it under the tracer.
    pub fn new(bytes: usize) -> Option<Self> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = File::from(rustix::fs::memfd_create(c"ferry", flags).ok()?);
        file.set_len(bytes as u64).ok()?;
        rustix::fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL).ok()?;
        let rights = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so nothing is overwritten.
        let start = unsafe { mmap(std::ptr::null_mut(), bytes, rights, MapFlags::SHARED, &file, 0) }.ok()?;
        Some(Self { file, start: NonNull::new(start.cast())?, bytes })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    /// From `offset`, which is a multiple of 8, to the end.
    pub fn words(&self, offset: usize) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned, is this long, and lasts as long as `self`. Any bits are a valid atomic.
        &(unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.bytes / 8) })[offset / 8..]
    }

    /// `offset` is even.
    pub fn half_word(&self, offset: usize) -> &AtomicU16 {
        // SAFETY: as above. Only one thread of this process has `self`, so accesses of two sizes never race.
        &(unsafe { std::slice::from_raw_parts(self.start.as_ptr().cast(), self.bytes / 2) })[offset / 2]
    }

    /// `offset` and the length are multiples of 8. The bytes are visible before any later store.
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        for (word, value) in self.words(offset).iter().zip(bytes.as_chunks().0) {
            word.store(u64::from_ne_bytes(*value), Ordering::Relaxed);
        }
        std::sync::atomic::fence(Ordering::Release);
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // SAFETY: no reference into the mapping outlives `self`.
        let _ = unsafe { munmap(self.start.as_ptr().cast(), self.bytes) };
    }
}
