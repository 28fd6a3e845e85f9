//! The make.

fn main() -> std::process::ExitCode {
    let main = if ferry_make::ctl::is_meant() { ferry_make::ctl::main } else { ferry_make::make::main };
    ferry_make::pool::serve_if_embedded().unwrap_or_else(main)
}
