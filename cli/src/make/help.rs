//! `--help` and `--version`.

use super::startup::BMAKE_VERSION;
use crate::settings::Settings;

const FLAGS: &str = "\
A make for BSD and POSIX makefiles, which can run their scripts on other machines.

Usage: ferry [FLAGS] [OPTIONS] [NAME=value]... [TARGET]...

Flags:
  -f FILE     Read this makefile instead of makefile or Makefile; - is standard input
  -C DIR      Go to this directory first
  -j N        Run N jobs at once; also 1.5C (for each core) or auto (every slot)
  -B          Run one job at a time, with a shell for each line, even with -j
  -k, -S      Keep going after a failure, or stop (the default)
  -i          Ignore the failures of commands
  -s          Do not echo commands
  -n          Show the commands without running them, but descend into .MAKE targets
  -N          As -n, without descending
  -q          Run nothing; exit with 0 if the targets are up to date, and 1 if not
  -t          Touch the targets instead of making them
  -D NAME     Set a variable to 1
  -e          Let the environment override the makefiles
  -X          Do not export the command line's variables one by one
  -V NAME     Print a variable, or expand an expression, and make nothing
  -v NAME     As -V, but always expanded
  -r          Read no built-in rules
  -I DIR      Look here too for included makefiles
  -m DIR      Look here for sys.mk and <system> makefiles
  -W          Treat the makefiles' warnings as errors
  -w          Say which directory is entered and left
  -p          Print all variables and rules first
  -d LETTERS  Log: m why targets are made, j jobs, v variables, c conditions, g1 the graph, A all
  -T FILE     Append the start and end of each job to a file

Options (each is also a FERRY_* variable and a key of ~/.config/ferry/config.toml):
";

pub fn help() -> String {
    format!("{FLAGS}{}\n      --help\n      --version\n", Settings::help().trim_end())
}

pub fn version() -> String {
    format!("ferry {} (the language of bmake {BMAKE_VERSION})\n", env!("CARGO_PKG_VERSION"))
}
