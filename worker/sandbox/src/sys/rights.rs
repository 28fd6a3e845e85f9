//! Switching one thread's rights to files between the worker's and a slot's.
//!
//! Containers lack `CAP_SYS_PTRACE`, so even root may open a job's `/proc` files only under the job's
//! file system ids. Working under them also makes the job the owner of all that is put in its root.

use std::marker::PhantomData;

use rustix::process::Uid;
use rustix::thread::{CapabilitySet, CapabilitySets, capabilities, set_capabilities};

/// The thread has other file system ids for as long as this lives.
pub struct Switched {
    before: Option<(u32, u32)>,
    this_thread_only: PhantomData<*const ()>,
}

/// Takes `id` as user and group; none leaves the thread as it is.
pub fn act_as(id: Option<u32>) -> Switched {
    Switched { before: id.map(|id| set(id, id)), this_thread_only: PhantomData }
}

/// Goes back to the worker's own ids.
pub fn act_as_worker() -> Switched {
    let uid = rustix::process::geteuid().as_raw();
    let gid = rustix::process::getegid().as_raw();
    Switched { before: Some(set(uid, gid)), this_thread_only: PhantomData }
}

/// Takes all capabilities from this thread for good.
pub fn drop_capabilities() -> std::io::Result<()> {
    let none = CapabilitySet::empty();
    let wanted = CapabilitySets { effective: none, permitted: none, inheritable: none };
    // A seccomp profile may refuse the change to a worker that has no need of it.
    if capabilities(None)? != wanted {
        set_capabilities(None, wanted)?;
    }
    Ok(())
}

/// For a thread that is acting as `id`, makes that its effective user too while `work` runs.
pub fn as_owner<R>(id: Option<u32>, work: impl FnOnce() -> R) -> R {
    let Some(id) = id else { return work() };
    let become_user = |uid: Uid| _ = rustix::thread::set_thread_res_uid(None, uid, None);
    let worker = rustix::process::geteuid();
    become_user(Uid::from_raw(id));
    let result = work();
    become_user(worker);
    // That has reset the file system's id as well.
    set(id, id);
    result
}

impl Drop for Switched {
    fn drop(&mut self) {
        if let Some((uid, gid)) = self.before {
            set(uid, gid);
        }
    }
}

fn set(uid: u32, gid: u32) -> (u32, u32) {
    // SAFETY: both calls take plain numbers, and change nothing but the calling thread's credentials.
    unsafe { (libc::setfsuid(uid) as u32, libc::setfsgid(gid) as u32) }
}
