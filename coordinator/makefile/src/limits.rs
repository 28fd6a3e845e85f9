//! The bounds past which a makefile is refused. Each is far above real use.

/// Bytes in one makefile, or in the output of one `!=` command.
pub const MAX_FILE: usize = 512 << 20;

/// Bytes in one variable or one expansion.
pub const MAX_VALUE: usize = 64 << 20;

/// Bytes in all the variables that a command inherits. No system starts a program with a tenth of it.
pub(crate) const MAX_ENVIRONMENT: usize = 64 << 20;

/// Bytes of memory for one make. `budget` lowers it under `ulimit -v`.
pub(crate) const MAX_MEMORY: u64 = 4 << 30;

/// Steps for reading and planning, and again for each target. `budget` says what a step is.
pub(crate) const MAX_WORK: u64 = 30_000_000;

/// Makefiles and `.for` loops open at once.
pub(crate) const MAX_INCLUDE_DEPTH: usize = 500;

/// Expressions, variables and parentheses within one another.
pub(crate) const MAX_NESTING: usize = 1000;

/// References and calls within one another, in GNU's language. Its makefiles recur to go through a list.
pub(crate) const MAX_CALL_DEPTH: usize = 100_000;

/// In GNU's language, which does all its work by references, this many make a step.
pub(crate) const REFERENCES_PER_STEP: usize = 8;

/// Expressions evaluated within one outermost expression.
pub(crate) const MAX_STEPS: u64 = 10_000_000;

/// Names that the braces of one word stand for.
pub(crate) const MAX_ALTERNATIVES: usize = 1_000_000;

/// Errors printed for one run; later ones are only counted.
pub(crate) const MAX_PRINTED_ERRORS: usize = 200;

/// Runs one level of a recursion, on a new stack segment if little is left of this one.
#[inline]
pub(crate) fn with_stack<R>(depth: usize, level: impl FnOnce() -> R) -> R {
    // Finding the end of the stack reads /proc, which a shallow makefile should not pay for.
    if depth % 16 == 15 { stacker::maybe_grow(1 << 20, 4 << 20, level) } else { level() }
}
