//! One command as a job: on a worker, from the cache, or here when its turn comes.

use std::os::unix::ffi::OsStrExt;

use ferry_build::local::children::Children;
use ferry_build::local::signals::Signals;
use ferry_build::local::system::variables_of;
use ferry_build::{Ending, Resources};
use ferry_exec::{Event, Exit, Ran, Travel, cause};
use ferry_report::{Record, Ties, seconds_now};

use crate::command::{Known, ToolJob, describe};
use crate::process::{OWN_FAILURE, Process, TICKET, ending_of};

/// How the executor has dealt with the job.
enum Answer {
    Done(Exit, Ran, Travel),
    RunHere(String, Travel),
    Failed(String),
    Interrupted(i32),
}

pub fn run_command(here: Process, resources: &mut Resources) -> Result<Ending, String> {
    run_job(describe(here, Known::default())?, resources)
}

/// It leaves the executor open, unless a signal cuts the job short.
pub fn run_job(mut command: ToolJob, resources: &mut Resources) -> Result<Ending, String> {
    let signals = Signals::watch()?;
    if let Some(timeline) = &mut resources.records.timeline {
        timeline.begin_make(Some(command.make));
        command.here.env.extend([timeline.variable_for(TICKET)]);
    }
    let mut start = None;
    let answer = submit(&mut command, &mut start, resources, &signals);
    let was_handed_back = matches!(answer, Answer::RunHere(..));
    let ToolJob { job, here, needs, .. } = &command;
    let (exit, ran, travel) = match answer {
        Answer::Done(exit, ran, travel) => (exit, ran, travel),
        Answer::RunHere(reason, travel) => {
            start = Some(seconds_now());
            (here.run(&signals, &mut Resources::default()), Ran::Local { reason }, travel)
        }
        Answer::Failed(why) => {
            resources.console.warn(format!("the job for `{}' could not be run: {why}", job.target.display()));
            return Ok(Ending::Status(OWN_FAILURE));
        }
        Answer::Interrupted(signal) => {
            // Once this process has gone, the tool may remove the target, and no commit must bring it back.
            resources.executor.take().map(|mut executor| executor.close());
            return Ok(Ending::Signal(signal));
        }
    };
    let record = Record {
        ticket: TICKET,
        target: job.target.as_bytes(),
        directory: job.dir.as_os_str().as_bytes(),
        ran: &ran,
        travel,
        exit: Some(exit),
        start: start.unwrap_or_else(seconds_now),
        end: seconds_now(),
        ties: Ties::Files { makes: &job.dir.join(&job.target), needs },
    };
    resources.records.add(&record, &mut resources.console);
    if was_handed_back && let Some(executor) = &mut resources.executor {
        executor.finished_here(TICKET);
    }
    Ok(match resources.console.failure().filter(|_| exit == Exit::Code(0)) {
        Some(_) if resources.console.is_closed() => Ending::Signal(libc::SIGPIPE),
        Some(error) => {
            resources.console.warn(format!("cannot write to standard output: {}", cause(&error)));
            Ending::Status(OWN_FAILURE)
        }
        None => ending_of(exit),
    })
}

fn submit(
    command: &mut ToolJob,
    start: &mut Option<f64>,
    resources: &mut Resources,
    signals: &Signals,
) -> Answer {
    let Resources { executor: Some(executor), console, .. } = resources else {
        return Answer::RunHere(resources.why_local.clone(), Travel::default());
    };
    if command.job.stays_home.is_none() {
        executor.announce(&command.layout);
    }
    executor.submit(TICKET, command.job.clone());
    let mut events = Vec::new();
    loop {
        Children::default().wait(signals, Some(executor.wake_fd()), None);
        executor.take_events(&mut events);
        if let Some(interrupt) = signals.take() {
            return Answer::Interrupted(interrupt.signal);
        } else if console.is_closed() {
            return Answer::Interrupted(libc::SIGPIPE);
        }
        for event in events.drain(..) {
            match event {
                Event::Started(_) => *start = start.or(Some(seconds_now())),
                Event::Output { stream, bytes, .. } => console.copy(stream, &bytes),
                Event::Notice(line) => console.warn(line),
                Event::Finished { exit, from, travel, .. } => return Answer::Done(exit, from, travel),
                Event::RunHere { reason, env, travel, .. } => {
                    command.here.env.extend(variables_of(env));
                    return Answer::RunHere(reason, travel);
                }
                Event::Failed { message, .. } => return Answer::Failed(message),
                Event::Withdrawn(_) => return Answer::Failed("the build has been stopped".to_owned()),
                _ => {}
            }
        }
    }
}
