//! The machine's own file system and clock.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use ferry_model::{Attributes, Holes, Name, Status, Time};
use parking_lot::Mutex;
use rustix::fs::{Access, AtFlags, CWD, FileType, Mode, OFlags, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT};

use crate::file_system::{Clock, FileSystem, Open, OpenFile, OpenFor, Times};

pub static REAL: LazyLock<Arc<dyn FileSystem>> =
    LazyLock::new(|| Arc::new(Real { user: rustix::process::geteuid().as_raw(), devices: Mutex::default() }));

const NOW: Timespec = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
pub const PRESENT: Timestamps = Timestamps { last_access: NOW, last_modification: NOW };

/// For a guess or a report, where a name that cannot be looked at may as well be absent.
pub fn likely_status(path: &Path) -> Option<Status> {
    REAL.likely_status(path)
}

struct Real {
    user: u32,
    /// Each with whether it is local.
    devices: Mutex<Vec<(u64, bool)>>,
}

impl Clock for Real {
    fn instant(&self) -> Instant {
        Instant::now()
    }

    fn now(&self) -> Time {
        Time::now()
    }

    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }
}

impl FileSystem for Real {
    fn status(&self, path: &Path) -> io::Result<Status> {
        Ok(Status::from(&path.symlink_metadata()?))
    }

    fn birth(&self, path: &Path) -> io::Result<Option<SystemTime>> {
        Ok(path.symlink_metadata()?.created().ok())
    }

    fn read_link(&self, path: &Path) -> io::Result<PathBuf> {
        path.read_link()
    }

    fn canonical(&self, path: &Path) -> io::Result<PathBuf> {
        path.canonicalize()
    }

    fn names(&self, dir: &Path, most: usize) -> io::Result<Vec<Name>> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::new(rustix::fs::open(dir, flags, Mode::empty())?)? {
            let entry = entry?;
            if names.len() == most {
                return Err(ErrorKind::FileTooLarge.into());
            }
            let file_type = match entry.file_type() {
                FileType::Unknown => 0,
                known => (known.as_raw_mode() >> 12) as u8,
            };
            names.push(Name { name: entry.file_name().to_bytes().into(), inode: entry.ino(), file_type });
        }
        Ok(names)
    }

    fn allows(&self, path: &Path, access: Access) -> bool {
        rustix::fs::access(path, access).is_ok()
    }

    fn attributes(&self, path: &Path) -> Attributes {
        linux::attributes(path)
    }

    fn has_our_clock(&self, path: &Path, device: u64) -> bool {
        if let Some(&(_, is_local)) = self.devices.lock().iter().find(|(known, _)| *known == device) {
            return is_local;
        }
        let Some(is_local) = linux::is_local_file_system(path) else { return false };
        self.devices.lock().push((device, is_local));
        is_local
    }

    fn is_open(&self, path: &Path, purpose: OpenFor) -> Option<bool> {
        linux::is_open(path, purpose)
    }

    fn room(&self, path: &Path) -> io::Result<u64> {
        let space = rustix::fs::statvfs(path)?;
        let free = if self.user == 0 { space.f_bfree } else { space.f_bavail };
        Ok(if space.f_blocks == 0 { u64::MAX } else { free.saturating_mul(space.f_frsize) })
    }

    fn user(&self) -> u32 {
        self.user
    }

    fn random(&self) -> u64 {
        fastrand::u64(..) ^ u64::from(std::process::id()) << 32
    }

    fn open(&self, path: &Path, how: Open) -> io::Result<Box<dyn OpenFile>> {
        let file = match how {
            Open::Read => open_to_read(path),
            Open::Update => File::options().read(true).write(true).open(path),
            Open::Create => File::options().write(true).create_new(true).mode(0o600).open(path),
            Open::Log => File::options().append(true).create_new(true).open(path),
            Open::Nameless => linux::open_nameless(path),
            Open::Scratch => tempfile::tempfile_in(path),
        };
        Ok(Box::new(file?))
    }

    fn make_directory(&self, path: &Path, mode: u32) -> io::Result<()> {
        fs::DirBuilder::new().mode(mode).create(path)
    }

    fn symlink(&self, target: &Path, path: &Path) -> io::Result<()> {
        std::os::unix::fs::symlink(target, path)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn rename_new(&self, from: &Path, to: &Path) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        match rustix::fs::renameat_with(CWD, from, CWD, to, rustix::fs::RenameFlags::NOREPLACE) {
            // NFS lacks the flag.
            Err(rustix::io::Errno::INVAL) => {}
            renamed => return Ok(renamed?),
        }
        match REAL.status_of(to)? {
            Some(_) => Err(ErrorKind::AlreadyExists.into()),
            None => fs::rename(from, to),
        }
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn remove_directory(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir(path)
    }

    fn remove_tree(&self, path: &Path) -> io::Result<()> {
        if fs::remove_dir_all(path).is_ok() {
            return Ok(());
        }
        let mut directories = vec![path.to_owned()];
        while let Some(dir) = directories.pop() {
            let _ = self.set_mode(&dir, 0o700);
            let entries = fs::read_dir(&dir)?.flatten();
            let inner = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
            directories.extend(inner.map(|entry| entry.path()));
        }
        fs::remove_dir_all(path)
    }

    fn set_mode(&self, path: &Path, mode: u32) -> io::Result<()> {
        fs::set_permissions(path, Permissions::from_mode(mode))
    }

    fn set_times(&self, path: &Path, times: Times) -> io::Result<()> {
        Ok(rustix::fs::utimensat(CWD, path, &timestamps(times), AtFlags::SYMLINK_NOFOLLOW)?)
    }
}

impl OpenFile for File {
    fn status(&self) -> io::Result<Status> {
        Ok(Status::from(&self.metadata()?))
    }

    fn holes(&self) -> io::Result<Option<Holes>> {
        ferry_proto::sparse::holes_of(self)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        FileExt::read_at(self, buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        Write::write_all(&mut &*self, bytes)
    }

    fn append_file(&self, path: &Path) -> io::Result<u64> {
        io::copy(&mut File::open(path)?, &mut &*self)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn set_mode(&self, mode: u32) -> io::Result<()> {
        self.set_permissions(Permissions::from_mode(mode))
    }

    fn set_group(&self, group: u32) -> io::Result<()> {
        std::os::unix::fs::fchown(self, None, Some(group))
    }

    fn set_times(&self, times: Times) -> io::Result<()> {
        Ok(rustix::fs::futimens(self, &timestamps(times))?)
    }

    fn link(&self, path: &Path) -> io::Result<()> {
        let through = format!("/proc/self/fd/{}", self.as_raw_fd());
        Ok(rustix::fs::linkat(CWD, through, CWD, path, AtFlags::SYMLINK_FOLLOW)?)
    }

    fn lock(&self, may_wait: bool) -> io::Result<()> {
        if may_wait { File::lock(self) } else { Ok(self.try_lock()?) }
    }
}

/// It does not wait, should a FIFO have taken the file's place.
pub fn open_to_read(path: &Path) -> io::Result<File> {
    File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)
}

fn timestamps(times: Times) -> Timestamps {
    let Times::Chosen { accessed, modified } = times else { return PRESENT };
    let spec = |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanos as _ };
    let last_access = accessed.map_or(Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT }, spec);
    Timestamps { last_access, last_modification: spec(modified) }
}

#[cfg(target_os = "linux")]
mod linux {
    use super::*;

    pub fn attributes(path: &Path) -> Attributes {
        let mut names = [0; 1024];
        match rustix::fs::llistxattr(path, &mut names[..]) {
            Ok(length) => {
                let names = names[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty());
                names.map(Attributes::of_name).collect()
            }
            Err(rustix::io::Errno::NOTSUP) => Attributes::empty(),
            Err(_) => Attributes::all(),
        }
    }

    pub fn is_local_file_system(path: &Path) -> Option<bool> {
        // ext2 to ext4, XFS, Btrfs, F2FS, bcachefs, ZFS, tmpfs, ramfs, overlay, SquashFS and EROFS.
        const LOCAL: [u32; 11] = [
            0xef53, 0x58465342, 0x9123683e, 0xf2f52010, 0xca451a4e, 0x2fc12fc1, 0x01021994, 0x858458f6,
            0x794c7630, 0x73717368, 0xe0f5e1e2,
        ];
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let pinned = rustix::fs::open(path, flags, Mode::empty()).ok()?;
        Some(LOCAL.contains(&(rustix::fs::fstatfs(pinned).ok()?.f_type as u32)))
    }

    /// A write lease is granted only on a file that nobody else has open, and a read lease on one that nobody has
    /// open for writing. None where leases are not to be had. NFS refuses them unless the server has delegated
    /// the file, so there most files count as open, which is the careful answer.
    #[allow(unsafe_code)]
    pub fn is_open(path: &Path, purpose: OpenFor) -> Option<bool> {
        const F_SETSIG: libc::c_int = 10;
        let lease = if purpose == OpenFor::Writing { libc::F_RDLCK } else { libc::F_WRLCK };
        let file = File::open(path).ok()?;
        // SAFETY: both calls take numbers, on a descriptor that is open. Closing it gives the lease up; until
        // then an opener raises a signal here, and SIGURG, unlike the usual SIGIO, is ignored.
        let granted = unsafe {
            libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG) == 0
                && libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, lease) == 0
        };
        match granted {
            true => Some(false),
            false => (io::Error::last_os_error().raw_os_error() == Some(libc::EAGAIN)).then_some(true),
        }
    }

    /// Such a file is given its name through `/proc`.
    pub fn open_nameless(dir: &Path) -> io::Result<File> {
        static HAS_PROC: LazyLock<bool> = LazyLock::new(|| Path::new("/proc/self/fd").exists());
        if !*HAS_PROC {
            return Err(ErrorKind::Unsupported.into());
        }
        File::options().write(true).mode(0o600).custom_flags(libc::O_TMPFILE).open(dir)
    }
}

/// The careful answers, for a system that lacks Linux's calls.
#[cfg(not(target_os = "linux"))]
mod linux {
    use super::*;

    pub fn attributes(_: &Path) -> Attributes {
        Attributes::all()
    }

    pub fn is_local_file_system(_: &Path) -> Option<bool> {
        Some(false)
    }

    pub fn is_open(_: &Path, _: OpenFor) -> Option<bool> {
        None
    }

    pub fn open_nameless(_: &Path) -> io::Result<File> {
        Err(ErrorKind::Unsupported.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_missing_name_is_absent() {
        let dir = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink("loop", dir.path().join("loop")).unwrap();
        assert!(REAL.status_of(&dir.path().join("missing/name")).unwrap().is_none());
        assert!(REAL.status_of(&dir.path().join("loop/name")).is_err());
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_file_settles_slowly_where_the_clock_may_be_another_machines() {
        let a_minute_ago = Time { seconds: Time::now().seconds - 60, nanos: 1 };
        let settles = |path: &str| {
            let status = REAL.status(Path::new(path)).unwrap();
            REAL.is_settled(Path::new(path), &Status { changed: a_minute_ago, ..status })
        };
        assert!(settles("/dev/shm") && !settles("/proc"));
    }
}
