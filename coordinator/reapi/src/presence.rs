//! Which blobs the server is known to have, and which are on their way. So jobs that start together send the compiler
//! once between them.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{Blob, Digest};

/// Asking about a blob lengthens its life on the server, so it is asked about again after this.
const TRUSTED_FOR: Duration = Duration::from_secs(300);

enum Presence {
    Seen(Instant),
    /// Until the channel closes, another call is seeing to it.
    Claimed(watch::Receiver<()>),
}

#[derive(Default)]
pub(crate) struct KnownBlobs(Mutex<HashMap<Digest, Presence>>);

impl KnownBlobs {
    /// Sorts the blobs that are not known to be there into the caller's to send, and those of other calls.
    pub fn claim(
        &self,
        blobs: Vec<Blob>,
        claim: &watch::Sender<()>,
    ) -> (Vec<Blob>, Vec<(Blob, watch::Receiver<()>)>) {
        let mut known = self.0.lock();
        let mut ours = Vec::new();
        let mut theirs = Vec::new();
        let now = Instant::now();
        for blob in blobs {
            match known.get(&blob.digest) {
                Some(Presence::Seen(at)) if now < *at + TRUSTED_FOR => {}
                Some(Presence::Claimed(other)) if other.has_changed().is_ok() => {
                    theirs.push((blob, other.clone()))
                }
                _ => {
                    known.insert(blob.digest, Presence::Claimed(claim.subscribe()));
                    ours.push(blob);
                }
            }
        }
        (ours, theirs)
    }

    pub fn seen(&self, digests: impl Iterator<Item = Digest>) {
        let now = Instant::now();
        self.0.lock().extend(digests.map(|digest| (digest, Presence::Seen(now))));
    }

    /// For when the server turns out to have lost something.
    pub fn doubt(&self) {
        self.0.lock().retain(|_, presence| matches!(presence, Presence::Claimed(_)));
    }
}
