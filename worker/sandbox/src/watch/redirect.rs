//! Runs ninja so that each of its commands starts another program in the place of the shell.
//!
//! ninja has no setting for its shell, and a changed command would change its log. So its children are traced from their
//! birth to their `execve`, where they get other arguments and are let go.

use std::io;
use std::process::Command;

use ferry_model::base_name;
use foldhash::HashMap;

use super::sys;
use crate::outcome::Exit;
use crate::sys::ptrace::{self, Boundary, Event, Registers, Resume, Waited};
use crate::sys::tracee::Tracee;

const NINJAS: [&[u8]; 3] = [b"ninja", b"ninja-build", b"samu"];
const SHELL: &[u8] = b"/bin/sh";

/// Runs `command` to its end. Where a ninja in it would run `/bin/sh -c COMMAND`, it runs `program` with the same
/// arguments. The caller must have no other thread. `refused` is told why if nothing can be traced.
pub fn run(command: Command, program: &[u8], refused: impl FnOnce(io::Error)) -> io::Result<Exit> {
    let (first, gate) = sys::start_held(command)?;
    sys::block_job_signals();
    let seized = ptrace::seize_to_watch(first);
    drop(gate);
    if let Err(error) = seized {
        refused(error);
        return sys::wait_for(first);
    }
    // Whether each thread is a child of a ninja's that has yet to start its program.
    let mut is_command = HashMap::from_iter([(first, false)]);
    loop {
        let (tid, event) = match ptrace::wait(true) {
            Waited::Event(tid, event) => (tid, event),
            Waited::NothingYet => continue,
            Waited::NobodyLeft => return Err(io::ErrorKind::NotFound.into()),
        };
        let steps = *is_command.entry(tid).or_insert_with(|| is_ninjas_child(tid));
        let go_on = |signal| if steps { Resume::Step(signal) } else { Resume::With(signal) };
        let how = match event {
            Event::Ended(exit) if tid == first => return Ok(exit),
            Event::Ended(_) => Resume::Untraced,
            Event::Return if steps && redirect(tid, program).is_some() => Resume::Untraced,
            Event::Signal(signal) => go_on(signal),
            Event::Suspended => Resume::StaySuspended,
            _ => go_on(0),
        };
        if let Resume::Untraced = how {
            is_command.remove(&tid);
        }
        ptrace::resume(tid, how);
    }
}

/// A child has its parent's program until it starts its own.
fn is_ninjas_child(tid: i32) -> bool {
    Tracee::open(tid).is_ok_and(|it| {
        it.is_only_thread() && it.link("exe").is_ok_and(|file| NINJAS.contains(&base_name(&file)))
    })
}

/// None unless the thread is at the start of an `execve`.
fn redirect(tid: i32, program: &[u8]) -> Option<()> {
    let Ok(Boundary::Entry { number: libc::SYS_execve, mut arguments }) = ptrace::boundary(tid) else {
        return None;
    };
    let tracee = Tracee::open(tid).ok()?;
    let registers = Registers::read(tid).ok()?;
    // Below the stack's red zone nothing is in use, and a call that succeeds needs no stack.
    let room = registers.stack().checked_sub(program.len() as u64 + 256)?;
    if tracee.string(arguments[0], libc::PATH_MAX as usize).is_ok_and(|path| path == SHELL)
        && tracee.write(room, &[program, b"\0"].concat()).is_ok()
    {
        arguments[0] = room;
        let _ = registers.call(tid, libc::SYS_execve, arguments);
    }
    Some(())
}
