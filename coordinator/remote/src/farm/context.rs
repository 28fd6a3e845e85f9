//! What the attempts on one farm share, for as long as one session with it lasts.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use ferry_proto as proto;
use ferry_reapi::{Client, Error, Url};

use super::bundles::Bundles;
use super::learning::Learning;
use super::program::Program;
use crate::connection::{Stage, Trouble};
use crate::workspace::Workspace;

/// A farm that has no worker for the platform queues actions for ever.
pub const LONGEST_QUIET_WAIT: Duration = Duration::from_secs(60);

pub struct Farm {
    pub workspace: Arc<Workspace>,
    pub learning: Arc<Learning>,
    pub url: Url,
    pub client: Client,
    pub program: Arc<Program>,
    pub bundles: Bundles,
    pub hello: proto::Hello,
    pub first_queued: OnceLock<Instant>,
    /// Whether any action has left the queue, and whether any runner has reported.
    pub has_started: AtomicBool,
    pub has_reported: AtomicBool,
    /// Whether a runner reported in an earlier session.
    pub had_worked: bool,
}

impl Farm {
    /// Whether any runner has reported in this build.
    pub fn has_worked(&self) -> bool {
        self.had_worked || self.has_reported.load(Relaxed)
    }
}

pub fn trouble(error: Error) -> Trouble {
    match error {
        Error::Refused(why) => Trouble::lasting(Stage::Certificate, why),
        error => Trouble::passing(error),
    }
}
