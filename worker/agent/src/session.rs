//! What the attempts of one coordinator share.

use std::sync::Arc;

use ferry_cache::Scanner;
use ferry_proto::snapshots::Snapshots;
use ferry_proto::{self as proto, Outbox, ToCoordinator, to_coordinator};
use ferry_sandbox::Account;
use ferry_store::Scope;
use parking_lot::Mutex;

use crate::fetch::Fetcher;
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
        let mut numbers = self.read_numbers.lock();
        let snapshots = self.snapshots.lock();
        let is_stable = |read: &proto::Read| snapshots.is_stable(read.fact);
        self.outbox.send(to_coordinator::Message::Reads(numbers.pack(attempt, reads, is_stable)));
    }
}
