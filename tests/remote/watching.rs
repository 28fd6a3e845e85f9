//! The timeline and the live line of a build on workers.

use std::fs::File;
use std::io::Read;
use std::os::fd::{FromRawFd, OwnedFd};
use std::process::{Child, Command};

use serde_json::Value;

use crate::cluster::{Cluster, PAUSE, resume, signal, wrapped};
use crate::support::Tree;

const TAKE_ROW: &str = "\x1b7\x1b[r\x1b8\x1bD\x1b[A\x1b7\x1b[1;23r\x1b[24;1H";
const GIVE_BACK: &str = "\x1b7\x1b[r\x1b[9999;1H\x1b[2K\x1b8";

/// A build in a terminal of 24 rows.
struct Terminal {
    build: Child,
    screen: File,
    seen: String,
}

impl Terminal {
    #[allow(unsafe_code)]
    fn start(command: &Command, term: &str) -> Terminal {
        let (mut ours, mut theirs) = (0, 0);
        let size = libc::winsize { ws_row: 24, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 };
        // SAFETY: the pointers are valid or null, and the two descriptors are new.
        let (screen, terminal) = unsafe {
            assert_eq!(
                libc::openpty(&mut ours, &mut theirs, std::ptr::null_mut(), std::ptr::null(), &size),
                0
            );
            (File::from_raw_fd(ours), OwnedFd::from_raw_fd(theirs))
        };
        let copy = || terminal.try_clone().unwrap();
        let mut command = wrapped(&["setsid", "--ctty"], command);
        let build = command
            .env("TERM", term)
            .env("FERRY_RUN_AHEAD", "false")
            .stdin(copy())
            .stdout(copy())
            .stderr(copy())
            .spawn()
            .unwrap();
        Terminal { build, screen, seen: String::new() }
    }

    /// Reads up to `text`, and gives the rest of what has come.
    #[track_caller]
    fn wait_for(&mut self, text: &str) -> &str {
        use rustix::event::{PollFd, PollFlags, Timespec, poll};
        while !self.seen.contains(text) {
            let limit = Timespec { tv_sec: 60, tv_nsec: 0 };
            let ready = poll(&mut [PollFd::new(&self.screen, PollFlags::IN)], Some(&limit)) == Ok(1);
            let mut bytes = [0; 4096];
            let count = if ready { self.screen.read(&mut bytes).unwrap_or(0) } else { 0 };
            assert!(count > 0, "no {text:?} in {:?}", self.seen);
            self.seen += &String::from_utf8_lossy(&bytes[..count]);
        }
        self.seen.split_once(text).unwrap().1
    }

    fn paused_job(&mut self) -> String {
        self.wait_for("paused ");
        self.wait_for("\r\n");
        self.seen.split_once("paused ").unwrap().1.split('\r').next().unwrap().to_owned()
    }

    fn finish(&mut self) -> String {
        self.wait_for(" received\r\n");
        assert!(self.build.wait().unwrap().success());
        std::mem::take(&mut self.seen)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.build.kill();
        let _ = self.build.wait();
    }
}

/// What scrolls: all but the drawing of the last row.
fn without_footer(seen: &str) -> String {
    let mut pieces = seen.split(TAKE_ROW);
    let first = pieces.next().unwrap();
    let rest = pieces.map(|piece| piece.split_once("\x1b8").unwrap().1);
    [first].into_iter().chain(rest).collect::<String>().replace(GIVE_BACK, "")
}

fn paused_in_a_sub_make() -> Tree {
    let tree = Tree::with_makefile(
        ".MAKE.JOB.PREFIX=\nlast: below fresh\n\t@echo last\nbelow:\n\t@${MAKE} -f sub.mk\nfresh:\n\t@false\n",
    );
    tree.write("sub.mk", format!(".MAKE.JOB.PREFIX=\nc: b\n\t@:\nb: a\n\t@{PAUSE}\na:\n\t@:\n"));
    tree.write("fresh", "");
    tree
}

#[test]
fn the_live_line_counts_the_jobs_of_all_makes_and_leaves_the_output_alone() {
    let (cluster, tree) = (Cluster::of(1), paused_in_a_sub_make());
    let mut terminal = Terminal::start(&cluster.command(&tree, &[]), "xterm");
    let job = terminal.paused_job();
    terminal.wait_for(" 1 of 5 done, 0 here, 1 away ");
    resume(&job);
    let seen = terminal.finish();
    assert!(seen.rfind(GIVE_BACK) > seen.rfind(TAKE_ROW), "{seen:?}");
    let scrolled = without_footer(&seen);
    assert!(scrolled.starts_with(&format!("paused {job}\r\nlast\r\nferry: jobs: ")), "{scrolled:?}");
}

#[test]
fn the_terminal_is_given_back_on_ctrl_z_and_on_an_interrupt() {
    let (cluster, tree) = (Cluster::of(1), Tree::with_makefile(format!("all:\n\t@{PAUSE}\n")));
    let mut terminal = Terminal::start(&cluster.command(&tree, &[]), "xterm");
    for name in ["TSTP", "INT"] {
        terminal.wait_for(TAKE_ROW);
        terminal.seen.clear();
        signal(name, terminal.build.id());
        terminal.seen = terminal.wait_for(GIVE_BACK).to_owned();
        signal("CONT", terminal.build.id());
    }
}

#[test]
fn there_is_no_live_line_in_a_pipe_on_a_dumb_terminal_or_when_refused() {
    let cluster = Cluster::of(1);
    // The job's output is held for two seconds, in which the line would have been drawn.
    let tree = Tree::with_makefile(format!("all:\n\t@{PAUSE}\n"));
    let plain = cluster.command(&tree, &[]);
    let mut terminals = [
        Terminal::start(&wrapped(&["/bin/sh", "-c", "\"$@\" | cat", "sh"], &plain), "xterm"),
        Terminal::start(&plain, "dumb"),
    ];
    let other = Cluster::of(1);
    let mut refused = Terminal::start(&other.command(&tree, &["--progress", "never"]), "xterm");
    for terminal in terminals.iter_mut().chain([&mut refused]) {
        resume(&terminal.paused_job());
        let seen = terminal.finish();
        assert!(!seen.contains('\x1b'), "{seen:?}");
    }
}

#[test]
fn the_timeline_keeps_transfer_and_run_apart_and_says_why_a_job_stayed() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(".NOEXPORT: all\nall: far\n\t@:\nfar:\n\t@echo > far\n");
    cluster.make(&tree, &["--timeline", "trace.json"]).succeeds();
    let trace: Value = serde_json::from_str(&tree.read("trace.json")).unwrap();
    let events = trace["traceEvents"].as_array().unwrap();
    let job =
        |name: &str| events.iter().find(|event| event["cat"] == "job" && event["name"] == name).unwrap();
    let on_its_track = |name: &str| {
        events.iter().find(|event| event["pid"] == job("far")["pid"] && event["name"] == name).unwrap()
    };
    assert_eq!(on_its_track("process_name")["args"]["name"], cluster.addresses[0]);
    let parts = ["transfer", "run"].map(|part| on_its_track(part)["dur"].as_u64().unwrap());
    assert_eq!(job("far")["dur"], parts[0] + parts[1]);
    assert_eq!(job("all")["args"]["reason"], "named by .NOEXPORT");
    assert_eq!(job("all")["args"]["after"][0], job("far")["args"]["id"]);
}
