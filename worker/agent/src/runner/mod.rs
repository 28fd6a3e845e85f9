//! The runner: a worker for the length of one job, as an action on a build farm. It needs nothing of the
//! farm's image, and has only what was sent with it. `ferry_proto::runner` says what goes in and out.

mod confine;
mod given;
mod inputs;

use std::ffi::OsString;
use std::io::{self, PipeReader, Read};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Instant;

use ferry_proto::runner::{FORMAT, KEPT, MOST_OUTPUT_BYTES, REPORT, Report, Task};
use ferry_proto::snapshots::{Index, Snapshots};
use ferry_proto::{self as proto, convert, machine};
use ferry_sandbox::{Control, Slot, Stop};
use parking_lot::Mutex;
use prost::Message;

use self::given::Given;
use self::inputs::Inputs;
use crate::{account, result};

/// `arguments` are those after the program's name.
pub fn main(mut arguments: impl Iterator<Item = OsString>) -> ExitCode {
    let Some(task) = arguments.next().and_then(|word| proto::unhex(word.as_encoded_bytes())) else {
        eprintln!("ferry-runner: ferry starts this program on build farms; it is of no use by itself");
        return ExitCode::from(2);
    };
    let clock = Some(proto::Time::now());
    let report = std::fs::create_dir_all(KEPT).map_err(Stop::from).and_then(|()| attend(&task));
    let report = report.unwrap_or_else(|stop| Report { finished: Some(stopped(stop)), ..Report::default() });
    match std::fs::write(REPORT, Report { clock, ..report }.encode_to_vec()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("ferry-runner: cannot write {REPORT} in the input root: {error}");
            ExitCode::FAILURE
        }
    }
}

fn attend(task: &[u8; 32]) -> Result<Report, Stop> {
    let unfit = |why: String| Ok(Report { unfit: Some(why), ..Report::default() });
    let task: Task = inputs::message(task)?;
    if task.format != FORMAT {
        return unfit("ferry-runner is of another version than ferry; install both anew".to_owned());
    }
    let malformed = || Stop::Fault("its runner was sent a malformed job".to_owned());
    let hello = task.hello.ok_or_else(malformed)?;
    let account = account::of(&hello, &machine::cpu()).ok_or_else(malformed)?;
    let mut start = task.start.filter(|start| !start.argv.is_empty()).ok_or_else(malformed)?;
    let digests = |list: Vec<Vec<u8>>| -> Result<Vec<[u8; 32]>, Stop> {
        list.into_iter().map(|digest| digest.try_into().map_err(|_| malformed())).collect()
    };
    let stable = digests(task.stable)?.into_iter().map(|digest| inputs::message(&digest));
    let inputs = Inputs::new(&digests(task.bundles)?)?;
    let mut snapshots = Index::default();
    for message in stable.chain(start.facts.take().map(Ok)) {
        snapshots.extend(Snapshots::default().learn(message?).map_err(|_| malformed())?);
    }
    let control = Control::default();
    let mut given = Given::new(snapshots, inputs, control.clone(), start.wants_conduct);
    crate::machine::raise_open_files();
    match confine::slot() {
        Ok((mut slot, _scratch)) => Ok(run(&mut slot, start, account, hello.revision, &mut given, &control)?),
        Err(why) => unfit(why),
    }
}

fn run(
    slot: &mut Slot,
    start: proto::Start,
    account: ferry_sandbox::Account,
    revision: u32,
    given: &mut Given,
    control: &Control,
) -> io::Result<Report> {
    let (output, stdout) = io::pipe()?;
    let (errors, mut stderr) = io::pipe()?;
    if start.join_stderr {
        stderr = stdout.try_clone()?;
    }
    let script = account::script(start, Arc::new(account), [0; 32], [stdout.into(), stderr.into()]);
    let printed = Mutex::default();
    let started = Instant::now();
    let mut result = Err(Stop::Cancelled);
    std::thread::scope(|scope| {
        scope.spawn(|| listen(output, false, &printed, control));
        scope.spawn(|| listen(errors, true, &printed, control));
        slot.run(script, &mut *given, control, |outcome| result = outcome);
    });
    let Printed { pieces: output, bytes } = printed.into_inner();
    let mut report = Report { reads: std::mem::take(&mut given.reads), ..Report::default() };
    match result {
        _ if given.missing.is_some() => {
            return Ok(Report { missing: given.missing.take(), ..Report::default() });
        }
        _ if bytes > MOST_OUTPUT_BYTES => report.finished = Some(stopped(too_talkative())),
        Err(stop) => report.finished = Some(stopped(stop)),
        Ok(outcome) => {
            report.output = output;
            report.changes = convert::pack_changes(&outcome.changes, revision);
            let micros = started.elapsed().as_micros() as u64;
            report.finished = Some(proto::Finished { micros, ..result::finished(outcome) });
        }
    }
    Ok(report)
}

#[derive(Default)]
struct Printed {
    pieces: Vec<proto::Output>,
    bytes: usize,
}

fn listen(mut pipe: PipeReader, stderr: bool, printed: &Mutex<Printed>, control: &Control) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(count @ 1..) = pipe.read(&mut buffer) {
        let mut printed = printed.lock();
        printed.bytes += count;
        if printed.bytes > MOST_OUTPUT_BYTES {
            control.stop(too_talkative());
        } else {
            printed.pieces.push(proto::Output { attempt: 0, stderr, data: buffer[..count].to_vec() });
        }
    }
}

fn too_talkative() -> Stop {
    Stop::Home(format!("prints more than the {} MiB that a farm brings back", MOST_OUTPUT_BYTES >> 20))
}

fn stopped(stop: Stop) -> proto::Finished {
    proto::Finished { outcome: Some(result::ending(Err(stop))), ..Default::default() }
}
