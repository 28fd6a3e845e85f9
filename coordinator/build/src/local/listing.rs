//! The names in a directory.

use std::io;

/// The standard library would allocate twice for each name, and `stat` the directory.
#[cfg(target_os = "linux")]
#[inline(never)] // A caller that held the buffer would touch its pages even when it lists nothing.
pub(crate) fn each_name(directory: &[u8], mut each: impl FnMut(&[u8])) -> io::Result<()> {
    use rustix::fs::{Mode, OFlags, RawDir};
    let directory = rustix::fs::open(directory, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
    let mut buffer = [std::mem::MaybeUninit::uninit(); 32 << 10];
    let mut entries = RawDir::new(directory, &mut buffer);
    while let Some(entry) = entries.next() {
        each(entry?.file_name().to_bytes());
    }
    Ok(())
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn each_name(directory: &[u8], mut each: impl FnMut(&[u8])) -> io::Result<()> {
    let mut entries = std::fs::read_dir(crate::path(directory))?;
    entries.try_for_each(|entry| entry.map(|entry| each(entry.file_name().as_encoded_bytes())))
}
