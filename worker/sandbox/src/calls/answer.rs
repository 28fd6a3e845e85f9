//! Giving each stopped call to the function that answers it.

use rustix::io::Errno;

use super::decode::{self, Call};
use super::family::Family;
use super::trap::{Answer, Reply, Trap, needs};
use super::{change, execute, process, read, socket};
use crate::outcome::Stop;
use crate::probes;
use crate::sys::filter;

pub fn answer(trap: &mut Trap, family: &mut Family) -> Answer {
    if family.has_mock_socket && filter::uses_mock_socket(trap.number, trap.arguments) {
        return socket::on_mock_socket(trap, family);
    }
    let call = decode::decode(trap.number, trap.arguments);
    let program = &mut trap.view.recorder.caller().program;
    match call {
        Call::GetId(_) | Call::GetIds(..) | Call::GetGroups { .. } => program.asked_user = true,
        Call::Uname { .. } => program.asked_host = true,
        Call::Cores { .. } => program.asked_machine = true,
        _ => {}
    }
    match call {
        Call::ReadLink { at, buffer, size } => read::read_link(trap, at, buffer, size),
        Call::Open { at, flags, mode } => read::open(trap, at, flags, mode),
        Call::Stat { at, buffer, extended } => read::stat(trap, at, buffer, extended),
        Call::Access { at, mode } => read::access(trap, at, mode),
        Call::ReadDirectory { fd, buffer, size } => read::read_directory(trap, fd, buffer, size),
        Call::ChangeDirectory(at) => read::change_directory(trap, at),
        Call::WorkingDirectory { buffer, size } => read::working_directory(trap, buffer, size),
        Call::FileSystem(at) => read::file_system(trap, at),
        Call::Attribute { at, name } => read::attribute(trap, at, name),
        Call::SetAttribute { name } => change::set_attribute(trap, name),
        Call::Execute { at, argv, env } => execute::execute(trap, family, at, argv, env),

        Call::MakeDirectory(at) => change::make(trap, at, libc::S_IFDIR),
        Call::MakeNode { at, mode } => change::make(trap, at, mode & libc::S_IFMT),
        Call::MakeLink(at) => change::make(trap, at, libc::S_IFLNK),
        Call::HardLink { from, to } => change::hard_link(trap, from, to),
        Call::Rename { from, to, flags } => change::rename(trap, from, to, flags),
        Call::Remove { at, directory } => change::remove(trap, at, directory),
        Call::Truncate(at) => change::truncate(trap, at),
        Call::Allocate { size } => Ok(trap.view.root.disk.check_space(size).map(|()| Reply::Proceed)?),
        Call::SetMode { at, mode } => change::set_mode(trap, at, mode & 0o7777),
        Call::SetOwner { at, uid, gid } => change::set_owner(trap, at, uid, gid),
        Call::SetTimes { at, times, unit } => change::set_times(trap, at, times, unit),

        Call::GetId(id) => Ok(Reply::Return(process::id(trap, id).into())),
        Call::GetIds(id, addresses) => process::get_ids(trap, id, addresses),
        Call::SetIds(id, values) => process::set_ids(trap, id, values),
        Call::GetGroups { size, buffer } => process::get_groups(trap, size, buffer),
        Call::Uname { buffer } => process::uname(trap, buffer),
        Call::Terminal { fd, buffer, size } => process::terminal(trap, fd, buffer, size),

        Call::Socket { family: domain, kind, protocol } => {
            socket::socket(trap, family, domain, kind, protocol)
        }
        Call::Address { address, length, bind } => {
            socket::socket_address(trap, family, address, length, bind)
        }
        Call::Signal { target, signal } => family.signal(trap.tracee.tid, target, signal),
        Call::Process(pid) => family.own_process(pid),
        Call::Cores { pid, size, buffer } => process::cores(trap, family, pid, size, buffer),
        // The numbers that it has been shown are not this machine's.
        Call::ChooseCores(_) if trap.view.account.cores.is_some() => {
            Err(needs("to choose among home's cores"))
        }
        Call::ChooseCores(pid) => {
            trap.view.recorder.invent("a choice of cores");
            family.own_process(pid)
        }
        Call::Clone(arguments) => process::clone3(trap, arguments),
        Call::SignalThrough { fd, signal } => family.signal_through(trap.tracee, fd, signal),
        Call::Probe(probes::CAPABILITIES) if trap.view.account.uid != 0 => Ok(Reply::Proceed),
        Call::Probe(name) => match trap.view.recorder.probe(trap.tracee, name)? {
            probes::Reply::Denied => Err(Errno::NOSYS.into()),
            probes::Reply::Workers => Ok(Reply::Proceed),
        },
        Call::Harmless => Ok(Reply::Proceed),
        Call::CloseRange { first, last } => Ok(process::close_range(trap, first, last)),
        Call::Sleep => {
            trap.view.note_sleep();
            // The runtimes of Go and Java have threads that sleep while others work.
            if trap.tracee.is_only_thread() {
                trap.view.origin.idles();
            }
            Ok(Reply::Proceed)
        }
        Call::Fail(errno) => Err(Errno::from_raw_os_error(errno).into()),
        Call::Needs(_) | Call::Unknown => {
            Err(Stop::Home(decode::refusal(trap.number, trap.arguments)).into())
        }
    }
}
