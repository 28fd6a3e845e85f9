//! `ferryctl`: operating a cluster.

fn main() -> std::process::ExitCode {
    ferry_make::ctl::main()
}
