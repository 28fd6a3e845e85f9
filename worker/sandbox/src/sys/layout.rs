//! The kernel's `stat` and `statx` structures, as the bytes that a job receives.

use ferry_model::{Status, Time};

const BLOCK_SIZE: u32 = 4096;

pub fn stat(status: &Status) -> [u8; size_of::<libc::stat>()] {
    // SAFETY: `stat` holds only integers, for which zero is valid.
    let mut stat: libc::stat = unsafe { std::mem::zeroed() };
    stat.st_dev = status.device;
    stat.st_ino = status.inode;
    stat.st_nlink = status.links as _;
    stat.st_mode = status.mode;
    stat.st_uid = status.uid;
    stat.st_gid = status.gid;
    stat.st_rdev = status.rdev;
    stat.st_size = status.size as _;
    stat.st_blksize = BLOCK_SIZE as _;
    stat.st_blocks = status.blocks as _;
    stat.st_atime = status.accessed.seconds;
    stat.st_atime_nsec = status.accessed.nanos.into();
    stat.st_mtime = status.modified.seconds;
    stat.st_mtime_nsec = status.modified.nanos.into();
    stat.st_ctime = status.changed.seconds;
    stat.st_ctime_nsec = status.changed.nanos.into();
    // SAFETY: the sizes are equal, and the structure's padding is made of named, zeroed fields.
    unsafe { std::mem::transmute(stat) }
}

/// `struct statx` has one layout on all architectures, so it is written by offset.
pub fn statx(status: &Status) -> [u8; 256] {
    const BASIC_STATS: u32 = 0x7ff;
    let mut bytes = [0; 256];
    let mut put = |offset: usize, field: &[u8]| bytes[offset..offset + field.len()].copy_from_slice(field);
    put(0, &BASIC_STATS.to_ne_bytes());
    put(4, &BLOCK_SIZE.to_ne_bytes());
    put(16, &(status.links as u32).to_ne_bytes());
    put(20, &status.uid.to_ne_bytes());
    put(24, &status.gid.to_ne_bytes());
    put(28, &(status.mode as u16).to_ne_bytes());
    put(32, &status.inode.to_ne_bytes());
    put(40, &status.size.to_ne_bytes());
    put(48, &status.blocks.to_ne_bytes());
    for (offset, Time { seconds, nanos }) in
        [(64, status.accessed), (96, status.changed), (112, status.modified)]
    {
        put(offset, &seconds.to_ne_bytes());
        put(offset + 8, &nanos.to_ne_bytes());
    }
    for (offset, device) in [(128, status.rdev), (136, status.device)] {
        put(offset, &rustix::fs::major(device).to_ne_bytes());
        put(offset + 4, &rustix::fs::minor(device).to_ne_bytes());
    }
    bytes
}

// The fields' types differ between architectures.
#[allow(clippy::unnecessary_cast)]
pub fn status(stat: rustix::fs::Stat) -> Status {
    Status {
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
