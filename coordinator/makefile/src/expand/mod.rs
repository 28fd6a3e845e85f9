//! Evaluating `$x`, `${name}` and `${name:modifiers}`.
//!
//! Text is parsed and evaluated in one pass, into the caller's buffer. After a mistake, reading resumes where
//! bmake's does, since makefiles in use hold mistakes that it forgives.

mod chain;
pub(crate) mod condition;
mod context;
mod expander;
pub(crate) mod modifiers;

pub(crate) use self::context::Context;
pub(crate) use self::expander::{Expander, Expansions};
