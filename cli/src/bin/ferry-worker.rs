//! A worker.

fn main() -> std::process::ExitCode {
    ferry_make::roles::ferry_worker()
}
