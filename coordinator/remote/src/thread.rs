//! The thread on which the top make keeps its pool.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::cache::Cache;
use crate::notices::Notices;
use crate::pool::Pool;
use crate::{Options, descriptors, line, link, lock, state_dir};

/// How long an embedded worker gets to end by itself, once its pipes have closed.
const FAREWELL: Duration = Duration::from_secs(2);

/// Gives the top make's end of its line. The thread ends, with all that it started, when that is closed.
pub fn start(options: Options) -> io::Result<(UnixStream, JoinHandle<()>)> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(descriptors::most_threads())
        .build()?;
    let state = state_dir();
    let cache = options
        .cache
        .as_ref()
        .map(|cache| Cache::open(cache, state.clone()))
        .transpose()
        .map_err(io::Error::other)?;
    let (ours, theirs) = UnixStream::pair()?;
    let socket = line::Socket::open()?;
    let thread = std::thread::Builder::new().name("pool".to_owned()).spawn(move || {
        let (notices, to_relay) = Notices::open();
        let pool = Arc::new(Pool::new(options, state, cache, notices));
        runtime.block_on(async {
            tokio::spawn(pool.clone().keep_time());
            link::discover_workers(&pool);
            line::serve_all(&pool, socket, ours, to_relay).await;
        });
        runtime.shutdown_background();
        pool.save();
        reap(&pool);
    })?;
    Ok((theirs, thread))
}

fn reap(pool: &Pool) {
    let deadline = Instant::now() + FAREWELL;
    for mut child in lock(&pool.children).drain(..) {
        // One that is stuck in the kernel outlasts even a kill, and is left to itself.
        let last_look = deadline.max(Instant::now()) + FAREWELL;
        while matches!(child.try_wait(), Ok(None)) && Instant::now() < last_look {
            if Instant::now() > deadline {
                let _ = child.kill();
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}
