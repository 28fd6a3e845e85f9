//! Expands any bytes, with a few variables to work on.
#![no_main]

use ferry_makefile::{Locals, Origin, Span};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut makefile = ferry_fuzz::evaluator(input);
    makefile.set(b"A", b"a/b.c 'd e' 10k ${B}", Origin::Makefile);
    makefile.set(b"B", b"T:S,a,$$A,", Origin::Makefile);
    let locals = Locals { target: Some(b"d/t.o".to_vec()), ..Locals::default() };
    let _ = makefile.expand_for(input, Span::default(), &locals);
    let _ = makefile.assign_argument(&[b"X:=", input].concat());
});
