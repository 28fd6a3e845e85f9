//! The pods behind an address.

use serde::{Deserialize, Serialize};

use crate::problem::Problem;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pod {
    /// Fit to print.
    pub name: String,
    pub port: u16,
    /// False for one that is starting, draining or being deleted.
    pub is_ready: bool,
}

/// Those that an address means.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pods {
    /// In the order of their names.
    pub all: Vec<Pod>,
    /// Why none of them is ready, if none is.
    pub lack: Option<Problem>,
}
