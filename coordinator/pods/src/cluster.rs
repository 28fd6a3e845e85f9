//! Finding and starting `ferry-kube`, and making requests of it.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use serde::de::DeserializeOwned;

use crate::pod::{Pod, Pods};
use crate::problem::Problem;
use crate::protocol::{Call, Choice, Control, Credentials, GREETING, Request, SERVE};
use crate::service::Service;
use crate::tunnel::Tunnel;

const PROGRAM: &str = "ferry-kube";
const WAY_OUT: &str = "it comes with ferry, so install both from one package or with one `cargo install`";

/// One login, which serves all `k8s://` addresses.
pub struct Cluster {
    pub credentials: Credentials,
    control: Control,
    process: Process,
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The files of `KUBECONFIG`, or else `~/.kube/config`. They are absolute, so that they outlast a change of directory.
pub fn search_path() -> Vec<PathBuf> {
    let listed = std::env::var_os("KUBECONFIG").unwrap_or_default();
    let mut files =
        Vec::from_iter(std::env::split_paths(&listed).filter_map(|file| std::path::absolute(file).ok()));
    if files.is_empty() {
        files.extend(std::env::home_dir().map(|home| home.join(".kube/config")));
    }
    files
}

impl Cluster {
    /// Blocks until the kubeconfig is read. No plugin is run and no server called before the first request.
    pub fn open(choice: &Choice) -> Result<Self, String> {
        let program = find_program()?;
        let name = program.display();
        let (control, process) =
            start(&program).map_err(|error| format!("cannot run {name}: {error}; {WAY_OUT}"))?;
        if !control.hear::<String>().is_ok_and(|greeting| greeting == GREETING) {
            return Err(format!("{name} is not {GREETING}; {WAY_OUT}"));
        }
        let answer = control.say(choice).and_then(|()| control.hear::<Result<Credentials, String>>());
        let credentials = answer.map_err(|_| format!("{name} ended before it had read the kubeconfig"))??;
        Ok(Self { credentials, control, process })
    }

    /// Of `ferry-kube`, which is a child of this process.
    pub fn process_id(&self) -> u32 {
        self.process.0.id()
    }

    pub async fn pods(&self, service: &Service) -> Result<Pods, Problem> {
        answer(&mut self.ask(&Request::List(service.clone())).await?).await
    }

    pub async fn forward(&self, service: &Service, pod: &Pod) -> Result<Tunnel, Problem> {
        let mut call = self.ask(&Request::Forward(service.clone(), pod.clone())).await?;
        answer::<()>(&mut call).await?;
        Ok(Tunnel::new(call.0))
    }

    pub(crate) async fn ask(&self, request: &Request) -> Result<Call, Problem> {
        let mut call = self.control.call().map_err(|error| match error.kind() {
            io::ErrorKind::BrokenPipe => {
                Problem::lasting(format!("{PROGRAM} has ended; start the build again"))
            }
            _ => unanswered(error),
        })?;
        call.say(request).await.map_err(unanswered)?;
        Ok(call)
    }
}

async fn answer<T: DeserializeOwned>(call: &mut Call) -> Result<T, Problem> {
    call.hear().await.map_err(unanswered)?
}

pub fn unanswered(error: io::Error) -> Problem {
    Problem::passing(format!("{PROGRAM} does not answer: {error}"))
}

/// A relative directory of `PATH` is passed over: it would be the project's, and the program gets the user's credentials.
fn find_program() -> Result<PathBuf, String> {
    let own = std::env::current_exe().ok();
    let beside = own.as_deref().and_then(Path::parent).map(Path::to_owned);
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories = beside.into_iter().chain(std::env::split_paths(&path).filter(|it| it.is_absolute()));
    directories.map(|directory| directory.join(PROGRAM)).find(|file| file.is_file()).ok_or_else(|| {
        let own = own.as_deref().unwrap_or(Path::new("ferry")).display();
        format!("k8s:// needs the program {PROGRAM}, which is neither beside {own} nor on PATH; {WAY_OUT}")
    })
}

/// It stays in this process group, so that a credential plugin may read the terminal.
fn start(program: &Path) -> io::Result<(Control, Process)> {
    let (ours, theirs) = UnixStream::pair()?;
    let child = Command::new(program).arg(SERVE).stdout(OwnedFd::from(theirs)).spawn()?;
    Ok((Control::new(ours.into()), Process(child)))
}
