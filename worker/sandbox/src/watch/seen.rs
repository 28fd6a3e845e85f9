//! What the watcher reports of a program.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    /// Its bytes, or a link's text.
    Read,
    /// Only that it is there, and what `stat` tells.
    Found,
    Missed,
    Listed,
    Written,
    Removed,
}

/// A program that was started.
pub struct Execution {
    pub path: Vec<u8>,
    pub arguments: Vec<Vec<u8>>,
    pub directory: Vec<u8>,
}

#[derive(Default)]
pub struct Seen {
    /// Real absolute names, none of them under `/dev`, `/proc` or `/sys`.
    pub files: Vec<(Vec<u8>, Use)>,
    pub executions: Vec<Execution>,
    /// What was written to a terminal on standard output or error. A pipe would have shown as one.
    pub terminal_output: Vec<u8>,
    /// Why some of the work was not seen. It follows "it".
    pub gap: Option<String>,
}
