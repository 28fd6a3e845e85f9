//! `--help` and `--version`.

use clap::CommandFactory;
use ferry_makefile::dialect::FlagSet;

use super::startup::BMAKE_VERSION;
use crate::settings::Settings;

const HEAD: &str = "\
A make for GNU, BSD, POSIX and Mach makefiles, which can run their scripts on other machines.

Usage: ferry [FLAGS] [OPTIONS] [NAME=value]... [TARGET]...

Flags:
";

const FOOT: &str = "
A GNU makefile takes GNU make's flags, which `ferry --dialect gnu --help` lists.
Each long option is also a variable, as FERRY_LOCAL_JOBS is, and a key of ~/.config/ferry/config.toml.
--audit=false and its like turn a switch off. `ferryctl doctor` finds out why a worker is not used.
";

/// The short flags of the BSD and POSIX dialects, each with its meaning. `-J` is only for makes to give.
pub const FLAGS: &[(&str, &str)] = &[
    ("-f FILE", "Read this makefile instead of makefile or Makefile; - is standard input"),
    ("-C DIR", "Go to this directory first"),
    ("-j N", "Run N jobs at once; also 1.5C (for each core) or auto (every slot)"),
    ("-B", "Run one job at a time, with a shell for each line, even with -j"),
    ("-k, -S", "Keep going after a failure, or stop (the default)"),
    ("-i", "Ignore the failures of commands"),
    ("-s", "Do not echo commands"),
    ("-n", "Show the commands without running them, but descend into .MAKE targets"),
    ("-N", "As -n, without descending"),
    ("-q", "Run nothing; exit with 0 if the targets are up to date, and 1 if not"),
    ("-t", "Touch the targets instead of making them"),
    ("-D NAME", "Set a variable to 1"),
    ("-e", "Let the environment override the makefiles"),
    ("-X", "Do not export the command line's variables one by one"),
    ("-V NAME", "Print a variable, or expand an expression, and make nothing"),
    ("-v NAME", "As -V, but always expanded"),
    ("-r", "Read no built-in rules"),
    ("-I DIR", "Look here too for included makefiles"),
    ("-m DIR", "Look here for sys.mk and <system> makefiles"),
    ("-W", "Treat the makefiles' warnings as errors"),
    ("-w", "Say which directory is entered and left"),
    ("-p", "Print all variables and rules first"),
    ("-d LETTERS", "Log: m why targets are made, j jobs, v variables, c conditions, g1 the graph, A all"),
    ("-T FILE", "Append the start and end of each job to a file"),
];

/// The flags that mean in Mach what they do in the others.
const COMMON_LETTERS: &str = "efijknpqrst";

const MACH_FLAGS: &[(&str, &str)] = &[
    ("-c, -C", "Do without RCS, or use it (the default)"),
    ("-u, -U", "Keep checked-out files, or remove them (the default)"),
    ("-x", "Check out all that the targets need, and run nothing else"),
    ("-y", "Check out anew what is older than its RCS file"),
    ("-m", "Search the machine's own directories first"),
    ("-N", "Ignore Makeconf"),
    ("-F", "Fail if there is no makefile"),
    ("-d", "Log verdicts, jobs and archives"),
    ("-b", "Accepted, and does nothing"),
];

pub fn help(set: FlagSet) -> String {
    let is_mach = set == FlagSet::Letters;
    let common = FLAGS.iter().filter(|(usage, _)| !is_mach || COMMON_LETTERS.contains(&usage[1..2]));
    let flags = common.chain(MACH_FLAGS.iter().filter(|_| is_mach));
    let flags = flags.chain(&[("--help", "Print this"), ("--version", "Print the version")]);
    let flags: String = flags.map(|(usage, meaning)| format!("  {usage:12}{meaning}\n")).collect();
    format!("{HEAD}{flags}\n{}", options())
}

/// ferry's long options, which every dialect has.
pub fn options() -> String {
    let options = Settings::command().help_template("{all-args}").render_help().to_string();
    // clap leaves room for short flags, and shows how each switch is turned off.
    let options = options.replace("      --", "  --").replace("[=<BOOL>]", "         ");
    format!("{}\n{FOOT}", options.trim_end())
}

pub fn version() -> String {
    format!("ferry {} (the language of bmake {BMAKE_VERSION})\n", env!("CARGO_PKG_VERSION"))
}
