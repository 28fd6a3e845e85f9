//! `--help` and `--version` in the GNU dialect.

use ferry_makefile::gnu::VERSION;

const FLAGS: &[(&str, &str)] = &[
    ("-B, --always-make", "Make every target, whatever the times"),
    ("-C, --directory DIR", "Go to this directory first"),
    ("-d, --debug[=LETTERS]", "Log: b verdicts, v all targets, i implicit rules, j jobs, m makefiles, a all"),
    ("-e, --environment-overrides", "Let the environment override the makefiles"),
    ("-E, --eval TEXT", "Read this before the makefiles"),
    ("-f, --file FILE", "Read this makefile; - is standard input"),
    ("-h, --help", "Print this"),
    ("-i, --ignore-errors", "Ignore the failures of commands"),
    ("-I, --include-dir DIR", "Look here too for included makefiles"),
    ("-j, --jobs [N]", "Run N jobs at once, or any number; auto is every slot"),
    ("--jobserver-style STYLE", "Share the job limit through a pipe (the default) or a fifo"),
    ("-k, --keep-going", "Keep going after a failure"),
    ("-l, --load-average [N]", "Start no further job while the load is N or more"),
    ("-L, --check-symlink-times", "Count the times of links too"),
    ("-n, --dry-run", "Show the commands without running them"),
    ("-o, --old-file FILE", "Take this file to be old and up to date"),
    ("-O, --output-sync[=KIND]", "Keep together the output of each line, target or sub-make (recurse)"),
    ("-p, --print-data-base", "Print all variables and rules at the end"),
    ("-q, --question", "Run nothing; exit with 0 if the targets are up to date, and 1 if not"),
    ("-r, --no-builtin-rules", "Do without the built-in rules"),
    ("-R, --no-builtin-variables", "Do without the built-in variables too"),
    ("--shuffle[=HOW]", "Take sources in another order: random, reverse, none or a seed"),
    ("-s, --silent", "Do not echo commands; --no-silent undoes it"),
    ("-S, --stop", "Undo -k"),
    ("-t, --touch", "Touch the targets instead of making them"),
    ("--trace", "Say why each recipe runs, and echo all of it"),
    ("-v, --version", "Print the version"),
    ("-w, --print-directory", "Say which directory is entered and left; --no-print-directory undoes it"),
    ("-W, --what-if FILE", "Take this file to be new"),
    ("--warn-undefined-variables", "Warn of each reference to a variable that is not set"),
];

/// The machine, as `MAKE_HOST` names it.
pub fn host() -> String {
    let vendor = if cfg!(target_arch = "x86_64") { "pc" } else { "unknown" };
    let library = if cfg!(target_env = "gnu") { "-gnu" } else { "" };
    format!("{}-{vendor}-{}{library}", std::env::consts::ARCH, std::env::consts::OS)
}

/// Configure scripts test the first line.
pub fn version() -> String {
    format!(
        "GNU Make {VERSION}\nThis is ferry {}, which reads GNU Make's language. It is not GNU Make.\nBuilt for {}\n",
        env!("CARGO_PKG_VERSION"),
        host()
    )
}

pub fn usage(program: &str) -> String {
    let flags: String = FLAGS.iter().map(|(usage, meaning)| format!("  {usage:29}{meaning}\n")).collect();
    format!("Usage: {program} [options] [NAME=value]... [target]...\n\nFlags, as GNU Make has them:\n{flags}")
}

pub fn footer() -> String {
    format!("\nThis program built for {}\n", host())
}
