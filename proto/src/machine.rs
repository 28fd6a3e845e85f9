//! How each side describes its machine to the other.

use std::fs::File;
use std::io::{BufRead, BufReader};

use sha2::{Digest, Sha256};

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
