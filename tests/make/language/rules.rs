//! Dependency lines, and the special targets that act while a makefile is read.

use crate::support::Tree;

builds! {
    sources_accumulate: "a: b\na: c\n\t@echo $>\nb c:\n", [] => "b c\n";
    several_targets_share_a_script: "a b:\n\t@echo $@\n", ["b", "a"] => "b\na\n";
    command_after_a_semicolon: "a: ; @echo 1\n\t@echo 2\n", [] => "1\n2\n";
    semicolon_inside_an_expression: "a: ${:Ub:S;b;c;}; @echo $>\nc:\n", [] => "c\n";
    blank_lines_and_comments_do_not_end_a_script: "a:\n\t@echo 1\n\n# note\n\t# note\n\t@echo '#2'\n", [] => "1\n#2\n";
    command_continuation_is_joined: "a:\n\t@echo 'x\\\n\t  y'\n", [] => "x y\n";
    double_colon_keeps_each_script: "a:: b; @echo 1 $>\na:: c; @echo 2 $>\nb c:\n", [] => "1 b\n2 c\n";
    force_operator: "Makefile!\n\t@echo again\n", [] => "again\n";
    braces_need_no_files: "all: {a,b{1,2}}.x\n{a,b1,b2}.x:; @echo $@\n", [] => "a.x\nb1.x\nb2.x\n";
    dynamic_sources: ".SUFFIXES: .o\na.o b.o: ${.PREFIX}.in ${.TARGET:tu}; @echo $>\na.in b.in A.O B.O:\n", ["-r", "b.o"] => "b.in B.O\n";
    doubled_dollar_defers_a_source: "a: $$@.in $${LATE}; @echo $>\nLATE = z\na.in z:\n", [] => "a.in z\n";
    empty_list_of_targets: "${NONE}: x\n\t@echo no\na:; @echo yes\n", [] => "yes\n";
    first_target_is_the_default: ".PHONY: z\n.SECONDARY:\nu: .USE\nn: .NOTMAIN\ne: .EXEC\na b:; @echo $@\n", [] => "a\n";
    main_names_the_default: "a b c:; @echo $@\n.MAIN: c b\n", [] => "c\nb\n";
    main_is_no_target_while_it_names_goals: ".MAIN: a\n.if target(.MAIN)\nA = 1\n.endif\na:; @echo [$A]\n", [] => "[]\n";
    main_is_a_target_after_a_goal: ".MAIN: b\n.if target(.MAIN)\nA = 1\n.endif\na b:; @echo $@$A\n", ["a"] => "a1\n";
    second_main_is_a_target: ".MAIN: a\n.MAIN: b\n.if target(.MAIN)\nA = 1\n.endif\na b:; @echo $@$A\n", [] => "a1\n";
    command_line_beats_main: ".MAIN: b\na b:; @echo $@\n", ["a"] => "a\n";
    special_target_stands_alone: ".BEGIN other:; @echo $@\nall:\n", [] => ".BEGIN\n";
    flags_act_at_once: ".MAKEFLAGS: -s -D D 'V=a b'\nV = no\nall:; echo $D $V\n", [] => "1 a b\n";
    attribute_as_a_target: ".SILENT: a\na: b; echo a\nb:; echo b\n", [] => "echo b\nb\na\n";
    attribute_reaches_every_double_colon_rule: "a::; echo 1\na::; echo 2\n.SILENT: a\n", [] => "1\n2\n";
    later_suffix_rule_replaces: ".SUFFIXES: .a .b\n.a.b:; @echo old\n.a.b:; @echo new\nx.a:\n", ["-r", "x.b"] => "new\n";
    suffix_rules_outlive_their_suffixes:
        ".SUFFIXES: .a .b\n.a.b:; @echo $<\n.SUFFIXES:\n.SUFFIXES: .b .a\nx.a:\n", ["-r", "x.b"] => "x.a\n";
    shell_by_name: ".SHELL: name=sh\nall:; @echo ${.SHELL}\n", [] => "/bin/sh\n";
}

refusals! {
    operators_do_not_mix: "a:\na::\n" => 2, ["another operator"];
    path_of_an_unknown_suffix: ".PATH.zz: .\n" => 1, [".SUFFIXES: .zz"];
    unknown_shell: ".SHELL: name=fish\n" => 1, ["`fish`"];
    unknown_shell_field: ".SHELL: path=/bin/sh colour=red\n" => 1, ["`colour=red`"];
    unclosed_archive: "a: lib(x.o\n" => 1, ["archive members"];
}

values! {
    archive_members_are_listed_one_by_one: "L = l.a\n$L: $L(a.o b.o) c\n", "${.ALLTARGETS:M*}" => "l.a l.a(a.o) l.a(b.o) c";
    path_can_be_cleared: ".PATH: /\n.PATH:\n", ".PATH" => ". <tree>";
}

#[test]
fn second_script_is_ignored_with_a_warning() {
    let run = Tree::with_makefile("a:\n\t@echo 1\na:\n\t@echo 2\n").ferry(&[]);
    run.succeeds_printing("1\n")
        .complains_of("Makefile:4: warning: `a` already has commands, from Makefile:1");
}

#[test]
fn suffix_rule_before_its_suffixes_is_pointed_out() {
    let run = Tree::with_makefile(".p.q:\n\t@echo rule\nall:; @echo all\n.SUFFIXES: .p .q\n").ferry(&["-r"]);
    run.succeeds_printing("all\n").complains_of("comes before its suffixes");
}

#[test]
fn wildcards_match_files_here_and_along_the_path() {
    let tree = Tree::with_makefile(".PATH: sub\nall: *.c d/?.[hi] *.none; @echo $>\n");
    tree.write_oldest_first(&["b.c", "a.c", ".hidden.c", "sub/c.c", "d/x.h", "d/xy.h"]);
    tree.ferry(&["-r"]).succeeds_printing("a.c b.c sub/c.c d/x.h\n");
}

#[test]
fn search_goes_here_then_by_suffix_then_by_path_then_by_vpath() {
    let rules =
        "VPATH = none:v\n.SUFFIXES: .c\n.PATH: p\n.PATH.c: s\nall: a.c b.c c.c d.c e/f.c b.h; @echo $>\n";
    let tree = Tree::with_makefile(rules);
    tree.write_oldest_first(&[
        "a.c", "s/a.c", "s/b.c", "p/b.c", "p/c.c", "v/c.c", "v/d.c", "v/e/f.c", "s/b.h", "p/b.h",
    ]);
    tree.ferry(&["-r"]).succeeds_printing("a.c s/b.c p/c.c v/d.c v/e/f.c p/b.h\n");
    tree.write("Makefile", format!(".PATH: .DOTLAST\n{rules}"));
    tree.ferry(&["-r"]).succeeds().mentions("s/a.c s/b.c");
}

#[test]
fn object_directory_is_entered_and_sources_are_still_found() {
    let tree = Tree::with_makefile(".OBJDIR: out\nall: in; @echo ${.OBJDIR} $$PWD $>\n");
    tree.write_oldest_first(&["in", "out/x"]);
    tree.ferry(&["-r"]).succeeds_printing("<tree>/out <tree>/out <tree>/in\n");
}

#[test]
fn described_shell_runs_assignments_too() {
    let tree = Tree::with_makefile(".SHELL: path=${.CURDIR}/mine\nA != anything\n");
    tree.write_executable("mine", "#!/bin/sh\necho \"mine: $2\"\n");
    tree.ferry(&["-v", "A"]).succeeds_printing("mine: anything\n");
}
