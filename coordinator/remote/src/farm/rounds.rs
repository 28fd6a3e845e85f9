//! One attempt on a farm: an action, and another with more inputs each time that the runner lacks a file.

use std::collections::HashSet;
use std::convert::Infallible;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use ferry_exec::{Job, printable};
use ferry_model::{Kind, Want};
use ferry_pool::Ending;
use ferry_proto::runner::{self, Report, Task};
use ferry_proto::{self as proto, change, convert};
use ferry_reapi::{Action, Blob, Client, Digest, Error, Ran};
use ferry_tree::{Digests, REAL};
use prost::Message;

use super::context::{Farm, LONGEST_QUIET_WAIT, trouble};
use super::forecast::{Forecast, forecast, trail};
use super::learning::MOST_ROUNDS;
use crate::blocking::blocking;
use crate::connection::{FarmAttempt, Inbox, Stage, Trouble};
use crate::history::Wanted;

/// Stable snapshots are spread over this many inputs, so that one more header changes only one of them.
const PARTS: usize = 8;
const MOST_REPORT_BYTES: u64 = 4 * runner::MOST_OUTPUT_BYTES as u64;
/// As for a worker.
const MOST_SKEW_SECONDS: i64 = 3;

/// Why a round has no result.
enum Setback {
    /// Another round may do better.
    Again,
    End(Ending),
    /// No job can run on the farm.
    Farm(Trouble),
}

struct Rounds {
    farm: Arc<Farm>,
    attempt: Arc<FarmAttempt>,
    client: Client,
    /// What the runner has asked for.
    asked: Vec<Wanted>,
    /// Files that changed while they were sent. The job may not need them, so they are left out.
    changed: HashSet<Digest>,
}

/// The attempt has been given its ending, unless the whole farm has failed.
pub(super) async fn run(farm: Arc<Farm>, attempt: FarmAttempt) -> Result<(), Trouble> {
    let target = Path::new(&attempt.job.target);
    let client = farm
        .client
        .about(&target.to_string_lossy(), &target.extension().unwrap_or_default().to_string_lossy());
    let mut rounds =
        Rounds { farm, attempt: Arc::new(attempt), client, asked: Vec::new(), changed: HashSet::new() };
    for _ in 0..MOST_ROUNDS {
        let played = rounds.play().await;
        rounds.count_traffic();
        match played {
            Ok(finished) => rounds.attempt.inbox.finish(finished),
            Err(Setback::End(ending)) => rounds.attempt.inbox.end(ending),
            Err(Setback::Farm(trouble)) => return Err(trouble),
            Err(Setback::Again) => continue,
        }
        return Ok(());
    }
    rounds.farm.learning.give_up(&rounds.attempt.job);
    rounds.attempt.inbox.end(Ending::Returned);
    Ok(())
}

impl Rounds {
    /// Delivers all of the result but its last word.
    async fn play(&mut self) -> Result<proto::Finished, Setback> {
        let farm = self.farm.clone();
        let attempt = self.attempt.clone();
        let changed = self.changed.clone();
        let wanted = [&attempt.expected[..], &self.asked].concat();
        let (snapshots, action) = blocking(move || {
            let forecast = forecast(&farm.workspace.tree, &farm.learning, &attempt.job, &attempt.dir, wanted);
            let action = action(&farm, &attempt.start, &forecast, &changed);
            (forecast.snapshots, action)
        })
        .await;
        let mut report = self.execute(action).await?;
        if let Some(missing) = report.missing {
            let farm = self.farm.clone();
            let attempt = self.attempt.clone();
            self.asked
                .extend(blocking(move || answer(&farm, &attempt.job, missing)).await.map_err(Setback::End)?);
            return Err(Setback::Again);
        }
        let finished = report.finished.take().unwrap_or_default();
        let files = report.changes.iter().filter_map(|change| match &change.kind {
            Some(change::Kind::File(file)) => {
                Some(Digest { hash: file.digest[..].try_into().ok()?, size: file.size })
            }
            _ => None,
        });
        let files = Vec::from_iter(files);
        let inbox = &self.attempt.inbox;
        // Nothing is delivered while an evicted output can still be mended by another round.
        let mut report = Some(report);
        let mut deliver = |inbox: &Inbox| {
            if let Some(report) = report.take() {
                inbox.deliver(&snapshots, report);
            }
        };
        let read = self.client.download(&files, |bytes| {
            deliver(inbox);
            inbox.append(bytes)
        });
        match read.await {
            Ok(()) => deliver(inbox),
            Err(error @ Error::Missing(_)) if report.is_none() => return Err(fault(error)),
            Err(error) => return Err(self.setback(error)),
        }
        Ok(finished)
    }

    async fn execute(&mut self, action: Action) -> Result<Report, Setback> {
        let farm = self.farm.clone();
        let sent = proto::Time::now();
        let is_queued = AtomicBool::new(false);
        let queued = |queued: bool| {
            is_queued.store(queued, Relaxed);
            match queued {
                true => drop(farm.first_queued.set(Instant::now())),
                false => farm.has_started.store(true, Relaxed),
            }
        };
        let ran = tokio::select! {
            ran = self.client.execute(action, &queued) => ran,
            never = self.tell_of_long_wait(&is_queued) => match never {},
        };
        let ran = ran.map_err(|error| self.setback(error))?;
        self.attempt.inbox.count_action();
        let unfit = |stage, why: String| Err(Setback::Farm(Trouble::lasting(stage, why)));
        let report = match ran {
            Ran::Left(bytes) => {
                Report::decode(&*bytes).map_err(|_| fault("its runner's report is malformed"))?
            }
            Ran::Broke { code, stderr } => {
                let said = stderr.lines().rfind(|line| !line.trim().is_empty()).unwrap_or("no message");
                let why = format!("ferry's runner ended with status {code} and no report ({said})");
                // 128 and up are signals: a job may have run out of memory.
                return match farm.has_reported.load(Relaxed) || !(0..128).contains(&code) {
                    true => Err(fault(why)),
                    false => {
                        unfit(Stage::Version, format!("{why}; its workers must be {}", farm.hello.platform))
                    }
                };
            }
        };
        farm.has_reported.store(true, Relaxed);
        let bounds = sent.seconds - MOST_SKEW_SECONDS..=proto::Time::now().seconds + MOST_SKEW_SECONDS;
        match report.unfit {
            Some(why) => unfit(Stage::Version, why),
            None if report.clock.is_some_and(|clock| !bounds.contains(&clock.seconds)) => {
                unfit(Stage::Clock, "its clock differs from this machine's; set both by NTP".to_owned())
            }
            None => Ok(report),
        }
    }

    /// A farm that has started no action at all is its session's affair.
    async fn tell_of_long_wait(&self, is_queued: &AtomicBool) -> Infallible {
        loop {
            tokio::time::sleep(LONGEST_QUIET_WAIT).await;
            if is_queued.load(Relaxed) && self.farm.has_started.load(Relaxed) {
                let url = &self.farm.url;
                let seconds = LONGEST_QUIET_WAIT.as_secs();
                let line =
                    format!("still waiting for {url}: jobs have been in its queue for over {seconds} s");
                self.farm.workspace.notices.say_once(line);
            }
        }
    }

    fn setback(&mut self, error: Error) -> Setback {
        match error {
            Error::Changed(digests) => {
                self.changed.extend(digests);
                Setback::Again
            }
            Error::Missing(_) => Setback::Again,
            Error::Refused(_) | Error::Unreachable(_) => Setback::Farm(trouble(error)),
            // A farm that has had workers may get them back.
            Error::NoWorkers(_) if self.farm.has_worked() => Setback::Farm(Trouble::passing(error)),
            Error::NoWorkers(_) => Setback::Farm(Trouble::lasting(Stage::Connection, error)),
            Error::TooLarge { .. } => Setback::End(Ending::Home(format!("does not fit the farm: {error}"))),
            Error::Overtime => Setback::End(Ending::Home("takes longer than the farm allows".to_owned())),
            Error::Failed(_) | Error::Corrupt(_) | Error::Unstorable(_) => fault(error),
        }
    }

    fn count_traffic(&self) {
        let bytes = self.client.take_traffic();
        self.attempt.inbox.traffic.add(bytes);
        self.farm.workspace.traffic.add(bytes);
    }
}

/// What a cancelled attempt has sent counts too.
impl Drop for Rounds {
    fn drop(&mut self) {
        self.count_traffic();
    }
}

fn fault(why: impl ToString) -> Setback {
    Setback::End(Ending::Fault(printable(&why.to_string())))
}

fn action(farm: &Farm, start: &proto::Start, forecast: &Forecast, changed: &HashSet<Digest>) -> Action {
    let mut root = farm.program.root.clone();
    let mut add = |blob: Blob| {
        let hash = blob.digest.hash;
        root.add(&runner::input_path(&hash), blob, false);
        hash
    };
    let (bundles, single) = farm.bundles.gather(&forecast.inputs);
    for input in single {
        let snapshot = input.snapshot.clone();
        // One that was cut short and written again is there to be sent once it has settled.
        if !changed.contains(&input.digest) || REAL.is_settled(&snapshot.path, &snapshot.state.status) {
            add(Blob::file(input.digest, move || Digests::open(&snapshot.path, &snapshot.state.status)));
        }
    }
    let mut parts = vec![proto::Facts::default(); PARTS];
    let mut changing = proto::Facts::default();
    for snapshot in &forecast.snapshots {
        let dir = snapshot.path.parent().filter(|_| !snapshot.is_listing()).unwrap_or(&snapshot.path);
        let place = dir.as_os_str().as_bytes().iter().map(|&byte| usize::from(byte)).sum::<usize>() % PARTS;
        if snapshot.is_stable() { &mut parts[place] } else { &mut changing }
            .new
            .push(convert::pack_snapshot(snapshot, 0));
    }
    let task = Task {
        format: runner::FORMAT,
        hello: Some(farm.hello.clone()),
        start: Some(proto::Start { facts: Some(changing), ..start.clone() }),
        stable: parts.iter().map(|part| add(Blob::message(part)).to_vec()).collect(),
        bundles: bundles.into_iter().map(|bundle| add(bundle).to_vec()).collect(),
    };
    let task = proto::hex(&add(Blob::message(&task)));
    Action {
        arguments: [&farm.program.arguments[..], &[task]].concat(),
        root,
        output: (runner::REPORT.to_owned(), MOST_REPORT_BYTES),
        kept: runner::KEPT.to_owned(),
        platform: farm.workspace.options.farm.platform.clone(),
    }
}

/// What the next round should have, for a question of the runner's. Looks at files, and so may block.
fn answer(farm: &Farm, job: &Job, missing: proto::Look) -> Result<Vec<Wanted>, Ending> {
    let want = Want::from(missing.want());
    let path = convert::path(missing.path).map_err(Ending::Refused)?;
    let snapshots = farm.workspace.tree.describe(&[(path.clone(), want)]);
    match snapshots
        .iter()
        .find(|snapshot| *snapshot.path == path && snapshot.is_listing() == (want == Want::Listing))
    {
        Some(snapshot) if let Kind::Withheld(reason) = &snapshot.state.kind => {
            return Err(Ending::Home(printable(reason)));
        }
        None if want == Want::Listing => {
            return Err(Ending::Home(printable(&format!("lists {}, which is not shared", path.display()))));
        }
        _ => {}
    }
    let mut wanted = vec![(path.clone(), want)];
    trail(
        Path::new(&OsString::from_vec([path.as_os_str().as_bytes(), &missing.ahead].concat())),
        &mut wanted,
    );
    if snapshots.iter().any(|snapshot| *snapshot.path == path && snapshot.is_stable()) {
        farm.learning.hint(job, &wanted);
    }
    Ok(wanted)
}
