//! `ferryctl`: operating a cluster, and using it from other build tools.

fn main() -> std::process::ExitCode {
    ferry_make::roles::ferryctl()
}
