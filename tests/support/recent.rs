//! Releases of other build tools that are newer than Debian's. Each test binary includes this by `#[path]`.
#![allow(dead_code, reason = "each test binary uses its own part")]

/// GNU make 4.4 or later.
pub fn gnu_make() -> Option<String> {
    named_by("TEST_GNU_MAKE", "GNU make 4.4")
}

/// ninja 1.13 or later.
pub fn ninja() -> Option<String> {
    named_by("TEST_NINJA", "ninja 1.13")
}

/// In CI the variable must be set.
fn named_by(variable: &str, program: &str) -> Option<String> {
    let file = std::env::var(variable).ok();
    if file.is_none() {
        assert!(std::env::var_os("CI").is_none(), "set {variable} to the path of {program}");
        eprintln!("skipped: {variable} does not name {program}");
    }
    file
}
