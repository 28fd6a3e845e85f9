//! Why a call failed, sorted by what the caller can do about it.

use std::error::Error as _;
use std::time::Duration;

use prost::Message;
use tonic::Code;

use crate::{Access, Digest, api};

/// The texts speak of the server as "it", and hold no header's value.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Trying again cannot help.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Unreachable(String),
    /// This call has failed, and another may not.
    #[error("{0}")]
    Failed(String),
    /// It takes no action of this platform, since none of its workers would run one.
    #[error("it takes no actions ({0}); check --reapi-platform and the instance's name")]
    NoWorkers(String),
    #[error("a file of {size} bytes is over its limit of {limit}")]
    TooLarge { size: u64, limit: u64 },
    #[error("it ran out of the time that it allows")]
    Overtime,
    #[error("it no longer has the blob {0}")]
    Missing(Digest),
    #[error("it sent wrong bytes for the blob {0}")]
    Corrupt(Digest),
    /// The files behind these digests are no longer what they were. All other blobs have been sent.
    #[error("files changed while they were sent")]
    Changed(Vec<Digest>),
    /// This machine cannot hold what was read.
    #[error("{0}")]
    Unstorable(std::io::Error),
}

/// What one call came to, from gRPC itself or from a status inside a reply.
#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub code: Code,
    pub text: String,
    /// How long the server asks to be left alone.
    pub delay: Option<Duration>,
    /// Whether TLS failed, which it will again.
    pub handshake: bool,
    /// Whether the server has been waited for long enough already.
    pub silent: bool,
}

impl Failure {
    pub fn new(code: Code, text: impl Into<String>) -> Self {
        Self { code, text: text.into(), delay: None, handshake: false, silent: false }
    }

    /// None if the status says that all is well.
    pub fn of(status: Option<api::Status>) -> Option<Self> {
        let status = status.filter(|status| status.code != 0)?;
        Some(Self { delay: retry_delay(&status), ..Self::new(Code::from(status.code), status.message) })
    }

    /// Buildbarn gives these words the code `UNAVAILABLE` for a while after its start, as if it were away.
    pub fn denies_workers(&self) -> bool {
        self.text.starts_with("No workers exist")
    }

    pub fn explain(self, access: &Access) -> Error {
        let text = access.scrub(&self.text);
        let said =
            if text.is_empty() { format!("{:?}", self.code) } else { format!("{:?}: {text}", self.code) };
        match self.code {
            _ if self.handshake => Error::Refused(format!("TLS failed ({text}); check --reapi-tls")),
            Code::Unauthenticated | Code::PermissionDenied => Error::Refused(format!(
                "it refuses these credentials ({said}); check --reapi-headers and --reapi-tls"
            )),
            Code::Unimplemented => Error::Refused(format!(
                "it lacks this part of the Remote Execution API ({said}); check the address"
            )),
            Code::Unavailable => Error::Unreachable(text),
            Code::DeadlineExceeded => Error::Overtime,
            _ => Error::Failed(format!("it answered {said}")),
        }
    }
}

impl From<tonic::Status> for Failure {
    /// A status with a source was made up on this side, for a connection that failed.
    fn from(status: tonic::Status) -> Self {
        let causes = || std::iter::successors(status.source(), |&cause| cause.source());
        let Some(deepest) = causes().last() else {
            let delay = api::Status::decode(status.details()).ok().as_ref().and_then(retry_delay);
            return Self { delay, ..Self::new(status.code(), status.message()) };
        };
        // HTTP/2 passes on an error of its socket only as text.
        let text = deepest.to_string();
        let inner = deepest.downcast_ref().and_then(std::io::Error::get_ref);
        let handshake =
            inner.is_some_and(|inner| inner.is::<rustls::Error>()) || text.contains("fatal alert");
        Self { handshake, ..Self::new(Code::Unavailable, text) }
    }
}

fn retry_delay(status: &api::Status) -> Option<Duration> {
    let detail = status.details.iter().find(|detail| detail.type_url.ends_with("/google.rpc.RetryInfo"))?;
    let delay = api::RetryInfo::decode(detail.value.clone()).ok()?.retry_delay?;
    Some(Duration::new(delay.seconds.try_into().ok()?, delay.nanos.clamp(0, 999_999_999) as u32))
}
