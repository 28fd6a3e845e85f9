//! The thread on which the top make keeps its pool, from its start to its last words.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Instant, SystemTime};

use ferry_exec::{Closing, EarlyRun};
use ferry_pool::{Outlay, Totals};
use ferry_tree::state::state_dir;
use tokio::sync::mpsc;

use crate::address::Address;
use crate::cache::Cache;
use crate::connection::{self, Fleet};
use crate::descriptors;
use crate::driver::Driver;
use crate::farm::{self, Learning};
use crate::job::{Launcher, Results};
use crate::notices::{Notices, in_units};
use crate::options::Options;
use crate::socket::{Outbox, Server, Socket};
use crate::workspace::Workspace;

/// Gives the top make's end of its socket. The thread ends, with all that it started, when that is closed.
pub fn start(options: Options) -> io::Result<(UnixStream, JoinHandle<()>)> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(descriptors::most_threads())
        .build()?;
    let disk = options.cache.as_ref().map(Cache::open_disk).transpose().map_err(io::Error::other)?;
    let (ours, theirs) = UnixStream::pair()?;
    let socket = Socket::open()?;
    let thread = std::thread::Builder::new().name("pool".to_owned()).spawn(move || {
        let (top, to_write) = Outbox::open();
        let to_top = top.clone();
        let notices = Notices::new(move |line| to_top.tell(ferry_exec::Event::Notice(line)));
        let own = disk.as_ref().map(|disk| disk.top().to_owned());
        let workspace = Arc::new(Workspace::new(options, state_dir(), own, notices));
        let cache = disk.and_then(|disk| Cache::new(&workspace, disk)).map(Arc::new);
        let (reports, events) = mpsc::unbounded_channel();
        let fleet = Arc::new(Fleet::new(workspace.clone(), reports.clone()));
        let learning = Arc::new(Learning::new(workspace.clone()));
        let results = Arc::new(Results::new(workspace.clone(), cache.clone(), learning.clone(), reports));
        let launcher = Arc::new(Launcher::new(fleet.clone(), cache.clone()));
        runtime.block_on(async {
            let (server, calls) = Server::new(workspace.clone(), fleet.clone(), socket.name);
            let writer = server.serve(ours, top.clone(), to_write, socket.listener).ok()?;
            find_workers(&fleet, &learning);
            let mut driver = Driver::new(server, launcher, results.clone(), cache.clone(), learning.clone());
            driver.run(events, calls).await;
            results.wait_for_commits().await;
            tokio::join!(learning.close(), async {
                cache.as_ref()?.shared.as_ref()?.flush().await;
                Some(())
            });
            let advice = driver.homecomings.advice();
            let (totals, outlay) = driver.end();
            let failed = results.conclude();
            let missed = cache.as_ref().and_then(|cache| cache.misses.lock().summary());
            let summary = summary(&workspace, totals, &outlay)
                .map(|line| missed.iter().fold(line, |line, missed| format!("{line}; missed: {missed}")));
            let early_runs = if workspace.options.terms.has_timeline() { dated(outlay) } else { Vec::new() };
            top.close(Closing { summary, advice, failed, early_runs });
            writer.await.ok()
        });
        runtime.shutdown_background();
        workspace.save();
        learning.save();
        cache.inspect(|cache| cache.save_misses());
        results.close();
        fleet.reap();
    })?;
    Ok((theirs, thread))
}

fn find_workers(fleet: &Arc<Fleet>, learning: &Arc<Learning>) {
    for (index, address) in fleet.workspace.options.addresses.iter().cloned().enumerate() {
        match address {
            Address::Farm(url) => tokio::spawn(farm::keep(fleet.clone(), learning.clone(), index, url)),
            address => tokio::spawn(connection::keep(fleet.clone(), index, address)),
        };
    }
}

fn dated(outlay: Outlay) -> Vec<EarlyRun> {
    let now = Instant::now();
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let micros = |time: Instant| since_1970.saturating_sub(now - time).as_micros() as u64;
    let date = |ferry_pool::EarlyRun { target, dir, worker, start, end, waste }| EarlyRun {
        target,
        dir,
        worker,
        start: micros(start),
        end: micros(end),
        waste,
    };
    outlay.runs.into_iter().map(date).collect()
}

/// The build's last line, if it ran any job.
fn summary(
    workspace: &Workspace,
    Totals { local, remote, cached, retried }: Totals,
    outlay: &Outlay,
) -> Option<String> {
    let Outlay { used, wasted, wasted_time, .. } = outlay;
    let ahead = match used + wasted {
        0 => String::new(),
        all => {
            format!("; {all} ran ahead: {used} used, {wasted} wasted ({:.1} s)", wasted_time.as_secs_f64())
        }
    };
    let Workspace { options, traffic, .. } = workspace;
    let hits = if options.cache.is_some() { format!(", {cached} cached") } else { String::new() };
    if local + remote + cached == 0 {
        None
    } else if !options.addresses.is_empty() {
        let (sent, received) = traffic.get();
        let traffic = format!("{} sent, {} received", in_units(sent), in_units(received));
        Some(format!("jobs: {local} local, {remote} remote{hits}, {retried} retried; {traffic}{ahead}"))
    } else {
        (options.cache.is_some() || retried > 0 || !ahead.is_empty())
            .then(|| format!("jobs: {local} local{hits}, {retried} retried{ahead}"))
    }
}
