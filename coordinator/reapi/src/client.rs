//! What a server is asked to do: store and give blobs, remember them by name, and run actions. Each takes many calls,
//! and goes on where the server has lost a blob.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tonic::Code;

use crate::backoff::Backoff;
use crate::error::Failure;
use crate::operation::{Operation, Operations};
use crate::presence::KnownBlobs;
use crate::read::{read_batch, read_stream};
use crate::results::{self, OUTPUT, action_for};
use crate::rpc::Rpc;
use crate::window::Window;
use crate::write::{find_missing, write_batch, write_stream};
use crate::{Access, Action, Blob, Digest, Error, Ran, Url, api, blocking, joined};

/// How often inputs are sent again to a server that keeps losing them.
const MOST_RESENDS: u32 = 3;
const MOST_ERROR_BYTES: u64 = 64 << 10;

/// A handle on a server. Clones share their connections, their metadata and their count of bytes.
#[derive(Clone)]
pub struct Client {
    rpc: Rpc,
    store: Arc<Store>,
    operations: Operations,
}

/// This side's account of the server's CAS.
struct Store {
    known: KnownBlobs,
    uploads: Window,
    downloads: Window,
}

impl Client {
    /// Asks the server, once, what it can do. `actions` is how many may run at one time.
    pub async fn connect(url: &Url, access: &Access, actions: usize) -> Result<Self, Error> {
        let rpc = Rpc::connect(url, access, actions).await?;
        let store = Store { known: KnownBlobs::default(), uploads: Window::new(), downloads: Window::new() };
        Ok(Self { rpc, store: Arc::new(store), operations: Operations::default() })
    }

    /// A handle whose calls say which target they are for, and whose bytes are counted apart.
    pub fn about(&self, target: &str, mnemonic: &str) -> Self {
        Self { rpc: self.rpc.about(target, mnemonic), ..self.clone() }
    }

    pub fn executes(&self) -> bool {
        self.rpc.server.can.executes
    }

    /// Whether this user may write to the action cache.
    pub fn takes_results(&self) -> bool {
        self.rpc.server.can.takes_results
    }

    /// The bytes sent and received since the last call.
    pub fn take_traffic(&self) -> (u64, u64) {
        self.rpc.take_traffic()
    }

    /// Whether the server still answers. HTTP/2 pings would not do: gRPC servers hang up on frequent ones.
    pub async fn is_there(&self) -> Result<(), Error> {
        let mut backoff = Backoff::default();
        while let Err(failure) = self.rpc.capabilities().await {
            match failure.code {
                Code::ResourceExhausted => break,
                _ => backoff.after(failure).await.map_err(|failure| self.rpc.explain(failure))?,
            }
        }
        Ok(())
    }

    /// Sends those of `blobs` that the server lacks.
    pub async fn upload(&self, blobs: &[Blob]) -> Result<(), Error> {
        let size = blobs.iter().map(|blob| blob.digest.size).max().unwrap_or(0);
        if let Some(limit) = self.rpc.server.can.blob_bytes.filter(|&limit| size > limit) {
            return Err(Error::TooLarge { size, limit });
        }
        let mut distinct = HashSet::new();
        let wanted = |blob: &&Blob| blob.digest.size > 0 && distinct.insert(blob.digest);
        let mut left = Vec::from_iter(blobs.iter().filter(wanted).cloned());
        let mut changed = Vec::new();
        while !left.is_empty() {
            let claim = watch::Sender::new(());
            let (ours, theirs) = self.store.known.claim(std::mem::take(&mut left), &claim);
            changed.extend(self.send_missing(ours).await?);
            drop(claim);
            for (blob, mut other) in theirs {
                let _closed = other.changed().await;
                left.push(blob);
            }
        }
        if changed.is_empty() { Ok(()) } else { Err(Error::Changed(changed)) }
    }

    /// Gives the digests of the files that have changed.
    async fn send_missing(&self, mut blobs: Vec<Blob>) -> Result<Vec<Digest>, Error> {
        let digests: Vec<Digest> = blobs.iter().map(|blob| blob.digest).collect();
        let missing = find_missing(&self.rpc, &digests).await?;
        blobs.retain(|blob| missing.contains(&blob.digest));
        blobs.sort_by_key(|blob| std::cmp::Reverse(blob.digest.size));
        let mut transfers = JoinSet::new();
        for (batch, fits) in self.rpc.server.can.batches(&blobs, |blob| blob.digest.size) {
            let client = self.clone();
            let batch = batch.to_vec();
            transfers.spawn(async move {
                let _turn = client.store.uploads.enter(batch.iter().map(|blob| blob.digest.size)).await;
                match fits {
                    true => write_batch(&client.rpc, batch).await,
                    false if write_stream(&client.rpc, &batch[0]).await? => Ok(Vec::new()),
                    false => Ok(vec![batch[0].digest]),
                }
            });
        }
        let mut changed = Vec::new();
        while let Some(transfer) = transfers.join_next().await {
            changed.extend(joined(transfer).await.map_err(|failure| self.rpc.explain(failure))?);
        }
        self.store.known.seen(digests.into_iter().filter(|digest| !changed.contains(digest)));
        Ok(changed)
    }

    /// The whole of one blob, whose size the caller has found acceptable.
    pub async fn read(&self, digest: Digest) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        self.download(&[digest], |piece| io::Write::write_all(&mut bytes, piece)).await?;
        Ok(bytes)
    }

    /// Gives `sink` the blobs' bytes, end to end. A large blob is verified only
    /// after its last piece, so nothing that was given may be used after an error.
    pub async fn download(
        &self,
        digests: &[Digest],
        mut sink: impl FnMut(&[u8]) -> io::Result<()> + Send,
    ) -> Result<(), Error> {
        let note_loss = |error: &Error| {
            if matches!(error, Error::Missing(_)) {
                self.store.known.doubt();
            }
        };
        for (batch, fits) in self.rpc.server.can.batches(digests, |digest| digest.size) {
            let _turn = self.store.downloads.enter(batch.iter().map(|digest| digest.size)).await;
            let blobs = if fits {
                read_batch(&self.rpc, batch).await.inspect_err(note_loss)?
            } else {
                HashMap::new()
            };
            for digest in batch {
                match blobs.get(digest) {
                    Some(bytes) => sink(bytes).map_err(Error::Unstorable)?,
                    None => read_stream(&self.rpc, *digest, &mut sink).await.inspect_err(note_loss)?,
                }
            }
        }
        Ok(())
    }

    /// The blob that was last stored under `name`, if it is still there and has at most `most` bytes.
    pub async fn recall(&self, name: &str, most: u64) -> Result<Option<Vec<u8>>, Error> {
        let request = api::GetActionResultRequest {
            instance_name: self.rpc.instance(),
            action_digest: Some(action_for(name).into()),
            inline_output_files: vec![OUTPUT.to_owned()],
            digest_function: api::SHA256,
        };
        let result: api::ActionResult = match self.rpc.call(api::GET_RESULT, request).await {
            Err(failure) if failure.code == Code::NotFound => return Ok(None),
            result => result.map_err(|failure| self.rpc.explain(failure))?,
        };
        match self.output(&result, OUTPUT, most).await {
            Err(Error::Missing(_)) => Ok(None),
            value => value,
        }
    }

    pub async fn remember(&self, name: &str, value: Blob) -> Result<(), Error> {
        let [action, command] = results::action(name);
        let digest = Some(value.digest.into());
        let file = api::OutputFile { path: OUTPUT.to_owned(), digest, ..Default::default() };
        let request = api::UpdateActionResultRequest {
            instance_name: self.rpc.instance(),
            action_digest: Some(action.digest.into()),
            action_result: Some(api::ActionResult { output_files: vec![file], ..Default::default() }),
            digest_function: api::SHA256,
        };
        self.upload(&[action, command, value]).await?;
        let stored = self.rpc.call::<api::ActionResult>(api::UPDATE_RESULT, request).await;
        stored.map(drop).map_err(|failure| self.rpc.explain(failure))
    }

    /// The verified bytes of a result's file. None if it has no such file of at most `most` bytes.
    async fn output(
        &self,
        result: &api::ActionResult,
        path: &str,
        most: u64,
    ) -> Result<Option<Vec<u8>>, Error> {
        let file = result.output_files.iter().find(|file| file.path == path);
        let found = file.and_then(|file| Some((Digest::from_api(file.digest.as_ref()?)?, &file.contents)));
        match found.filter(|(digest, _)| digest.size <= most) {
            None => Ok(None),
            Some((digest, inline)) if Digest::of(inline) == digest => Ok(Some(inline.to_vec())),
            Some((digest, _)) => self.read(digest).await.map(Some),
        }
    }

    /// Sends the action's inputs and runs it. `queued` is told whenever the server says whether the action
    /// is waiting for a worker. Dropping the future cancels the action.
    pub async fn execute(&self, action: Action, queued: &(dyn Fn(bool) + Sync)) -> Result<Ran, Error> {
        let (path, most) = action.output.clone();
        let output_paths = self.rpc.server.can.output_paths;
        let (digest, blobs) = blocking(move || action.seal(output_paths)).await;
        self.upload(&blobs).await?;
        let mut resends = 0;
        let mut had_all_inputs = false;
        let result = loop {
            let failure = match Operation::new(&self.rpc, &self.operations).follow(digest, queued).await {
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
                return Err(self.rpc.explain(failure));
            }
            if failure.code == Code::FailedPrecondition {
                // The code's other meaning is that no worker is there. Once proves nothing, since another job
                // may have sent the missing input meanwhile.
                let digests = Vec::from_iter(blobs.iter().map(|blob| blob.digest));
                let has_all_inputs = find_missing(&self.rpc, &digests).await?.is_empty();
                if has_all_inputs && had_all_inputs {
                    return Err(self.no_workers(&failure));
                }
                had_all_inputs = has_all_inputs;
            }
            resends += 1;
            self.store.known.doubt();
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
        let stderr = self.rpc.server.access.scrub(&String::from_utf8_lossy(&stderr));
        Ok(Ran::Broke { code: result.exit_code, stderr })
    }

    fn no_workers(&self, failure: &Failure) -> Error {
        Error::NoWorkers(self.rpc.server.access.scrub(&failure.text))
    }

    /// Cancels every action that is still running, and waits a moment for the server to hear it.
    pub async fn cancel_all(&self) {
        self.operations.cancel_all(&self.rpc).await;
    }
}
