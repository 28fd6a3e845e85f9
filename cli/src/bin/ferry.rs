//! The make.

fn main() -> std::process::ExitCode {
    ferry_make::roles::ferry()
}
