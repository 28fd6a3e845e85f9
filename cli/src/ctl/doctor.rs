//! `ferryctl doctor`: each step on the way to each worker, ending with a real job.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Instant;

use ferry_build::{cause, path};
use ferry_exec::printable;
use ferry_remote::{Probe, Stage, WorkerStatus};
use ferry_tls::Identity;

use super::cluster::{Cluster, address_of, identity};
use super::outcome::{Outcome, Result, exit_code};
use crate::options::Defaults;
use crate::settings::Settings;

const WARN_DAYS: u64 = 14;
/// The job reads a file that it does not declare, with a program that the worker does not have.
const MAKEFILE: &str = "out:\n\t@cat in >out\n";
/// A farm takes only the second job of a kind.
const FARM_MAKEFILE: &str = "out: first\n\t@cat in >out\nfirst:\n\t@cat in >first\n";

/// How the variables start that say how workers are reached, and what must not travel to them.
const REACHING: [&str; 5] = ["FERRY_TLS", "FERRY_SSH", "FERRY_KUBE", "FERRY_REAPI_", "FERRY_PRIVATE"];

/// What a step found, or what is wrong and how to mend it.
type Finding = (&'static str, Result<String>);

pub fn run(settings: &Settings, out: &mut dyn Write) -> Outcome {
    let cluster = Cluster::of(settings)?;
    let mut sound = true;
    if cluster.has_lasting() {
        let identity = match identity(settings) {
            Ok(identity) => identity,
            Err(error) => return Ok(exit_code(show(out, "this machine", [("identity", Err(error))])?)),
        };
        show(out, "this machine", [("identity", Ok(describe(&identity)))])?;
        let kubernetes = match cluster.kubernetes(settings) {
            Ok(kubernetes) => kubernetes,
            Err(error) => return Ok(exit_code(show_steps(out, [("kubeconfig", Err(error))])?)),
        };
        let origin = kubernetes.as_ref().map(|it| printable(&it.credentials.origin));
        show_steps(out, origin.map(|origin| ("kubeconfig", Ok(origin))))?;
        for probe in ferry_remote::survey(&cluster.targets(identity, kubernetes))? {
            let job = std::iter::once_with(|| ("job", try_job(&address_of(&probe), settings)));
            sound &= show(out, &address_of(&probe), steps(&probe).into_iter().chain(job))?;
        }
    }
    for word in &cluster.transient {
        sound &= show(out, word, [("job", try_job(word, settings))])?;
    }
    Ok(exit_code(sound))
}

fn show(out: &mut dyn Write, heading: &str, findings: impl IntoIterator<Item = Finding>) -> io::Result<bool> {
    writeln!(out, "{heading}")?;
    show_steps(out, findings)
}

/// Stops at the first fault, and says whether there was none.
fn show_steps(out: &mut dyn Write, findings: impl IntoIterator<Item = Finding>) -> io::Result<bool> {
    for (step, finding) in findings {
        match finding {
            Ok(found) => writeln!(out, "  ok    {step:12} {found}")?,
            Err(fault) => return writeln!(out, "  FAIL  {step:12} {fault}").map(|()| false),
        }
    }
    Ok(true)
}

fn describe(identity: &Identity) -> String {
    let description = identity.describe();
    match description.time_left().unwrap_or_default().as_secs() / 86_400 {
        ..WARN_DAYS => format!("{description}; renew it soon, with `ferryctl issue --renew`"),
        _ => description.to_string(),
    }
}

fn steps(probe: &Probe) -> Vec<Finding> {
    let worker = probe.status.clone().unwrap_or_default();
    let trouble = probe.status.as_ref().err().or(worker.unfit.as_ref());
    let passed = [
        (Stage::Name, "name", probe.name.clone()),
        (Stage::Connection, "connection", "it answers".to_owned()),
        (Stage::Certificate, "certificate", "each side accepts the other's".to_owned()),
        (
            Stage::Version,
            "version",
            format!("ferry {} on {} ({})", worker.version, worker.host, worker.platform),
        ),
        (Stage::Clock, "clock", format!("in step; a round trip takes {:.1?}", worker.round_trip)),
    ];
    let judge = |(stage, step, found)| match trouble {
        Some(trouble) if trouble.stage == stage => (step, Err(trouble.text.as_str().into())),
        _ => (step, Ok(found)),
    };
    passed.into_iter().map(judge).chain([("sandbox", sandbox(&worker))]).collect()
}

fn sandbox(worker: &WorkerStatus) -> Result<String> {
    match &worker.paused {
        Some(reason) => Err(format!("it takes no jobs now ({reason}); try again when it does").into()),
        None => Ok(format!("{}, with {} of {} slots in use", worker.sandbox, worker.running, worker.slots)),
    }
}

/// Runs `ferry` itself, so that all that a build depends on is tried.
fn try_job(workers: &str, settings: &Settings) -> Result<String> {
    let dir = tempfile::tempdir()
        .map_err(|error| format!("cannot make a directory for it: {}; check TMPDIR", cause(&error)))?;
    let content = format!("{}\n", dir.path().display());
    let report = dir.path().join("report");
    let makefile = if ferry_reapi::Url::parse(workers).is_some() { FARM_MAKEFILE } else { MAKEFILE };
    fs::write(dir.path().join("Makefile"), makefile)?;
    fs::write(dir.path().join("in"), &content)?;

    let mut make = Command::new(ferry());
    make.args(["-r", "-s", "--dialect=bsd", "--remote=require", "--workers", workers, "--report"])
        .arg(&report);
    make.arg("--cache=never");
    // The user's settings say how workers are reached, but this job belongs in none of the user's records.
    for (name, _) in Defaults::of_environment().variables {
        make.env_remove(name);
    }
    let reaches = |name: &[u8]| REACHING.iter().any(|start| name.starts_with(start.as_bytes()));
    for (name, value) in settings.inherited.iter().filter(|(name, _)| reaches(name)) {
        make.env(path(name), path(value));
    }
    if !settings.kube_search.is_empty() {
        // A relative name would mean nothing in the job's directory.
        make.env("KUBECONFIG", std::env::join_paths(&settings.kube_search)?);
    }
    for steering in ["MAKEFLAGS", "MAKEOBJDIR", "MAKEOBJDIRPREFIX"] {
        make.env_remove(steering);
    }
    let started = Instant::now();
    let done = make.current_dir(dir.path()).stdin(Stdio::null()).output();
    let done =
        done.map_err(|error| format!("cannot start ferry: {}; install it beside ferryctl", cause(&error)))?;
    if !done.status.success() {
        return Err(cause_among(&String::from_utf8_lossy(&done.stderr)).into());
    }
    let report = fs::read_to_string(&report).unwrap_or_default();
    let job: serde_json::Value = serde_json::from_str(report.lines().last().unwrap_or_default())
        .map_err(|_| "ferry ran no job; see whether config.toml has `graph`")?;
    if job["ran"] != "remote" {
        return Err(
            format!("it ran here, and not on the worker: {}", job["reason"].as_str().unwrap_or("")).into()
        );
    }
    if fs::read(dir.path().join("out")).ok() != Some(content.into_bytes()) {
        return Err("its result is wrong; take this worker out of the pool, and read its log".into());
    }
    let worker = job["worker"].as_str().unwrap_or(workers);
    Ok(format!("ran on {worker} in {:.2} s", started.elapsed().as_secs_f64()))
}

/// The user wrote neither the makefile nor `--remote require`, so what ferry says of those is left out.
fn cause_among(complaints: &str) -> String {
    let lines =
        complaints.lines().filter(|line| line.contains("ferry: ") && !line.contains("ferry: waiting up to"));
    let causes = lines.map(|line| {
        line.split_once("; tried ").map_or(line.trim_start_matches("ferry: "), |(_, cause)| cause)
    });
    let causes = causes.collect::<Vec<_>>().join("; ");
    if causes.is_empty() { "ferry failed, and gave no reason".to_owned() } else { causes }
}

/// The one beside this program, or else the one on `PATH`.
fn ferry() -> PathBuf {
    let beside = std::env::current_exe().map(|own| own.with_file_name("ferry"));
    beside.ok().filter(|path| path.is_file()).unwrap_or_else(|| "ferry".into())
}
