//! How each side describes its machine to the other.

use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind};

use sha2::{Digest, Sha256};

use crate::MachineFile;

/// What libc, runtimes and allocators look for as they start. Jobs are shown home's.
const SETTINGS: &[&str] = &[
    "/proc/sys/crypto/fips_enabled",
    "/proc/sys/kernel/ngroups_max",
    "/proc/sys/vm/overcommit_memory",
    "/sys/devices/system/cpu/online",
    "/sys/devices/system/cpu/possible",
    "/sys/devices/system/cpu/present",
    "/sys/fs/smackfs",
    "/sys/kernel/mm/transparent_hugepage/enabled",
    "/sys/kernel/mm/transparent_hugepage/hpage_pmd_size",
    "/var/run/nscd/socket",
    SELINUX,
];
const SELINUX: &str = "/sys/fs/selinux";
/// Where SELinux is in use, this would lead libselinux on to its file system, which no worker can show.
const FILE_SYSTEMS: &str = "/proc/filesystems";

/// Those that can be read or are absent. Of any other, a worker is told nothing.
pub fn files() -> Vec<MachineFile> {
    let file_systems = (!std::path::Path::new(SELINUX).exists()).then_some(&FILE_SYSTEMS);
    let file = |&path: &&str| match std::fs::read(path) {
        Ok(text) => Some(MachineFile { path: path.to_owned(), text: Some(text) }),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Some(MachineFile { path: path.to_owned(), text: None })
        }
        Err(_) => None,
    };
    SETTINGS.iter().chain(file_systems).filter_map(file).collect()
}

/// How many cores this thread may run on; 0 where that is not known.
pub fn cores() -> u32 {
    #[cfg(target_os = "linux")]
    return rustix::thread::sched_getaffinity(None).map_or(0, |cores| cores.count());
    #[cfg(not(target_os = "linux"))]
    0
}

pub fn platform() -> String {
    format!("{}-{}", std::env::consts::OS, std::env::consts::ARCH)
}

/// A digest of the first processor's make, model and features. Empty where they are unknown.
pub fn cpu() -> String {
    const TELLING: [&str; 8] = [
        "vendor_id",
        "cpu family",
        "model",
        "cache size",
        "flags",
        "Features",
        "CPU implementer",
        "CPU part",
    ];
    let Ok(info) = File::open("/proc/cpuinfo") else { return String::new() };
    let mut digest = Sha256::new();
    for line in BufReader::new(info).lines().map_while(Result::ok).take_while(|line| !line.is_empty()) {
        if line.split_once(':').is_some_and(|(name, _)| TELLING.contains(&name.trim())) {
            digest.update(line);
        }
    }
    crate::hex(&digest.finalize()[..8])
}
