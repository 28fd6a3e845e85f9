//! What ferry sends to a build farm with each job. `ferry` can stand in for it, but is ten times its size.

fn main() -> std::process::ExitCode {
    ferry_make::roles::ferry_runner()
}
