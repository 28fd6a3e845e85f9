//! Large blocks of memory. In small pages, filling and searching them takes a fifth of an idle run.
#![allow(unsafe_code)]

use std::fs::File;
use std::os::unix::fs::FileExt;

const HUGE_PAGE: usize = 2 << 20;

pub(crate) fn zeroed<T: Clone + From<u8>>(length: usize) -> Vec<T> {
    let mut block = vec![T::from(0); length];
    use_huge_pages(&mut block);
    block
}

/// Two threads read a half of the file each. `None` for a small file, and for one that turns out not to have this size.
pub(crate) fn read_large(file: &File, size: usize) -> Option<Vec<u8>> {
    let mut text = (size >= 2 * HUGE_PAGE).then(|| zeroed(size))?;
    let (front, back) = text.split_at_mut(size / 2);
    std::thread::scope(|scope| {
        let read_back = || file.read_exact_at(back, size as u64 / 2);
        let helper = std::thread::Builder::new().spawn_scoped(scope, read_back).ok()?;
        file.read_exact_at(front, 0).and(helper.join().ok()?).ok()
    })?;
    (file.read_at(&mut [0], size as u64).ok()? == 0).then_some(text)
}

#[cfg(target_os = "linux")]
fn use_huge_pages<T>(block: &mut [T]) {
    let start = block.as_mut_ptr().cast::<u8>();
    let skipped = start.align_offset(HUGE_PAGE);
    let length = size_of_val(block).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if length > 0 {
        // SAFETY: the range lies within the block, and this advice changes no byte. It may be refused.
        unsafe { libc::madvise(start.add(skipped).cast(), length, libc::MADV_HUGEPAGE) };
    }
}

#[cfg(not(target_os = "linux"))]
fn use_huge_pages<T>(_: &mut [T]) {}
