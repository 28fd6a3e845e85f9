//! `.if` and its family.

use crate::support::Tree;

const PRELUDE: &str = "TEN = 10\nWORD = ten\nEMPTY =\nscripted: source\n\t:\nbare:\n";

/// `name: "directive" is true;`
macro_rules! verdicts {
    ($($name:ident: $directive:literal is $verdict:literal;)*) => {$(
        #[test]
        fn $name() {
            let tree = Tree::with_makefile(format!("{PRELUDE}{}\nR = true\n.else\nR = false\n.endif\n", $directive));
            tree.ferry(&["-r", "-v", "R", "goal"]).succeeds_printing(concat!($verdict, "\n"));
        }
    )*};
}

verdicts! {
    defined: ".if defined(EMPTY) && !defined(NONE)" is true;
    make: ".if make(goal) && make(g*) && !make(bare)" is true;
    empty: ".if empty(EMPTY) && empty(NONE) && empty(WORD:Mx) && !empty(WORD)" is true;
    exists: ".if exists(Makefile) && exists(/) && !exists(nothing)" is true;
    target: ".if target(bare) && !target(source) && !target(nothing)" is true;
    commands: ".if commands(scripted) && !commands(bare)" is true;
    numbers_are_ordered: ".if ${TEN} > 9 && ${TEN} >= 10 && ${TEN} < 11 && ${TEN} <= 1e1" is true;
    hexadecimal_but_no_octal: ".if ${TEN} == 0xa && ${TEN} == 010" is true;
    quoted_numbers_are_strings: ".if \"${TEN}\" == 10.0" is false;
    strings: ".if ${WORD} == ten && ${WORD} != \"t e n\"" is true;
    lone_zero: ".if ${:U0}" is false;
    lone_text: ".if ${WORD}" is true;
    lone_empty: ".if ${EMPTY}" is false;
    bare_word_means_defined: ".if EMPTY && !NONE" is true;
    and_binds_tighter: ".if 1 || 1 && 0" is true;
    parentheses: ".if (1 || 1) && 0" is false;
    not_binds_tightest: ".if !1 || 1" is true;
    evaluation_stops_early: ".if defined(NONE) && ${NONE} > 1 || 1 || ${:!exit 1!}" is true;
    ifdef: ".ifdef EMPTY && TEN" is true;
    ifdef_of_a_computed_name: ".ifdef ${WORD:tu}" is true;
    ifndef: ".ifndef EMPTY" is false;
    ifndef_negates_each_word: ".ifndef NONE && OTHER" is true;
    ifmake: ".ifmake other || goal" is true;
    ifnmake: ".ifnmake goal" is false;
    elif: ".if 0\n.elif 1" is true;
    elif_after_a_taken_branch: ".if 1\nR = false\n.elif 1" is false;
    elifdef: ".if 0\n.elifdef TEN" is true;
    elifndef: ".if 0\n.elifndef TEN" is false;
    elifmake: ".if 0\n.elifmake goal" is true;
    elifnmake: ".if 0\n.elifnmake goal" is false;
    space_after_the_dot: ".  \tif 1 # comment" is true;
}

values! {
    skipped_lines_may_hold_anything: ".if 0\nifeq ((\n.if ${\n.else\n.error no\n.endif\n.endif\nA = 1\n", "A" => "1";
    main_counts_for_make: ".MAIN: x\n.if make(x)\nA = 1\n.endif\n", "A" => "1";
}

builds! {
    conditionals_choose_commands: "all:\n.if 0\n\t@echo a\n.else\n\t@echo b\n.endif\n\t@echo c\n", [] => "b\nc\n";
}

refusals! {
    undefined_operand: ".if ${NONE} == 1\n.endif\n" => 1, ["`${NONE}` is undefined", ":U"];
    ordering_of_strings: ".if ${:Ua} < b\n.endif\n" => 1, ["compares numbers"];
    missing_operand: ".if 1 &&\n.endif\n" => 1, ["malformed condition"];
    open_parenthesis: ".if (1\n.endif\n" => 1, ["`)` is missing"];
    single_equals_sign: ".if 1 = 1\n.endif\n" => 1, ["`==`"];
    unclosed_if: ".if 1\nA = 1\n" => 1, ["never closed", ".endif"];
    stray_endif: "\n.endif\n" => 2, ["`.endif` without `.if`"];
    text_after_else: ".if 0\n.else if 1\n.endif\n" => 2, ["takes no argument"];
}
