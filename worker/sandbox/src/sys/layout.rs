//! The kernel's `stat` and `statx` structures, as the bytes that a job receives.

use crate::origin::{Meta, Time};

const BLOCK_SIZE: u32 = 4096;

pub fn stat(meta: &Meta) -> [u8; size_of::<libc::stat>()] {
    // SAFETY: `stat` holds only integers, for which zero is valid.
    let mut stat: libc::stat = unsafe { std::mem::zeroed() };
    stat.st_dev = meta.device;
    stat.st_ino = meta.inode;
    stat.st_nlink = meta.links as _;
    stat.st_mode = meta.mode;
    stat.st_uid = meta.uid;
    stat.st_gid = meta.gid;
    stat.st_rdev = meta.rdev;
    stat.st_size = meta.size as _;
    stat.st_blksize = BLOCK_SIZE as _;
    stat.st_blocks = meta.blocks as _;
    (stat.st_atime, stat.st_atime_nsec) = (meta.accessed.seconds, meta.accessed.nanos.into());
    (stat.st_mtime, stat.st_mtime_nsec) = (meta.modified.seconds, meta.modified.nanos.into());
    (stat.st_ctime, stat.st_ctime_nsec) = (meta.changed.seconds, meta.changed.nanos.into());
    // SAFETY: the sizes are equal, and the structure's padding is made of named, zeroed fields.
    unsafe { std::mem::transmute(stat) }
}

/// `struct statx` has one layout on all architectures, so it is written by offset.
pub fn statx(meta: &Meta) -> [u8; 256] {
    const BASIC_STATS: u32 = 0x7ff;
    let mut bytes = [0; 256];
    let mut put = |offset: usize, field: &[u8]| bytes[offset..offset + field.len()].copy_from_slice(field);
    put(0, &BASIC_STATS.to_ne_bytes());
    put(4, &BLOCK_SIZE.to_ne_bytes());
    put(16, &(meta.links as u32).to_ne_bytes());
    put(20, &meta.uid.to_ne_bytes());
    put(24, &meta.gid.to_ne_bytes());
    put(28, &(meta.mode as u16).to_ne_bytes());
    put(32, &meta.inode.to_ne_bytes());
    put(40, &meta.size.to_ne_bytes());
    put(48, &meta.blocks.to_ne_bytes());
    for (offset, Time { seconds, nanos }) in [(64, meta.accessed), (96, meta.changed), (112, meta.modified)] {
        put(offset, &seconds.to_ne_bytes());
        put(offset + 8, &nanos.to_ne_bytes());
    }
    for (offset, device) in [(128, meta.rdev), (136, meta.device)] {
        put(offset, &rustix::fs::major(device).to_ne_bytes());
        put(offset + 4, &rustix::fs::minor(device).to_ne_bytes());
    }
    bytes
}

impl From<rustix::fs::Stat> for Meta {
    // The fields' types differ between architectures.
    #[allow(clippy::unnecessary_cast)]
    fn from(stat: rustix::fs::Stat) -> Self {
        Self {
            mode: stat.st_mode,
            uid: stat.st_uid,
            gid: stat.st_gid,
            size: stat.st_size as u64,
            blocks: stat.st_blocks as u64,
            links: stat.st_nlink as u64,
            device: stat.st_dev as u64,
            inode: stat.st_ino as u64,
            rdev: stat.st_rdev as u64,
            accessed: Time { seconds: stat.st_atime as i64, nanos: stat.st_atime_nsec as u32 },
            modified: Time { seconds: stat.st_mtime as i64, nanos: stat.st_mtime_nsec as u32 },
            changed: Time { seconds: stat.st_ctime as i64, nanos: stat.st_ctime_nsec as u32 },
        }
    }
}
