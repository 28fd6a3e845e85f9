//! Loops, includes, messages and exports.

use crate::support::Tree;

values! {
    loop_variable_is_fixed_at_each_turn: ".for i in 1 2\nA += $i\nJ = ${i}\nB += $J\n.endfor\n", "$A|$B" => "1 2|2 2";
    loop_of_pairs: ".for k v in a 1 b 2\nV.$k = $(v)\n.endfor\n", "${V.a}${V.b}" => "12";
    loops_nest: ".for a in x y\n. for b in 1 2\nA += $a$b\n. endfor\n.endfor\n", "A" => "x1 x2 y1 y2";
    loop_words_are_not_syntax: ".for w in a:b } \"c d\" e\\\\f\nA += <${w}>\n.endfor\n", "A" => "<a:b> <}> <\"c d\"> <e\\\\f>";
    loop_variable_takes_modifiers: ".for f in d/a.c\nA = ${f:T:R}\n.endfor\n", "A" => "a";
    loop_leaves_a_global_alone: "i = kept\n.for i in 1\n.endfor\n", "i" => "kept";
    loop_over_nothing: ".for i in ${NONE}\n.error no\n.endfor\nA = 1\n", "A" => "1";
    break_ends_the_loop: ".for i in 1 2 3\n.if $i == 3\n.break\n.endif\nA += $i\n.endfor\n", "A" => "1 2";
    break_ends_the_inner_loop_only: ".for a in x y\n.for b in 1 2\nA += $a$b\n.break\n.endfor\n.endfor\n", "A" => "x1 y1";
    undefine: "A = 1\nB = 2\nN = B\n.undef A ${N}\n", "${A:Ux}${B:Uy}" => "xy";
    optional_includes: ".-include \"no\"\n.sinclude <no>\n.dinclude \"no\"\n-include no\nsinclude no\nA = 1\n", "A" => "1";
    include_is_a_fine_name: "include = 1\nexport = 2\ninclude : x\nexport import: y\n", "${include}${export}" => "12";
    exported_names_are_listed: "A = 1\nB = 2\n.export A B\n.unexport A\n", ".MAKE.EXPORTED" => "B";
}

builds! {
    loop_writes_commands: "all:\n.for w in a b\n\t@echo $w\n.endfor\n", [] => "a\nb\n";
    export_expands_late: "A = <$B>\n.export A\nB = b\nall:; @echo \"$$A\"\n", [] => "<b>\n";
    export_follows_assignment: "A = 1\n.export A\nA = 2\nall:; @echo $$A\n", [] => "2\n";
    export_reaches_shell_assignments: "A = 1\n.export A\nB != echo $$A\nall:; @echo $B\n", [] => "1\n";
    export_of_everything: ".export\nA = 1\nall:; @echo $$A\n", [] => "1\n";
    export_all: ".export-all\nA = 1\nall:; @echo $$A\n", [] => "1\n";
    export_by_listing: "A = 1\n.MAKE.EXPORTED += A\nall:; @echo $$A\n", [] => "1\n";
    export_env_takes_the_value_now: "A = 1\n.export-env A\nA = 2\nall:; @echo $A $$A\n", [] => "2 1\n";
    export_literal: "A = $B\n.export-literal A\nall:; @echo \"$$A\"\n", [] => "$B\n";
    export_without_a_dot: "B = b\nexport A=$B:c\nall:; @echo $$A\n", [] => "b:c\n";
    export_keeps_blanks_before_its_value: "export A=  b c \nall:; @echo \"[$$A]\"\n", [] => "[  b c]\n";
    export_keeps_blanks_after_its_name: "export A = b\nall:; @echo \"[$A][${A }]\"\n", ["-W"] => "[][ b]\n";
    export_drops_blanks_in_posix: ".POSIX:\nexport A = b\nall:; @echo \"[$$A]\"\n", [] => "[b]\n";
    unexport: "A = 1\nB = 2\n.export A B\n.unexport A\nall:; @echo $$A,$$B\n", [] => ",2\n";
    unexport_of_everything: "A = 1\n.export A\n.unexport\nall:; @echo $$A,\n", [] => ",\n";
    undefining_unexports: "A = 1\n.export A\n.undef A\nall:; @echo $$A,\n", [] => ",\n";
    unexport_env: "PATH := ${PATH}\n.unexport-env\n.export PATH\nall:; @echo $$HOME,$$MAKELEVEL\n", [] => ",1\n";
}

refusals! {
    error_stops_at_once: "A = now\n.error stop $A\n" => 2, ["error: stop now\n"];
    uneven_loop: ".for a b in 1 2 3\n.endfor\n" => 1, ["3 words", "2 loop variables"];
    loop_without_in: ".for a\n.endfor\n" => 1, [".for NAME in WORDS"];
    unclosed_loop: "\n.for a in 1\n" => 2, [".endfor"];
    break_outside_a_loop: ".break\n" => 1, ["`.break` without `.for`"];
    missing_include: ".include \"gone.mk\"\n" => 1, ["`gone.mk`", "-I"];
    unquoted_include: ".include gone.mk\n" => 1, ["\"quotes\""];
}

#[test]
fn messages_name_their_line() {
    let tree = Tree::with_makefile("A = a\n.info see $A\n.warning mind $A\nall:\n");
    let run = tree.ferry(&[]);
    assert_eq!(run.succeeds().stderr, "ferry: Makefile:2: see a\nferry: Makefile:3: warning: mind a\n");
    tree.ferry(&["-W"]).fails();
}

#[test]
fn quoted_include_looks_beside_the_makefile_then_along_the_paths() {
    let tree = Tree::with_makefile(".include \"mk/top.mk\"\n");
    tree.write("mk/top.mk", ".include \"a.mk\"\n.include \"b.mk\"\n.include \"c.mk\"\n.include <a.mk>\n");
    for file in ["mk/a.mk", "inc/a.mk", "inc/b.mk", "sys/a.mk", "sys/b.mk", "sys/c.mk"] {
        tree.write(file, format!("READ += {file}\n"));
    }
    tree.ferry(&["-r", "-I", "inc", "-m", "sys", "-v", "READ"])
        .succeeds_printing("mk/a.mk inc/b.mk sys/c.mk sys/a.mk\n");
}

#[test]
fn included_file_knows_where_it_is_and_whence() {
    let tree = Tree::with_makefile(
        "N = sub/a.mk\ninclude $N $N\nAFTER := ${.PARSEFILE} ${.INCLUDEDFROMFILE:Unone}\n",
    );
    tree.write("sub/a.mk", "IN := ${.PARSEDIR} ${.PARSEFILE} ${.INCLUDEDFROMDIR} ${.INCLUDEDFROMFILE}\n");
    tree.ferry(&["-r", "-v", "IN", "-v", "AFTER", "-v", ".MAKE.MAKEFILES"])
        .succeeds_printing("sub a.mk <tree> Makefile\nMakefile none\nMakefile sub/a.mk\n");
}

#[test]
fn system_path_is_found_upwards_and_can_be_set_in_the_makefile() {
    let tree = Tree::empty();
    tree.write("rules/x.mk", "A = found\n");
    tree.write("a/b/Makefile", ".include <x.mk>\n");
    tree.ferry(&["-r", "-C", "a/b", "-m", ".../rules/x.mk", "-v", "A"]).succeeds_printing("found\n");
    tree.write("Makefile", ".SYSPATH: rules\n.include <x.mk>\n");
    tree.ferry(&["-r", "-v", "A"]).succeeds_printing("found\n");
}

#[test]
fn dinclude_forgives_stale_sources() {
    let tree = Tree::with_makefile("all:; @echo made\n.dinclude \"deps\"\n");
    tree.write("deps", "all: removed.h\n");
    tree.ferry(&[]).succeeds().mentions("made\n");
}

#[test]
fn a_blank_in_an_exported_name_gets_a_warning() {
    let tree = crate::support::Tree::with_makefile("export A = b\nall:\n");
    tree.ferry(&["--dialect=bsd"])
        .succeeds()
        .complains_of("Makefile:1: warning: ")
        .complains_of("write `export A=value`");
}
