//! The local sandbox: a private worker on this machine, for local jobs whose reads and changes must be known.
//!
//! Its jobs take local seats and are reported as local. It is started when the first of them comes.

use std::sync::Arc;

use tokio::sync::Mutex;

use super::dial::Trouble;
use super::process;
use super::{Link, session};
use crate::lock;
use crate::pool::Pool;

const MOST_STARTS: u32 = 3;

#[derive(Default)]
pub struct LocalSandbox(Mutex<State>);

#[derive(Default)]
struct State {
    starts: u32,
    link: Option<Result<Arc<Link>, String>>,
}

impl LocalSandbox {
    /// An error says why jobs cannot be sandboxed on this machine.
    pub async fn link(&self, pool: &Arc<Pool>) -> Result<Arc<Link>, String> {
        let mut state = self.0.lock().await;
        match &state.link {
            Some(Ok(link)) if lock(&link.attempts).is_some() => return Ok(link.clone()),
            Some(Err(why)) => return Err(why.clone()),
            _ if state.starts == MOST_STARTS => return Err("the sandbox's process keeps ending".to_owned()),
            _ => state.starts += 1,
        }
        state.link.insert(start(pool).await.map_err(|trouble| trouble.text)).clone()
    }
}

async fn start(pool: &Arc<Pool>) -> Result<Arc<Link>, Trouble> {
    session::open_local(pool, process::with_slots(pool, pool.options.local_jobs).await?).await
}
