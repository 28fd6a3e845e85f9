//! A worker.

fn main() -> std::process::ExitCode {
    ferry_make::pool::serve(std::env::args_os().skip(1))
}
