//! Expands any bytes in the GNU dialect, with a few variables to work on, and takes them as `MAKEFLAGS`.
#![no_main]

use ferry_fuzz::gnu::Make;
use ferry_makefile::{Command, Span};

const VARIABLES: &[u8] =
    b"A = a/b.c d%e 10 $B\nB := $$A\nF = $(if $1,$2 $(call F,$(wordlist 2,9,$1)))\n%.o: A += $@\n";

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut make = Make::read(&[b"-R"], VARIABLES).expect("the variables are refused");
    let scope = make.scope(b"d/t.o").expect("the pattern's variable is refused");
    let _ = make.evaluator().expand_command(&Command { text: input.into(), at: Span::default() }, &scope);
    Make::read(&[b"-R", &[b"MAKEFLAGS=", input].concat()], b"");
});
