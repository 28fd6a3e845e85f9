//! The cache that a team shares, on a Remote Execution API or HTTP server behind the local one.
//!
//! The server's action cache maps a key to a list of its entries, newest first. The entries and their files are
//! blobs in its CAS. What is fetched goes into the local cache, and is then a hit there like any other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use ferry_cache::{CacheEntry, Difference, Question};
use ferry_exec::printable;
use ferry_proto::hex;
use ferry_reapi::{Blob, Digest, Error, Store};
use ferry_tree::{Present, Spool};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::disk::Disk;
use super::exposure;
use super::misses::Miss;
use crate::blocking::blocking;
use crate::options::SharedOptions;
use crate::workspace::Workspace;

const MOST_ENTRIES: usize = 16;
const MOST_LIST_BYTES: u64 = 64 << 10;
const MOST_ENTRY_BYTES: u64 = 64 << 20;
const OFFERS_AT_ONCE: usize = 16;
/// How long a server that does not answer is left alone, so that each job need not wait for it.
const REST: Duration = Duration::from_secs(60);
/// One failure may be the fault of one result. This many in a row are the server's.
const MOST_FAILED_READS: u32 = 3;
const MOST_FAILED_WRITES: u32 = 8;
/// How long the end of a build waits for results to be sent before it says so.
const LONGEST_QUIET_FLUSH: Duration = Duration::from_secs(10);

#[derive(prost::Message)]
pub(super) struct List {
    #[prost(message, repeated, tag = "1")]
    pub entries: Vec<ferry_reapi::api::Digest>,
}

#[derive(Default)]
enum Connection {
    #[default]
    Untried,
    Open(Store),
    Resting(Instant),
    Refused,
}

pub struct Shared {
    options: SharedOptions,
    workspace: Arc<Workspace>,
    disk: Arc<Disk>,
    connection: tokio::sync::Mutex<Connection>,
    /// Cleared if the server refuses a write, though it may go on serving reads.
    writes: AtomicBool,
    /// Each since the last success.
    failed_reads: AtomicU32,
    failed_writes: AtomicU32,
    offers: Mutex<JoinSet<()>>,
    turns: Semaphore,
}

/// The version of the list and of the entries is in the name.
pub(super) fn name(key: &ferry_cache::Digest) -> String {
    format!("memos-1/{}", hex(key))
}

fn files(entry: &CacheEntry) -> Vec<Digest> {
    let mut files = Vec::from_iter(entry.blobs().map(|(hash, size)| Digest { hash, size }));
    files.sort_unstable();
    files.dedup();
    files
}

impl Shared {
    pub fn new(options: SharedOptions, workspace: Arc<Workspace>, disk: Arc<Disk>) -> Self {
        Self {
            writes: (!options.read_only).into(),
            options,
            workspace,
            disk,
            connection: Default::default(),
            failed_reads: AtomicU32::new(0),
            failed_writes: AtomicU32::new(0),
            offers: Mutex::default(),
            turns: Semaphore::new(OFFERS_AT_ONCE),
        }
    }

    /// Brings a result that stands into the local cache. If the server knows the key, gives the bytes received,
    /// and why none stood if none did.
    pub async fn fetch(&self, question: &Arc<Question>, target: &str) -> Option<(Result<(), Miss>, u64)> {
        let client = self.client().await?.about(target);
        let fetched = self.find(&client, question).await;
        let received = self.count_traffic(&client);
        match fetched {
            Ok(found) => {
                self.failed_reads.store(0, Relaxed);
                return Some((found?, received));
            }
            Err(Error::Failed(why)) if self.failed_reads.fetch_add(1, Relaxed) + 1 < MOST_FAILED_READS => {
                self.say("passing over a result in", &why);
            }
            Err(error) => self.failed(error).await,
        }
        None
    }

    /// Sends a result of the local cache's in the background, unless it is private.
    pub fn offer(
        self: &Arc<Self>,
        key: ferry_cache::Digest,
        entry: &CacheEntry,
        fitted: &CacheEntry,
        target: &str,
    ) {
        if !self.writes.load(Relaxed) {
            return;
        }
        if let Some(why) = exposure::from_server(fitted, &self.workspace.tree.policy()) {
            if self.workspace.options.explain {
                self.say(&format!("keeping `{target}' out of"), &why);
            }
            return;
        }
        let mut offers = self.offers.lock();
        while offers.try_join_next().is_some() {}
        offers.spawn(self.clone().send(
            key,
            Blob::bytes(entry.encode_to_vec()),
            files(entry),
            target.to_owned(),
        ));
    }

    /// Waits for the offers that are under way, unless the user has interrupted the build.
    pub async fn flush(&self) {
        let offers = std::mem::take(&mut *self.offers.lock());
        let began = Instant::now();
        let interrupted = async {
            while !self.workspace.options.was_interrupted.is_some_and(|was| was()) {
                tokio::time::sleep(Duration::from_millis(50)).await;
                if began.elapsed() > LONGEST_QUIET_FLUSH {
                    self.say("waiting for", "results are still being sent; an interrupt gives them up");
                }
            }
        };
        tokio::select! {
            _ = offers.join_all() => {}
            () = interrupted => {}
        }
    }

    async fn send(
        self: Arc<Self>,
        key: ferry_cache::Digest,
        entry: Blob,
        files: Vec<Digest>,
        target: String,
    ) {
        let _turn = self.turns.acquire().await;
        let Some(client) = self.client().await.filter(|_| self.writes.load(Relaxed)) else { return };
        let client = client.about(&target);
        let sent = match client.takes_results() {
            true => self.upload(&client, &key, entry, files).await,
            false => Err(Error::Refused("it takes no results from this user".to_owned())),
        };
        self.count_traffic(&client);
        match sent {
            Ok(()) => self.failed_writes.store(0, Relaxed),
            Err(error @ Error::TooLarge { .. }) => {
                self.say(&format!("keeping `{target}' out of"), &error.to_string());
            }
            // Reading goes on in either case.
            Err(Error::Failed(why)) if self.failed_writes.fetch_add(1, Relaxed) + 1 < MOST_FAILED_WRITES => {
                self.say(&format!("keeping `{target}' out of"), &why);
            }
            Err(Error::Failed(why)) if self.writes.swap(false, Relaxed) => self.say("not writing to", &why),
            Err(Error::Refused(why)) if self.writes.swap(false, Relaxed) => {
                self.say("not writing to", &format!("{why}; --cache-read-only spares this warning"));
            }
            Err(Error::Failed(_) | Error::Refused(_)) => {}
            Err(error) => self.failed(error).await,
        }
    }

    async fn client(&self) -> Option<Store> {
        let mut connection = self.connection.lock().await;
        match &*connection {
            Connection::Open(client) => return Some(client.clone()),
            Connection::Refused => return None,
            Connection::Resting(since) if since.elapsed() < REST => return None,
            Connection::Untried | Connection::Resting(_) => {}
        }
        match Store::connect(&self.options.url, &self.options.access).await {
            Ok(client) => {
                *connection = Connection::Open(client.clone());
                return Some(client);
            }
            Err(error) => self.give_up(&mut connection, &error),
        }
        None
    }

    async fn failed(&self, error: Error) {
        match error {
            // The server has evicted a file, or the local cache has.
            Error::Missing(_) | Error::Changed(_) => {}
            Error::Corrupt(_) | Error::Unstorable(_) => {
                self.say("passing over a result in", &error.to_string())
            }
            _ => self.give_up(&mut *self.connection.lock().await, &error),
        }
    }

    fn give_up(&self, connection: &mut Connection, error: &Error) {
        if matches!(connection, Connection::Untried | Connection::Open(_)) {
            self.say("not using", &format!("{error}; the build goes on"));
        }
        *connection = if let Error::Refused(_) = error {
            Connection::Refused
        } else {
            Connection::Resting(Instant::now())
        };
    }

    fn say(&self, what: &str, why: &str) {
        self.workspace
            .notices
            .say_once(printable(&format!("{what} the shared cache {}: {why}", self.options.url)));
    }

    /// Gives the bytes received.
    fn count_traffic(&self, client: &Store) -> u64 {
        let (sent, received) = client.take_traffic();
        self.workspace.traffic.add((sent, received));
        received
    }

    /// None if the server has no entry for the key.
    async fn find(
        &self,
        client: &Store,
        question: &Arc<Question>,
    ) -> Result<Option<Result<(), Miss>>, Error> {
        let mut reads = Vec::new();
        let mut all = JoinSet::new();
        let keys = question.keys();
        let under = async |place: usize| match keys.get(place) {
            Some(key) => list(client, key).await,
            None => Ok(Vec::new()),
        };
        let (portable, exact, first) = tokio::try_join!(under(0), under(1), under(2))?;
        for digest in portable.into_iter().chain(exact).chain(first) {
            let client = client.clone();
            let (done, read) = tokio::sync::oneshot::channel();
            all.spawn(async move { done.send(client.read(digest).await) });
            reads.push(read);
        }
        let mut first = None;
        for read in reads {
            let bytes = match read.await {
                Ok(Err(Error::Missing(_))) | Err(_) => continue,
                Ok(bytes) => bytes?,
            };
            let workspace = self.workspace.clone();
            let asked = question.clone();
            let check = move || {
                let entry = CacheEntry::decode(bytes.as_slice()).map_err(|_| Difference::Damaged)?;
                let fitted = entry.fit(&asked)?;
                fitted.check(&asked, &mut Present::new(&workspace.tree, &fitted))?;
                Ok(entry)
            };
            let miss = match blocking(check).await {
                Err(difference @ (Difference::Job | Difference::Damaged)) => {
                    self.say("passing over a result in", &difference.to_string());
                    Miss::of(&difference, question)
                }
                Err(difference) => Miss::of(&difference, question),
                Ok(entry) => match self.take(client, entry.key_for(question), entry).await {
                    Ok(true) => return Ok(Some(Ok(()))),
                    Ok(false) => Miss::plain("its files are too large for --cache-size"),
                    Err(Error::Missing(_)) => Miss::plain("its files are gone from the server"),
                    Err(error) => return Err(error),
                },
            };
            first.get_or_insert(miss);
        }
        Ok(first.map(Err))
    }

    /// Puts an entry and its files in the local cache, if they fit.
    async fn take(&self, client: &Store, key: ferry_cache::Digest, entry: CacheEntry) -> Result<bool, Error> {
        let files = files(&entry);
        let mut data = Spool::new(self.workspace.state.clone());
        let bytes = files.iter().fold(0u64, |total, file| total.saturating_add(file.size));
        if !self.disk.has_room_for(bytes) {
            return Ok(false);
        }
        client.download(&files, |piece| data.append(piece)).await?;
        let disk = self.disk.clone();
        let stored = blocking(move || {
            let mut offset = 0;
            for Digest { hash, size } in files {
                disk.put_blob(&hash, &data, offset, size)?;
                offset += size;
            }
            disk.put_entry(&key, &entry).map(|()| true)
        });
        stored.await.map_err(Error::Unstorable)
    }

    /// Two writers of one key may each drop the other's entry from the list, which costs only a miss.
    async fn upload(
        &self,
        client: &Store,
        key: &ferry_cache::Digest,
        entry: Blob,
        files: Vec<Digest>,
    ) -> Result<(), Error> {
        let file = |digest: Digest| {
            let disk = self.disk.clone();
            Blob::file(digest, move || disk.blob(&digest.hash))
        };
        let newest = entry.digest;
        let blobs = Vec::from_iter(files.into_iter().map(file).chain([entry]));
        let ((), earlier) = tokio::try_join!(client.upload(&blobs), list(client, key))?;
        if earlier.contains(&newest) {
            return Ok(());
        }
        let entries = [newest].into_iter().chain(earlier).take(MOST_ENTRIES).map(Into::into).collect();
        client.remember(&name(key), Blob::message(&List { entries })).await
    }
}

async fn list(client: &Store, key: &ferry_cache::Digest) -> Result<Vec<Digest>, Error> {
    let bytes = client.recall(&name(key), MOST_LIST_BYTES).await?.unwrap_or_default();
    let entries = List::decode(bytes.as_slice()).unwrap_or_default().entries;
    let entries = entries.iter().filter_map(Digest::from_api).filter(|entry| entry.size <= MOST_ENTRY_BYTES);
    Ok(entries.take(MOST_ENTRIES).collect())
}
