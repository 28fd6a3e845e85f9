//! Starting a process without copying this one, with an environment that is laid out once for many processes.
#![allow(unsafe_code)]

use std::ffi::{CString, c_char, c_int};
use std::io;
use std::os::fd::BorrowedFd;

use rustix::process::Pid;

/// A list of strings as C wants it.
pub struct Strings {
    /// Keeps alive what `pointers` points to.
    #[cfg_attr(target_os = "linux", expect(dead_code))]
    owned: Vec<CString>,
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    pointers: Vec<*mut c_char>,
}

impl Strings {
    /// Each string ends at its first NUL, as it would for any C program.
    pub fn new(items: impl Iterator<Item = Vec<u8>>) -> Strings {
        let owned: Vec<_> = items.map(c_string).collect();
        let pointers =
            owned.iter().map(|item| item.as_ptr().cast_mut()).chain([std::ptr::null_mut()]).collect();
        Strings { owned, pointers }
    }

    pub fn of_environment(environment: &ferry_makefile::Environment) -> Strings {
        Strings::new(environment.iter().map(|(name, value)| [name, &b"="[..], value].concat()))
    }
}

fn c_string(mut bytes: Vec<u8>) -> CString {
    bytes.truncate(memchr::memchr(0, &bytes).unwrap_or(bytes.len()));
    CString::new(bytes).unwrap_or_default()
}

pub(crate) struct Launch<'a> {
    pub program: &'a [u8],
    pub arguments: &'a Strings,
    pub environment: &'a Strings,
    /// Each pair is a descriptor of ours and its number in the child.
    pub redirections: &'a [(BorrowedFd<'a>, c_int)],
}

#[cfg(target_os = "linux")]
pub(crate) fn spawn(launch: &Launch<'_>) -> io::Result<Pid> {
    use std::os::fd::AsRawFd;

    // glibc's `posix_spawn` makes two calls for each of 64 signals, a twentieth of a tiny job's time.
    struct Shared<'a> {
        launch: &'a Launch<'a>,
        program: CString,
        mask: libc::sigset_t,
        error: c_int,
    }

    extern "C" fn child(shared: *mut libc::c_void) -> c_int {
        // SAFETY: the parent's thread is suspended, so `shared` is live and not otherwise used. Only system
        // calls follow, and each handler that would act on the parent's memory is gone before it could run.
        unsafe {
            let Shared { launch, program, mask, error } = &mut *shared.cast::<Shared<'_>>();
            for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM] {
                if libc::signal(signal, libc::SIG_DFL) == libc::SIG_IGN {
                    libc::signal(signal, libc::SIG_IGN);
                }
            }
            // Rust ignores SIGPIPE, and an ignored signal would stay so in the child.
            libc::signal(libc::SIGPIPE, libc::SIG_DFL);
            if launch.redirections.iter().all(|(fd, number)| libc::dup2(fd.as_raw_fd(), *number) >= 0) {
                libc::sigprocmask(libc::SIG_SETMASK, mask, std::ptr::null_mut());
                let argv = launch.arguments.pointers.as_ptr();
                let envp = launch.environment.pointers.as_ptr();
                libc::execve(program.as_ptr(), argv.cast(), envp.cast());
            }
            *error = *libc::__errno_location();
            libc::_exit(127)
        }
    }

    // On the heap, only the pages that the child uses are touched.
    let mut stack = Box::<[u128]>::new_uninit_slice(2048);
    let program = c_string(launch.program.to_vec());
    // SAFETY: a zeroed `sigset_t` is valid. `clone` returns once the child has executed or ended, so it is
    // done with `stack` and `shared` by then. Both lists end in a null pointer.
    let (pid, cloned, error) = unsafe {
        let mut all = std::mem::zeroed();
        let mut shared = Shared { launch, program, mask: std::mem::zeroed(), error: 0 };
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut shared.mask);
        let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;
        let pid = libc::clone(child, stack.as_mut_ptr_range().end.cast(), flags, (&raw mut shared).cast());
        let cloned = io::Error::last_os_error();
        libc::pthread_sigmask(libc::SIG_SETMASK, &shared.mask, std::ptr::null_mut());
        (pid, cloned, shared.error)
    };
    let pid = Pid::from_raw(pid.max(0)).ok_or(cloned)?;
    if error != 0 {
        let _ = rustix::io::retry_on_intr(|| {
            rustix::process::waitpid(Some(pid), rustix::process::WaitOptions::empty())
        });
        return Err(io::Error::from_raw_os_error(error));
    }
    Ok(pid)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn spawn(launch: &Launch) -> io::Result<Pid> {
    use std::os::unix::process::CommandExt;

    use bstr::ByteSlice;

    use crate::path;

    let mut command = std::process::Command::new(path(launch.program));
    let mut arguments = launch.arguments.owned.iter().map(|word| path(word.to_bytes()));
    command.arg0(arguments.next().unwrap_or(path(launch.program))).args(arguments);
    let variables = launch.environment.owned.iter().filter_map(|entry| entry.to_bytes().split_once_str("="));
    command.env_clear().envs(variables.map(|(name, value)| (path(name), path(value))));
    for &(fd, number) in launch.redirections {
        match number {
            0 => command.stdin(fd.try_clone_to_owned()?),
            1 => command.stdout(fd.try_clone_to_owned()?),
            _ => command.stderr(fd.try_clone_to_owned()?),
        };
    }
    Ok(Pid::from_child(&command.spawn()?))
}
