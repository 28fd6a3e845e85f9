//! A stopped thread's memory and descriptors, by way of `/proc`.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use rustix::io::Errno;

use crate::origin::Meta;

pub struct Tracee {
    pub tid: i32,
    memory: File,
}

impl Tracee {
    /// Good until the thread runs another program.
    pub fn open(tid: i32) -> io::Result<Self> {
        Ok(Self { tid, memory: File::options().read(true).write(true).open(format!("/proc/{tid}/mem"))? })
    }

    pub fn read(&self, address: u64, bytes: &mut [u8]) -> Result<(), Errno> {
        self.memory.read_exact_at(bytes, address).map_err(|_| Errno::FAULT)
    }

    pub fn write(&self, address: u64, bytes: &[u8]) -> Result<(), Errno> {
        self.memory.write_all_at(bytes, address).map_err(|_| Errno::FAULT)
    }

    pub fn words<const N: usize>(&self, address: u64) -> Result<[i64; N], Errno> {
        let mut words = [[0; 8]; N];
        self.read(address, words.as_flattened_mut())?;
        Ok(words.map(i64::from_ne_bytes))
    }

    /// A C string of fewer than `limit` bytes.
    pub fn string(&self, address: u64, limit: usize) -> Result<Vec<u8>, Errno> {
        let mut text = Vec::new();
        let mut piece = [0; 256];
        while text.len() < limit {
            let read = self.memory.read_at(&mut piece, address.wrapping_add(text.len() as u64));
            let piece = &piece[..read.ok().filter(|&count| count > 0).ok_or(Errno::FAULT)?];
            let end = piece.iter().position(|&byte| byte == 0);
            text.extend_from_slice(&piece[..end.unwrap_or(piece.len())]);
            if end.is_some() {
                return Ok(text);
            }
        }
        Err(Errno::NAMETOOLONG)
    }

    pub fn is_only_thread(&self) -> bool {
        // The directory has two links of its own, and one for each thread.
        rustix::fs::stat(format!("/proc/{}/task", self.tid)).is_ok_and(|threads| threads.st_nlink == 3)
    }

    /// Where `cwd`, `exe` or `fd/N` leads, as a name on this machine.
    pub fn link(&self, name: &str) -> Result<Vec<u8>, Errno> {
        let target = rustix::fs::readlink(format!("/proc/{}/{name}", self.tid), Vec::new());
        target.map(std::ffi::CString::into_bytes).map_err(|_| Errno::BADF)
    }

    pub fn descriptor_link(&self, fd: i32) -> Result<Vec<u8>, Errno> {
        if fd == libc::AT_FDCWD { self.link("cwd") } else { self.link(&format!("fd/{fd}")) }
    }

    pub fn descriptor_meta(&self, fd: i32) -> Result<Meta, Errno> {
        let path = match fd {
            libc::AT_FDCWD => format!("/proc/{}/cwd", self.tid),
            _ => format!("/proc/{}/fd/{fd}", self.tid),
        };
        rustix::fs::stat(path).map(Meta::from).map_err(|_| Errno::BADF)
    }

    pub fn descriptor_position(&self, fd: i32) -> Result<u64, Errno> {
        let info =
            std::fs::read_to_string(format!("/proc/{}/fdinfo/{fd}", self.tid)).map_err(|_| Errno::BADF)?;
        info.split_whitespace().nth(1).and_then(|position| position.parse().ok()).ok_or(Errno::BADF)
    }
}
