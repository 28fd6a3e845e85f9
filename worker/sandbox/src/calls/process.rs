//! Calls about the job's identity, and those that could reach beyond it, such as signals.

use rustix::io::Errno;
use rustix::process::{Pid, getpgid};

use super::decode::Id;
use super::{Answer, Reply, Trap, needs};
use crate::sys::{FIRST_DEVICE, LAST_RESERVED};

impl Trap<'_, '_> {
    pub(super) fn id(&self, id: Id) -> u32 {
        match id {
            Id::User => self.view.account.uid,
            Id::Group => self.view.account.gid,
        }
    }

    pub(super) fn get_ids(&self, id: Id, addresses: [u64; 3]) -> Answer {
        for address in addresses {
            self.tracee.write(address, &self.id(id).to_ne_bytes())?;
        }
        Ok(Reply::Return(0))
    }

    pub(super) fn set_ids(&self, id: Id, values: [u32; 3]) -> Answer {
        match values.iter().all(|value| [u32::MAX, self.id(id)].contains(value)) {
            true => Ok(Reply::Return(0)),
            false => Err(needs("another owner")),
        }
    }

    pub(super) fn get_groups(&self, size: i32, buffer: u64) -> Answer {
        let groups = &self.view.account.groups;
        if size != 0 {
            if i64::from(size) < groups.len() as i64 {
                return Err(Errno::INVAL.into());
            }
            self.tracee
                .write(buffer, &groups.iter().flat_map(|group| group.to_ne_bytes()).collect::<Vec<u8>>())?;
        }
        Ok(Reply::Return(groups.len() as i64))
    }

    pub(super) fn uname(&self, buffer: u64) -> Answer {
        let mut fields = [[0; 65]; 6];
        for (field, text) in fields.iter_mut().zip(&self.view.account.uname) {
            let length = text.len().min(64);
            field[..length].copy_from_slice(&text[..length]);
        }
        self.tracee.write(buffer, fields.as_flattened())?;
        Ok(Reply::Return(0))
    }

    /// Programs start threads by this number, and some write it into their output.
    pub(super) fn cores(&self, pid: i32, size: u64, buffer: u64) -> Answer {
        let (Reply::Proceed, Some(cores)) = (self.own_process(pid)?, self.view.account.cores) else {
            return self.own_process(pid);
        };
        let mut mask = vec![0u8; cores.div_ceil(64) as usize * 8];
        if (size as u32 as usize) < mask.len() {
            return Err(Errno::INVAL.into());
        }
        for core in 0..cores as usize {
            mask[core / 8] |= 1 << (core % 8);
        }
        self.tracee.write(buffer, &mask)?;
        Ok(Reply::Return(mask.len() as i64))
    }

    /// Its flags lie in memory, where another thread could change them after the tracer has looked. A caller that
    /// gives a stack is libc, starting a thread or a program, and falls back on `clone`.
    pub(super) fn clone3(&mut self, arguments: u64) -> Answer {
        if !self.tracee.words::<6>(arguments).is_ok_and(|[.., stack]| stack != 0) {
            return Err(needs("clone3"));
        }
        self.view.diary.invent("clone3");
        Err(Errno::NOSYS.into())
    }

    pub(super) fn signal(&mut self, target: i32, signal: i32) -> Answer {
        self.family.has_killed |= signal == libc::SIGKILL;
        if target > 0 {
            return self.own_process(target);
        }
        let group = match target {
            0 => getpgid(Pid::from_raw(self.tracee.tid))?.as_raw_pid(),
            _ => target.saturating_neg(),
        };
        // At home the script's first process is in the make's group, and so are other jobs.
        match group != self.family.first && self.family.ever.contains(&group) {
            true => Ok(Reply::Proceed),
            false => Err(needs("a process outside the job")),
        }
    }

    pub(super) fn own_process(&self, pid: i32) -> Answer {
        if pid == 0 || self.family.control.is_live(pid) {
            Ok(Reply::Proceed)
        } else if !self.family.ever.contains(&pid) {
            Err(needs("a process outside the job"))
        } else if std::path::Path::new(&format!("/proc/{pid}")).exists() {
            // It has ended, and waits to be reaped. Were it gone, the number might be a stranger's.
            Ok(Reply::Return(0))
        } else {
            Err(Errno::SRCH.into())
        }
    }

    /// Spares the devices, and with them whatever lies beyond them when the range covers both sides.
    pub(super) fn close_range(&self, first: u32, last: u32) -> Reply {
        let (low, high) = (FIRST_DEVICE as u32, LAST_RESERVED as u32);
        let (first, last) = match (first, last) {
            _ if last < low || first > high => return Reply::Proceed,
            _ if first < low => (first, low - 1),
            _ if last > high => (high + 1, last),
            _ => return Reply::Return(0),
        };
        let arguments = [first.into(), last.into(), self.arguments[2], 0, 0, 0];
        Reply::Replace { number: self.number, arguments, success: None }
    }
}
