//! The local sandbox: a private worker on this machine, for local jobs whose reads and changes must be known.
//!
//! Its jobs take local slots and are reported as local. It is started when the first of them comes.

use std::sync::Arc;

use tokio::sync::Mutex;

use super::channel::Connection;
use super::fleet::Fleet;
use super::{process, session};

const MOST_STARTS: u32 = 3;

#[derive(Default)]
pub struct LocalSandbox(Mutex<State>);

#[derive(Default)]
struct State {
    starts: u32,
    connection: Option<Result<Arc<Connection>, String>>,
}

impl LocalSandbox {
    /// An error says why jobs cannot be sandboxed on this machine.
    pub async fn connection(&self, fleet: &Arc<Fleet>) -> Result<Arc<Connection>, String> {
        let mut state = self.0.lock().await;
        match &state.connection {
            Some(Ok(connection)) if connection.is_open() => return Ok(connection.clone()),
            Some(Err(why)) => return Err(why.clone()),
            _ if state.starts == MOST_STARTS => return Err("the sandbox's process keeps ending".to_owned()),
            _ => state.starts += 1,
        }
        let start = async {
            let endpoint = process::with_slots(fleet, fleet.workspace.options.local_jobs).await?;
            session::open_local(fleet, endpoint).await
        };
        state.connection.insert(start.await.map_err(|trouble| trouble.text)).clone()
    }
}
