//! `ferryctl`: operating a cluster, and using it from other build tools.

fn main() -> std::process::ExitCode {
    ferry_make::pool::serve_if_embedded().unwrap_or_else(ferry_make::ctl::main)
}
