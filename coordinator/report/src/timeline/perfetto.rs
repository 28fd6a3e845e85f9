//! The timeline in the JSON of the Trace Event Format, which Perfetto opens. A place is a process there, and
//! a slot a thread.

use foldhash::HashSet;
use serde_json::{Value, json};

use super::chart::Chart;
use super::entry::Entry;

const CRITICAL: usize = 1;
const QUEUE: usize = 2;

/// Whole microseconds, so that rounding cannot make neighbours overlap.
fn micros(seconds: f64) -> i64 {
    (seconds * 1e6).round() as i64
}

fn slice(name: &str, category: &str, (pid, tid): (usize, usize), from: f64, to: f64) -> Value {
    let ts = micros(from);
    let dur = (micros(to) - ts).max(0);
    json!({"ph": "X", "name": name, "cat": category, "pid": pid, "tid": tid, "ts": ts, "dur": dur})
}

fn name_process(events: &mut Vec<Value>, pid: usize, name: &str) {
    events.push(json!({"ph": "M", "name": "process_name", "pid": pid, "args": {"name": name}}));
    events.push(json!({"ph": "M", "name": "process_sort_index", "pid": pid, "args": {"sort_index": pid}}));
}

fn name_thread(events: &mut Vec<Value>, (pid, tid): (usize, usize), name: &str) {
    events.push(json!({"ph": "M", "name": "thread_name", "pid": pid, "tid": tid, "args": {"name": name}}));
}

fn details(job: &Entry, critical: bool) -> Value {
    let millis = |seconds| micros(seconds) as f64 / 1e3;
    json!({
        "id": job.id,
        "make": job.make,
        "parent": job.parent,
        "after": job.after,
        "target": job.target,
        "dir": job.dir,
        "ran": job.ran,
        "worker": job.worker,
        "reason": job.reason,
        "attempts": job.attempts,
        "status": job.status,
        "bytes_sent": job.bytes_sent,
        "bytes_received": job.bytes_received,
        "queue_ms": millis(job.queued()),
        "transfer_ms": millis(job.transfer()),
        "run_ms": millis(job.run),
        "critical": critical,
    })
}

pub(super) fn render(chart: &Chart) -> String {
    let mut events = Vec::new();
    add_critical_path(&mut events, chart);
    add_queue(&mut events, chart);
    let critical: HashSet<usize> = chart.critical.steps.iter().map(|step| step.job).collect();
    // Perfetto takes a thread whose id is its process's for the main one, so the two never share a number.
    let first_tid = chart.tracks.len() + QUEUE + 2;
    let mut pid = QUEUE;
    for (tid, track) in (first_tid..).zip(&chart.tracks) {
        if track.number == 1 {
            pid += 1;
            name_process(&mut events, pid, &track.place);
        }
        name_thread(&mut events, (pid, tid), &track.name());
        for &(index, from) in &track.jobs {
            let job = &chart.jobs[index];
            let category = if job.is_early_run() { &job.ran } else { "job" };
            let mut whole = slice(&job.target, category, (pid, tid), from, job.end);
            whole["args"] = details(job, critical.contains(&index));
            events.push(whole);
            let run_start = job.run_start().max(from);
            for (name, from, to) in [("transfer", from, run_start), ("run", run_start, job.end)] {
                if micros(from) < micros(to) && !job.is_early_run() {
                    events.push(slice(name, name, (pid, tid), from, to));
                }
            }
        }
    }
    let lines: Vec<_> = events.iter().map(Value::to_string).collect();
    format!("{{\"displayTimeUnit\":\"ms\",\"traceEvents\":[\n{}\n]}}\n", lines.join(",\n"))
}

/// The jobs of a sub-make lie under the job that ran it.
fn add_critical_path(events: &mut Vec<Value>, chart: &Chart) {
    let track = (CRITICAL, chart.tracks.len() + QUEUE + 1);
    name_process(events, CRITICAL, "critical path");
    name_thread(events, track, "jobs");
    for step in &chart.critical.steps {
        let job = &chart.jobs[step.job];
        let mut event = slice(&job.target, "critical", track, job.start, job.end);
        event["args"] = details(job, true);
        events.push(event);
    }
}

/// Jobs that wait have no slot yet, and overlap freely, which only asynchronous events may.
fn add_queue(events: &mut Vec<Value>, chart: &Chart) {
    name_process(events, QUEUE, "queue");
    for (time, length) in chart.queue_lengths() {
        events.push(
            json!({"ph": "C", "name": "waiting", "pid": QUEUE, "ts": micros(time), "args": {"jobs": length}}),
        );
    }
    for (id, job) in chart.jobs.iter().enumerate().filter(|(_, job)| micros(job.ready) < micros(job.start)) {
        for (phase, time) in [("b", job.ready), ("e", job.start)] {
            events.push(json!({
                "ph": phase, "name": "queued", "cat": "queue", "id": id, "pid": QUEUE, "tid": QUEUE,
                "ts": micros(time), "args": {"target": job.target},
            }));
        }
    }
}
