//! Large blocks of memory. In small pages, filling and searching them takes a fifth of an idle run.
#![allow(unsafe_code)]

use std::fs::File;
use std::os::unix::fs::FileExt;

const HUGE_PAGE: usize = 2 << 20;

pub(crate) fn zeroed<T: Clone + From<u8>>(length: usize) -> Vec<T> {
    let mut block = vec![T::from(0); length];
    use_huge_pages(block.as_mut_ptr().cast(), size_of_val(&block[..]));
    block
}

/// Two threads read a half of the file each. `None` for a small file, and for one that turns out not to have this size.
pub(crate) fn read_large(file: &File, size: usize) -> Option<Vec<u8>> {
    let mut text = (size >= 2 * HUGE_PAGE).then(|| zeroed(size))?;
    prepare_heap(2 * size);
    let (front, back) = text.split_at_mut(size / 2);
    std::thread::scope(|scope| {
        let read_back = || file.read_exact_at(back, size as u64 / 2);
        let helper = std::thread::Builder::new().spawn_scoped(scope, read_back).ok()?;
        file.read_exact_at(front, 0).and(helper.join().ok()?).ok()
    })?;
    (file.read_at(&mut [0], size as u64).ok()? == 0).then_some(text)
}

/// The graph of a large makefile is many small blocks. This grows the heap for them in one step, in huge pages,
/// of which only those that come to be used are filled.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn prepare_heap(size: usize) {
    /// The most that glibc allows. Below it, a list that grows stays in the heap.
    const OWN_MAPPING_FROM: libc::c_int = 32 << 20;
    const USUAL_PAD: libc::c_int = 128 << 10;
    let pad = size.min(1 << 30) as libc::c_int;
    // SAFETY: these settings only tune the allocator, the block is freed once and never used, and `sbrk(0)`
    // only asks where the heap ends.
    let (start, end) = unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, OWN_MAPPING_FROM);
        libc::mallopt(libc::M_TRIM_THRESHOLD, pad.saturating_add(OWN_MAPPING_FROM));
        libc::mallopt(libc::M_TOP_PAD, pad);
        let start = libc::sbrk(0);
        libc::free(std::hint::black_box(libc::malloc(HUGE_PAGE)));
        libc::mallopt(libc::M_TOP_PAD, USUAL_PAD);
        (start, libc::sbrk(0))
    };
    use_huge_pages(start.cast(), end.addr().saturating_sub(start.addr()));
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
fn prepare_heap(_: usize) {}

#[cfg(target_os = "linux")]
fn use_huge_pages(start: *mut u8, size: usize) {
    let skipped = start.align_offset(HUGE_PAGE);
    let length = size.saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if length > 0 && !host_takes_free_huge_pages() {
        // SAFETY: this advice changes no byte, wherever the range lies. It may be refused.
        unsafe { libc::madvise(start.wrapping_add(skipped).cast(), length, libc::MADV_HUGEPAGE) };
    }
}

/// A virtual machine may give each free block of this order back to its host, and must fault it in from there
/// again. Small pages come from the fragments that it keeps, and an idle run then takes a third less in those.
/// Where nothing is given back, the order is -1 or beyond a huge page's.
#[cfg(target_os = "linux")]
fn host_takes_free_huge_pages() -> bool {
    const HUGE_ORDER: u32 = (HUGE_PAGE >> 12).ilog2();
    let order = std::fs::read_to_string("/sys/module/page_reporting/parameters/page_reporting_order");
    order.is_ok_and(|order| matches!(order.trim().parse(), Ok(1..=HUGE_ORDER)))
}

#[cfg(not(target_os = "linux"))]
fn use_huge_pages(_: *mut u8, _: usize) {}
