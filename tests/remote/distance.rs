//! Jobs that are sent to a distant worker before they have a seat.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use crate::cluster::{Cluster, PAUSE, resume};
use crate::lifecycle::most_at_once;
use crate::support::Tree;

/// Passes bytes on 5 ms after they come.
fn carry(mut from: TcpStream, mut to: TcpStream) {
    let (sent, in_flight) = mpsc::channel();
    std::thread::spawn(move || {
        let mut buffer = vec![0; 1 << 20];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let _ = sent.send((Instant::now() + Duration::from_millis(5), buffer[..count].to_vec()));
        }
    });
    std::thread::spawn(move || {
        let _ = to.set_nodelay(true);
        let _ = in_flight.iter().try_for_each(|(due, bytes)| {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)
        });
        let _ = to.shutdown(Shutdown::Both);
    });
}

/// Workers that log each job, each behind a round trip of 10 ms.
fn distant(workers: usize, slots: &str) -> Cluster {
    let mut cluster = Cluster::empty();
    for number in 0..workers {
        cluster.add(&["--log-level", "debug", "--slots", slots, "--label", &format!("far{number}")]);
    }
    for address in &mut cluster.addresses {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let worker = std::mem::replace(address, listener.local_addr().unwrap().to_string());
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(&worker) else { continue };
                carry(near.try_clone().unwrap(), far.try_clone().unwrap());
                carry(far, near);
            }
        });
    }
    cluster
}

#[test]
fn the_next_job_starts_on_the_worker_without_a_word_from_the_coordinator() {
    let mut cluster = distant(1, "1");
    // The first `sleep` fetches what the pause needs, while there is still a coordinator to ask.
    let tree =
        Tree::with_makefile(format!("all: a b\na:\n\t@sleep 0; {PAUSE}; echo a > a\nb:\n\t@echo b > b\n"));
    let mut build = cluster.start(&tree, &[]);
    let job = build.wait_for("paused");
    cluster.workers[0].wait_for("job staged job=\"b\"");
    build.signal("STOP");
    resume(&job);
    cluster.workers[0].wait_for("job queued job=\"b\"");
    build.signal("CONT");
    build.finish().succeeds();
    cluster.assert_all_remote();
    assert_eq!(tree.read("a") + &tree.read("b"), "a\nb\n");
}

#[test]
fn staged_jobs_keep_to_the_limit_on_a_worker_that_has_more_slots() {
    let mut cluster = distant(1, "8");
    let tree = Tree::with_makefile(format!("all: a b c d e f\na b:\n\t@{PAUSE}\nc d e f:\n\t@touch $@\n"));
    let mut build = cluster.start(&tree, &["-j2"]);
    let jobs = [build.wait_for("paused"), build.wait_for("paused")];
    cluster.workers[0].wait_for("job staged job=\"d\"");
    assert_eq!(cluster.workers[0].metric("running_jobs"), 2);
    jobs.iter().for_each(|job| resume(job));
    build.finish().succeeds();
    cluster.assert_all_remote();
    assert_eq!((cluster.jobs().len(), most_at_once(&cluster.jobs())), (6, 2));
}

#[test]
fn a_failure_drops_the_job_that_was_staged_behind_it() {
    let mut cluster = distant(1, "1");
    let tree = Tree::with_makefile(format!("all: bad next\nbad:\n\t@{PAUSE}; false\nnext:\n\ttouch $@\n"));
    let mut build = cluster.start(&tree, &[]);
    let job = build.wait_for("paused");
    cluster.workers[0].wait_for("job staged job=\"next\"");
    resume(&job);
    let run = build.finish();
    assert!(!run.fails().stdout.contains("touch") && !tree.has("next"));
    assert_eq!(cluster.jobs().len(), 1);
}

#[test]
fn a_staged_job_whose_source_is_edited_while_it_waits_sees_the_edit() {
    let mut cluster = distant(1, "1");
    let tree = Tree::with_makefile(format!("all: a b\na:\n\t@{PAUSE}\nb: in\n\t@cat in > b\n"));
    tree.write("in", "old\n");
    let mut build = cluster.start(&tree, &[]);
    let job = build.wait_for("paused");
    cluster.workers[0].wait_for("job staged job=\"b\"");
    tree.write("in", "new\n");
    resume(&job);
    build.finish().succeeds();
    assert_eq!(tree.read("b"), "new\n");
    cluster.assert_remote("b", 2);
}

#[test]
fn a_job_that_is_staged_behind_a_long_one_moves_to_a_worker_that_is_free() {
    let cluster = distant(2, "1");
    let tree = Tree::with_makefile(format!(
        ".WORKER_LABELS.a = far0\n.WORKER_LABELS.b = far1\nall: a b .WAIT c d e f\na b:\n\t@:\n\
         c d:\n\t@{PAUSE}\ne f:\n\t@echo made $@\n"
    ));
    let mut build = cluster.start(&tree, &[]);
    let jobs = [build.wait_for("paused"), build.wait_for("paused")];
    resume(&jobs[0]);
    let mut made = [build.wait_for("made"), build.wait_for("made")];
    made.sort();
    assert_eq!(made, ["e", "f"]);
    resume(&jobs[1]);
    build.finish().succeeds();
    cluster.assert_all_remote();
    assert_eq!(cluster.job("e")["worker"], cluster.job("f")["worker"]);
}
