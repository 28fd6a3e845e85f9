//! How the dialect is chosen. `--explain` says it, so most tests read that line alone.

use std::fs::File;
use std::process::Command;

use crate::support::{FERRY, Run, Tree};

const PLAIN: &str = "all:\n\t@echo plain\n";
const BSD: &str = ".if 1\nall:\n\t@echo bsd\n.endif\n";
const GNU: &str = "ifndef NONE\nall:\n\t@echo gnu\nendif\n";
const BY_DEFAULT: &str = "bsd because nothing asks for another";

/// What a make of each kind leaves for its sub-makes.
const UNDER_GNU: (&str, &str) = ("FERRY_PARENT_DIALECT", "g");
const UNDER_BSD: (&str, &str) = ("FERRY_PARENT_DIALECT", "b");

/// What follows "the dialect is", for each make of the run.
fn choices(run: &Run) -> Vec<&str> {
    run.stderr.lines().filter_map(|line| Some(line.split_once(": the dialect is ")?.1)).collect()
}

#[track_caller]
fn chooses(tree: &Tree, command: &mut Command, expected: &str) {
    let run = tree.run(command.env("FERRY_EXPLAIN", "true"));
    assert_eq!(choices(&run).first().copied(), Some(expected), "{command:?}\n{}", run.stderr);
}

#[track_caller]
fn with_flags(tree: &Tree, arguments: &[&str], expected: &str) {
    chooses(tree, &mut tree.command(arguments), expected);
}

fn called(tree: &Tree, name: &str, arguments: &[&str]) -> Command {
    let link = tree.path(name);
    if !tree.has(name) {
        std::os::unix::fs::symlink(FERRY, &link).unwrap();
    }
    tree.program(link, arguments)
}

/// `name: makefile => choice;`
macro_rules! texts {
    ($($name:ident: $makefile:expr => $expected:expr;)*) => {$(
        #[test]
        fn $name() {
            with_flags(&Tree::with_makefile($makefile), &["-n"], $expected);
        }
    )*};
}

texts! {
    conditional: "A = 1\nifeq ($(A),1)\nendif\n" => "gnu because Makefile:2 has `ifeq`";
    define: "define F =\n.if\nendef\n" => "gnu because Makefile:1 has `define`";
    export_with_operator: "export A := b\n" => "gnu because Makefile:1 has `export`";
    export_with_blanks: "export A = b\n" => "gnu because Makefile:1 has `export`";
    vpath: "vpath %.c a:b\n" => "gnu because Makefile:1 has `vpath`";
    function_while_reading: "A := ${wildcard *.c}\n.if 1\n" => "gnu because Makefile:1 has `${wildcard`";
    function_alone: "$(info a: b)\n" => "gnu because Makefile:1 has `$(info`";
    function_in_a_value: "A = 1 \\\n 2\nB = $(sort $(A))\n" => "gnu because Makefile:3 has `$(sort`";
    function_in_a_recipe: "all:\n\techo $(shell pwd)\n" => "gnu because Makefile:2 has `$(shell`";
    function_after_a_semicolon: "all: ; echo $(dir a)\n" => "gnu because Makefile:1 has `$(dir`";
    order_only: "a: b | c\n" => "gnu because Makefile:1 has `|` among its sources";
    order_only_without_blanks: "a: |c\n" => "gnu because Makefile:1 has `|` among its sources";
    grouped_targets: "a b &: c\n" => "gnu because Makefile:1 has `&:`";
    static_pattern: "$(O): $(D)/%.o: %.c\n" => "gnu because Makefile:1 has a static pattern rule";
    static_pattern_without_blanks: "a.o:%.o:%.c\n" => "gnu because Makefile:1 has a static pattern rule";
    pattern_rule: "all:\n%.o: %.c\n\tcc -c $<\n" => "gnu because Makefile:2 has a pattern rule";
    debian_rules: "#!/usr/bin/make -f\n%:\n\tdh $@\n" => "gnu because Makefile:2 has a pattern rule";
    exported_target_variable: "a: export V = 1\n" => "gnu because Makefile:1 has `export` among its sources";
    appended_target_variable: "debug:CFLAGS+=-g\n" => "gnu because Makefile:1 has a target's variable with `+=`";
    pattern_variable: "%.o: V = 1\n" => "gnu because Makefile:1 has a variable for a pattern";
    default_goal: ".DEFAULT_GOAL := b\n" => "gnu because Makefile:1 has `.DEFAULT_GOAL`";
    one_shell: ".ONESHELL:\n" => "gnu because Makefile:1 has `.ONESHELL`";
    recipe_prefix: ".RECIPEPREFIX = >\na:\n>test ! ${a:M}\n" => "gnu because Makefile:1 has `.RECIPEPREFIX`";
    posix_then_gnu: ".POSIX:\nA = $(wildcard *)\n" => "gnu because Makefile:2 has `$(wildcard`";
    other_line_ends: "A = a \\\r\n ifdef\r\nifdef A\r\n" => "gnu because Makefile:3 has `ifdef`";

    curdir: "clean:\n\techo $(CURDIR)/build\n" => "gnu because Makefile:2 has `$(CURDIR)`, which nothing sets";
    rm: "clean:\n\t${RM} a\n" => "gnu because Makefile:2 has `$(RM)`, which nothing sets";
    cxx: "a:\n\t$(CXX) a.cc\n" => "gnu because Makefile:2 has `$(CXX)`, which nothing sets";
    first_source: "out: in\n\tcp $< $@\n" => "gnu because Makefile:2 has `$<` in an explicit rule";
    first_source_by_a_variable: "A = cp $<\nB = $A $@\nout: in\n\t$(B)\n"
        => "gnu because Makefile:4 has `$<` in an explicit rule";
    link: "O = p.o u.o\np: $(O)\n"
        => "gnu because Makefile:2 has no recipe for `p`, which a built-in rule of GNU make's links";
    compile: "a.o: a.cpp a.h\n"
        => "gnu because Makefile:1 has no recipe for `a.o`, which a built-in rule of GNU make's compiles";
    unused_flags: "CPPFLAGS = -DA\nall: a.o\n"
        => "gnu because Makefile:1 has a value for `CPPFLAGS`, which only GNU make would use";
    shell: "SHELL := /bin/bash\n" => "gnu because Makefile:1 has a value for `SHELL`, which only GNU make would use";
    inherited_variable: "debug: V = 1\ndebug: all\n"
        => "gnu because Makefile:1 has a variable for the sources of `debug` to inherit";
    remade_include: "include a.mk\na.mk:\n\t:\n" => "gnu because Makefile:1 has an include of `a.mk`, which a rule makes";

    directive: "A = $(shell pwd)\n.  if 1\n.endif\nifeq (a,b)\n" => "bsd because Makefile:2 has `.if`";
    modifier: "%.o: %.c\n\t:\nA = ${B:S/a=/b/}\n" => "bsd because Makefile:3 has `${B:S/a=/b/}`";
    bar_in_a_modifier: "all: ${:!echo | cat!}\n" => "bsd because Makefile:1 has `${:!echo | cat!}`";
    local_variable: "a:\n\t$(RM) ${.TARGET}\n" => "bsd because Makefile:2 has `${.TARGET}`";
    special_source: "a: b .USE\n\tcp $< $@\n" => "bsd because Makefile:1 has the source `.USE`";
    special_target: ".PATH: a\nA = $(CURDIR)\n" => "bsd because Makefile:1 has `.PATH`";
    force_operator: "a! b\n" => "bsd because Makefile:1 has the operator `!`";
    mach_substitution: "L = a\nall: $(L/.*/&.o)\n%.o: %.c\n\t:\n" => "bsd because Makefile:2 has `$(L/.*/&.o)`";
    sun_command: "A = $(shell :)\nA:sh = :\n" => "bsd because Makefile:2 has `:sh`";
    posix: "# c\n.POSIX:\nexport A = b\nclean:\n\t$(RM) a\n" => "posix because Makefile:2 has `.POSIX`";

    empty: "" => BY_DEFAULT;
    common_assignments: "A ::= a\nB := b\nC != :\nD ?= d\nexport E=e\nF = $(A:S=o) $(A:%.c=%.o)\n" => BY_DEFAULT;
    words_in_other_roles: "export import: a\ndefine = 1\n.info.dvi:\n\techo $$(shell a) $${a:Mb}\n" => BY_DEFAULT;
    comments: "A = 1 # $(shell a)\n# \\\nifdef A\na:\n\t# $(RM)\n" => BY_DEFAULT;
    cmake: "SHELL = /bin/sh\n.NOTPARALLEL:\n% : %,v\n% : RCS/%\n$(VERBOSE).SILENT:\n.DELETE_ON_ERROR:\n" => BY_DEFAULT;
    automake: "SHELL = /bin/bash\nG = test -n '$(MAKE_HOST)' || test -n '$(CURDIR)'\n.MAKE: all\n.NOEXPORT:\n\
               all:\n\t$(SHELL) a\n.c.o:\n\tcc -c $<\n" => BY_DEFAULT;
    automake_with_a_rule_by_hand: "# Makefile.in generated by automake\nclean-local:\n\t$(RM) a\n" => BY_DEFAULT;
    both_kinds_of_rule: "%.o: %.c\n\tcc -c $<\n.c.o:\n\tcc -c $<\n" => BY_DEFAULT;
    both_kinds_of_command: "A = $(shell :)\nA != :\nB != :\nB ?= $(shell :)\n" => BY_DEFAULT;
    percent_in_a_name: "a%20b:\n\t:\n" => BY_DEFAULT;
    variable_that_is_set_later: "clean:\n\t$(RM) a\nRM = rm\n" => BY_DEFAULT;
    first_source_of_a_built_in_rule: "a.o: a.c\n\tcc -c $<\n" => BY_DEFAULT;
    first_source_on_a_search_path: "VPATH = src\na.o: a.h\n\tcc -c $<\n" => BY_DEFAULT;
    first_source_of_a_suffix_rule: "a.out: a.in\n\tcp $< $@\n.SUFFIXES: .in .out\n.in.out:\n\t:\n" => BY_DEFAULT;
    all_sources: "a: b\n\tcat $^ $>\n" => BY_DEFAULT;
    link_with_a_recipe_elsewhere: "P = p\np: p.o u.o\n$(P):\n\t:\n" => BY_DEFAULT;
    own_variable_of_a_target: "a: V = 1\na:\n\techo $V\n" => BY_DEFAULT;
    variable_that_an_unseen_file_may_set: "F != echo a\ninclude $F\na:\n\t$(RM) a\n" => BY_DEFAULT;
    values_that_never_end: "A = $A$A\nB = $(C$B)\ninclude $A $B $(\n" => BY_DEFAULT;
    include_of_itself: "-include Makefile ./Makefile\n" => BY_DEFAULT;
}

#[test]
fn includes_are_followed_by_assignments_the_command_line_and_the_environment() {
    let tree =
        Tree::with_makefile("top = lib\nNAMES := a.c\nNAMES += $(MORE)\n-include $(top)/$(NAMES:.c=.mk)\n");
    tree.write("lib/a.mk", "-include beside.mk searched.mk\n");
    tree.write("gnu/a.mk", GNU);
    tree.write("more/searched.mk", GNU);
    with_flags(&tree, &[], BY_DEFAULT);
    with_flags(&tree, &["top=gnu"], "gnu because gnu/a.mk:1 has `ifndef`");
    with_flags(&tree, &["-I", "more"], "gnu because more/searched.mk:1 has `ifndef`");
    chooses(&tree, tree.command(&[]).env("MORE", "gnu/a.c"), "gnu because gnu/a.mk:1 has `ifndef`");
    tree.write("lib/beside.mk", BSD);
    with_flags(&tree, &["-I", "more"], "bsd because lib/beside.mk:1 has `.if`");
}

#[test]
fn an_object_in_another_directory_needs_the_built_in_rule_of_gnu_make() {
    const PROGRAM: &str = "T = a\nOBJS = b.o src/$T.o\nprog: $(OBJS)\n\tcc -o prog $(OBJS)\n";
    let tree = Tree::with_makefile(PROGRAM);
    with_flags(&tree, &["-n"], BY_DEFAULT);
    tree.write("src/a.c", "");
    let reason = "no recipe for `src/a.o`, which only GNU make compiles in its directory";
    with_flags(&tree, &["-n"], &format!("gnu because Makefile:3 has {reason}"));
    for rule in [".c.o:", "src/a.o:", "$(OBJS):"] {
        tree.write("Makefile", format!("{PROGRAM}{rule}\n\t:\n"));
        with_flags(&tree, &["-n"], BY_DEFAULT);
    }
    tree.write("Makefile", PROGRAM);
    tree.write("src/Makefile", PLAIN);
    with_flags(&tree, &["-n"], BY_DEFAULT);
}

#[test]
fn a_command_runs_once_and_what_it_writes_is_read_anew() {
    let tree =
        Tree::with_makefile("A != echo ran >> log; echo B = new > b.mk\ninclude b.mk\nall:\n\t@echo $B\n");
    tree.write("b.mk", "B = old\n");
    tree.ferry(&[]).succeeds_printing("new\n");
    assert_eq!(tree.read("log"), "ran\n");
}

#[test]
fn makefiles_are_found_by_the_flags_of_either_make() {
    let tree = Tree::with_makefile(BSD);
    tree.write("a/b/rules", GNU);
    tree.write("a/b/plain", PLAIN);
    for flags in [
        &["-C", "a", "-Cb", "-f", "plain", "-frules"][..],
        &["-sC", "a/b", "--file", "rules"],
        &["--dir=a/b", "--makef=rules", "-j"],
        &["-C", "a/b", "-d", "-f", "rules"],
    ] {
        with_flags(&tree, flags, "gnu because rules:1 has `ifndef`");
    }
}

#[test]
fn standard_input_and_pipes_are_read_once() {
    let tree = Tree::with_makefile(PLAIN);
    tree.write("gnu.mk", GNU);
    let mut command = tree.command(&["-f", "-"]);
    chooses(
        &tree,
        command.stdin(File::open(tree.path("gnu.mk")).unwrap()),
        "gnu because (stdin):1 has `ifndef`",
    );
    tree.shell(&format!("cat Makefile | {FERRY} -f /dev/null -f -")).succeeds_printing("plain\n");
    tree.shell(&format!("mkfifo pipe; cat Makefile > pipe & {FERRY} -f pipe")).succeeds_printing("plain\n");
    let includes = "echo include pipe > outer; cat Makefile > pipe &";
    tree.shell(&format!("{includes} {FERRY} -f outer")).succeeds_printing("plain\n");
}

#[test]
fn a_flag_that_only_gnu_make_has_chooses_it_unless_the_text_is_bsds() {
    let tree = Tree::with_makefile(PLAIN);
    for flag in ["--no-print-directory", "--no-pr", "--jobs=4", "-O", "-sR", "-j", "-l2"] {
        with_flags(&tree, &[flag, "all"], &format!("gnu because only GNU make takes {flag}"));
    }
    for flags in [&["-B"][..], &["-j", "2"], &["-jauto"], &["-W", "all"], &["-dl"]] {
        with_flags(&tree, flags, BY_DEFAULT);
    }
    tree.ferry(&["-workers", "a"]).exits_with(2).complains_of("did you mean --workers?");
    Tree::empty().ferry(&["--jobs=4"]).exits_with(2).complains_of("did you mean -j?");
    with_flags(&Tree::empty(), &["-E", "a:"], "gnu because only GNU make takes -E");
    Tree::with_makefile(BSD).ferry(&["--keep-going"]).exits_with(2).complains_of("did you mean -k?");
}

#[test]
fn a_flag_that_only_bsd_has_keeps_a_makefile_that_it_can_read() {
    let tree = Tree::with_makefile("A = a\nclean:\n\t$(RM) $(wildcard *.o)\n");
    with_flags(&tree, &["-V", "A"], "bsd because GNU make has no -V");
    tree.ferry(&["-v", "A"]).succeeds_printing("a\n");
    chooses(&tree, &mut called(&tree, "bmake", &["-n"]), "bsd because ferry was called as bmake");
}

#[test]
fn the_value_of_a_gnu_option_is_not_one_of_ferrys() {
    let tree = Tree::empty();
    tree.write("--report", GNU);
    with_flags(&tree, &["--file", "--report", "all"], "gnu because --report:1 has `ifndef`");
    assert!(!tree.has("all"));
    tree.write("Makefile", PLAIN);
    with_flags(&tree, &["-C", "--dialect", "mach"], "mach because --dialect says so");
}

#[test]
fn a_slip_in_one_of_ferrys_options_is_named_in_a_gnu_project() {
    Tree::with_makefile(GNU).ferry(&["--worker=a"]).exits_with(2).complains_of("did you mean --workers?");
}

#[test]
fn the_option_and_the_name_come_before_the_text() {
    let tree = Tree::with_makefile(BSD);
    with_flags(&tree, &["--dialect", "gnu"], "gnu because --dialect says so");
    chooses(&tree, tree.command(&[]).env("FERRY_DIALECT", "gnu"), "gnu because FERRY_DIALECT says so");
    chooses(
        &tree,
        called(&tree, "gmake", &[]).env("FERRY_DIALECT", "bsd"),
        "gnu because ferry was called as gmake",
    );
    chooses(&tree, &mut called(&tree, "gnumake", &["--dialect=bsd"]), "bsd because --dialect says so");
}

#[test]
fn a_gnu_makefile_is_read_unless_another_beside_it_does_the_work() {
    let tree = Tree::empty();
    tree.write("GNUmakefile", PLAIN);
    with_flags(&tree, &[], "gnu because the makefile is a GNUmakefile");
    for (text, output) in [(BSD, "bsd\n"), ("all:\n\t@echo portable\ndist:\n\tgmake dist\n", "portable\n")] {
        tree.write("Makefile", text);
        tree.ferry(&[]).succeeds_printing(output);
    }
    with_flags(&tree, &["-f", "GNUmakefile"], "gnu because the makefile is a GNUmakefile");
    with_flags(&tree, &["--trace"], "gnu because only GNU make takes --trace");
    for recipe in
        ["@make -f GNUmakefile", "for p in gmake make; do :; done", "@echo Please use GNU Make; false"]
    {
        tree.write("Makefile", format!("all:\nall clean:\n\t{recipe}\n"));
        let reason =
            "gnu because there is a GNUmakefile, and Makefile:3 has a recipe that only leads to GNU make";
        with_flags(&tree, &[], reason);
    }
}

#[test]
fn what_the_system_makefile_supplies_is_no_sign() {
    let tree = Tree::with_makefile("all:\n\t@echo $(CXX) $(RM)\n");
    tree.write("mk/sys.mk", "CXX = c++\nRM = rm\n");
    tree.ferry_with(&[("MAKESYSPATH", "mk")], &[]).succeeds_printing("c++ rm\n");
    tree.ferry_with(&[("CXX", "a")], &["RM=b", "--explain"])
        .succeeds_printing("a b\n")
        .complains_of(BY_DEFAULT);
    tree.write("Makefile", GNU);
    tree.write("BSDmakefile", BSD);
    tree.write("mk/sys.mk", ".MAKE.MAKEFILE_PREFERENCE = BSDmakefile Makefile\n");
    tree.ferry_with(&[("MAKESYSPATH", "mk")], &[]).succeeds_printing("bsd\n");
}

#[test]
fn a_sub_make_follows_its_parent_unless_its_text_says_otherwise() {
    let following = "gnu because it is that of the make above";
    for (text, under_gnu, under_bsd) in [
        (PLAIN, following, BY_DEFAULT),
        (BSD, "bsd because Makefile:1 has `.if`", "bsd because Makefile:1 has `.if`"),
        (GNU, "gnu because Makefile:1 has `ifndef`", "gnu because Makefile:1 has `ifndef`"),
        (".POSIX:\n", "posix because Makefile:1 has `.POSIX`", "posix because Makefile:1 has `.POSIX`"),
        (".POSIX:\na:\n\t@: $(RM)\n", following, "posix because Makefile:1 has `.POSIX`"),
    ] {
        let tree = Tree::with_makefile(text);
        tree.write(".home/.config/ferry/config.toml", "dialect = \"mach\"\n");
        chooses(&tree, tree.command(&[]).envs([UNDER_GNU]), under_gnu);
        chooses(&tree, tree.command(&[]).envs([UNDER_BSD]), under_bsd);
    }
}

#[test]
fn the_name_gmake_does_not_bind_a_sub_make_that_has_it_from_its_parent() {
    let tree = Tree::with_makefile(".if 1\nall:\n\t@$(MAKE) -f plain\n.endif\n");
    tree.write("plain", PLAIN);
    let run = tree.run(called(&tree, "gmake", &["--explain"]).envs([UNDER_GNU]));
    assert_eq!(choices(&run), ["bsd because Makefile:1 has `.if`", BY_DEFAULT]);
}

#[test]
fn another_dialect_that_is_named_binds_the_sub_makes() {
    let tree = Tree::with_makefile("all:\n\t@$(MAKE) -f gnu.mk\n");
    tree.write("gnu.mk", GNU);
    tree.ferry(&["--dialect", "bsd"])
        .fails()
        .complains_of("gnu.mk:1: error: `ifndef`")
        .complains_of("--dialect gnu");
}

#[test]
fn a_question_goes_to_the_make_that_would_build() {
    let tree = Tree::with_makefile(PLAIN);
    tree.ferry(&["--version"]).succeeds().mentions("the language of bmake");
    chooses(
        &tree,
        &mut called(&tree, "make", &["--version"]),
        "gnu because ferry was asked about itself as make",
    );
    chooses(&tree, &mut called(&tree, "make", &["-v"]), "gnu because ferry was asked about itself as make");
    chooses(
        &tree,
        tree.command(&["--version"]).envs([UNDER_GNU]),
        "gnu because it is that of the make above",
    );
    tree.write("Makefile", GNU);
    with_flags(&tree, &["--version"], "gnu because Makefile:1 has `ifndef`");
    tree.write("Makefile", BSD);
    tree.run(&mut called(&tree, "make", &["--version"])).succeeds().mentions("the language of bmake");
}

#[test]
fn the_bsd_reader_gives_curdir_its_value_except_where_it_is_only_tested() {
    let tree = Tree::with_makefile(
        ".if \"${CURDIR}\" == \"\"\nall:\n\t@echo $(CURDIR)/build ${CURDIR:H:M} ${CURDIR:Unone}\n\
         \t@echo ${CURDIR}${.CURDIR}\n\t@test -z '$(CURDIR)'\n.endif\n",
    );
    tree.ferry(&[]).succeeds_printing("<tree>/build none\n<tree>\n").never_says("warning");
}

#[test]
fn the_bsd_reader_warns_once_of_each_variable_that_only_gnu_make_fills() {
    let tree = Tree::with_makefile(
        ".MAIN: out\nout: in\n\t@echo $(RM) ${RM}\n\t@echo $<\nin:\n\t@echo $< ${CXX:Uc}\n",
    );
    for flags in [&["-W"][..], &["-j2"]] {
        let run = tree.ferry(flags);
        run.succeeds().complains_of("Makefile:3: warning: `$(RM)` is empty").complains_of("--dialect gnu");
        run.complains_of("Makefile:4: warning: `$<` is empty");
        assert_eq!(run.stderr.matches("warning").count(), 2, "{}", run.stderr);
    }
}

#[test]
fn gnu_syntax_that_the_scan_cannot_see_names_the_option() {
    let tree = Tree::with_makefile("NAME != echo gnu.mk\ninclude $(NAME)\n");
    tree.write("gnu.mk", GNU);
    tree.ferry(&[])
        .fails()
        .complains_of("gnu.mk:1: error: `ifndef`")
        .complains_of("run ferry with --dialect gnu");
}

#[test]
fn appending_for_a_target_with_its_own_recipe_keeps_bsds_meaning_and_says_so() {
    let run = Tree::with_makefile("V = all\na: V += 1\na: V += 2\na: W += 3\na:\n\t@echo $V $W\n").ferry(&[]);
    run.succeeds_printing("1 2 3\n").complains_of("Makefile:2: warning: `+=` for a target starts `V` afresh");
    assert_eq!(run.stderr.matches("warning").count(), 1, "{}", run.stderr);
}

#[cfg(target_os = "linux")]
#[test]
fn a_recipe_that_leaves_the_build_to_another_make_is_pointed_out_if_there_are_workers() {
    let tree = Tree::with_makefile("all: .PHONY\n\t@cd . && bin/gmake all\nquiet:\n\t@echo 'a; bin/gmake'\n");
    tree.write_executable("bin/gmake", "#!/bin/sh\n");
    let note = "a recipe runs `bin/gmake`, whose jobs do not go to the workers";
    tree.ferry(&["--workers", "embedded:1"]).succeeds().complains_of(note).complains_of("ferryctl run");
    tree.ferry(&["--workers", "embedded:1", "quiet"]).succeeds().never_says(note);
    tree.ferry(&["-j2"]).succeeds().never_says(note);
}

#[test]
fn makes_of_both_kinds_start_each_other_and_a_plain_one_follows_the_nearest() {
    let tree = Tree::with_makefile("all:\n\t@$(MAKE) -f plain.mk\n\t@$(MAKE) -f bsd.mk\n");
    tree.write("bsd.mk", ".if 1\nall:\n\t@$(MAKE) -f plain.mk\n\t@$(MAKE) -f gnu.mk\n.endif\n");
    tree.write("plain.mk", PLAIN);
    tree.write("gnu.mk", GNU);
    let by_option = tree.command(&["--dialect=gnu", "--explain", "-s"]);
    for mut command in [by_option, called(&tree, "gmake", &["--explain", "-s"])] {
        let run = tree.run(&mut command);
        run.succeeds_printing("plain\nplain\ngnu\n");
        let dialects = Vec::from_iter(choices(&run).iter().map(|choice| &choice[..3]));
        assert_eq!(dialects, ["gnu", "gnu", "bsd", "bsd", "gnu"], "{}", run.stderr);
    }
}

#[test]
fn the_gnu_make_gets_a_stream_that_was_scanned_and_runs_each_command_once() {
    let tree = Tree::empty();
    tree.write("text", "A != echo ran >> log\nall:\n\t@echo $(CURDIR) $(words a b)\n");
    tree.shell(&format!("cat text | {FERRY} -f -")).succeeds_printing("<tree> 2\n");
    assert_eq!(tree.read("log"), "ran\n");
}

#[test]
fn a_stub_gives_way_to_the_gnu_makefile_beside_it() {
    let tree = Tree::with_makefile("all:\n\t@echo Use GNU make; false\n");
    tree.write("GNUmakefile", GNU);
    tree.ferry(&[]).succeeds_printing("gnu\n");
    assert!(tree.ferry(&["--version"]).succeeds().stdout.starts_with("GNU Make 4.4.1\n"));
}
