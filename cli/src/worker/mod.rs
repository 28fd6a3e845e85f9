//! `ferry-worker`: from its arguments to a running agent, and its signals.

mod arguments;
mod init;
mod listen;

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use ferry_agent::{Config, Idleness, Limits, Mode, Worker, machine};
use ferry_build::cause;
use ferry_store::{OpenError, Store};
use ferry_tls::{Identity, Role};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

pub use self::arguments::Arguments;
use self::arguments::{LogFormat, LogLevel, Sandbox};
use self::listen::bind;
use crate::options::{Defaults, USAGE};

const PROGRAM: &str = "ferry-worker";
const LOWEST_PRIORITY: i32 = 19;
/// The runtime only moves messages: each job has a thread of its own.
const SLOTS_FOR_A_THREAD: u32 = 16;

pub fn main(words: &[OsString]) -> ExitCode {
    let arguments = match Arguments::resolve(words, &Defaults::of_environment()) {
        Ok(arguments) => arguments,
        Err(stop) => return stop.end(PROGRAM, USAGE),
    };
    if !arguments.stdio {
        start_log(&arguments);
    }
    let ended = match std::process::id() {
        1 => init::supervise().map_err(|error| format!("cannot act as process 1: {}", cause(&error))),
        _ => run(&arguments).map(|()| ExitCode::SUCCESS),
    };
    match ended {
        Ok(code) => code,
        Err(message) => {
            match arguments.log_format {
                LogFormat::Json if !arguments.stdio => tracing::error!("{message}"),
                _ => crate::complain(PROGRAM, message),
            }
            ExitCode::FAILURE
        }
    }
}

/// The libraries' own lines are left out: at the lower levels they would drown the worker's.
fn start_log(arguments: &Arguments) {
    let level = match arguments.log_level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let ours = Targets::new().with_target("ferry", level);
    let log = tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).with_max_level(level);
    match arguments.log_format {
        LogFormat::Text => log.finish().with(ours).init(),
        LogFormat::Json => log.json().flatten_event(true).finish().with(ours).init(),
    }
}

fn run(arguments: &Arguments) -> Result<(), String> {
    for warning in &arguments.misspelt {
        tracing::warn!("{warning}");
    }
    let identity = || crate::identity::load(arguments.tls.as_deref(), Role::Worker);
    let identity = (!arguments.stdio).then(identity).transpose()?;
    if identity.as_ref().is_some_and(Identity::is_from_another_authority) {
        tracing::warn!(
            "this worker's tls.crt is from another authority than its ca.crt, so coordinators that have this ca.crt \
             will refuse it; take tls.crt, tls.key and ca.crt from one `ferryctl init`"
        );
    }
    let config = config(arguments);
    let threads = config.slots.div_ceil(SLOTS_FOR_A_THREAD) as usize;
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build();
    let runtime = runtime.map_err(|error| format!("cannot start: {}", cause(&error)))?;
    let served = runtime.block_on(async {
        let listener = match identity {
            Some(identity) => Some((bind("--listen", &arguments.listen).await?, identity)),
            None => None,
        };
        let metrics = match arguments.metrics.as_deref().filter(|_| !arguments.stdio) {
            Some(address) => Some(bind("--metrics", address).await?),
            None => None,
        };
        let slots = config.slots;
        let worker = Worker::start(config, open_store(arguments)?).map_err(|error| error.to_string())?;
        if arguments.when_idle {
            idleness(arguments).watch_for(&worker);
        }
        serve(&worker, listener, metrics, slots)
            .await
            .map_err(|error| format!("cannot go on serving: {}", cause(&error)))
    });
    // Jobs that are still there are killed by the kernel, as their tracers end.
    runtime.shutdown_background();
    served
}

async fn serve(
    worker: &Arc<Worker>,
    listener: Option<(TcpListener, Identity)>,
    metrics: Option<TcpListener>,
    slots: u32,
) -> io::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let signals = async {
        while terminate.recv().await.is_some() {
            worker.drain();
        }
    };
    if let Some(metrics) = &metrics {
        tracing::info!("serving metrics at {}", metrics.local_addr()?);
    }
    let identity = listener.as_ref().map(|(_, identity)| identity.clone());
    let jobs = async {
        let Some((listener, identity)) = listener else {
            return ferry_agent::serve_standard_streams(worker).await;
        };
        tracing::info!(slots, sandbox = %worker.mode, version = ferry_proto::VERSION, "listening on {}", listener.local_addr()?);
        ferry_agent::serve(worker, listener, identity).await;
        Ok(())
    };
    let pages = async {
        match metrics.zip(identity) {
            Some((metrics, identity)) => ferry_agent::serve_metrics(worker, metrics, identity).await,
            None => std::future::pending().await,
        }
    };
    tokio::select! {
        served = jobs => served?,
        () = pages => {}
        () = worker.drained() => {}
        () = signals => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopped");
    Ok(())
}

fn config(arguments: &Arguments) -> Config {
    let nice = if arguments.when_idle { LOWEST_PRIORITY } else { 0 };
    Config {
        slots: arguments.slots.unwrap_or_else(machine::default_slots),
        labels: arguments.label.iter().filter(|label| !label.is_empty()).cloned().collect(),
        mode: match arguments.sandbox {
            Sandbox::Auto => None,
            Sandbox::Namespace => Some(Mode::Namespace),
            Sandbox::Chroot => Some(Mode::Chroot),
            Sandbox::Landlock => Some(Mode::Landlock),
        },
        limits: Limits {
            processes: arguments.job_processes as usize,
            disk: arguments.job_disk,
            nice,
            first_id: *arguments.job_ids.start(),
            has_syscall_cache: !arguments.trace_every_call,
        },
        job_ids: arguments.job_ids.end() - arguments.job_ids.start() + 1,
        job_memory: arguments.job_memory.unwrap_or_else(|| machine::memory() / 10 * 9),
        volume_size: arguments.volume_size,
    }
}

fn idleness(arguments: &Arguments) -> Idleness {
    let quiet = Duration::from_secs(arguments.idle_seconds.into());
    Idleness {
        load: arguments.idle_load,
        memory: arguments.idle_memory,
        quiet,
        inputs: arguments.idle_input.clone(),
    }
}

fn replace_store(dir: &Path) -> Result<(), OpenError> {
    let takeover = ferry_store::take_over(dir)?;
    if let Some(user) = takeover.from {
        tracing::info!("replaced the store of user {user} in {}", dir.display());
    }
    for (path, error) in takeover.left {
        tracing::warn!(
            "cannot delete {}, which is left of another user's store and still takes room: {}; \
             delete it as root, or replace the volume",
            path.display(),
            cause(&error)
        );
    }
    Ok(())
}

/// Without `--store`, the first of the user's stores that no other worker has.
fn open_store(arguments: &Arguments) -> Result<Store, String> {
    let open = |dir: &PathBuf| Store::open(dir, arguments.store_size);
    if let Some(dir) = &arguments.store {
        if arguments.replace_store {
            replace_store(dir).map_err(|error| error.to_string())?;
        }
        return open(dir).map_err(|error| error.to_string());
    }
    if arguments.replace_store {
        return Err("--replace-store needs --store DIR, to say which store".to_owned());
    }
    let state =
        ferry_remote::state_dir().ok_or("there is no directory to keep a store in; give --store DIR")?;
    let mut stores = (1..).map(|number: u32| open(&state.join(format!("workers/{number}"))));
    let free = stores.find(|store| !matches!(store, Err(OpenError::InUse { .. })));
    free.ok_or("every store is in use")?.map_err(|error| error.to_string())
}
