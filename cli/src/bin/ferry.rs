//! The make.

fn main() -> std::process::ExitCode {
    ferry_make::pool::serve_if_embedded().unwrap_or_else(ferry_make::make::main)
}
