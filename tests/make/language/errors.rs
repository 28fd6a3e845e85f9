//! What ferry says about broken makefiles, and about those of other makes.

use crate::support::Tree;

refusals! {
    spaces_for_a_tab: "all:\n    cc -o a a.c\n" => 2, ["spaces, where a tab belongs"];
    no_break_space_for_a_tab: "all:\n\u{a0}\u{a0}cc a.c\n" => 2, ["no-break space"];
    command_without_a_rule: "A = 1\n\techo\n" => 2, ["no rule comes before it"];
    line_without_an_operator: "just words\n" => 1, ["not a rule"];
    misspelt_directive: ".inculde \"x\"\n" => 1, ["did you mean `.include`?"];
    indented_directive: "  .if 1\n" => 1, ["first column"];
    merge_conflict: "<<<<<<< HEAD\n" => 1, ["merge conflict"];
    unknown_modifier: "A = 1\nB := ${A:Z}\n" => 2, ["unknown modifier `:Z`"];
    unfinished_modifier: "A = 1\nB := ${A:S/a/b}\n" => 2, ["add the missing `/`"];
    bad_regular_expression: "A = 1\nB := ${A:C/(/b/}\n" => 2, ["bad regular expression `(`"];
    unclosed_expression: "B := ${A\n" => 1, ["add the missing `}`"];
    recursion_is_shown_at_the_assignment: "A = x ${A}\nall:; @echo $A\n" => 1, ["recursive", "Makefile:2", "+="];
}

refusals! {
    ["--dialect=bsd"]
    gnu_ifeq: "ifeq ($(A),a:b)\nendif\n" => 1, ["`ifeq` is GNU make syntax", "--dialect gnu", ".if"];
    gnu_ifdef: "ifdef A\nendif\n" => 1, ["GNU make syntax"];
    gnu_define: "define F =\nx\nendef\n" => 1, ["`define` is GNU make syntax"];
    gnu_export: "export A := b\n" => 1, ["GNU make syntax", ".export"];
    gnu_override: "override A += b\n" => 1, ["GNU make syntax"];
    gnu_vpath: "vpath %.c a:b\n" => 1, ["GNU make syntax", ".PATH"];
    gnu_shell: "A := $(shell date +%H:%M)\n" => 1, ["`$(shell` is GNU make syntax", "!="];
    gnu_wildcard: "S = $(wildcard *.c)\nall: $S\n" => 2, ["`$(wildcard` is GNU make syntax"];
    gnu_function_with_a_modifier: "all: $(patsubst %.c,%.o,$(S:.y=.c))\n" => 1, ["GNU make syntax"];
    gnu_grouped_targets: "a b &: c\n" => 1, ["`&:` is GNU make syntax"];
    gnu_target_export: "a: export V = 1\n" => 1, ["GNU make syntax"];
    gnu_order_only: "a: b | c\n" => 1, ["GNU make syntax"];
    gnu_static_pattern: "a.o: %.o: %.c\n" => 1, ["GNU make syntax"];
}

refusals! {
    mach_special_target: ".INIT:\n\t@echo\n" => 1, ["--dialect mach"];
    mach_substitution: "L = a\nall: $(L/.*/&.o)\n" => 2, ["--dialect mach"];
    mach_plain_substitution: "L = a.c\nall: $(L;c;o)\n" => 2, ["--dialect mach"];
    mach_conditional_macro: "all: a\na := V = own\na:; @echo $V\n" => 2, ["--dialect mach"];
    mach_conditional_macro_of_a_list: "L = one two\nall: $L\n$(L) := V = own\n" => 3, ["--dialect mach"];
    mach_conditional_macro_of_several: "a b := V = own\n" => 1, ["--dialect mach"];
    mach_modifier: "F = a/b\nB := $(F:h)\n" => 2, ["--dialect mach"];
    mach_tail_modifier: "F = a/b\nB := $(F:t)\n" => 2, ["--dialect mach"];
    mach_entry_point: "all: lib.a((main))\n" => 1, ["--dialect mach"];
    mach_conditional: "all: $(L?a:b)\n" => 1, ["--dialect mach"];
}

builds! {
    a_variable_may_share_a_targets_name_and_hold_an_equals_sign:
        "conf := x = 1\nother := y = 2\nconf:; @echo ${conf}\n", [] => "x = 1\n";
}

#[test]
fn diagnostic_shows_the_place_the_way_there_and_the_way_out() {
    let tree = Tree::with_makefile("A = 1\n.include \"sub.mk\"\n");
    tree.write("sub.mk", ".for w in one\n.if ${w} == one && \\\n\t${NONE}\n.endif\n.endfor\n");
    tree.ferry(&["-r"]).fails().complains_of(
        "\
ferry: sub.mk:2: error: malformed condition: `${NONE}` is undefined
    3 |     ${NONE}
      |     ^^^^^^^
      = in the .for loop at sub.mk:1, with w = one
      = included from Makefile:2
      = help: test it first with defined(), put it in double quotes, or give it a default with `:U`
",
    );
}

#[test]
fn gnu_function_in_a_command_never_runs_as_nothing() {
    let run = Tree::with_makefile("all:\n\t@echo ran $(shell pwd)/tmp > log\n");
    run.ferry(&["--dialect=bsd"]).fails().complains_of("Makefile:2: error: `$(shell`");
    assert!(!run.has("log"));
}

#[test]
fn gnu_pattern_rule_is_pointed_out_only_if_it_has_commands() {
    Tree::with_makefile("all:\n%.o: %.c\n\tcc -c $<\n")
        .ferry(&["--dialect=bsd"])
        .complains_of("Makefile:2: warning: `%.o`");
    Tree::with_makefile("all:\n% : %,v\n").ferry(&[]).succeeds().never_says("warning");
}

#[test]
fn gnu_settings_that_would_be_ignored_are_pointed_out() {
    let run = Tree::with_makefile(".DEFAULT_GOAL := b\n.ONESHELL:\na:\nb:\n").ferry(&["--dialect=bsd"]);
    run.complains_of("Makefile:1: warning: `.DEFAULT_GOAL`").complains_of("Makefile:2: warning: `.ONESHELL`");
}

#[test]
fn indented_command_with_a_colon_is_pointed_out() {
    Tree::with_makefile("all:\n  @echo note: x\n").ferry(&[]).complains_of("spaces, where a tab belongs");
}

#[test]
fn control_characters_never_reach_the_terminal() {
    Tree::with_makefile("bad \x1b[2J line\n").ferry(&[]).fails().never_says("\x1b");
}

#[test]
fn every_error_of_a_file_is_reported() {
    Tree::with_makefile("one\nA = 1\ntwo\n")
        .ferry(&[])
        .fails()
        .complains_of("Makefile:1:")
        .complains_of("Makefile:3:");
}
