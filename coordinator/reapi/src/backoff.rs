//! When to try a failed call again.

use std::time::Duration;

use tonic::Code;

use crate::error::Failure;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// How long in all a call waits for a server that is away, and for one that is there but full.
const FOR_ABSENCE: Duration = Duration::from_secs(5);
const FOR_ROOM: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Backoff {
    tries: u32,
    waited: Duration,
}

impl Backoff {
    /// Waits, unless the call is to be given up.
    pub async fn after(&mut self, failure: Failure) -> Result<(), Failure> {
        tokio::time::sleep(self.pause(&failure).ok_or(failure)?).await;
        Ok(())
    }

    fn pause(&mut self, failure: &Failure) -> Option<Duration> {
        let patience = match failure.code {
            _ if failure.handshake || failure.silent => return None,
            _ if failure.delay.is_some() => FOR_ROOM,
            Code::ResourceExhausted => FOR_ROOM,
            Code::Unavailable | Code::Aborted => FOR_ABSENCE,
            _ => return None,
        };
        // Jobs that failed together should not come back together.
        let usual =
            (FIRST_PAUSE * (1 << self.tries.min(10))).min(LONGEST_PAUSE).mul_f64(0.5 + fastrand::f64() / 2.0);
        let pause = usual.max(failure.delay.unwrap_or_default());
        self.tries += 1;
        let before = self.waited;
        self.waited = before.saturating_add(pause);
        (before < patience && pause <= FOR_ROOM).then_some(pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pauses(failure: &Failure) -> Vec<Duration> {
        let mut backoff = Backoff::default();
        std::iter::from_fn(|| backoff.pause(failure)).collect()
    }

    #[test]
    fn pauses_grow_until_patience_ends() {
        for (code, patience) in [(Code::Unavailable, FOR_ABSENCE), (Code::ResourceExhausted, FOR_ROOM)] {
            let pauses = pauses(&Failure::new(code, ""));
            assert!(pauses[..7].is_sorted() && pauses[0] <= FIRST_PAUSE, "{pauses:?}");
            assert!((patience..patience + LONGEST_PAUSE).contains(&pauses.iter().sum()), "{pauses:?}");
        }
        assert_eq!(pauses(&Failure::new(Code::Unauthenticated, "")), []);
    }

    #[test]
    fn the_delay_that_a_server_asks_for_is_kept() {
        let asking = |delay| pauses(&Failure { delay: Some(delay), ..Failure::new(Code::Internal, "") });
        assert_eq!(asking(FOR_ROOM / 2), [FOR_ROOM / 2; 2]);
        assert_eq!(asking(Duration::MAX), []);
    }
}
