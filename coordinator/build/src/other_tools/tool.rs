//! Another build tool, run while the executor is open to the commands that it starts.

use std::os::unix::ffi::OsStringExt;

use super::{Process, complain, ending_of, exit_among, watch_signals};
use crate::local::children::Children;
use crate::local::descendants::Descendants;
use crate::{Ending, Resources};
use ferry_exec::{Event, Layout, Question};

/// Prints the executor's notices, and gives its other events.
fn take_events(resources: &mut Resources) -> Vec<Event> {
    let mut events = Vec::new();
    resources.executor.iter_mut().for_each(|executor| executor.take_events(&mut events));
    for event in &events {
        if let Event::Notice(line) = event {
            complain(resources, line);
        }
    }
    events
}

/// Tells `tool` the way to the pool, and gives the number of jobs that it should have under way. That takes
/// until the workers have answered, or a second. None if there is no pool.
pub fn borrow_pool(
    tool: &mut Process,
    layout: &Layout,
    resources: &mut Resources,
) -> Result<Option<usize>, Ending> {
    let signals = watch_signals(resources)?;
    if let Some(executor) = &mut resources.executor {
        executor.announce(layout);
        executor.ask(Question::Loan);
    }
    while let Some(executor) = &resources.executor {
        Children::default().wait(&signals, Some(executor.wake_fd()), None);
        if let Some(interrupt) = signals.take() {
            return Err(Ending::Signal(interrupt.signal));
        }
        for event in take_events(resources) {
            if let Event::Lent { jobs, env } = event {
                tool.env.extend(env.into_iter().map(|(name, value)| (name.into_vec(), value.into_vec())));
                return Ok(Some(jobs));
            }
        }
    }
    Ok(None)
}

/// A signal goes to the tool and all below it, and the tool cleans up in its own way.
pub fn run_tool(tool: &Process, resources: &mut Resources) -> Ending {
    let signals = match watch_signals(resources) {
        Ok(signals) => signals,
        Err(ending) => return ending,
    };
    let mut children = match tool.start() {
        Ok(children) => children,
        Err(exit) => return ending_of(exit),
    };
    loop {
        let news =
            children.wait(&signals, resources.executor.as_ref().map(|executor| executor.wake_fd()), None);
        take_events(resources);
        if let Some(exit) = exit_among(news) {
            return ending_of(exit);
        }
        if let Some(interrupt) = signals.take() {
            Descendants::signal(&children.pids(), interrupt.signal, interrupt.reached_jobs);
        }
    }
}
