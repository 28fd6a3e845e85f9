//! Reading GNU makefiles. `reader` goes through the lines and the includes; the others each know one kind of line.

mod conditional;
mod lines;
mod reader;
mod rule;
mod rule_line;

pub(super) use self::reader::{Inclusion, evaluate, include, read_file_text};
