//! Reads a large makefile into memory, which takes a tenth of an idle run if it is done plainly.
#![allow(unsafe_code)]

use std::fs::File;
use std::os::unix::fs::FileExt;

const HUGE_PAGE: usize = 2 << 20;

/// Two threads read a half each. `None` for a small file, and for one that turns out not to have this size.
pub(crate) fn read_large(file: &File, size: usize) -> Option<Vec<u8>> {
    let mut text = (size >= 2 * HUGE_PAGE).then(|| vec![0; size])?;
    #[cfg(target_os = "linux")]
    use_huge_pages(&mut text);
    let (front, back) = text.split_at_mut(size / 2);
    std::thread::scope(|scope| {
        let read_back = || file.read_exact_at(back, size as u64 / 2);
        let helper = std::thread::Builder::new().spawn_scoped(scope, read_back).ok()?;
        file.read_exact_at(front, 0).and(helper.join().ok()?).ok()
    })?;
    (file.read_at(&mut [0], size as u64).ok()? == 0).then_some(text)
}

#[cfg(target_os = "linux")]
fn use_huge_pages(buffer: &mut [u8]) {
    let skipped = buffer.as_ptr().align_offset(HUGE_PAGE).min(buffer.len());
    let aligned = &mut buffer[skipped..];
    let length = aligned.len() / HUGE_PAGE * HUGE_PAGE;
    // SAFETY: the range lies within the buffer, and this advice changes no byte. It may be refused.
    unsafe { libc::madvise(aligned.as_mut_ptr().cast(), length, libc::MADV_HUGEPAGE) };
}
