//! The macros and rules that ferry brings along: POSIX's, which also stand in for a missing `sys.mk`, and Mach's.

use crate::text::{fields, find, trim};
use crate::{Fatal, Makefile, Origin};

const MACH: &str = concat!(include_str!("mach.mk"), include_str!("common.mk"));
const POSIX: &str = concat!(include_str!("posix.mk"), include_str!("common.mk"));

impl Makefile {
    /// Reads the dialect's built-in macros, and its built-in rules too unless `-r` was given.
    pub fn read_builtins(&mut self, with_rules: bool) -> Result<(), Fatal> {
        let text = if self.is_mach() { MACH } else { POSIX }.as_bytes();
        let rules = memchr::memmem::find(text, b".SUFFIXES:").unwrap_or(text.len());
        for line in text[..rules].split(|&byte| byte == b'\n') {
            if let (Some(name), Some(equals)) = (fields(line).next(), find(line, b'=')) {
                self.set(name, trim(&line[equals + 1..]), Origin::Default);
            }
        }
        // Outside POSIX, a makefile expects a compiler that takes today's C with its extensions.
        if self.is_bsd() {
            self.set(b"CC", b"cc", Origin::Default);
        }
        if with_rules { self.read_internal(b"(built-in rules)", &text[rules..]) } else { Ok(()) }
    }
}
