//! A Remote Execution API server that really runs actions, and does what the real ones of `.ci/reapi.py` cannot:
//! TLS, tokens, zstd, small batches, FAILED_PRECONDITION, broken streams and wrong bytes.

use std::collections::HashMap;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Stdio;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};

use ferry_proto::runner::Report;
use ferry_reapi::{Digest, api};
use prost::Message;
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio_rustls::TlsAcceptor;
use tokio_stream::StreamExt;
use tonic::codegen::http;
use tonic::server::Grpc;
use tonic::{Code, Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;

pub const BATCH_BYTES: usize = 100_000;
pub const INSTANCE: &str = "main/linux";

type Forgery = dyn Fn(&mut Report) + Send;

#[derive(Default)]
pub struct State {
    pub zstd: bool,
    /// The size of the largest blob that it takes, and whether its capabilities say so.
    pub blob_limit: Option<(usize, bool)>,
    /// How every `Execute` fails.
    pub execution_fails: Option<Status>,
    /// The `authorization` that each call must have.
    pub token: Option<&'static str>,
    /// The next call of each of these methods fails so.
    pub refusals: Vec<(&'static str, Code)>,
    /// Whether each action's first stream breaks, and so does each large transfer.
    pub breaks: bool,
    /// Whether each of them breaks halfway, however often it is tried.
    pub breaks_compressed_reads: bool,
    /// Blobs that start so are spoilt: when they are read, and when they are given to an action.
    pub spoils_reads: Option<&'static [u8]>,
    pub spoils_inputs: Option<&'static [u8]>,
    /// Alters each runner's report.
    pub forges: Option<Box<Forgery>>,
    /// What actions are started by.
    pub wrapper: Vec<&'static str>,
    pub blobs: HashMap<Digest, Vec<u8>>,
    pub results: HashMap<api::Digest, api::ActionResult>,
    pub calls: Vec<(String, api::RequestMetadata)>,
    /// The names of the ByteStream resources that were read and written, with their offsets.
    pub streams: Vec<(String, i64)>,
    pub actions: Vec<(api::Action, api::Command)>,
    partial: HashMap<String, Vec<u8>>,
    operations: Vec<(watch::Receiver<Option<api::ExecuteResponse>>, AbortHandle)>,
}

impl State {
    pub fn count(&self, method: &str) -> usize {
        self.calls.iter().filter(|(other, _)| other == method).count()
    }

    fn put(&mut self, bytes: Vec<u8>) -> Digest {
        let digest = Digest::of(&bytes);
        self.blobs.insert(digest, bytes);
        digest
    }

    fn get(&self, digest: &Option<api::Digest>, spoils: Option<&[u8]>) -> Option<Vec<u8>> {
        let digest = Digest::from_api(digest.as_ref()?)?;
        let mut bytes = if digest.size == 0 { Vec::new() } else { self.blobs.get(&digest)?.clone() };
        if spoils.is_some_and(|start| bytes.starts_with(start)) {
            bytes[0] ^= 1;
        }
        Some(bytes)
    }

    fn message<M: Message + Default>(&self, digest: &Option<api::Digest>) -> Option<M> {
        Some(M::decode(&*self.get(digest, None)?).unwrap())
    }

    /// None if a blob is missing.
    fn stage(&self, digest: &Option<api::Digest>, dir: &Path) -> Option<()> {
        let api::Directory { files, directories } = self.message(digest)?;
        assert!(files.is_sorted_by(|one, next| one.name < next.name));
        assert!(directories.is_sorted_by(|one, next| one.name < next.name));
        std::fs::create_dir_all(dir).unwrap();
        for file in files {
            let (path, mode) = (dir.join(file.name), if file.is_executable { 0o555 } else { 0o444 });
            std::fs::write(&path, self.get(&file.digest, self.spoils_inputs)?).unwrap();
            std::fs::set_permissions(path, PermissionsExt::from_mode(mode)).unwrap();
        }
        directories.iter().try_for_each(|inner| self.stage(&inner.digest, &dir.join(&inner.name)))
    }
}

#[derive(Clone, Default)]
struct Service(Arc<(Mutex<State>, Condvar)>);

pub struct Server {
    pub url: String,
    service: Service,
    _runtime: tokio::runtime::Runtime,
}

impl Server {
    pub fn start(tls: Option<TlsAcceptor>) -> Server {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let scheme = if tls.is_some() { "reapis" } else { "reapi" };
        let (url, service) =
            (format!("{scheme}://{}/{INSTANCE}", listener.local_addr().unwrap()), Service::default());
        let serving = service.clone();
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                let ((near, far), service) = (tokio::io::duplex(1 << 20), serving.clone());
                tokio::spawn(relay(stream, tls.clone(), near));
                let connections = tokio_stream::once(Ok::<_, Status>(far)).chain(tokio_stream::pending());
                let routes = tower::service_fn(move |request| service.clone().route(request));
                tokio::spawn(tonic::transport::Server::builder().serve_with_incoming(routes, connections));
            }
        });
        Server { url, service, _runtime: runtime }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.service.state()
    }

    pub fn wait_for(&self, method: &str) {
        let (patience, is_due) =
            (std::time::Duration::from_secs(60), |state: &mut State| state.count(method) == 0);
        let (_state, wait) = self.service.0.1.wait_timeout_while(self.state(), patience, is_due).unwrap();
        assert!(!wait.timed_out(), "{method} was never called");
    }
}

async fn relay(
    mut stream: tokio::net::TcpStream,
    tls: Option<TlsAcceptor>,
    mut near: tokio::io::DuplexStream,
) {
    match tls.map(|tls| tls.accept(&mut stream)) {
        None => drop(tokio::io::copy_bidirectional(&mut stream, &mut near).await),
        Some(handshake) => {
            if let Ok(mut secure) = handshake.await {
                drop(tokio::io::copy_bidirectional(&mut secure, &mut near).await);
            }
        }
    }
    // Closing with bytes unread would reset the connection, and lose an alert.
    drop(tokio::io::copy(&mut stream, &mut tokio::io::sink()).await);
}

type Replies<T> = std::pin::Pin<Box<dyn tokio_stream::Stream<Item = Result<T, Status>> + Send>>;

impl Service {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.0.lock().unwrap()
    }

    fn admit(&self, request: &http::Request<tonic::body::Body>) -> Result<(), Status> {
        let (mut state, method) = (self.state(), request.uri().path());
        let headers = tonic::metadata::MetadataMap::from_headers(request.headers().clone());
        let metadata = headers.get_bin(api::METADATA).unwrap().to_bytes().unwrap();
        state.calls.push((method.to_owned(), api::RequestMetadata::decode(metadata).unwrap()));
        self.0.1.notify_all();
        let shown = headers.get("authorization").map(|value| value.to_str().unwrap());
        if state.token.is_some() && shown != state.token {
            return Err(Status::unauthenticated(format!("{shown:?} is not a token")));
        }
        let refusal = state.refusals.iter().position(|(refused, _)| *refused == method);
        refusal.map_or(Ok(()), |place| Err(Status::new(state.refusals.remove(place).1, "not now")))
    }

    async fn route(
        self,
        request: http::Request<tonic::body::Body>,
    ) -> Result<http::Response<tonic::body::Body>, std::convert::Infallible> {
        macro_rules! serve {
            ($shape:ident, $handler:ident) => {{
                let handler = tower::service_fn(move |request: Request<_>| {
                    let service = self.clone();
                    async move { service.$handler(request.into_inner()).await.map(Response::new) }
                });
                Grpc::new(ProstCodec::default()).$shape(handler, request).await
            }};
        }
        if let Err(status) = self.admit(&request) {
            return Ok(status.into_http());
        }
        Ok(match request.uri().path() {
            api::GET_CAPABILITIES => serve!(unary, capabilities),
            api::FIND_MISSING => serve!(unary, find_missing),
            api::BATCH_UPDATE => serve!(unary, batch_update),
            api::BATCH_READ => serve!(unary, batch_read),
            api::READ => serve!(server_streaming, read),
            api::WRITE => serve!(client_streaming, write),
            api::QUERY_WRITE => serve!(unary, query_write),
            api::GET_RESULT => serve!(unary, get_result),
            api::UPDATE_RESULT => serve!(unary, update_result),
            api::EXECUTE => serve!(server_streaming, execute),
            api::WAIT_EXECUTION => serve!(server_streaming, wait),
            api::CANCEL => serve!(unary, cancel),
            _ => Status::unimplemented("").into_http(),
        })
    }

    async fn capabilities(
        self,
        request: api::GetCapabilitiesRequest,
    ) -> Result<api::ServerCapabilities, Status> {
        if request.instance_name != INSTANCE {
            return Err(Status::invalid_argument("no such instance"));
        }
        let zstd = Vec::from_iter(self.state().zstd.then_some(api::Compressor::Zstd.into()));
        let announced_limit = self.state().blob_limit.filter(|(_, is_announced)| *is_announced);
        let cache = api::CacheCapabilities {
            digest_functions: vec![api::DigestFunction::Sha256.into()],
            action_cache_update_capabilities: Some(api::ActionCacheUpdateCapabilities {
                update_enabled: true,
            }),
            max_batch_total_size_bytes: BATCH_BYTES as i64,
            supported_compressors: zstd.clone(),
            supported_batch_update_compressors: zstd,
            max_cas_blob_size_bytes: announced_limit.map_or(0, |(bytes, _)| bytes as i64),
        };
        let digest_function = api::DigestFunction::Sha256.into();
        let execution =
            api::ExecutionCapabilities { digest_function, exec_enabled: true, ..Default::default() };
        Ok(api::ServerCapabilities {
            cache_capabilities: Some(cache),
            execution_capabilities: Some(execution),
            high_api_version: Some(api::SemVer { major: 2, minor: 3 }),
            ..Default::default()
        })
    }

    async fn find_missing(
        self,
        request: api::FindMissingBlobsRequest,
    ) -> Result<api::FindMissingBlobsResponse, Status> {
        insist_on_sha256(request.digest_function)?;
        let (state, mut missing_blob_digests) = (self.state(), request.blob_digests);
        missing_blob_digests.retain(|digest| !state.blobs.contains_key(&Digest::from_api(digest).unwrap()));
        Ok(api::FindMissingBlobsResponse { missing_blob_digests })
    }

    async fn batch_update(
        self,
        request: api::BatchUpdateBlobsRequest,
    ) -> Result<api::BatchUpdateBlobsResponse, Status> {
        insist_on_sha256(request.digest_function)?;
        assert!(request.encoded_len() <= BATCH_BYTES);
        let mut state = self.state();
        let responses = request.requests.into_iter().map(|blob| {
            let packed = blob.compressor() == api::Compressor::Zstd;
            assert!(state.zstd || !packed);
            let bytes = if packed { zstd::decode_all(&*blob.data).unwrap() } else { blob.data.into() };
            assert_eq!(Some(state.put(bytes).into()), blob.digest);
            api::batch_update_blobs_response::Response { digest: blob.digest, status: None }
        });
        Ok(api::BatchUpdateBlobsResponse { responses: responses.collect() })
    }

    async fn batch_read(
        self,
        request: api::BatchReadBlobsRequest,
    ) -> Result<api::BatchReadBlobsResponse, Status> {
        insist_on_sha256(request.digest_function)?;
        assert!(request.digests.iter().map(|digest| digest.size_bytes).sum::<i64>() <= BATCH_BYTES as i64);
        let (state, compressor) =
            (self.state(), request.acceptable_compressors.first().copied().unwrap_or(0));
        let responses = request.digests.into_iter().map(Some).map(|digest| {
            let bytes = state.get(&digest, state.spoils_reads);
            let status =
                bytes.is_none().then(|| api::Status { code: Code::NotFound.into(), ..Default::default() });
            let data = pack(bytes.unwrap_or_default(), compressor != 0).into();
            api::batch_read_blobs_response::Response { digest, data, status, compressor }
        });
        Ok(api::BatchReadBlobsResponse { responses: responses.collect() })
    }

    async fn read(self, request: api::ReadRequest) -> Result<Replies<api::ReadResponse>, Status> {
        let (mut state, name, offset) = (self.state(), request.resource_name, request.read_offset);
        let bytes = state.get(&named(&name), state.spoils_reads).ok_or(Status::not_found("gone"))?;
        // As Buildbarn does, it heeds the offset only of a plain read.
        let is_compressed = name.contains("/compressed-blobs/zstd/");
        let bytes = if is_compressed { pack(bytes, true) } else { bytes[offset as usize..].to_vec() };
        let pieces = bytes.chunks(20_000).map(|piece| Ok(api::ReadResponse { data: piece.to_vec().into() }));
        let mut pieces = Vec::from_iter(pieces);
        let is_first = state.streams.iter().all(|(other, _)| *other != name);
        if (state.breaks && is_first) || (state.breaks_compressed_reads && is_compressed) {
            pieces.splice(pieces.len() / 2.., [Err(Status::unavailable("broken"))]);
        }
        state.streams.push((name, offset));
        // Each piece is flushed before the next, which an error would otherwise overtake.
        Ok(Box::pin(
            tokio_stream::iter(pieces).then(|piece| async { (tokio::task::yield_now().await, piece).1 }),
        ))
    }

    async fn write(self, mut requests: Streaming<api::WriteRequest>) -> Result<api::WriteResponse, Status> {
        let mut name = String::new();
        while let Some(request) = requests.message().await? {
            let mut state = self.state();
            if name.is_empty() {
                name = request.resource_name;
                state.streams.push((name.clone(), request.write_offset));
            }
            if state.blob_limit.is_some_and(|(limit, _)| named(&name).unwrap().size_bytes > limit as i64) {
                return Err(Status::invalid_argument("the blob is too large"));
            }
            let bytes = state.partial.entry(name.clone()).or_default();
            assert_eq!(request.write_offset, bytes.len() as i64);
            bytes.extend_from_slice(&request.data);
            if request.finish_write {
                let (bytes, packed) = (std::mem::take(bytes), name.contains("/compressed-blobs/zstd/"));
                let committed_size = bytes.len() as i64;
                let digest = state.put(if packed { zstd::decode_all(&*bytes).unwrap() } else { bytes });
                assert_eq!(Some(digest.into()), named(&name));
                return Ok(api::WriteResponse { committed_size });
            }
            if state.breaks
                && state.streams.iter().filter(|(other, _)| named(other) == named(&name)).count() == 1
            {
                return Err(Status::unavailable("broken"));
            }
        }
        Err(Status::invalid_argument("unfinished"))
    }

    async fn query_write(
        self,
        request: api::QueryWriteStatusRequest,
    ) -> Result<api::QueryWriteStatusResponse, Status> {
        let size =
            self.state().partial.get(&request.resource_name).map(Vec::len).ok_or(Status::not_found(""))?;
        Ok(api::QueryWriteStatusResponse { committed_size: size as i64, complete: false })
    }

    async fn get_result(self, request: api::GetActionResultRequest) -> Result<api::ActionResult, Status> {
        insist_on_sha256(request.digest_function)?;
        self.state().results.get(&request.action_digest.unwrap()).cloned().ok_or(Status::not_found(""))
    }

    async fn update_result(
        self,
        request: api::UpdateActionResultRequest,
    ) -> Result<api::ActionResult, Status> {
        insist_on_sha256(request.digest_function)?;
        let (mut state, result) = (self.state(), request.action_result.unwrap());
        let action: Option<api::Action> = state.message(&request.action_digest);
        let command = action.and_then(|action| state.message::<api::Command>(&action.command_digest));
        command.ok_or(Status::failed_precondition("no action or no command"))?;
        state.results.insert(request.action_digest.unwrap(), result.clone());
        Ok(result)
    }

    async fn execute(self, request: api::ExecuteRequest) -> Result<Replies<api::Operation>, Status> {
        insist_on_sha256(request.digest_function)?;
        let (mut state, root) = (self.state(), tempfile::tempdir().unwrap());
        state.execution_fails.clone().map_or(Ok(()), Err)?;
        let staged = state.message(&request.action_digest).and_then(|action: api::Action| {
            state.stage(&action.input_root_digest, root.path())?;
            Some((state.message::<api::Command>(&action.command_digest)?, action))
        });
        let (command, action) = staged.ok_or(Status::failed_precondition("a blob is missing"))?;
        state.actions.push((action, command.clone()));
        let (done, response) = watch::channel(None);
        let service = self.clone();
        let task = tokio::spawn(async move { done.send(Some(service.run(command, root.path()).await)) });
        state.operations.push((response.clone(), task.abort_handle()));
        let name = (state.operations.len() - 1).to_string();
        let begun = tokio_stream::once(Ok(api::Operation { name: name.clone(), ..Default::default() }));
        Ok(if state.breaks { Box::pin(begun) } else { Box::pin(begun.chain(ending(name, response))) })
    }

    async fn run(self, command: api::Command, root: &Path) -> api::ExecuteResponse {
        let wrapper = self.state().wrapper.clone();
        let program = root.join(&command.arguments[0]);
        let words = wrapper
            .into_iter()
            .chain(program.to_str())
            .chain(command.arguments[1..].iter().map(|word| &**word));
        let words = Vec::from_iter(words);
        let mut process = tokio::process::Command::new(words[0]);
        process.args(&words[1..]).current_dir(root).env_clear().stdin(Stdio::null()).kill_on_drop(true);
        // Another test's fork may hold the program open for a moment.
        let output = loop {
            match process.output().await {
                Err(error) if error.kind() == std::io::ErrorKind::ExecutableFileBusy => {}
                output => break output.unwrap(),
            }
        };
        let (mut state, exit_code) = (self.state(), output.status.code().unwrap_or(-1));
        let mut result =
            api::ActionResult { exit_code, stderr_raw: output.stderr.into(), ..Default::default() };
        for path in command.output_paths {
            for file in std::fs::read_dir(root.join(&path)).into_iter().flatten() {
                state.put(std::fs::read(file.unwrap().path()).unwrap());
            }
            if let Ok(mut bytes) = std::fs::read(root.join(&path)) {
                if let Some(forge) = &state.forges {
                    let mut report = Report::decode(&*bytes).unwrap();
                    forge(&mut report);
                    bytes = report.encode_to_vec();
                }
                let digest = Some(state.put(bytes).into());
                result.output_files.push(api::OutputFile { path, digest, ..Default::default() });
            }
        }
        api::ExecuteResponse { result: Some(result), status: None }
    }

    async fn wait(self, request: api::OperationRequest) -> Result<Replies<api::Operation>, Status> {
        let response = self.state().operations[request.name.parse::<usize>().unwrap()].0.clone();
        Ok(ending(request.name, response))
    }

    async fn cancel(self, request: api::OperationRequest) -> Result<api::Empty, Status> {
        self.state().operations[request.name.parse::<usize>().unwrap()].1.abort();
        Ok(api::Empty {})
    }
}

fn ending(name: String, response: watch::Receiver<Option<api::ExecuteResponse>>) -> Replies<api::Operation> {
    Box::pin(tokio_stream::once((name, response)).then(|(name, mut response)| async move {
        let response = response.wait_for(Option::is_some).await.map_err(|_| Status::cancelled(""))?.clone();
        let response = api::Any { type_url: String::new(), value: response.unwrap().encode_to_vec().into() };
        Ok(api::Operation { name, done: true, response: Some(response), ..Default::default() })
    }))
}

/// As a server whose default is another function with hashes of the same length.
fn insist_on_sha256(digest_function: i32) -> Result<(), Status> {
    if digest_function == api::SHA256 { Ok(()) } else { Err(Status::invalid_argument("no BLAKE3 digest")) }
}

/// The digest at the end of a resource's name.
fn named(resource: &str) -> Option<api::Digest> {
    let mut parts = resource.strip_prefix(INSTANCE).unwrap().rsplit('/');
    Some(api::Digest { size_bytes: parts.next()?.parse().ok()?, hash: parts.next()?.to_owned() })
}

fn pack(bytes: Vec<u8>, zstd: bool) -> Vec<u8> {
    if zstd { zstd::encode_all(&*bytes, 1).unwrap() } else { bytes }
}
