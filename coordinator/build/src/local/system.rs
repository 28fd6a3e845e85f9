//! What a process is started with, as the system tells it: a program's file, a user's home, the umask.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, OsString};
use std::fs::File;
use std::io::Read;
use std::mem::MaybeUninit;

use rustix::fs::Access;

/// Where a shell would find `name`, given the value of `PATH`.
pub fn find_program(name: &[u8], search_path: Option<&[u8]>) -> Option<Vec<u8>> {
    if name.contains(&b'/') {
        return Some(name.to_vec());
    }
    search_path.unwrap_or(b"/usr/local/bin:/usr/bin:/bin").split(|&byte| byte == b':').find_map(|directory| {
        let file = [if directory.is_empty() { b"." } else { directory }, b"/", name].concat();
        (rustix::fs::access(&file[..], Access::EXEC_OK).is_ok() && crate::path(&file).is_file())
            .then_some(file)
    })
}

/// How many cores this process may use.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The variables that an executor gives, as an environment holds them.
pub fn variables_of(given: Vec<(OsString, OsString)>) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    given.into_iter().map(|(name, value)| (name.into_encoded_bytes(), value.into_encoded_bytes()))
}

/// A user's home directory.
pub(crate) fn home_of(user: &[u8]) -> Option<Vec<u8>> {
    let user = CString::new(user).ok()?;
    let mut entry = MaybeUninit::<libc::passwd>::uninit();
    let mut buffer = vec![0; 1 << 14];
    let mut found = std::ptr::null_mut();
    // SAFETY: the pointers are valid for the sizes given. If `found` is set, it points to `entry`, whose
    // strings lie in `buffer`, and both are still alive.
    unsafe {
        libc::getpwnam_r(user.as_ptr(), entry.as_mut_ptr(), buffer.as_mut_ptr(), buffer.len(), &mut found);
        let home = found.as_ref()?.pw_dir;
        (!home.is_null()).then(|| CStr::from_ptr(home).to_bytes().to_vec())
    }
}

/// Linux tells it without a change, which another thread could see.
#[allow(clippy::unnecessary_cast, reason = "the type of a mode differs between systems")]
pub fn current_umask() -> u32 {
    // It is on the second line, after the program's name.
    let mut start = [0; 128];
    let length = File::open("/proc/self/status").and_then(|mut status| status.read(&mut start)).unwrap_or(0);
    let status = String::from_utf8_lossy(&start[..length]);
    let stated =
        status.lines().find_map(|line| u32::from_str_radix(line.strip_prefix("Umask:")?.trim(), 8).ok());
    stated.unwrap_or_else(|| {
        let mask = rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
        rustix::process::umask(mask);
        mask.as_raw_mode() as u32
    })
}
