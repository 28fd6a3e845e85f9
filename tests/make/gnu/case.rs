//! One case, which runs twice: with `gmake` standing for GNU make, and for ferry. The output and the status of
//! each command must agree, and so must the trees that are left.
//!
//! | A line that starts with | Is |
//! | --- | --- |
//! | `== ` | The name of a case. The text of its `Makefile` follows |
//! | `-- ` | The name of another file, whose text follows |
//! | `@ ` | Files, or directories with a `/`, that are made if absent. Each is dated after all that were so named before |
//! | `$ ` | A shell command that succeeds with GNU make. A case without commands has `$ gmake` |
//! | `! ` | One that fails with GNU make |
//! | `? ` | One that may do either |
//! | `~ ` | The reason why ferry differs here. The case fails once it agrees |
//!
//! In a command, `$REFERENCE` is GNU make in both runs.

use std::fmt::Write;
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Stdio;
use std::sync::mpsc;
use std::time::{Duration, SystemTime};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::support::{FERRY, Tree};

/// The time of the files whose text a case gives.
const FIRST_TIME: Duration = Duration::from_secs(1_500_000_000);
/// A later time was read from the clock, and so differs between the two runs.
const LAST_CHOSEN_TIME: i64 = 1_700_000_000;
const PATIENCE: Duration = Duration::from_secs(60);

enum Step<'a> {
    Date(&'a str),
    Run { command: &'a str, succeeds: Option<bool> },
}

pub struct Case<'a> {
    pub name: &'a str,
    text: &'a str,
    files: Vec<(&'a str, String)>,
    steps: Vec<Step<'a>>,
    known_difference: Option<&'a str>,
}

/// What one make did with a case.
struct Outcome {
    /// Each command with its results, and then the tree.
    parts: Vec<String>,
    /// A command that did not end as its mark says.
    surprise: Option<String>,
}

impl<'a> Case<'a> {
    /// `text` starts with the name.
    pub fn parse(text: &'a str) -> Self {
        let mut lines = text.trim_end_matches('\n').split('\n');
        let name = lines.next().unwrap();
        let mut files = vec![("Makefile", String::new())];
        let mut steps = Vec::new();
        let mut known_difference = None;
        for line in lines {
            match line.split_once(' ').unwrap_or_default() {
                ("--", file) => files.push((file, String::new())),
                ("@", names) => steps.push(Step::Date(names)),
                ("$", command) => steps.push(Step::Run { command, succeeds: Some(true) }),
                ("!", command) => steps.push(Step::Run { command, succeeds: Some(false) }),
                ("?", command) => steps.push(Step::Run { command, succeeds: None }),
                ("~", reason) => known_difference = Some(reason),
                _ => writeln!(files.last_mut().unwrap().1, "{line}").unwrap(),
            }
        }
        if steps.iter().all(|step| matches!(step, Step::Date(_))) {
            steps.push(Step::Run { command: "gmake", succeeds: Some(true) });
        }
        files.retain(|(_, text)| !text.is_empty());
        Case { name, text, files, steps, known_difference }
    }

    /// The case, and the first thing that is wrong with it.
    pub fn fault(&self, reference: &str) -> Option<String> {
        let theirs = self.run(reference, reference);
        let ours = self.run(FERRY, reference);
        let difference = theirs.parts.iter().zip(&ours.parts).find(|(theirs, ours)| theirs != ours);
        let fault = match (&theirs.surprise, difference, self.known_difference) {
            (Some(surprise), _, _) => format!("GNU make does not do what the case expects\n{surprise}"),
            (None, Some((theirs, ours)), None) => format!("<<<< GNU make\n{theirs}>>>> ferry\n{ours}"),
            (None, None, Some(reason)) => format!("ferry now agrees, so remove `~ {reason}`\n"),
            _ => return None,
        };
        Some(format!("== {}\n{fault}", self.text.trim_end()))
    }

    /// Whether GNU make dies of it, and so gives nothing to compare with.
    pub fn crashes(&self, reference: &str) -> bool {
        let endings =
            [libc::SIGSEGV, libc::SIGABRT].map(|signal| format!("--- exit status: {}\n", 128 + signal));
        self.run(reference, reference).parts.iter().any(|part| endings.iter().any(|end| part.ends_with(end)))
    }

    fn run(&self, make: &str, reference: &str) -> Outcome {
        let tree = Tree::empty();
        for (directory, program) in [("bin", make), ("reference", reference)] {
            fs::create_dir(tree.path(directory)).unwrap();
            symlink(program, tree.path(directory).join("gmake")).unwrap();
        }
        fs::create_dir(tree.path("work")).unwrap();
        let mut time = SystemTime::UNIX_EPOCH + FIRST_TIME;
        for (name, text) in &self.files {
            let name = format!("work/{name}");
            tree.write(&name, text);
            tree.set_time(&name, time);
        }

        let mut outcome = Outcome { parts: Vec::new(), surprise: None };
        for step in &self.steps {
            match *step {
                Step::Date(names) => {
                    for name in names.split_whitespace() {
                        time += Duration::from_secs(60);
                        date(&tree, &format!("work/{name}"), time);
                    }
                }
                Step::Run { command, succeeds } => {
                    let (succeeded, account) = run_command(&tree, command);
                    if succeeds == Some(!succeeded) {
                        outcome.surprise.get_or_insert_with(|| account.clone());
                    }
                    outcome.parts.push(account);
                }
            }
        }
        let mut listing = "the tree:\n".to_owned();
        list(&tree, &tree.path("work"), &mut listing);
        outcome.parts.push(listing);
        outcome
    }
}

fn date(tree: &Tree, name: &str, time: SystemTime) {
    if name.ends_with('/') {
        fs::create_dir_all(tree.path(name)).unwrap();
    } else if !tree.has(name) {
        tree.write(name, "");
    }
    tree.set_time(name, time);
}

/// Whether it succeeded, and all that it did.
fn run_command(tree: &Tree, command: &str) -> (bool, String) {
    let path = format!("{}:{}", tree.path("bin").display(), std::env::var("PATH").unwrap());
    let mut shell = tree.program("/bin/sh", &["-c", command]);
    shell.current_dir(tree.path("work")).process_group(0).stdout(Stdio::piped()).stderr(Stdio::piped());
    shell.env_remove("MAKESYSPATH").env("PATH", path).env("REFERENCE", tree.path("reference/gmake"));
    let child = shell.spawn().unwrap();

    // Jobs that are to meet wait for ever under a make that runs one at a time.
    let group = Pid::from_child(&child);
    let (leash, dropped) = mpsc::channel::<()>();
    let watchdog = std::thread::spawn(move || {
        let has_hung = dropped.recv_timeout(PATIENCE) == Err(mpsc::RecvTimeoutError::Timeout);
        if has_hung {
            let _ = kill_process_group(group, Signal::KILL);
        }
        has_hung
    });
    let output = child.wait_with_output().unwrap();
    drop(leash);
    assert!(
        !watchdog.join().unwrap(),
        "`{command}` has hung with {:?}",
        fs::read_link(tree.path("bin/gmake"))
    );

    let stdout = comparable(tree, &output.stdout);
    let stderr = comparable(tree, &output.stderr);
    (output.status.success(), format!("$ {command}\n{stdout}--- stderr\n{stderr}--- {}\n", output.status))
}

/// GNU make lists the intermediate files that it removes in the order of its hash table, so those are sorted.
fn comparable(tree: &Tree, bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(bytes).replace(tree.root().to_str().unwrap(), "<tree>");
    let sorted = |line: &str| match line.strip_prefix("rm ") {
        Some(names) => {
            let mut names: Vec<&str> = names.split_whitespace().collect();
            names.sort_unstable();
            format!("rm {}\n", names.join(" "))
        }
        None => line.to_owned(),
    };
    text.split_inclusive('\n').map(sorted).collect()
}

fn list(tree: &Tree, directory: &Path, listing: &mut String) {
    let mut paths: Vec<_> = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    for path in paths {
        let status = path.symlink_metadata().unwrap();
        write!(listing, "{} {:o}", path.strip_prefix(tree.root()).unwrap().display(), status.mode()).unwrap();
        if status.is_file() {
            let time = if status.mtime() > LAST_CHOSEN_TIME { "new" } else { &status.mtime().to_string() };
            write!(listing, " {time}").unwrap();
            if !path.ends_with("Makefile") {
                write!(listing, " {:?}", comparable(tree, &fs::read(&path).unwrap())).unwrap();
            }
        }
        listing.push('\n');
        if status.is_dir() {
            list(tree, &path, listing);
        }
    }
}
