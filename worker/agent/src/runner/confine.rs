//! Finding a way to confine a job inside the farm's own sandbox.

use std::path::Path;

use ferry_sandbox::{Limits, Mode, Slot};
use tempfile::TempDir;

/// The directory holds the slot's root. An error names what the farm forbids.
pub fn slot() -> Result<(Slot, TempDir), String> {
    // The input root is the likelier to have room, but it may be read-only or `noexec`.
    let slot = slot_in(Path::new(".")).or_else(|first| slot_in(&std::env::temp_dir()).map_err(|_| first));
    let needs = "actions need /proc, ptrace and seccomp, and user namespaces, root's chroot or Landlock";
    slot.map_err(|why| format!("its sandbox forbids what ferry's runner needs ({why}); {needs}"))
}

fn slot_in(dir: &Path) -> Result<(Slot, TempDir), String> {
    let mut scratch = tempfile::Builder::new();
    let scratch =
        scratch.prefix("ferry-root-").permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    let scratch = scratch.tempdir_in(dir).map_err(|error| error.to_string())?;
    let path = scratch.path();
    // A farm's root often has no capabilities, and so no other id to give.
    let confinement = ferry_sandbox::probe(Mode::Namespace, path, Limits::default()).or_else(|_| {
        ferry_sandbox::probe(Mode::Chroot, path, Limits::default()).or_else(|chroot| {
            let nested = ferry_sandbox::probe_nested(path);
            nested.or_else(|namespace| {
                let tried = format!("namespace mode: {namespace}; chroot mode: {chroot}");
                let landlock = ferry_sandbox::probe(Mode::Landlock, path, Limits::default());
                landlock.map_err(|landlock| format!("{tried}; landlock mode: {landlock}"))
            })
        })
    })?;
    let slot = Slot::new(confinement, path, 0, Limits::default()).map_err(|error| error.to_string())?;
    Ok((slot, scratch))
}
