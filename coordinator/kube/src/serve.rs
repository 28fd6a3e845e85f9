//! The life of the process, and the answer to each of ferry's calls.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::process::ExitCode;
use std::sync::Arc;

use ferry_pods::protocol::{Call, Control, GREETING, Request, SERVE};
use ferry_pods::{Choice, Problem};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::access::Access;
use crate::cluster::Cluster;
use crate::watch;

pub fn main() -> ExitCode {
    let words = Vec::from_iter(std::env::args_os().skip(1));
    let outcome = match &words[..] {
        [word] if word == SERVE => serve(),
        [word] if word == "--version" => {
            io::Write::write_all(&mut io::stdout(), format!("{GREETING}\n").as_bytes())
        }
        _ => Err(io::Error::other("ferry starts this program for k8s:// workers; it is of no use by itself")),
    };
    outcome.map_or_else(complain, |()| ExitCode::SUCCESS)
}

fn complain(error: io::Error) -> ExitCode {
    eprintln!("ferry-kube: {error}");
    ExitCode::FAILURE
}

/// This thread waits only for ferry, so the process ends with ferry whatever a file, a plugin or a server is doing.
fn serve() -> io::Result<()> {
    let control = Arc::new(Control::new(io::stdout().as_fd().try_clone_to_owned()?));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async { outlast_signals() })?;
    allow_more_files();
    let Ok(choice) = control.say(&GREETING).and_then(|()| control.hear()) else { return Ok(()) };
    let (pass, calls) = unbounded_channel();
    let answering = control.clone();
    std::thread::Builder::new().spawn(move || runtime.block_on(answer_all(&answering, &choice, calls)))?;
    while let Some(socket) = control.accept() {
        let _ = pass.send(socket);
    }
    Ok(())
}

/// These come to the whole process group, and ferry then still needs its tunnels, to stop the jobs. They are caught
/// rather than ignored, since a plugin would inherit that.
fn outlast_signals() -> io::Result<()> {
    for kind in [SignalKind::hangup(), SignalKind::interrupt(), SignalKind::quit(), SignalKind::terminate()] {
        drop(signal(kind)?);
    }
    Ok(())
}

/// A pod takes two descriptors here, and only one in ferry.
fn allow_more_files() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let doubled = current.map(|limit| limit.saturating_mul(2).min(maximum.unwrap_or(u64::MAX)));
    let _ = setrlimit(Resource::Nofile, Rlimit { current: doubled, maximum });
}

async fn answer_all(control: &Control, choice: &Choice, mut calls: UnboundedReceiver<OwnedFd>) {
    let access = Access::load(choice);
    let _ = control.say(&access.as_ref().map(|access| &access.credentials));
    let Ok(access) = access else { return };
    let cluster = Arc::new(Cluster::new(access));
    while let Some(socket) = calls.recv().await {
        tokio::spawn(answer(cluster.clone(), socket));
    }
}

/// An error is the socket's, so there is nobody to tell.
async fn answer(cluster: Arc<Cluster>, socket: OwnedFd) -> io::Result<()> {
    let mut call = Call::new(socket)?;
    match call.hear().await? {
        Request::List(service) => call.say(&cluster.pods(&service).await).await,
        Request::Watch(service) => watch::tell_changes(&cluster, &service, &mut call).await,
        Request::Forward(service, pod) => match cluster.forward(&service, &pod).await {
            Ok(tunnel) => {
                call.say(&Ok::<(), Problem>(())).await?;
                tunnel.carry(call.0).await
            }
            Err(problem) => call.say(&Err::<(), Problem>(problem)).await,
        },
    }
}
