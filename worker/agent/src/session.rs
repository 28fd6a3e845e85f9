//! What the attempts of one coordinator share.

use std::sync::{Arc, Mutex};

use ferry_cache::Scanner;
use ferry_proto::{self as proto, Outbox, ToCoordinator, to_coordinator};
use ferry_sandbox::Account;
use ferry_store::Scope;

use crate::fetch::Fetcher;
use crate::lock;
use crate::snapshots::Snapshots;
use crate::worker::Worker;

pub struct Session {
    pub worker: Arc<Worker>,
    pub client: Scope,
    pub account: Arc<Account>,
    /// The same, as the coordinator gave it.
    pub given_account: proto::Account,
    pub revision: u32,
    /// For the results that are kept.
    pub scanner: Mutex<Option<Arc<Scanner>>>,
    pub outbox: Outbox<ToCoordinator>,
    pub snapshots: Mutex<Snapshots>,
    pub fetcher: Fetcher,
    pub read_numbers: Mutex<proto::ReadNumbers>,
}

impl Session {
    /// Not as bulk, whose sending can be given up half way: the coordinator must see each number that is given.
    pub fn send_reads(&self, attempt: u64, reads: Vec<proto::Read>) {
        let mut numbers = lock(&self.read_numbers);
        let snapshots = lock(&self.snapshots);
        let is_stable =
            |read: &proto::Read| snapshots.get(read.fact).is_some_and(|snapshot| snapshot.is_stable());
        self.outbox.send(to_coordinator::Message::Reads(numbers.pack(attempt, reads, is_stable)));
    }
}
