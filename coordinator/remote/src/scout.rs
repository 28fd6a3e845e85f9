//! The scout's process: the top make once more, under ferry itself as the one that confines it.

use std::io;
use std::process::{Command, Stdio};
use std::sync::Arc;

use ferry_exec::{cause, printable};
use ferry_pool::{Event, JobId};
use tokio::task::JoinHandle;

use crate::connection::Fleet;
use crate::options::{AS_SCOUT, Rerun};
use crate::socket::{Door, Knock, Server, scout_invitation};

/// The ways to confine it, the better one first. A failed try leaves its process unfit for another.
pub const IN_OVERLAY: &str = "overlay";
const READ_ONLY: &str = "read-only";

/// Dropping it closes the door, at which all the scout's processes are killed. So are they when ferry is.
pub struct Scout(JoinHandle<()>);

impl Scout {
    pub fn start(rerun: &Rerun, fleet: &Arc<Fleet>, server: &Arc<Server>) -> Self {
        let rerun = rerun.clone();
        let fleet = fleet.clone();
        let server = server.clone();
        Self(tokio::spawn(async move {
            let outcome = match run(IN_OVERLAY, &rerun, &fleet, &server).await {
                Err(first) => {
                    let second = run(READ_ONLY, &rerun, &fleet, &server).await;
                    second.map_err(|second| format!("{first}; and for Landlock: {second}"))
                }
                ended => ended,
            };
            fleet.report(Event::ScoutEnded(outcome));
        }))
    }
}

async fn run(confinement: &str, rerun: &Rerun, fleet: &Fleet, server: &Arc<Server>) -> Result<(), String> {
    let door = spawn(confinement, rerun, fleet).map_err(|error| cause(&error))?;
    while let Some(knock) = door.next().await {
        match knock {
            Knock::Make(stream) => _ = server.admit_scout(stream),
            Knock::Trouble(why) => return Err(printable(&why)),
        }
    }
    Ok(())
}

impl Drop for Scout {
    fn drop(&mut self) {
        self.0.abort();
    }
}

fn spawn(confinement: &str, rerun: &Rerun, fleet: &Fleet) -> io::Result<Door> {
    let (door, theirs) = Door::open()?;
    let descriptors = Vec::from_iter(rerun.descriptors.iter().map(u32::to_string));
    let mut command = Command::new(&fleet.workspace.options.program);
    command
        .args([AS_SCOUT, confinement])
        .arg(fleet.workspace.project().unwrap_or(&rerun.dir))
        .arg(&rerun.dir);
    command.args([descriptors.join(","), rerun.outputs_are_one.to_string()]).args(&rerun.words);
    command.env_clear().envs(rerun.env.iter().cloned().chain([scout_invitation(JobId(0))]));
    fleet.adopt(command.stdin(theirs).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?);
    Ok(door)
}
