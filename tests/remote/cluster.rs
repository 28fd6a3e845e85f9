//! Worker processes on loopback, and builds against them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, ChildStderr, Command, ExitStatus, Stdio};

use ferry_tls::{Authority, DEFAULT_DAYS};
use serde_json::Value;

use crate::support::{Run, Running, Tree};

pub const WORKER: &str = env!("CARGO_BIN_EXE_ferry-worker");

/// In a script: says `paused PID`, and waits until the test calls [`resume`].
pub const PAUSE: &str = "{ sh -c 'echo paused $$$$; exec sleep 600' || true; }";

pub fn signal(name: &str, pid: impl std::fmt::Display) {
    assert!(Command::new("/bin/sh").args(["-c", &format!("kill -{name} {pid}")]).status().unwrap().success());
}

/// A shell says nothing of a child that this signal ends, however early it comes.
pub fn resume(pid: &str) {
    signal("PIPE", pid);
}

/// Waits for a process that is not this one's child to end.
pub fn wait_until_gone(pid: impl std::fmt::Display) {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    let pid = rustix::process::Pid::from_raw(pid.to_string().parse().unwrap()).unwrap();
    let Ok(process) = rustix::process::pidfd_open(pid, rustix::process::PidfdFlags::empty()) else { return };
    let wait =
        || poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&Timespec { tv_sec: 30, tv_nsec: 0 }));
    let ready = rustix::io::retry_on_intr(wait);
    assert_eq!(ready, Ok(1), "process {pid:?} is still there");
}

/// Whether a test that needs root can run. In CI it must.
pub fn is_root() -> bool {
    let root = rustix::process::geteuid().is_root();
    if !root {
        assert!(std::env::var_os("CI").is_none(), "this test needs root");
        eprintln!("skipped: this test needs root");
    }
    root
}

/// The sandbox modes that this user can have, or only the one that `TEST_SANDBOX` names.
pub fn modes() -> Vec<String> {
    let all: &[&str] = match rustix::process::geteuid().is_root() {
        true => &["namespace", "chroot", "landlock"],
        false => &["auto", "landlock"],
    };
    std::env::var("TEST_SANDBOX")
        .map_or_else(|_| all.iter().map(|&mode| mode.to_owned()).collect(), |mode| vec![mode])
}

/// `command`, with its directory and environment, as the last arguments of `wrapper`.
pub fn wrapped(wrapper: &[&str], command: &Command) -> Command {
    let mut outer = Command::new(wrapper[0]);
    outer.args(&wrapper[1..]).arg(command.get_program()).args(command.get_args()).stdin(Stdio::null());
    outer.current_dir(command.get_current_dir().unwrap()).env_clear();
    outer.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    outer
}

pub struct Worker {
    child: Child,
    log: BufReader<ChildStderr>,
    pub address: String,
    pub metrics: String,
    /// The line that says where it listens.
    pub greeting: String,
}

impl Worker {
    pub fn spawn(command: &mut Command) -> Worker {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let log = BufReader::new(child.stderr.take().unwrap());
        let mut worker =
            Worker { child, log, address: String::new(), metrics: String::new(), greeting: String::new() };
        let after = |line: &str, words| {
            line.split_once(words).unwrap().1.split([' ', '"', '\n']).next().unwrap().to_owned()
        };
        worker.metrics = after(&worker.wait_for("serving metrics at "), "serving metrics at ");
        worker.greeting = worker.wait_for("listening on ");
        worker.address = after(&worker.greeting, "listening on ");
        worker
    }

    /// Reads the log up to a line that holds `text`.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) -> String {
        let mut seen = String::new();
        loop {
            let start = seen.len();
            assert!(
                self.log.read_line(&mut seen).unwrap() > 0,
                "the worker never said {text:?}, only:\n{seen}"
            );
            if seen[start..].contains(text) {
                return seen.split_off(start);
            }
        }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        self.wait();
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }

    /// The whole HTTP response.
    pub fn get(&self, page: &str) -> String {
        let (mut stream, mut response) = (TcpStream::connect(&self.metrics).unwrap(), String::new());
        stream.write_all(format!("GET {page} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    pub fn metric(&self, name: &str) -> u64 {
        let (page, name) = (self.get("/metrics"), format!("ferry_worker_{name} "));
        page.lines()
            .find_map(|line| line.strip_prefix(&name)?.parse().ok())
            .unwrap_or_else(|| panic!("no {name} in {page}"))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.kill();
    }
}

pub struct Cluster {
    pub workers: Vec<Worker>,
    /// Holds the identities, the stores, the report and the coordinator's own state.
    pub files: Tree,
    /// What `--workers` is given.
    pub addresses: Vec<String>,
}

impl Cluster {
    pub fn empty() -> Cluster {
        let files = Tree::empty();
        Authority::init(&files.path("tls"), DEFAULT_DAYS).unwrap();
        Cluster { workers: Vec::new(), files, addresses: Vec::new() }
    }

    /// Workers of two slots each.
    pub fn of(count: usize) -> Cluster {
        (0..count).fold(Cluster::empty(), |cluster, _| cluster.with(&[]))
    }

    pub fn with(mut self, arguments: &[&str]) -> Cluster {
        self.add(arguments);
        self
    }

    pub fn add(&mut self, arguments: &[&str]) {
        let worker = Worker::spawn(&mut self.worker_command(arguments));
        self.addresses.push(worker.address.clone());
        self.workers.push(worker);
    }

    /// `arguments` take precedence, since the rest is given as variables.
    pub fn worker_command(&self, arguments: &[&str]) -> Command {
        let mut command = self.files.program(WORKER, arguments);
        let store = format!("store-{}", self.workers.len());
        let settings = [
            ("LISTEN", "127.0.0.1:0"),
            ("METRICS", "127.0.0.1:0"),
            ("TLS", "tls/worker"),
            ("STORE", &store),
            ("SLOTS", "2"),
        ];
        command.envs(settings.map(|(name, value)| (format!("FERRY_WORKER_{name}"), value)));
        command.envs(std::env::var_os("TEST_SANDBOX").map(|mode| ("FERRY_WORKER_SANDBOX", mode)));
        command
    }

    /// `ferry` under `--remote require`, unless `arguments` say otherwise.
    pub fn command(&self, tree: &Tree, arguments: &[&str]) -> Command {
        let mut command = tree.command(&[&["--workers", &self.addresses.join(",")], arguments].concat());
        command.env("FERRY_REMOTE", "require").env("FERRY_TLS", self.files.path("tls/client"));
        command
            .env("FERRY_REPORT", self.files.path("report"))
            .env("XDG_CACHE_HOME", self.files.path("cache"));
        command
    }

    pub fn make(&self, tree: &Tree, arguments: &[&str]) -> Run {
        tree.run(&mut self.command(tree, arguments))
    }

    pub fn start(&self, tree: &Tree, arguments: &[&str]) -> Running {
        tree.spawn(&mut self.command(tree, arguments))
    }

    /// The last build's report.
    pub fn jobs(&self) -> Vec<Value> {
        self.files.report("report")
    }

    #[track_caller]
    pub fn job(&self, target: &str) -> Value {
        let jobs = self.jobs();
        jobs.iter()
            .find(|job| job["target"] == target)
            .unwrap_or_else(|| panic!("no job {target} in {jobs:#?}"))
            .clone()
    }

    #[track_caller]
    pub fn assert_remote(&self, target: &str, attempts: u64) {
        let job = self.job(target);
        assert!(job["ran"] == "remote" && job["attempts"] == attempts, "{job:#}");
    }

    /// Every job ran on a worker, at its first attempt.
    #[track_caller]
    pub fn assert_all_remote(&self) {
        let jobs = self.jobs();
        assert!(
            !jobs.is_empty() && jobs.iter().all(|job| job["ran"] == "remote" && job["attempts"] == 1),
            "{jobs:#?}"
        );
    }

    #[track_caller]
    pub fn assert_home(&self, target: &str, reason: &str) {
        let job = self.job(target);
        assert!(
            job["ran"] == "local" && job["reason"].as_str().unwrap().contains(reason),
            "no {reason:?} in {job:#}"
        );
    }
}
