//! Any error ends the rig, with its message.

pub type Failure = Box<dyn std::error::Error + Send + Sync>;
