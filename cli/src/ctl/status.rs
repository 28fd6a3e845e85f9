//! `ferryctl status` and `drain`.

use std::io::Write;

use clap::Args;
use ferry_remote::{Place, Probe, WorkerStatus, in_units};
use serde_json::{Value, json};

use super::cluster::{Cluster, address_of};
use super::outcome::{Outcome, complain, exit_code};
use crate::settings::Settings;

#[derive(Args)]
pub struct Status {
    /// Print a JSON array, with one object for each worker
    #[arg(long)]
    json: bool,
}

const HEADINGS: [&str; 9] =
    ["ADDRESS", "HOST", "STATE", "RUNNING", "WAITING", "STORE", "SANDBOX", "VERSION", "LABELS"];

impl Status {
    pub fn run(self, settings: &Settings, out: &mut dyn Write) -> Outcome {
        let probes = ferry_remote::survey(&Cluster::of(settings)?.lasting(settings)?)?;
        if self.json {
            writeln!(out, "{:#}", Value::from_iter(probes.iter().map(record)))?;
        } else {
            let rows = [HEADINGS.map(String::from).to_vec()].into_iter().chain(probes.iter().map(row));
            write!(out, "{}", aligned(&rows.collect::<Vec<_>>()))?;
            for probe in &probes {
                if let Some(remark) = remark(probe) {
                    writeln!(out, "{}: {remark}", address_of(probe))?;
                }
            }
        }
        Ok(exit_code(
            probes.iter().all(|probe| probe.status.as_ref().is_ok_and(|worker| worker.unfit.is_none())),
        ))
    }
}

pub fn drain(settings: &Settings, out: &mut dyn Write) -> Outcome {
    let probes = ferry_remote::drain(&Cluster::of(settings)?.lasting(settings)?)?;
    for probe in &probes {
        let address = address_of(probe);
        match &probe.status {
            Ok(worker) => {
                writeln!(out, "{address} ({}) is draining; jobs left: {}", worker.host, worker.running)?
            }
            Err(trouble) => complain(format_args!("cannot drain {address}: {}", trouble.text)),
        }
    }
    Ok(exit_code(probes.iter().all(|probe| probe.status.is_ok())))
}

fn state(probe: &Probe) -> &'static str {
    match &probe.status {
        Err(_) => "unreachable",
        Ok(WorkerStatus { unfit: Some(_), .. }) => "unfit",
        Ok(WorkerStatus { paused: Some(_), .. }) => "paused",
        Ok(_) => "ready",
    }
}

/// Why the worker is not ready.
fn remark(probe: &Probe) -> Option<&str> {
    match &probe.status {
        Err(trouble) | Ok(WorkerStatus { unfit: Some(trouble), .. }) => Some(&trouble.text),
        Ok(worker) => worker.paused.as_deref(),
    }
}

fn record(probe: &Probe) -> Value {
    let worker = probe.status.as_ref().ok();
    json!({
        "name": probe.name,
        "address": probe.place.as_ref().map(Place::to_string),
        "state": state(probe),
        "reason": remark(probe),
        "host": worker.map(|worker| &worker.host),
        "version": worker.map(|worker| &worker.version),
        "platform": worker.map(|worker| &worker.platform),
        "sandbox": worker.map(|worker| &worker.sandbox),
        "labels": worker.map(|worker| &worker.labels),
        "slots": worker.map(|worker| worker.slots),
        "running": worker.map(|worker| worker.running),
        "waiting": worker.map(|worker| worker.waiting),
        "coordinators": worker.map(|worker| worker.coordinators),
        "store_bytes": worker.map(|worker| worker.store_bytes),
    })
}

fn row(probe: &Probe) -> Vec<String> {
    let Ok(worker) = &probe.status else { return vec![address_of(probe), "-".into(), state(probe).into()] };
    vec![
        address_of(probe),
        worker.host.clone(),
        state(probe).into(),
        format!("{}/{}", worker.running, worker.slots),
        worker.waiting.to_string(),
        in_units(worker.store_bytes),
        worker.sandbox.clone(),
        worker.version.clone(),
        worker.labels.join(","),
    ]
}

fn aligned(rows: &[Vec<String>]) -> String {
    let width = |column| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.chars().count()).max()
    };
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let cells: String = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}
