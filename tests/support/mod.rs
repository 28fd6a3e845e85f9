//! A temporary tree, and runs of `ferry` in it. Each test binary includes this by `#[path]`.
#![allow(dead_code, reason = "each test binary uses its own part")]

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::{Duration, SystemTime};

pub const FERRY: &str = env!("CARGO_BIN_EXE_ferry");
pub const ONE_HOUR: Duration = Duration::from_secs(3600);

/// Whether a test that needs `program` can run. In CI it must.
pub fn has_program(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).any(|directory| directory.join(program).is_file());
    if !found {
        assert!(std::env::var_os("CI").is_none(), "{program} is not installed");
        eprintln!("skipped: {program} is not installed");
    }
    found
}

/// A perl program that keeps a tracer busy, and keeps printing how many cores it and its children may use.
#[cfg(target_os = "linux")]
pub fn core_counter() -> String {
    format!(
        r#"sub note {{ my $mask = "\0" x 128; syscall({}, 0, 128, $mask); print unpack("%32b*", $mask), "\n" }}
        $| = 1;
        for (1..100) {{
            -e "absent" for 1..12; note;
            -e "absent" for 1..12; if (!fork) {{ note; exit }} wait;
        }}"#,
        libc::SYS_sched_getaffinity
    )
}

/// Under `nohup` or `&` these are ignored, and so they would be in each ferry that a test interrupts.
#[allow(unsafe_code)]
fn restore_signals() {
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT] {
        // SAFETY: the default action needs no handler.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
}

/// A ferry would hand what the tests' own caller left open down to its jobs.
#[allow(unsafe_code)]
fn keep_inherited_descriptors() {
    static ONCE: std::sync::Once = std::sync::Once::new();
    ONCE.call_once(|| {
        for descriptor in 3..1024 {
            // SAFETY: it sets a flag that all of this process's own descriptors have already.
            unsafe { libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC) };
        }
    });
}

/// Tests wait on events with no limit. This names one whose event never comes, and ends the run, unless it is dropped.
fn watchdog() -> mpsc::Sender<()> {
    let (leash, dropped) = mpsc::channel();
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    std::thread::spawn(move || {
        if dropped.recv_timeout(Duration::from_secs(600)) == Err(mpsc::RecvTimeoutError::Timeout) {
            // What `eprintln!` prints would be captured, and lost.
            let _ = writeln!(std::io::stderr(), "{test} has hung");
            std::process::exit(101);
        }
    });
    leash
}

pub struct Tree {
    root: PathBuf,
    _directory: tempfile::TempDir,
    _watchdog: mpsc::Sender<()>,
}

impl Tree {
    pub fn empty() -> Tree {
        restore_signals();
        keep_inherited_descriptors();
        let directory = tempfile::Builder::new().prefix("ferry-test").tempdir().unwrap();
        Tree { root: directory.path().canonicalize().unwrap(), _directory: directory, _watchdog: watchdog() }
    }

    pub fn with_makefile(text: impl AsRef<[u8]>) -> Tree {
        let tree = Tree::empty();
        tree.write("Makefile", text);
        tree
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// Makes the directories that the file needs, too.
    pub fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    pub fn write_aged(&self, name: &str, text: impl AsRef<[u8]>, age: Duration) {
        self.write(name, text);
        self.set_time(name, SystemTime::now() - age);
    }

    pub fn write_executable(&self, name: &str, text: impl AsRef<[u8]>) {
        // A child writes it: a descriptor of ours could be caught in another test's fork, and then running
        // the file would fail with ETXTBSY.
        let draft = format!("{name}.draft");
        self.write(&draft, text);
        let script = r#"cp "$1" "$2"; chmod 755 "$2"; rm "$1""#;
        self.run(&mut self.program("/bin/sh", &["-ec", script, "sh", &draft, name])).succeeds();
    }

    /// Empty files, each an hour newer than the one before it.
    pub fn write_oldest_first(&self, names: &[&str]) {
        for (position, name) in names.iter().enumerate() {
            self.write_aged(name, "", ONE_HOUR * (names.len() - position) as u32);
        }
    }

    pub fn set_time(&self, name: &str, time: SystemTime) {
        File::open(self.path(name)).unwrap().set_modified(time).unwrap();
    }

    pub fn time(&self, name: &str) -> SystemTime {
        fs::metadata(self.path(name)).unwrap().modified().unwrap()
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_else(|error| panic!("cannot read {name}: {error}"))
    }

    pub fn has(&self, name: &str) -> bool {
        self.path(name).symlink_metadata().is_ok()
    }

    /// The lines of a `--report` file.
    pub fn report(&self, name: &str) -> Vec<serde_json::Value> {
        self.read(name).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Any program, started in the tree with no environment but `PATH` and a home of its own. A make
    /// finds no `sys.mk`, so that tests do not depend on which one is installed.
    pub fn program(&self, program: impl AsRef<OsStr>, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.args(arguments).current_dir(&self.root).env_clear().stdin(Stdio::null());
        command.env("PATH", std::env::var_os("PATH").unwrap_or_default());
        command.env("HOME", self.path(".home")).env("MAKESYSPATH", self.path(".no-system-makefiles"));
        command
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        self.program(FERRY, arguments)
    }

    pub fn ferry(&self, arguments: &[&str]) -> Run {
        self.run(&mut self.command(arguments))
    }

    pub fn ferry_with(&self, environment: &[(&str, &str)], arguments: &[&str]) -> Run {
        self.run(self.command(arguments).envs(environment.iter().copied()))
    }

    pub fn shell(&self, script: &str) -> Run {
        self.run(&mut self.program("/bin/sh", &["-ec", script]))
    }

    pub fn run(&self, command: &mut Command) -> Run {
        let output = command.output().unwrap();
        Run::new(output.status, output.stdout, &output.stderr, &self.root)
    }

    /// Starts `ferry`, to be followed by what it prints.
    pub fn start(&self, arguments: &[&str]) -> Running {
        self.spawn(&mut self.command(arguments))
    }

    pub fn spawn(&self, command: &mut Command) -> Running {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let stdout = BufReader::new(child.stdout.take().unwrap());
        Running { child, stdout, seen: Vec::new(), root: self.root.clone() }
    }
}

pub struct Running {
    child: Child,
    stdout: BufReader<ChildStdout>,
    seen: Vec<u8>,
    root: PathBuf,
}

impl Running {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Reads standard output up to a line that starts with `start`, and returns the rest of that line.
    pub fn wait_for(&mut self, start: &str) -> String {
        loop {
            let from = self.seen.len();
            let count = self.stdout.read_until(b'\n', &mut self.seen).unwrap();
            assert!(count > 0, "no line starts with {start:?} in:\n{}", String::from_utf8_lossy(&self.seen));
            if let Some(rest) = self.seen[from..].strip_prefix(start.as_bytes()) {
                return String::from_utf8_lossy(rest).trim().to_owned();
            }
        }
    }

    /// Sends a signal, such as `INT`, to ferry alone.
    pub fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("/bin/sh").args(["-c", &script]).status().unwrap().success());
    }

    pub fn finish(mut self) -> Run {
        let mut stderr = Vec::new();
        self.stdout.read_to_end(&mut self.seen).unwrap();
        self.child.stderr.take().unwrap().read_to_end(&mut stderr).unwrap();
        Run::new(self.child.wait().unwrap(), std::mem::take(&mut self.seen), &stderr, &self.root)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// How a run ended. In the two texts, the tree's directory reads `<tree>` and the program's file `ferry`.
pub struct Run {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
    pub stdout_bytes: Vec<u8>,
}

impl Run {
    fn new(status: ExitStatus, stdout: Vec<u8>, stderr: &[u8], root: &Path) -> Run {
        let root = root.to_str().unwrap();
        let text =
            |bytes: &[u8]| String::from_utf8_lossy(bytes).replace(FERRY, "ferry").replace(root, "<tree>");
        Run { status, stdout: text(&stdout), stderr: text(stderr), stdout_bytes: stdout }
    }

    #[track_caller]
    fn check(&self, holds: bool, expectation: &str) -> &Run {
        assert!(
            holds,
            "expected {expectation}\n{}\n--- stdout\n{}--- stderr\n{}",
            self.status, self.stdout, self.stderr
        );
        self
    }

    #[track_caller]
    pub fn exits_with(&self, code: i32) -> &Run {
        self.check(self.status.code() == Some(code), &format!("exit status {code}"))
    }

    #[track_caller]
    pub fn succeeds(&self) -> &Run {
        self.exits_with(0)
    }

    /// With a status of its own, not by a signal or a panic.
    #[track_caller]
    pub fn fails(&self) -> &Run {
        self.check(self.status.code().is_some_and(|code| code != 0 && code != 101), "a failure")
    }

    #[track_caller]
    pub fn ends_by_signal(&self, signal: i32) -> &Run {
        self.check(self.status.signal() == Some(signal), &format!("signal {signal}"))
    }

    #[track_caller]
    pub fn prints(&self, stdout: &str) -> &Run {
        self.check(self.stdout == stdout, &format!("this on stdout:\n{stdout}"))
    }

    #[track_caller]
    pub fn succeeds_printing(&self, stdout: &str) -> &Run {
        self.succeeds().prints(stdout)
    }

    #[track_caller]
    pub fn mentions(&self, text: &str) -> &Run {
        self.check(self.stdout.contains(text), &format!("{text:?} on stdout"))
    }

    #[track_caller]
    pub fn complains_of(&self, text: &str) -> &Run {
        self.check(self.stderr.contains(text), &format!("{text:?} on stderr"))
    }

    #[track_caller]
    pub fn never_says(&self, text: &str) -> &Run {
        self.check(!self.stdout.contains(text) && !self.stderr.contains(text), &format!("no {text:?}"))
    }
}
