//! Calls about the job's identity and its machine.

use ferry_model::programs::Role;
use rustix::io::Errno;

use super::decode::Id;
use super::family::Family;
use super::trap::{Answer, Reply, Trap, needs};
use crate::sys::{FIRST_DEVICE, LAST_RESERVED};

pub(super) fn id(trap: &Trap, which: Id) -> u32 {
    match which {
        Id::User => trap.view.account.uid,
        Id::Group => trap.view.account.gid,
    }
}

pub(super) fn get_ids(trap: &Trap, which: Id, addresses: [u64; 3]) -> Answer {
    for address in addresses {
        trap.tracee.write(address, &id(trap, which).to_ne_bytes())?;
    }
    Ok(Reply::Return(0))
}

pub(super) fn set_ids(trap: &Trap, which: Id, values: [u32; 3]) -> Answer {
    match values.iter().all(|value| [u32::MAX, id(trap, which)].contains(value)) {
        true => Ok(Reply::Return(0)),
        false => Err(needs("another owner")),
    }
}

pub(super) fn get_groups(trap: &Trap, size: i32, buffer: u64) -> Answer {
    let groups = &trap.view.account.groups;
    if size != 0 {
        if i64::from(size) < groups.len() as i64 {
            return Err(Errno::INVAL.into());
        }
        trap.tracee
            .write(buffer, &groups.iter().flat_map(|group| group.to_ne_bytes()).collect::<Vec<u8>>())?;
    }
    Ok(Reply::Return(groups.len() as i64))
}

pub(super) fn uname(trap: &Trap, buffer: u64) -> Answer {
    let mut fields = [[0; 65]; 6];
    for (field, text) in fields.iter_mut().zip(&trap.view.account.uname) {
        let length = text.len().min(64);
        field[..length].copy_from_slice(&text[..length]);
    }
    trap.tracee.write(buffer, fields.as_flattened())?;
    Ok(Reply::Return(0))
}

/// Only a compiler is told of the terminal, since all that it does with one is to colour and fit its messages.
pub(super) fn terminal(trap: &mut Trap, fd: i32, buffer: u64, size: usize) -> Answer {
    let is_told = fd == libc::STDERR_FILENO && trap.view.recorder.caller().has_role(Role::Compiler);
    if !is_told || trap.view.terminal != Some(trap.tracee.descriptor_status(fd)?.identity()) {
        return Ok(Reply::Proceed);
    }
    trap.tracee.write(buffer, &vec![0; size])?;
    Ok(Reply::Return(0))
}

/// Programs start threads by this number, and some write it into their output.
pub(super) fn cores(trap: &Trap, family: &Family, pid: i32, size: u64, buffer: u64) -> Answer {
    let reply = family.own_process(pid)?;
    let (Reply::Proceed, Some(cores)) = (&reply, trap.view.account.cores) else { return Ok(reply) };
    let mut mask = vec![0u8; cores.div_ceil(64) as usize * 8];
    if (size as u32 as usize) < mask.len() {
        return Err(Errno::INVAL.into());
    }
    for core in 0..cores as usize {
        mask[core / 8] |= 1 << (core % 8);
    }
    trap.tracee.write(buffer, &mask)?;
    Ok(Reply::Return(mask.len() as i64))
}

/// Its flags lie in memory, where another thread could change them after the tracer has looked. A caller that
/// gives a stack is libc, starting a thread or a program, and falls back on `clone`.
pub(super) fn clone3(trap: &mut Trap, arguments: u64) -> Answer {
    if !trap.tracee.words::<6>(arguments).is_ok_and(|[.., stack]| stack != 0) {
        return Err(needs("clone3"));
    }
    trap.view.recorder.invent("clone3");
    Err(Errno::NOSYS.into())
}

/// Spares the devices, and with them whatever lies beyond them when the range covers both sides.
pub(super) fn close_range(trap: &Trap, first: u32, last: u32) -> Reply {
    let low = FIRST_DEVICE as u32;
    let high = LAST_RESERVED as u32;
    let (first, last) = match (first, last) {
        _ if last < low || first > high => return Reply::Proceed,
        _ if first < low => (first, low - 1),
        _ if last > high => (high + 1, last),
        _ => return Reply::Return(0),
    };
    let arguments = [first.into(), last.into(), trap.arguments[2], 0, 0, 0];
    Reply::Replace { number: trap.number, arguments, success: None }
}
