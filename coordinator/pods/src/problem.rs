//! Why the pods cannot be found or reached.

use serde::{Deserialize, Serialize};

/// The text names the cause and the way out. Parts of it may be a server's or a plugin's, and unfit to print.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    pub text: String,
    /// Whether somebody has to change something before another try can succeed.
    pub lasting: bool,
}

impl Problem {
    pub fn passing(text: impl Into<String>) -> Self {
        Self { text: text.into(), lasting: false }
    }

    pub fn lasting(text: impl Into<String>) -> Self {
        Self { text: text.into(), lasting: true }
    }
}
