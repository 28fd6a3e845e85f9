//! Running one action to its end, through broken streams and evicted inputs, or cancelling it.

use std::time::Duration;

use prost::Message;
use tokio::task::JoinSet;
use tonic::Code;

use crate::api::{self, Stage};
use crate::backoff::Backoff;
use crate::client::within;
use crate::error::Failure;
use crate::{Blob, Client, Digest, Directory, Error, blocking, lock};

/// How often inputs are sent again to a server that keeps losing them.
const MOST_RESENDS: u32 = 3;
const CANCEL_TIME: Duration = Duration::from_secs(2);
const MOST_ERROR_BYTES: u64 = 64 << 10;

/// One run of a command, which the server is not to cache.
pub struct Action {
    pub arguments: Vec<String>,
    pub root: Directory,
    /// The file that is read back, and the most bytes that it may have.
    pub output: (String, u64),
    /// A directory whose files the server is to keep in its CAS.
    pub kept: String,
    pub platform: Vec<(String, String)>,
}

pub enum Ran {
    /// The bytes of the action's output.
    Left(Vec<u8>),
    /// The command left none.
    Broke { code: i32, stderr: String },
}

/// `name=value,name=value`.
pub fn parse_platform(list: &str) -> Result<Vec<(String, String)>, String> {
    let property = |word: &str| match word.split_once('=') {
        Some((name, value)) if !name.is_empty() => Ok((name.to_owned(), value.to_owned())),
        _ => Err(format!("--reapi-platform: `{word}` is not name=value")),
    };
    list.split(',').map(str::trim).filter(|word| !word.is_empty()).map(property).collect()
}

impl Action {
    /// The action's digest, and all the blobs that it needs.
    fn seal(mut self, output_paths: bool) -> (Digest, Vec<Blob>) {
        self.platform.sort();
        self.platform.dedup();
        let properties =
            self.platform.into_iter().map(|(name, value)| api::platform::Property { name, value });
        let platform =
            Some(api::Platform { properties: properties.collect() }).filter(|all| !all.properties.is_empty());
        let mut command =
            api::Command { arguments: self.arguments, platform: platform.clone(), ..Default::default() };
        if output_paths {
            command.output_paths = vec![self.output.0, self.kept];
            command.output_paths.sort();
        } else {
            (command.output_files, command.output_directories) = (vec![self.output.0], vec![self.kept]);
        }
        let mut blobs = vec![Blob::message(&command)];
        let action = api::Action {
            command_digest: Some(blobs[0].digest.into()),
            input_root_digest: Some(self.root.seal(&mut blobs).into()),
            do_not_cache: true,
            platform,
        };
        (blobs.push_mut(Blob::message(&action)).digest, blobs)
    }
}

/// An operation on the server. Dropping it cancels it.
struct Running<'a> {
    client: &'a Client,
    name: Option<String>,
}

impl Running<'_> {
    fn rename(&mut self, name: Option<String>) {
        let mut operations = lock(&self.client.server.operations);
        self.name.iter().for_each(|old| _ = operations.remove(old));
        operations.extend(name.clone());
        self.name = name;
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        if let (Some(name), Ok(runtime)) = (self.name.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(self.client.clone().cancel(name));
        }
    }
}

impl Client {
    /// Sends the action's inputs and runs it. `queued` is told whenever the server says whether the action
    /// is waiting for a worker. Dropping the future cancels the action.
    pub async fn execute(&self, action: Action, queued: &(dyn Fn(bool) + Sync)) -> Result<Ran, Error> {
        let ((path, most), output_paths) = (action.output.clone(), self.server.can.output_paths);
        let (digest, blobs) = blocking(move || action.seal(output_paths)).await;
        self.upload(&blobs).await?;
        let mut resends = 0;
        let mut had_all_inputs = false;
        let result = loop {
            let failure = match self.follow(digest, queued).await {
                Ok(result) => break result,
                Err(failure) => failure,
            };
            if failure.denies_workers() {
                return Err(self.no_workers(&failure));
            }
            // The API asks for FAILED_PRECONDITION with a list, but buildbox says INTERNAL and BuildGrid
            // NOT_FOUND, and a list may stop at the first missing directory. So every input is asked about.
            let suspect = matches!(failure.code, Code::FailedPrecondition | Code::NotFound | Code::Internal);
            if !suspect || resends == MOST_RESENDS {
                return Err(self.explain(failure));
            }
            if failure.code == Code::FailedPrecondition {
                // The code's other meaning is that no worker is there. Once proves nothing, since another job
                // may have sent the missing input meanwhile.
                let digests = Vec::from_iter(blobs.iter().map(|blob| blob.digest));
                let has_all_inputs = self.find_missing(&digests).await?.is_empty();
                if has_all_inputs && had_all_inputs {
                    return Err(self.no_workers(&failure));
                }
                had_all_inputs = has_all_inputs;
            }
            resends += 1;
            self.server.ledger.doubt();
            self.upload(&blobs).await?;
        };
        if let Some(bytes) = self.output(&result, &path, most).await? {
            return Ok(Ran::Left(bytes));
        }
        let stderr = match result.stderr_digest.as_ref().and_then(Digest::from_api) {
            Some(digest) if result.stderr_raw.is_empty() && digest.size <= MOST_ERROR_BYTES => {
                self.read(digest).await.unwrap_or_default()
            }
            _ => result.stderr_raw.into(),
        };
        Ok(Ran::Broke {
            code: result.exit_code,
            stderr: self.server.access.scrub(&String::from_utf8_lossy(&stderr)),
        })
    }

    fn no_workers(&self, failure: &Failure) -> Error {
        Error::NoWorkers(self.server.access.scrub(&failure.text))
    }

    async fn follow(
        &self,
        action: Digest,
        queued: &(dyn Fn(bool) + Sync),
    ) -> Result<api::ActionResult, Failure> {
        let (mut running, mut backoff) = (Running { client: self, name: None }, Backoff::default());
        // A proxy may cut each quiet stream of a long action, so a stream that has lasted starts the count anew.
        const LASTING: Duration = Duration::from_secs(5);
        loop {
            let (waiting, began) = (running.name.is_some(), std::time::Instant::now());
            let mut failure = match self.listen(action, &mut running, queued).await {
                Ok(result) => return Ok(result),
                Err(failure) if failure.denies_workers() => return Err(failure),
                Err(failure) => failure,
            };
            if running.name.is_some() {
                if waiting && matches!(failure.code, Code::NotFound | Code::Unimplemented) {
                    running.rename(None);
                    failure.code = Code::Aborted;
                } else if began.elapsed() > LASTING && failure.code != Code::Unauthenticated {
                    (backoff, failure.code) = (Backoff::default(), Code::Unavailable);
                }
            }
            backoff.after(failure).await?;
        }
    }

    /// One stream: that of `Execute`, or of `WaitExecution` if the operation has begun.
    async fn listen(
        &self,
        action: Digest,
        running: &mut Running<'_>,
        queued: &(dyn Fn(bool) + Sync),
    ) -> Result<api::ActionResult, Failure> {
        let mut stream = match running.name.clone() {
            Some(name) => {
                self.stream(self.lane(), api::WAIT_EXECUTION, api::OperationRequest { name }).await?
            }
            None => {
                let request = api::ExecuteRequest {
                    instance_name: self.instance(),
                    skip_cache_lookup: true,
                    action_digest: Some(action.into()),
                    digest_function: api::SHA256,
                };
                self.stream(self.lane(), api::EXECUTE, request).await?
            }
        };
        while let Some(operation) = self.next::<api::Operation>(&mut stream).await? {
            if operation.done {
                running.rename(None);
                queued(false);
                return outcome(operation);
            }
            running.rename(Some(operation.name).filter(|name| !name.is_empty()));
            let metadata =
                api::ExecuteOperationMetadata::decode(operation.metadata.unwrap_or_default().value);
            queued(
                metadata.is_ok_and(|metadata| matches!(metadata.stage(), Stage::CacheCheck | Stage::Queued)),
            );
        }
        Err(Failure::new(Code::Unavailable, "it ended the stream before the action"))
    }

    /// A server need not be able to, so the answer is of no interest.
    async fn cancel(self, name: String) {
        let request = api::OperationRequest { name: name.clone() };
        let _ = within(CANCEL_TIME, self.once::<api::Empty>(self.lane(), api::CANCEL, request)).await;
        lock(&self.server.operations).remove(&name);
    }

    /// Cancels every action that is still running, and waits a moment for the server to hear it.
    pub async fn cancel_all(&self) {
        let names = std::mem::take(&mut *lock(&self.server.operations));
        JoinSet::from_iter(names.into_iter().map(|name| self.clone().cancel(name))).join_all().await;
    }
}

fn outcome(operation: api::Operation) -> Result<api::ActionResult, Failure> {
    let malformed = || Failure::new(Code::Unknown, "an operation without a result");
    Failure::of(operation.error).map_or(Ok(()), Err)?;
    let response = api::ExecuteResponse::decode(operation.response.ok_or_else(malformed)?.value);
    let response = response.map_err(|_| malformed())?;
    Failure::of(response.status).map_or_else(|| response.result.ok_or_else(malformed), Err)
}
