//! Which system calls a scout may make. Any that a job could not make on a worker fails.

use libc::c_long;

use crate::calls::decode::{Call, decode, is_answered};
use crate::probes;
use crate::sys::filter::Verdict;

/// The calls that the tracer can answer for a job are about files, ids and processes, and namespaces hold all those.
pub fn in_namespaces(call: c_long, is_free: bool) -> Option<Verdict> {
    Some(match decode(call, [0; 6]) {
        // A lock may be on the real file, and would keep the real build waiting.
        _ if call == libc::SYS_flock => Verdict::Fails(0),
        _ if is_free => return None,
        Call::Socket { .. } | Call::Address { .. } => Verdict::Fails(libc::EACCES),
        Call::Clone(_) | Call::Probe(probes::IO_URING) => Verdict::Fails(libc::ENOSYS),
        _ => return is_answered(call).then_some(Verdict::Runs),
    })
}

/// Landlock holds less: not a file's attributes, not other processes, and not the reading of a FIFO.
pub fn under_landlock(call: c_long, is_free: bool) -> Option<Verdict> {
    Some(match decode(call, [0; 6]) {
        // Its process group is how it is killed.
        _ if call == libc::SYS_setsid || call == libc::SYS_setpgid => Verdict::Fails(0),
        _ if is_free => return in_namespaces(call, is_free),
        Call::Open { .. } => Verdict::IsReferred,
        Call::SetMode { .. } | Call::SetOwner { .. } | Call::SetTimes { .. } => Verdict::Fails(libc::EROFS),
        Call::SetAttribute { .. } | Call::Attribute { .. } => Verdict::Fails(libc::ENOTSUP),
        Call::ChooseCores(_) => Verdict::RunsForItself,
        Call::Signal { .. } | Call::SignalThrough { .. } | Call::Process(_) => Verdict::Fails(libc::EPERM),
        _ => return in_namespaces(call, is_free),
    })
}
