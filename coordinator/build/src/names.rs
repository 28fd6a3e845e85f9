//! Names of files, which are bytes to a make.

/// Make's names are bytes; the system's are paths.
pub fn path(name: &[u8]) -> &std::path::Path {
    use std::os::unix::ffi::OsStrExt;
    std::path::Path::new(std::ffi::OsStr::from_bytes(name))
}

/// Splits a name after its last slash.
#[inline]
pub(crate) fn split_directory(name: &[u8]) -> (&[u8], &[u8]) {
    name.split_at(name.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1))
}
