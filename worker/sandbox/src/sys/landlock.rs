//! Landlock's rules for a job, and how far this kernel can enforce them.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

use landlock::{
    ABI, Access, AccessFs, CompatLevel, Compatible, PathBeneath, Ruleset, RulesetAttr, RulesetCreatedAttr,
    RulesetError, Scope, path_beneath_rules,
};

/// The rights of later versions are left unhandled until the tracer has been checked against them.
const NEWEST: ABI = ABI::V9;

/// What the kernel's Landlock covers beyond its first version. The tracer reads a call's path and the kernel reads it
/// again, so a call that Landlock does not cover cannot be left to the kernel.
#[derive(Clone, Copy, Debug)]
pub struct Landlock {
    /// Linux 5.19. Before that it refuses to link or rename a file into another directory.
    pub allows_moves: bool,
    /// Linux 6.2.
    pub covers_truncate: bool,
    /// Linux 7.1, for sockets with a path. The abstract ones came before.
    pub covers_connect: bool,
}

impl Landlock {
    pub fn of_this_kernel() -> io::Result<Self> {
        let has = |right| {
            Ruleset::default().set_compatibility(CompatLevel::HardRequirement).handle_access(right).is_ok()
        };
        if !has(AccessFs::ReadFile) {
            return Err(io::Error::other("the kernel has no Landlock, or a seccomp profile refuses it"));
        }
        Ok(Self {
            allows_moves: has(AccessFs::Refer),
            covers_truncate: has(AccessFs::Truncate),
            covers_connect: has(AccessFs::ResolveUnix),
        })
    }
}

/// A job's threads can change a socket's address after the tracer has read it. These rules keep its abstract sockets
/// and its signals to itself all the same. None before Linux 6.12.
pub fn scopes() -> Option<OwnedFd> {
    Ruleset::default().scope(Scope::from_all(NEWEST)).and_then(Ruleset::create).ok()?.into()
}

/// Rules that also leave it no files but those under `root`, and those under `programs` to run.
pub fn confine_to(root: BorrowedFd<'_>, programs: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    let rules = || -> Result<Option<OwnedFd>, RulesetError> {
        let all = AccessFs::from_all(NEWEST);
        let rules = Ruleset::default().handle_access(all)?.scope(Scope::from_all(NEWEST))?.create()?;
        let rules = rules.add_rule(PathBeneath::new(root, all))?;
        Ok(rules.add_rule(PathBeneath::new(programs, AccessFs::ReadFile | AccessFs::Execute))?.into())
    };
    rules().map_err(io::Error::other)?.ok_or_else(|| io::Error::other("Landlock made no rules"))
}

/// Rules under which any file may be read or run, and only `devices` written.
pub fn read_only(devices: &[&str]) -> io::Result<OwnedFd> {
    let rules = || -> Result<Option<OwnedFd>, RulesetError> {
        let rules = Ruleset::default().handle_access(AccessFs::from_all(NEWEST))?.create()?;
        let rules = rules.add_rules(path_beneath_rules(["/"], AccessFs::from_read(NEWEST)))?;
        Ok(rules.add_rules(path_beneath_rules(devices, AccessFs::WriteFile | AccessFs::Truncate))?.into())
    };
    rules().map_err(io::Error::other)?.ok_or_else(|| io::Error::other("Landlock made no rules"))
}
