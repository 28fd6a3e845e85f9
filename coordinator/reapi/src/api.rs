//! The API's messages, and the names of its methods.

include!(concat!(env!("OUT_DIR"), "/api.rs"));

pub const GET_CAPABILITIES: &str = "/build.bazel.remote.execution.v2.Capabilities/GetCapabilities";
pub const FIND_MISSING: &str = "/build.bazel.remote.execution.v2.ContentAddressableStorage/FindMissingBlobs";
pub const BATCH_UPDATE: &str = "/build.bazel.remote.execution.v2.ContentAddressableStorage/BatchUpdateBlobs";
pub const BATCH_READ: &str = "/build.bazel.remote.execution.v2.ContentAddressableStorage/BatchReadBlobs";
pub const GET_RESULT: &str = "/build.bazel.remote.execution.v2.ActionCache/GetActionResult";
pub const UPDATE_RESULT: &str = "/build.bazel.remote.execution.v2.ActionCache/UpdateActionResult";
pub const EXECUTE: &str = "/build.bazel.remote.execution.v2.Execution/Execute";
pub const WAIT_EXECUTION: &str = "/build.bazel.remote.execution.v2.Execution/WaitExecution";
pub const CANCEL: &str = "/google.longrunning.Operations/CancelOperation";
pub const READ: &str = "/google.bytestream.ByteStream/Read";
pub const WRITE: &str = "/google.bytestream.ByteStream/Write";
pub const QUERY_WRITE: &str = "/google.bytestream.ByteStream/QueryWriteStatus";

/// The header that carries a [`RequestMetadata`].
pub const METADATA: &str = "build.bazel.remote.execution.v2.requestmetadata-bin";

/// Each request names it: a BLAKE3 hash is as long, so a server that has both cannot tell by the length.
/// ByteStream's resource names must leave it out, and then mean SHA-256.
pub const SHA256: i32 = DigestFunction::Sha256 as i32;
