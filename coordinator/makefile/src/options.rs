//! The settings that the command line and special targets choose.

use crate::Dialect;

/// What the command line asks of the evaluator. Each field may change at any time.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub dialect: &'static Dialect,
    /// `-e`
    pub environment_overrides: bool,
    /// `-W`
    pub warnings_are_errors: bool,
    /// `-X`
    pub keep_command_line_private: bool,
    /// `-dL`
    pub lint: bool,
    /// The other letters of `-d`; the evaluator heeds `c`, `d`, `f`, `h`, `p`, `s`, `t` and `v`.
    pub debug: Vec<u8>,
    /// `-I`
    pub include_path: Vec<Vec<u8>>,
}

/// What special targets without sources have switched on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Switches {
    /// `.IGNORE:`
    pub ignore_errors: bool,
    /// `.SILENT:`
    pub silent: bool,
    /// `.PRECIOUS:`
    pub all_precious: bool,
    /// `.NOTPARALLEL:` or `.NO_PARALLEL:`
    pub not_parallel: bool,
    /// `.SINGLESHELL:`, which acts as `-B`
    pub compatible: bool,
    /// `.DELETE_ON_ERROR:`
    pub delete_on_error: bool,
}
