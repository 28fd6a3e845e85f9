//! A client of the Remote Execution API: its CAS, its action cache and its execution service; and of the same
//! stores on a plain HTTP server. It knows nothing of make, nor of what an action does.
//!
//! This interface is internal to ferry and changes without notice.

mod access;
mod action;
pub mod api;
mod backoff;
mod blob;
mod capabilities;
mod channel;
mod client;
mod error;
mod http;
mod merkle;
mod operation;
mod presence;
mod read;
mod results;
mod rpc;
mod store;
mod url;
mod window;
mod write;

pub use access::Access;
pub use action::{Action, Ran, parse_platform};
pub use blob::{Blob, Digest};
pub use client::Client;
pub use error::Error;
pub use merkle::Directory;
pub use results::action_for;
pub use store::Store;
pub use url::Url;

/// Reads files and compresses off the runtime's thread.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work).await).await
}

async fn joined<T>(result: Result<T, tokio::task::JoinError>) -> T {
    match result {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(_shutting_down) => std::future::pending().await,
    }
}
