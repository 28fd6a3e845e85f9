//! Asking the kernel what is at a path. An error is never taken for "absent".

use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use ferry_model::{Aspects, Attributes, Holes, Kind, Listing, Name, Rights, State, Status};
use rustix::fs::{Access, FileType, Mode, OFlags};

use super::{Digests, TEMPORARY_PREFIX};
use crate::lock;

/// How far a server's clock is allowed to lag this machine's. Past that, no make works.
const MOST_SKEW: Duration = Duration::from_secs(600);

/// None if nothing is at `path`. Links are not followed.
pub fn status_of(path: &Path) -> io::Result<Option<Status>> {
    match path.symlink_metadata() {
        Ok(meta) => Ok(Some(Status::from(&meta))),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
        Err(error) => Err(error),
    }
}

/// For a guess or a report, where a name that cannot be looked at may as well be absent.
pub fn likely_status(path: &Path) -> Option<Status> {
    status_of(path).ok().flatten()
}

/// What is at `path`, as far as `aspects` ask.
pub fn state_of(path: &Path, aspects: Aspects, digests: &Digests) -> io::Result<State> {
    let Some(status) = status_of(path)? else { return Ok(State::default()) };
    let kind = match () {
        () if status.is_directory() => Kind::Directory,
        () if status.is_link() => Kind::Link(path.read_link()?.into_os_string().into_vec()),
        () if status.is_file() => {
            Kind::File(aspects.contains(Aspects::CONTENT).then(|| digests.of(path, &status)).flatten())
        }
        () => Kind::Withheld(String::new()),
    };
    let mut state = State { kind, status, ..State::default() };
    if aspects.contains(Aspects::RIGHTS) {
        state.rights = rights(path, &status);
    }
    if aspects.contains(Aspects::ATTRIBUTES) {
        state.attributes = attributes(path);
    }
    if aspects.contains(Aspects::HOLES) {
        state.holes = holes(path, &status).ok_or(ErrorKind::InvalidData)?;
    }
    Ok(state)
}

/// Whether any later change is sure to show in the times. One within the same tick of the file system's
/// clock would not, so what is read now may be remembered only if this held before the reading began.
pub fn is_settled(path: &Path, status: &Status) -> bool {
    let tick = if status.changed.nanos == 0 { Duration::from_secs(2) } else { Duration::from_millis(20) };
    let changed = Duration::new(status.changed.seconds.max(0) as u64, status.changed.nanos);
    let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let age = now.saturating_sub(changed);
    age > MOST_SKEW || (age > tick && has_our_clock(path, status.device))
}

/// Whether this machine's kernel stamps the files on `device`, one of which is at `path`.
fn has_our_clock(path: &Path, device: u64) -> bool {
    static DEVICES: Mutex<Vec<(u64, bool)>> = Mutex::new(Vec::new());
    if let Some(&(_, is_local)) = lock(&DEVICES).iter().find(|(known, _)| *known == device) {
        return is_local;
    }
    let Some(is_local) = is_local_file_system(path) else { return false };
    lock(&DEVICES).push((device, is_local));
    is_local
}

#[cfg(target_os = "linux")]
fn is_local_file_system(path: &Path) -> Option<bool> {
    // ext2 to ext4, XFS, Btrfs, F2FS, bcachefs, ZFS, tmpfs, ramfs, overlay, SquashFS and EROFS.
    const LOCAL: [u32; 11] = [
        0xef53,
        0x5846_5342,
        0x9123_683e,
        0xf2f5_2010,
        0xca45_1a4e,
        0x2fc1_2fc1,
        0x0102_1994,
        0x8584_58f6,
        0x794c_7630,
        0x7371_7368,
        0xe0f5_e1e2,
    ];
    let pinned =
        rustix::fs::open(path, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty()).ok()?;
    Some(LOCAL.contains(&(rustix::fs::fstatfs(pinned).ok()?.f_type as u32)))
}

#[cfg(not(target_os = "linux"))]
fn is_local_file_system(_: &Path) -> Option<bool> {
    Some(false)
}

/// The kernel is asked, since access lists and read-only mounts do not show in the mode.
pub fn rights(path: &Path, status: &Status) -> Rights {
    if status.is_link() {
        return Rights::from_bits(0o7);
    }
    let each = [(4, Access::READ_OK), (2, Access::WRITE_OK), (1, Access::EXEC_OK)];
    // Nobody may run a file that has no execute bit at all.
    let possible = if status.is_directory() || status.mode & 0o111 != 0 { &each[..] } else { &each[..2] };
    let allows = |access| rustix::fs::access(path, access).is_ok();
    let all = allows(possible.iter().map(|&(_, access)| access).collect());
    Rights::from_bits(possible.iter().filter(|&&(_, access)| all || allows(access)).map(|(bit, _)| bit).sum())
}

/// All of them, if that cannot be told.
#[cfg(target_os = "linux")]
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

#[cfg(not(target_os = "linux"))]
pub fn attributes(_: &Path) -> Attributes {
    Attributes::all()
}

/// None if they cannot be read, or are too many.
pub fn holes(path: &Path, status: &Status) -> Option<Holes> {
    match status.may_have_holes() {
        true => ferry_proto::sparse::holes_of(&Digests::open(path, status).ok()?).ok()?,
        false => Some(Holes::default()),
    }
}

/// None if the directory cannot be read, or has more than `most` names.
pub fn listing_of(path: &Path, most: usize) -> Option<Listing> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let mut names = Vec::new();
    for entry in rustix::fs::Dir::new(rustix::fs::open(path, flags, Mode::empty()).ok()?).ok()? {
        let entry = entry.ok().filter(|_| names.len() < most)?;
        let file_type = match entry.file_type() {
            FileType::Unknown => 0,
            known => (known.as_raw_mode() >> 12) as u8,
        };
        if !entry.file_name().to_bytes().starts_with(TEMPORARY_PREFIX.as_bytes()) {
            names.push(Name { name: entry.file_name().to_bytes().into(), inode: entry.ino(), file_type });
        }
    }
    Some(Listing::new(names, false, false))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_missing_name_is_absent() {
        let dir = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink("loop", dir.path().join("loop")).unwrap();
        assert!(status_of(&dir.path().join("missing/name")).unwrap().is_none());
        assert!(status_of(&dir.path().join("loop/name")).is_err());
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_file_settles_slowly_where_the_clock_may_be_another_machines() {
        let a_minute_ago = ferry_model::Time { seconds: ferry_model::Time::now().seconds - 60, nanos: 1 };
        let settles = |path: &str| {
            let status = status_of(Path::new(path)).unwrap().unwrap();
            is_settled(Path::new(path), &Status { changed: a_minute_ago, ..status })
        };
        assert!(settles("/dev/shm") && !settles("/proc"));
    }
}
