//! The scout's view of files: all mounts read-only, and over each directory an overlay whose changes stay in memory.
//!
//! Read-only would not do by itself. A makefile writes as it is read, and a FIFO on such a mount can still be written or
//! drained. In an overlay it is another FIFO.

use std::ffi::{CString, OsString};
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::mount::{MountFlags, mount, mount_bind};

use crate::sys::DEVICES;
use crate::sys::scout::change_mounts;

/// Where the changes are kept. The scout's own `/proc` hides them.
const CHANGES: &str = "/proc";
const ROOM: &std::ffi::CStr = c"size=256m,nr_inodes=256k,mode=0700";
/// No FIFO can be made in these.
const LEFT_ALONE: [&str; 3] = ["/proc", "/sys", "/dev/pts"];
/// Looking into one of these would mount something, or it holds only an image.
const KINDS_LEFT_ALONE: [&str; 4] = ["autofs", "mqueue", "nsfs", "squashfs"];
const MOST_OVERLAYS: usize = 2000;

struct Mount {
    path: PathBuf,
    kind: String,
}

struct Cover<'a> {
    mounts: Vec<Mount>,
    project: &'a Path,
    is_user: bool,
    overlays: usize,
}

/// `is_user` says that the namespace is an ordinary user's.
pub fn cover_all(project: &Path, is_user: bool) -> io::Result<()> {
    let mounts = fs::read("/proc/self/mountinfo")?.split(|&byte| byte == b'\n').filter_map(parse).collect();
    let closed = libc::MOUNT_ATTR_RDONLY | libc::MOUNT_ATTR_NODEV;
    change_mounts("/".as_ref(), closed, 0)?;
    for device in DEVICES {
        mount_bind(device, device)?;
        change_mounts(device.as_ref(), 0, libc::MOUNT_ATTR_NODEV)?;
    }
    mount("scout", CHANGES, "tmpfs", MountFlags::NODEV, ROOM)?;
    Cover { mounts, project, is_user, overlays: 0 }.children_of("/".as_ref())
}

impl Cover<'_> {
    fn children_of(&mut self, dir: &Path) -> io::Result<()> {
        let Ok(entries) = fs::read_dir(dir) else {
            return if self.project.starts_with(dir) { Err(unreadable(dir)) } else { hide(dir) };
        };
        for entry in entries.collect::<io::Result<Vec<_>>>()? {
            match entry.file_type() {
                Ok(kind) if kind.is_dir() => self.directory(&entry.path())?,
                Ok(kind) if kind.is_fifo() => mount_bind(DEVICES[0], entry.path())?,
                _ => {}
            }
        }
        Ok(())
    }

    fn directory(&mut self, dir: &Path) -> io::Result<()> {
        let has_mounts = self.mounts.iter().any(|mount| mount.path.starts_with(dir) && mount.path != dir);
        let kind = self.mounts.iter().rfind(|mount| mount.path == dir).map(|mount| mount.kind.as_str());
        let is_left_alone = kind.is_some_and(|kind| KINDS_LEFT_ALONE.contains(&kind)) && !has_mounts;
        if is_left_alone || LEFT_ALONE.iter().any(|alone| dir == Path::new(alone)) {
            return Ok(());
        }
        // An overlay would hide the mounts below it.
        if has_mounts || dir == Path::new("/dev") || self.leads_through_anothers(dir) {
            return self.children_of(dir);
        }
        match self.overlay(dir) {
            Err(error) if self.project.starts_with(dir) || self.overlays > MOST_OVERLAYS => {
                Err(io::Error::other(format!("{}: {error}", dir.display())))
            }
            Err(_) => hide(dir),
            Ok(()) => Ok(()),
        }
    }

    /// Whether a directory on the way from `dir` to the project is another user's. A write copies those too, and in a
    /// user namespace that fails.
    fn leads_through_anothers(&self, dir: &Path) -> bool {
        let mut below = self.project.ancestors().take_while(|below| *below != dir);
        let user = rustix::process::geteuid().as_raw();
        self.is_user
            && self.project.starts_with(dir)
            && below.any(|below| below.metadata().is_ok_and(|status| status.uid() != user))
    }

    fn overlay(&mut self, dir: &Path) -> io::Result<()> {
        self.overlays += 1;
        if self.overlays > MOST_OVERLAYS {
            return Err(io::Error::other("there are too many mounts"));
        }
        let [upper, work] = ["upper", "work"].map(|part| format!("{CHANGES}/{part}-{}", self.overlays));
        fs::create_dir(&upper).and_then(|()| fs::create_dir(&work))?;
        fs::set_permissions(&upper, Permissions::from_mode(dir.metadata()?.mode() | 0o700))?;
        // Its own name might hold a comma or a colon.
        std::env::set_current_dir(dir)?;
        let attributes = if self.is_user { ",userxattr" } else { "" };
        let options = CString::new(format!("lowerdir=.,upperdir={upper},workdir={work}{attributes}"))?;
        Ok(mount("scout", dir, "overlay", MountFlags::NODEV, options.as_c_str())?)
    }
}

fn unreadable(dir: &Path) -> io::Error {
    io::Error::other(format!("{} cannot be listed", dir.display()))
}

/// For a directory that takes no overlay. One that this user cannot reach needs no hiding.
fn hide(dir: &Path) -> io::Result<()> {
    match std::env::set_current_dir(dir) {
        Ok(()) => Ok(mount("scout", dir, "tmpfs", MountFlags::RDONLY, None)?),
        Err(_) => Ok(()),
    }
}

/// One line of `mountinfo`, in which a blank or a backslash of a name is written in octal.
fn parse(line: &[u8]) -> Option<Mount> {
    let mut fields = line.split(|&byte| byte == b' ');
    let mut pieces = fields.nth(4)?.split(|&byte| byte == b'\\');
    let mut path = pieces.next()?.to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(3)?;
        path.push(u8::from_str_radix(std::str::from_utf8(digits).ok()?, 8).ok()?);
        path.extend(rest);
    }
    let kind = String::from_utf8_lossy(fields.skip_while(|field| *field != b"-").nth(1)?).into_owned();
    Some(Mount { path: OsString::from_vec(path).into(), kind })
}
