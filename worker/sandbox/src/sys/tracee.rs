//! A stopped thread's memory and descriptors, by way of `/proc`.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use ferry_model::Status;
use rustix::io::Errno;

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

    /// The pointers of a list such as `argv`, as far as they can be read.
    pub fn pointers(&self, list: u64) -> Vec<u64> {
        /// The kernel gives arguments and their pointers at most 6 MiB.
        const MOST: usize = 1 << 20;
        let mut pointers = Vec::new();
        let mut piece = [0; 512];
        while pointers.len() < MOST
            && let Ok(read @ 8..) =
                self.memory.read_at(&mut piece, list.wrapping_add(8 * pointers.len() as u64))
        {
            for &pointer in piece[..read].as_chunks().0 {
                match u64::from_ne_bytes(pointer) {
                    0 => return pointers,
                    pointer => pointers.push(pointer),
                }
            }
        }
        pointers
    }

    /// Their strings, as far as they can be read and fit in `most_bytes`.
    pub fn strings(&self, pointers: &[u64], most_bytes: usize) -> Vec<Vec<u8>> {
        const LONGEST: usize = 128 << 10;
        const PAGE: usize = 4096;
        let mut bytes = 0;
        // They mostly lie together, so one read serves many.
        let mut window = (0, Vec::new());
        let string = |&pointer: &u64| {
            let within = |(start, text): &(u64, Vec<u8>)| {
                let rest = text.get(usize::try_from(pointer.checked_sub(*start)?).ok()?..)?;
                Some(CStr::from_bytes_until_nul(rest).ok()?.to_bytes().to_vec())
            };
            let string = within(&window).or_else(|| {
                let start = pointer - pointer % PAGE as u64;
                window = (start, vec![0; PAGE]);
                self.read(start, &mut window.1).ok()?;
                within(&window).or_else(|| self.string(pointer, LONGEST).ok())
            });
            let string = string.filter(|_| bytes < most_bytes)?;
            bytes += string.len() + size_of_val(&pointer);
            Some(string)
        };
        pointers.iter().map_while(string).collect()
    }

    /// A file of the thread's own in `/proc`.
    pub fn file(&self, name: &str) -> io::Result<Vec<u8>> {
        std::fs::read(format!("/proc/{}/{name}", self.tid))
    }

    /// Where it has code, and from which files.
    pub fn code(&self) -> Vec<(Range<u64>, Vec<u8>)> {
        let maps = self.file("maps").unwrap_or_default();
        let mapping = |line: &[u8]| {
            let mut fields = line.splitn(6, |&byte| byte == b' ');
            let (start, end) = str::from_utf8(fields.next()?).ok()?.split_once('-')?;
            let range = u64::from_str_radix(start, 16).ok()?..u64::from_str_radix(end, 16).ok()?;
            fields.next().filter(|rights| rights.contains(&b'x'))?;
            Some((range, fields.nth(3).unwrap_or_default().trim_ascii().to_vec()))
        };
        maps.split(|&byte| byte == b'\n').filter_map(mapping).collect()
    }

    pub fn descriptors(&self) -> io::Result<Vec<i32>> {
        let entries = std::fs::read_dir(format!("/proc/{}/fd", self.tid))?.flatten();
        Ok(entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
    }

    pub fn umask(&self) -> Option<u32> {
        u32::from_str_radix(&Self::field(self.tid, "Umask:")?, 8).ok()
    }

    /// The process that a new thread belongs to, or that started a new process.
    pub fn parent_of(tid: i32) -> Option<i32> {
        let number = |name| Self::field(tid, name)?.parse().ok();
        number("Tgid:").filter(|&process| process != tid).or_else(|| number("PPid:"))
    }

    fn field(tid: i32, name: &str) -> Option<String> {
        let status = std::fs::read(format!("/proc/{tid}/status")).ok()?;
        String::from_utf8_lossy(&status)
            .lines()
            .find_map(|line| Some(line.strip_prefix(name)?.trim().to_owned()))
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

    pub fn descriptor_status(&self, fd: i32) -> Result<Status, Errno> {
        let path = match fd {
            libc::AT_FDCWD => format!("/proc/{}/cwd", self.tid),
            _ => format!("/proc/{}/fd/{fd}", self.tid),
        };
        rustix::fs::stat(path).map(crate::sys::layout::status).map_err(|_| Errno::BADF)
    }

    /// A number in what the kernel says of a descriptor.
    pub fn descriptor_field(&self, fd: i32, name: &str) -> Result<i64, Errno> {
        let info =
            std::fs::read_to_string(format!("/proc/{}/fdinfo/{fd}", self.tid)).map_err(|_| Errno::BADF)?;
        info.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).ok_or(Errno::BADF)
    }

    /// Whether the thread `tid` has the file with this identity open for writing.
    pub fn writes_to(tid: i32, identity: (u64, u64)) -> bool {
        let mut links = std::fs::read_dir(format!("/proc/{tid}/fd")).into_iter().flatten().flatten();
        // Each link's own mode says how the file was opened.
        links.any(|link| {
            link.metadata().is_ok_and(|link| link.mode() & 0o200 != 0)
                && link.path().metadata().is_ok_and(|file| (file.dev(), file.ino()) == identity)
        })
    }

    /// In a program that has just started: overwrites the name that it was started by, which must be no shorter.
    pub fn rename_program(&self, name: &[u8]) -> Option<()> {
        let vector = self.file("auxv").ok()?;
        let (words, _) = vector.as_chunks();
        let entry = words.chunks_exact(2).find(|entry| u64::from_ne_bytes(entry[0]) == libc::AT_EXECFN)?;
        self.write(u64::from_ne_bytes(entry[1]), &[name, b"\0"].concat()).ok()
    }
}
