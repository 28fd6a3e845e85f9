//! Following one action to its end through broken streams, or cancelling it.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prost::Message;
use tokio::task::JoinSet;
use tonic::Code;

use crate::Digest;
use crate::api::{self, Stage};
use crate::backoff::Backoff;
use crate::error::Failure;
use crate::rpc::{Rpc, within};

const CANCEL_TIME: Duration = Duration::from_secs(2);

/// The names of the operations that have begun, and have neither ended nor been cancelled.
#[derive(Clone, Default)]
pub struct Operations(Arc<Mutex<HashSet<String>>>);

impl Operations {
    /// A server need not be able to, so the answer is of no interest.
    async fn cancel(self, rpc: Rpc, name: String) {
        let request = api::OperationRequest { name: name.clone() };
        let _ = within(CANCEL_TIME, rpc.once::<api::Empty>(rpc.lane(), api::CANCEL, request)).await;
        self.0.lock().remove(&name);
    }

    pub async fn cancel_all(&self, rpc: &Rpc) {
        let names = std::mem::take(&mut *self.0.lock());
        let calls = names.into_iter().map(|name| self.clone().cancel(rpc.clone(), name));
        JoinSet::from_iter(calls).join_all().await;
    }
}

/// An operation on the server. Dropping it cancels it.
pub struct Operation<'a> {
    rpc: &'a Rpc,
    all: &'a Operations,
    name: Option<String>,
}

impl<'a> Operation<'a> {
    pub fn new(rpc: &'a Rpc, all: &'a Operations) -> Self {
        Self { rpc, all, name: None }
    }

    pub async fn follow(
        mut self,
        action: Digest,
        queued: &(dyn Fn(bool) + Sync),
    ) -> Result<api::ActionResult, Failure> {
        let mut backoff = Backoff::default();
        // A proxy may cut each quiet stream of a long action, so a stream that has lasted starts the count anew.
        const LASTING: Duration = Duration::from_secs(5);
        loop {
            let waiting = self.name.is_some();
            let began = std::time::Instant::now();
            let mut failure = match self.listen(action, queued).await {
                Ok(result) => return Ok(result),
                Err(failure) if failure.denies_workers() => return Err(failure),
                Err(failure) => failure,
            };
            if self.name.is_some() {
                if waiting && matches!(failure.code, Code::NotFound | Code::Unimplemented) {
                    self.rename(None);
                    failure.code = Code::Aborted;
                } else if began.elapsed() > LASTING && failure.code != Code::Unauthenticated {
                    backoff = Backoff::default();
                    failure.code = Code::Unavailable;
                }
            }
            backoff.after(failure).await?;
        }
    }

    /// One stream: that of `Execute`, or of `WaitExecution` if the operation has begun.
    async fn listen(
        &mut self,
        action: Digest,
        queued: &(dyn Fn(bool) + Sync),
    ) -> Result<api::ActionResult, Failure> {
        let mut stream = match self.name.clone() {
            Some(name) => {
                self.rpc.stream(self.rpc.lane(), api::WAIT_EXECUTION, api::OperationRequest { name }).await?
            }
            None => {
                let request = api::ExecuteRequest {
                    instance_name: self.rpc.instance(),
                    skip_cache_lookup: true,
                    action_digest: Some(action.into()),
                    digest_function: api::SHA256,
                };
                self.rpc.stream(self.rpc.lane(), api::EXECUTE, request).await?
            }
        };
        while let Some(operation) = self.rpc.next::<api::Operation>(&mut stream).await? {
            if operation.done {
                self.rename(None);
                queued(false);
                return outcome(operation);
            }
            self.rename(Some(operation.name).filter(|name| !name.is_empty()));
            let metadata =
                api::ExecuteOperationMetadata::decode(operation.metadata.unwrap_or_default().value);
            queued(
                metadata.is_ok_and(|metadata| matches!(metadata.stage(), Stage::CacheCheck | Stage::Queued)),
            );
        }
        Err(Failure::new(Code::Unavailable, "it ended the stream before the action"))
    }

    fn rename(&mut self, name: Option<String>) {
        let mut all = self.all.0.lock();
        if let Some(old) = &self.name {
            all.remove(old);
        }
        all.extend(name.clone());
        self.name = name;
    }
}

impl Drop for Operation<'_> {
    fn drop(&mut self) {
        if let (Some(name), Ok(runtime)) = (self.name.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(self.all.clone().cancel(self.rpc.clone(), name));
        }
    }
}

fn outcome(operation: api::Operation) -> Result<api::ActionResult, Failure> {
    let malformed = || Failure::new(Code::Unknown, "an operation without a result");
    Failure::of(operation.error).map_or(Ok(()), Err)?;
    let response = api::ExecuteResponse::decode(operation.response.ok_or_else(malformed)?.value);
    let response = response.map_err(|_| malformed())?;
    Failure::of(response.status).map_or_else(|| response.result.ok_or_else(malformed), Err)
}
