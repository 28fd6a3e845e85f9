//! The macros and rules that ferry brings along: POSIX's, which also stand in for a missing `sys.mk`, and Mach's.

use crate::text::{fields, find, trim};
use crate::{Fatal, Makefile, Origin};

impl Makefile {
    /// Reads the dialect's built-in macros, and its built-in rules too unless `-r` was given.
    pub fn read_builtins(&mut self, with_rules: bool) -> Result<(), Fatal> {
        let text = self.options.dialect.startup.builtins.as_bytes();
        let rules = memchr::memmem::find(text, b".SUFFIXES:").unwrap_or(text.len());
        for line in text[..rules].split(|&byte| byte == b'\n') {
            if let (Some(name), Some(equals)) = (fields(line).next(), find(line, b'=')) {
                self.set(name, trim(&line[equals + 1..]), Origin::Default);
            }
        }
        if let Some(compiler) = self.options.dialect.startup.compiler {
            self.set(b"CC", compiler.as_bytes(), Origin::Default);
        }
        if with_rules { self.read_internal(b"(built-in rules)", &text[rules..]) } else { Ok(()) }
    }
}
