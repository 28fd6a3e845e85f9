//! One command as a job: on a worker, from the cache, or here when its turn comes.

use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use super::{OWN_FAILURE, PROGRAM, Process, TICKET, complain, ending_of, exit_among, watch_signals};
use crate::local::children::Children;
use crate::local::descendants::Descendants;
use crate::local::signals::Signals;
use crate::records::{Record, seconds_now};
use crate::timeline::Ties;
use crate::{Ending, Resources};
use ferry_exec::{Event, Exit, Job, Layout, Ran, Stream, Travel};

pub struct ToolJob {
    /// The command as it travels.
    pub job: Job,
    pub layout: Layout,
    /// The command as it runs at home.
    pub here: Process,
    /// For the timeline: the targets that it comes after, and what tells its make from others.
    pub needs: Vec<PathBuf>,
    pub make: u64,
}

/// How the executor has dealt with the job.
enum Answer {
    Done(Exit, Ran, Travel),
    RunHere(String, Travel),
}

/// It leaves the executor open, unless a signal cuts the job short.
pub fn run_job(mut command: ToolJob, resources: &mut Resources) -> Ending {
    let signals = match watch_signals(resources) {
        Ok(signals) => signals,
        Err(ending) => return ending,
    };
    if let Some(timeline) = &mut resources.timeline {
        timeline.begin_make(Some(command.make));
        command.here.env.extend([timeline.variable_for(TICKET)]);
    }
    let mut start = None;
    let answer = submit(&mut command, &mut start, resources, &signals);
    let was_handed_back = matches!(answer, Ok(Answer::RunHere(..)));
    let (exit, ran, travel) = match answer {
        Ok(Answer::Done(exit, ran, travel)) => (exit, ran, travel),
        Ok(Answer::RunHere(reason, travel)) => {
            start = Some(seconds_now());
            (run_here(&command.here, &signals), Ran::Local { reason }, travel)
        }
        Err(ending) => return ending,
    };
    let ToolJob { job, needs, .. } = &command;
    let record = Record {
        ticket: TICKET,
        target: job.target.as_bytes(),
        directory: job.dir.as_os_str().as_bytes(),
        ran: &ran,
        travel,
        exit,
        start: start.unwrap_or_else(seconds_now),
    };
    resources.record(PROGRAM, &record, &Ties::Files { makes: Some(&job.dir.join(&job.target)), needs });
    if let Some(executor) = resources.executor.as_mut().filter(|_| was_handed_back) {
        executor.finished_here(TICKET);
    }
    match resources.console.failure().filter(|_| exit == Exit::Code(0)) {
        Some(_) if resources.console.is_closed() => Ending::Signal(libc::SIGPIPE),
        Some(error) => {
            complain(resources, format_args!("cannot write to standard output: {}", crate::cause(&error)));
            Ending::Status(OWN_FAILURE)
        }
        None => ending_of(exit),
    }
}

fn submit(
    command: &mut ToolJob,
    start: &mut Option<f64>,
    resources: &mut Resources,
    signals: &Signals,
) -> Result<Answer, Ending> {
    let Some(executor) = &mut resources.executor else {
        return Ok(Answer::RunHere(resources.why_local.clone(), Travel::default()));
    };
    if command.job.stays_home.is_none() {
        executor.announce(&command.layout);
    }
    executor.submit(TICKET, command.job.clone());
    let mut events = Vec::new();
    loop {
        if let Some(executor) = &mut resources.executor {
            Children::default().wait(signals, Some(executor.wake_fd()), None);
            executor.take_events(&mut events);
        }
        let closed = resources.console.is_closed().then_some(libc::SIGPIPE);
        if let Some(signal) = signals.take().map(|interrupt| interrupt.signal).or(closed) {
            // Once this process has gone, the tool may remove the target, and no commit must bring it back.
            resources.executor.take().map(|mut executor| executor.close());
            return Err(Ending::Signal(signal));
        }
        for event in events.drain(..) {
            match event {
                Event::Started(_) => *start = start.or(Some(seconds_now())),
                Event::Output { stream: Stream::Stdout, bytes, .. } => resources.console.write(&bytes),
                Event::Output { bytes, .. } => resources.console.write_error(&bytes),
                Event::Notice(line) => complain(resources, line),
                Event::Finished { exit, from, travel, .. } => return Ok(Answer::Done(exit, from, travel)),
                Event::RunHere { reason, env, travel, .. } => {
                    command
                        .here
                        .env
                        .extend(env.into_iter().map(|(name, value)| (name.into_vec(), value.into_vec())));
                    return Ok(Answer::RunHere(reason, travel));
                }
                Event::Failed { message, .. } => return Err(fail(&command.job, &message, resources)),
                Event::Withdrawn(_) => {
                    return Err(fail(&command.job, "the build has been stopped", resources));
                }
                _ => {}
            }
        }
    }
}

fn fail(job: &Job, message: &str, resources: &mut Resources) -> Ending {
    complain(resources, format_args!("the job for `{}' could not be run: {message}", job.target.display()));
    Ending::Status(OWN_FAILURE)
}

/// A signal is passed on, and the command decides what comes of it.
fn run_here(process: &Process, signals: &Signals) -> Exit {
    let mut children = match process.start() {
        Ok(children) => children,
        Err(exit) => return exit,
    };
    loop {
        if let Some(interrupt) = signals.take() {
            Descendants::signal(&children.pids(), interrupt.signal, interrupt.reached_jobs);
        }
        if let Some(exit) = exit_among(children.wait(signals, None, None)) {
            return exit;
        }
    }
}
