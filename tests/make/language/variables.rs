//! Assignments, scopes and the variables that the evaluator keeps.

use crate::support::Tree;

values! {
    plain_assignment_is_lazy: "A = ${B}\nB = 1\nB = 2\n", "A" => "2";
    append: "A += x\nA += y\nE =\nE += z\n", "${A}|${E}" => "x y| z";
    assign_if_undefined: "A ?= 1\nA ?= 2\nE =\nE ?= 3\n", "${A}${E}" => "1";
    expanding_assignment: "B = 1\nA := ${B} ${A}\nB = 2\n", "<${A}>" => "<1 >";
    expanding_assignment_keeps_undefined: "A := ${LATE:tu}\nLATE = x\n", "A" => "X";
    dollars_are_spent_by_default: "A := $$$$\n", "A" => "$";
    dollars_can_be_saved: ".MAKE.SAVE_DOLLARS = yes\nA := $$$$\n", "A" => "$$";
    shell_assignment: "W = b\nA != echo a; echo ${W}\n", "A" => "a b";
    sun_shell_assignment: "A :sh = echo a\n", "A" => "a";
    space_around_a_value_is_dropped: "  A\t=   a  b   # note\n", "<${A}>" => "<a  b>";
    continuation_is_one_space: "A = a\\\n\t   b \\\nc\n", "A" => "a b  c";
    escaped_hash: "A = a\\#b\n", "A" => "a#b";
    comment_continues: "A = 1\n# note \\\nA = 2\n", "A" => "1";
    three_forms_of_reference: "A = x\n", "$A ${A} $(A) $$A" => "x x x $A";
    names_are_expanded: "K = b\nA.${K} = 1\n", "${A.${K}}" => "1";
    empty_name_is_never_defined: "${:U} = x\n", "${:Uy}" => "y";
    all_targets: "a: b\nc:\n", "${.ALLTARGETS:O}" => "a b c";
    current_and_object_directory: "", "${.CURDIR} ${.OBJDIR}" => "<tree> <tree>";
    parse_variables_last_while_reading: "P := ${.PARSEDIR} ${.PARSEFILE}\n", "$P ${.PARSEFILE:Ugone}" => "<tree> Makefile gone";
    newline: "", "a${.newline}b" => "a\nb";
    shell_is_read_only: ".SHELL = x\n", ".SHELL" => "/bin/sh";
    suffixes_are_read_only: ".SUFFIXES: .a .b\n.SUFFIXES = x\n", "${.SUFFIXES}" => ".a .b";
    path: ".PATH: / /no-such-directory\n", ".PATH" => ". <tree> /";
    read_only: "A = 1\n.READONLY: A\nA = 2\nA += 3\n.undef A\n", "A" => "1";
    no_longer_read_only: "A = 1\n.READONLY: A\n.NOREADONLY: A\nA = 2\n", "A" => "2";
    system_path: ".SYSPATH:\n.SYSPATH: /a /b\n.SYSPATH = x\n", "${.SYSPATH}" => "/a /b";
    posix_marker: "A = 1\n.POSIX:\n", "${%POSIX}" => "1003.2";
}

builds! {
    command_line_beats_the_makefile: "A = file\nA += more\n.undef A\nall:; @echo $A $$A\n", ["A=line"] => "line line\n";
    command_line_appends: "all:; @echo $A\n", ["A=1", "A+=2"] => "1 2\n";
    overrides_are_listed: "all:; @echo ${.MAKEOVERRIDES:M[AB]}\n", ["A=1", "B=2"] => "A B\n";
    targets_are_listed: "a b:; @echo ${.TARGETS}\n", ["b", "a"] => "b a\nb a\n";
    local_long_names: "a.x: b c b; @echo ${.TARGET} ${.ALLSRC} ${.OODATE}\nb c:\n", [] => "a.x b c b c\n";
    local_short_names: "a: b c b; @echo $@ $> $^ $+\nb c:\n", [] => "a b c b c b c b\n";
    local_directory_and_file_parts: "d/a: e/b c; @echo $(@D) $(@F) $(^D) $(?F)\ne/b c:\n", [] => "d a e . b c\n";
    locals_survive_expanding_assignment: "A := $@ ${.TARGET:tu}\nall:; @echo $A\n", [] => "all ALL\n";
    target_local_variable: "V = all\nall: a b\na: V = own\na b:; @echo $@ $V\n", [] => "a own\nb all\n";
    target_local_append_is_local: "V = all\na: V += 1\na: V += 2\na:; @echo $V\n", [] => "1 2\n";
    target_local_default: "V = all\na: V ?= 1\na: W ?= 2\na:; @echo $V $W\n", [] => "all 2\n";
    target_local_reaches_an_export: "V = all\n.export V\nall: a b\na: V = own\na b:; @echo $$V\n", [] => "own\nall\n";
    target_local_can_be_turned_off:
        ".MAKE.TARGET_LOCAL_VARIABLES = false\nall: V=1\n\t@echo $>\n${:UV=1}:\n", [] => "V=1\n";
}

#[test]
fn environment_yields_to_the_makefile_unless_told_otherwise() {
    let tree = Tree::with_makefile("A = file\nB += more\nC ?= file\n");
    let environment = [("A", "env"), ("B", "env"), ("C", "env")];
    tree.ferry_with(&environment, &["-v", "$A,$B,$C"]).succeeds_printing("file,env more,env\n");
    tree.ferry_with(&environment, &["-e", "-v", "$A,$B,$C"]).succeeds_printing("env,env,env\n");
}

#[test]
fn failed_shell_assignment_warns_and_keeps_the_output() {
    let tree = Tree::with_makefile("A != echo out; exit 3\n");
    tree.ferry(&["-v", "A"])
        .succeeds_printing("out\n")
        .complains_of("Makefile:1: warning: ")
        .complains_of("status 3");
    tree.ferry(&["-W", "-v", "A"]).fails().complains_of("because of -W");
}

#[test]
fn marked_suffixes_give_compiler_flags() {
    let tree =
        Tree::with_makefile(".SUFFIXES: .h .a\n.PATH.h: inc\n.PATH.a: lib\n.INCLUDES: .h\n.LIBS: .a\n");
    tree.write_oldest_first(&["inc/x", "lib/x"]);
    tree.ferry(&["-r", "-v", "${.INCLUDES}${.LIBS}"]).succeeds_printing(" -Iinc -Llib\n");
}
