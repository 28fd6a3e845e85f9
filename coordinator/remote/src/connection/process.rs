//! Workers that ferry starts itself, here or through `ssh`, and talks to over their standard streams.
//! Such a worker ends when its input closes, so it cannot outlive the build.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use ferry_tree::likely_status;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::pipe;
use tokio::time::timeout;

use super::dial::{Endpoint, Stage, Trouble};
use super::fleet::Fleet;
use crate::blocking::blocking;
use crate::options::AS_WORKER;

/// Room for a login, and for sending the program over a slow link.
const START_TIME: Duration = Duration::from_secs(120);
const QUIET_START_TIME: Duration = Duration::from_secs(30);

/// These come after the options of `--ssh`, which therefore win, and before ssh_config, which is written for logins.
const SSH_OPTIONS: &[&str] = &[
    "-T",
    "-oBatchMode=yes",
    "-oConnectTimeout=10",
    // ssh refuses a command beside a `RemoteCommand`, and a `LocalCommand` would print into the worker's stream.
    "-oRemoteCommand=none",
    "-oPermitLocalCommand=no",
    // A port that a login holds would stop ssh, and a worker has no use for the user's keys or display.
    "-oClearAllForwardings=yes",
    "-oForwardAgent=no",
    "-oForwardX11=no",
    // A new master would outlive the build or cut off its other users. One that is there is still used.
    "-oControlMaster=no",
];
/// Settings that would take the command or its input away. An ssh before OpenSSH 8.7 refuses them.
const NEWER_SSH_OPTIONS: &[&str] =
    &["-oForkAfterAuthentication=no", "-oSessionType=default", "-oStdinNull=no"];

/// Runs on the far side, with the program's digest and size as its arguments. It says in a line what it has,
/// and reads the program if it lacks it. The login shell must pass it on, so it has one line and no `'`.
const BOOTSTRAP: &str = concat!(
    r#"if command -v ferry-worker >/dev/null; then echo "ferry: ready"; exec ferry-worker --stdio; fi; "#,
    r#"umask 077; d=${XDG_CACHE_HOME:-$HOME/.cache}/ferry/programs; p=$d/$1; "#,
    r#"if [ -x "$p" ]; then echo "ferry: ready"; else "#,
    r#"mkdir -p "$d" || exit; echo "ferry: send $(uname -sm)"; head -c "$2" >"$p.$$"; "#,
    r#"[ "$(wc -c <"$p.$$")" -eq "$2" ] || { rm -f "$p.$$"; exit 1; }; "#,
    r#"find "$d" -type f -mtime +30 -exec rm -f {} +; chmod +x "$p.$$" && mv "$p.$$" "$p" || exit; fi; "#,
    r#"exec "$p" --as-worker --stdio"#,
);

struct Process {
    input: pipe::Sender,
    output: BufReader<pipe::Receiver>,
}

pub async fn embedded(fleet: &Fleet, of: u32) -> Result<Endpoint, Trouble> {
    // With two slots each, a job can wait for another's file however few the cores are.
    with_slots(fleet, fleet.workspace.options.cores.div_ceil(of as usize).max(2)).await
}

pub async fn with_slots(fleet: &Fleet, slots: usize) -> Result<Endpoint, Trouble> {
    let mut command = Command::new(&fleet.workspace.options.program);
    command.args([AS_WORKER, "--stdio", "--slots", &slots.to_string()]);
    // These are for a lasting worker on this machine. With `--when-idle` this one might never take a job.
    let names = std::env::vars_os().map(|(name, _)| name);
    for name in names.filter(|name| name.as_encoded_bytes().starts_with(b"FERRY_WORKER_")) {
        if name != "FERRY_WORKER_STORE_SIZE" {
            command.env_remove(name);
        }
    }
    let started = converse(fleet, "a worker on this machine", command, async |process| Ok(process)).await;
    let started = started.map_err(|trouble| Trouble { lasting: true, ..trouble })?;
    Ok(Endpoint { round_trip: Duration::ZERO, ..started })
}

pub async fn ssh(fleet: &Arc<Fleet>, login: &str) -> Result<Endpoint, Trouble> {
    match ssh_with(fleet, login, NEWER_SSH_OPTIONS).await {
        Err(trouble) if trouble.text.contains("Bad configuration option") => {
            ssh_with(fleet, login, &[]).await
        }
        started => started,
    }
}

async fn ssh_with(fleet: &Arc<Fleet>, login: &str, newer_options: &[&str]) -> Result<Endpoint, Trouble> {
    let shared = fleet.workspace.clone();
    let program = fleet.workspace.options.program.clone();
    let named = blocking(move || {
        let status = likely_status(&shared.options.program)?;
        Some((shared.tree.digests.of(&shared.options.program, &status)?, status.size))
    });
    let (digest, size) =
        named.await.ok_or_else(|| Trouble::lasting(Stage::Connection, "cannot read ferry's own program"))?;
    let name = ferry_proto::hex(&digest[..16]);
    let mut command = Command::new("/bin/sh");
    command.args(["-c", &format!("exec {} \"$@\"", fleet.workspace.options.ssh), "ssh"]);
    command.args(SSH_OPTIONS).args(newer_options).arg("--");
    command.args([format!("ssh://{login}"), format!("sh -c '{BOOTSTRAP}' sh {name} {size}")]);
    converse(fleet, &format!("worker ssh://{login}"), command, async move |mut process| {
        if let Some(machine) = first_word_of_ours(&mut process).await?.strip_prefix("send ") {
            let uname = rustix::system::uname();
            let ours = format!("{} {}", uname.sysname().to_string_lossy(), uname.machine().to_string_lossy());
            if machine != ours {
                return Err(io::Error::new(
                    io::ErrorKind::Unsupported,
                    format!("it is {machine} and this machine is {ours}"),
                ));
            }
            process.input.write_all(&blocking(move || std::fs::read(program)).await?).await?;
        }
        Ok(process)
    })
    .await
    .map_err(|mut trouble| {
        if ["Host key verification failed", "Permission denied ("]
            .iter()
            .any(|said| trouble.text.contains(said))
        {
            let said = trouble.text.trim_end_matches('.');
            trouble.text = format!("{said}; `ssh ssh://{login}` must log in without a question");
        }
        trouble
    })
}

/// Passes over whatever the login scripts print.
async fn first_word_of_ours(process: &mut Process) -> io::Result<String> {
    const LONGEST_LINE: u64 = 64 << 10;
    loop {
        let mut line = Vec::new();
        if (&mut process.output).take(LONGEST_LINE).read_until(b'\n', &mut line).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if let Some((_, word)) = String::from_utf8_lossy(&line).trim_end().rsplit_once("ferry: ")
            && (word == "ready" || word.starts_with("send "))
        {
            return Ok(word.to_owned());
        }
    }
}

/// Starts `command`. If it fails to become a worker, what it said on standard error is the reason.
async fn converse(
    fleet: &Fleet,
    name: &str,
    command: Command,
    prepare: impl AsyncFnOnce(Process) -> io::Result<Process>,
) -> Result<Endpoint, Trouble> {
    let errors = file_for_errors()
        .map_err(|error| Trouble::passing(format!("cannot make a temporary file: {error}; check TMPDIR")))?;
    let start = async {
        let process = prepare(spawn(fleet, command, &errors)?).await?;
        Endpoint::over(tokio::io::join(process.output, process.input)).await
    };
    let mut start = std::pin::pin!(timeout(START_TIME, start));
    let started = match timeout(QUIET_START_TIME, &mut start).await {
        Ok(started) => started,
        Err(_) => {
            fleet.workspace.notices.say_once(format!("still waiting for {name} to start"));
            start.await
        }
    };
    let error = match started {
        Ok(Ok(endpoint)) => return Ok(endpoint),
        Ok(Err(error)) if error.kind() == io::ErrorKind::Unsupported => {
            return Err(Trouble::lasting(Stage::Version, error));
        }
        Ok(Err(error)) => error.to_string(),
        Err(_) => "it did not start".to_owned(),
    };
    let mut said = Vec::new();
    let _ = (&errors).rewind().and_then(|()| (&errors).take(4096).read_to_end(&mut said));
    let said = String::from_utf8_lossy(&said);
    let last = said.lines().rfind(|line| !line.trim().is_empty());
    Err(Trouble::passing(
        last.map_or(error.as_str(), |line| line.trim().trim_start_matches("ferry-worker: ")),
    ))
}

/// In memory where that can be, since what the worker has to say may be that the disk is full.
fn file_for_errors() -> io::Result<File> {
    #[cfg(target_os = "linux")]
    if let Ok(memory) = rustix::fs::memfd_create("ferry-worker errors", rustix::fs::MemfdFlags::CLOEXEC) {
        return Ok(memory.into());
    }
    tempfile::tempfile()
}

/// In a group of its own, so that Ctrl-C reaches ferry alone, which then stops things in order.
fn spawn(fleet: &Fleet, mut command: Command, errors: &File) -> io::Result<Process> {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(errors.try_clone()?).process_group(0);
    let mut child = command.spawn()?;
    let pipes = child.stdin.take().zip(child.stdout.take());
    fleet.adopt(child);
    let (input, output) = pipes.ok_or(io::ErrorKind::BrokenPipe)?;
    let input = pipe::Sender::from_owned_fd(input.into())?;
    let output = pipe::Receiver::from_owned_fd(output.into())?;
    Ok(Process { input, output: BufReader::new(output) })
}
