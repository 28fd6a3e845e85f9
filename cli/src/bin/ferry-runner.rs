//! What ferry sends to a build farm with each job. `ferry` can stand in for it, but is ten times its size.

fn main() -> std::process::ExitCode {
    ferry_make::pool::run_action(std::env::args_os().skip(1))
}
