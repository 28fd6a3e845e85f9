//! The bounds past which a makefile is refused. Each is far above real use.

/// Bytes in one makefile, one variable, one expansion or the output of one command.
pub const MAX_TEXT: usize = 256 << 20;
