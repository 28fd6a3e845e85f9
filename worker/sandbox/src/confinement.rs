//! The ways in which a job can be confined to its root.

use crate::sys::landlock::Landlock;

/// How a job gets its own root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// In a user namespace, which needs no privilege.
    Namespace,
    /// By root's `chroot`, which a default container allows.
    Chroot,
    /// The job keeps the worker's root. The tracer rewrites its paths, and Landlock refuses it all others.
    Landlock,
}

impl std::fmt::Display for Mode {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(match self {
            Self::Namespace => "namespace",
            Self::Chroot => "chroot",
            Self::Landlock => "landlock",
        })
    }
}

/// Proof that a mode works on this machine. No slot exists without one.
#[derive(Clone, Copy, Debug)]
pub struct Confinement {
    pub mode: Mode,
    /// Whether each slot's jobs run under an id of their own.
    pub own_id: bool,
    /// In landlock mode.
    pub(crate) landlock: Option<Landlock>,
}
