//! The settings that special targets choose for the whole make.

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
