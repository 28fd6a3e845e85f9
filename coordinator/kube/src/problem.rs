//! Why the pods cannot be found or reached.

use std::error::Error;

/// The text names the cause and the way out. Parts of it may be a server's or a plugin's, and unfit to print.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub text: String,
    /// Whether somebody has to change something before another try can succeed.
    pub lasting: bool,
}

impl Problem {
    pub(crate) fn passing(text: impl Into<String>) -> Self {
        Self { text: text.into(), lasting: false }
    }

    pub(crate) fn lasting(text: impl Into<String>) -> Self {
        Self { text: text.into(), lasting: true }
    }
}

/// The error and all that led to it, the outermost first.
pub fn causes<'e>(error: &'e (dyn Error + 'static)) -> impl Iterator<Item = &'e (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// The layers above it only name themselves.
pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    causes(error).last().unwrap_or(error).to_string()
}
