//! Building under `--dialect mach`.

mod manual;
mod rcs;

use crate::support::{ONE_HOUR, Run, Tree, has_program};

fn mach(tree: &Tree, arguments: &[&str]) -> Run {
    tree.ferry(&[&["--dialect", "mach"], arguments].concat())
}

#[test]
fn each_line_has_its_own_shell_between_init_and_exit() {
    let tree = Tree::with_makefile(".INIT:\n\t@echo init\n.EXIT:\n\t@echo exit\nall:\n\t@cd /\n\t@pwd\n");
    mach(&tree, &[]).succeeds_printing("init\n<tree>\nexit\n");
    mach(&tree, &["-j1"]).succeeds_printing("init\n<tree>\nexit\n");
}

#[test]
fn flags_travel_as_letters_and_n_descends() {
    let tree = Tree::with_makefile(
        "all:\n\t@echo $(MFLAGS) $(MAKEFLAGS)\n\t@$(MAKE) sub\nsub:\n\techo $(MFLAGS) $A\n",
    );
    mach(&tree, &["-kus", "-j1", "A=1"]).succeeds_printing("-kus kus\n-kus 1\n");
    mach(&tree, &["-n"]).succeeds_printing("echo -n n\nferry sub\necho -n \n");
    mach(&tree, &["-D", "X"]).exits_with(2).complains_of("unknown flag -D");
}

#[test]
fn the_machine_has_four_names_that_can_be_overridden() {
    let tree =
        Tree::with_makefile("all:\n\t@echo $(TARGET_MACHINE) $(target_machine) $(CPUTYPE) $(cputype)\n");
    let machine = tree.shell("uname -m").stdout.trim().to_owned();
    mach(&tree, &["TARGET_MACHINE=VAX"])
        .succeeds_printing(&format!("VAX vax {} {machine}\n", machine.to_uppercase()));
}

#[test]
fn capital_f_insists_on_a_makefile() {
    let tree = Tree::empty();
    tree.write("buzz.c", "");
    mach(&tree, &["-n", "buzz"]).succeeds().mentions("buzz.c -o buzz");
    mach(&tree, &["-F", "-n", "buzz"]).exits_with(2).complains_of("there is no makefile");
}

#[test]
fn the_depend_file_is_read_only_without_f() {
    let tree = Tree::with_makefile("all:\n\t@echo [$>]\n");
    tree.write(".depend", "all: Makefile\n");
    mach(&tree, &[]).succeeds_printing("[Makefile]\n");
    mach(&tree, &["-f", "Makefile"]).succeeds_printing("[]\n");
}

#[test]
fn the_latest_pattern_rule_whose_sources_can_be_had_wins() {
    let tree = Tree::with_makefile(
        "b_EXTRA = extra\n%.o: %.p\n\t@echo p %.p $% 100%%\n%.o: %.q $($%_EXTRA)\n\t@echo q $> $($%_EXTRA)\n\
         %.q: %.r\n\t@echo r $@\n",
    );
    tree.write_oldest_first(&["a.p", "b.p", "b.r", "extra"]);
    mach(&tree, &["a.o", "b.o"]).succeeds_printing("p a.p a 100%\nr b.q\nq b.q extra extra\n");
}

#[test]
fn numbered_variables_fill_in_commands() {
    let tree = Tree::with_makefile("%1/%2:\n\t@cd %1 && $(MAKE) %2\n");
    tree.write("sub/Makefile", "first:\ngoal:\n\t@pwd\n");
    mach(&tree, &["sub/goal"]).succeeds_printing("<tree>/sub\n");
}

#[test]
fn one_run_makes_all_targets_of_a_pattern_rule() {
    for flags in [&[][..], &["-j4"]] {
        let tree = Tree::with_makefile(
            "all: g.c g.h\n\t@cat $>\n%.c %.h: %.y\n\t@echo run >> runs; echo c > %.c; echo h > %.h\n",
        );
        tree.write("g.y", "");
        mach(&tree, &[flags, &["-s"]].concat()).succeeds_printing("c\nh\n");
        assert_eq!(tree.read("runs"), "run\n");
    }
}

#[test]
fn a_pattern_rule_without_end_is_an_error_with_its_place() {
    for makefile in ["all: a\n%: %.x\n\t@:\n", "all: a\n%: %.x\n\t@:\n%.x:\n\t@:\n%: %.x\n\t@:\n"] {
        mach(&Tree::with_makefile(makefile), &[])
            .exits_with(2)
            .complains_of("Makefile:")
            .complains_of("without end");
    }
}

#[test]
fn names_found_along_vpath_are_rewritten_but_not_after_dot_slash() {
    let tree = Tree::with_makefile("VPATH = none:src\nout: in\n\tcat in $>>$@; echo ./in inner\n");
    tree.write_oldest_first(&["src/out", "src/in"]);
    mach(&tree, &[]).succeeds_printing("cat src/in src/in>out; echo ./in inner\n./in inner\n");
    assert!(tree.has("out"));
}

#[test]
fn m_prefers_the_machines_own_directory() {
    let tree = Tree::with_makefile("VPATH = src\nall: a b\n\t@echo $> $$MAKEMCH $$MAKECPP\n");
    tree.write_oldest_first(&["a", "VAX/a", "src/b", "src/VAX/b"]);
    mach(&tree, &["TARGET_MACHINE=VAX"]).succeeds_printing("a src/b src\n");
    mach(&tree, &["TARGET_MACHINE=VAX", "-m"]).succeeds_printing("VAX/a src/VAX/b VAX VAX:src/VAX:src\n");
}

fn source_tree(object_top: &str) -> Tree {
    let tree = Tree::empty();
    tree.write("src/Makeconf", format!("OBJECTDIR = {object_top}\nSOURCEDIR = ../base\n"));
    tree.write("src/Makefile", "all:\n\t@cd lib && $(MAKE)\n");
    tree.write(
        "src/lib/Makefile",
        "out: own old\n\t@cat own old > out; echo $(MAKEDIR) $(MAKETOP) $(MAKESUB); pwd\n",
    );
    tree.write("src/lib/own", "1");
    tree.write("base/lib/old", "2");
    tree
}

fn mach_in(tree: &Tree, directory: &str, arguments: &[&str]) -> Run {
    tree.run(tree.command(&[&["--dialect=mach"], arguments].concat()).current_dir(tree.path(directory)))
}

#[test]
fn recursive_and_manual_makes_land_in_the_object_tree() {
    for (object_top, objects) in [("../obj", "obj/lib"), ("@here", "src/@here/lib")] {
        for start in ["src", "src/lib"] {
            let tree = source_tree(object_top);
            mach_in(&tree, start, &[]).succeeds_printing(&format!("/lib ../ lib/\n<tree>/{objects}\n"));
            assert_eq!(tree.read(&format!("{objects}/out")), "12");
            assert!(!tree.has("src/lib/out"));
        }
    }
}

#[test]
fn capital_n_ignores_makeconf_and_a_bad_object_tree_is_named() {
    let tree = source_tree("Makefile/obj");
    mach_in(&tree, "src/lib", &[]).exits_with(2).complains_of("Makeconf:1: cannot build in");
    mach_in(&tree, "src/lib", &["-N"]).exits_with(2).complains_of("don't know how to make old");
}

#[test]
fn inobjectdir_brings_a_source_into_the_object_tree() {
    let tree = source_tree("../obj");
    tree.write("src/lib/Makefile", "all: own\n\t@echo $>\n.INOBJECTDIR: own\n\tcp -p $< ./$<\n");
    mach_in(&tree, "src/lib", &[]).succeeds_printing("cp -p <tree>/src/lib/own ./own\nown\n");
    mach_in(&tree, "src/lib", &[]).succeeds_printing("own\n");
}

#[test]
fn a_member_can_be_named_by_its_entry_point() {
    if !has_program("cc") || !has_program("ar") {
        return;
    }
    let tree = Tree::with_makefile(
        "lib.a: lib.a(a.o b.o)\n\t@$(AR) rc $@ $?; $(RM) $?\nuse: lib.a((_two))\n\t@echo $>\nbad: lib.a((no))\n",
    );
    tree.write_aged("a.c", "int one(void) { return 1; }\n", ONE_HOUR);
    tree.write_aged("b.c", "int two(void) { return 2; }\n", ONE_HOUR);
    mach(&tree, &["-s"]).succeeds_printing("");
    mach(&tree, &["lib.a", "use"]).succeeds_printing("`lib.a' is up to date.\nb.o\n");
    mach(&tree, &["bad"]).exits_with(2).complains_of("Makefile:5").complains_of("no such symbol");
}

fn example() -> Tree {
    let tree = Tree::empty();
    tree.shell(&format!("cp -R '{}/../examples/mach/.' .; rm -rf obj", env!("CARGO_MANIFEST_DIR")))
        .succeeds();
    tree
}

#[test]
fn the_example_builds() {
    if !["cc", "ar", "co"].into_iter().all(has_program) {
        return;
    }
    let tree = example();
    mach(&tree, &["-j2"]).succeeds();
    tree.shell("obj/*/cmd/greet").succeeds_printing("HELLO FROM MACH\n");
    mach(&tree, &[]).succeeds().never_says("cc ");
}

#[test]
#[cfg(target_os = "linux")]
fn the_example_builds_the_same_on_workers() {
    if !["cc", "ar", "co"].into_iter().all(has_program) {
        return;
    }
    let tree = example();
    mach(&tree, &[]).succeeds();
    tree.shell("mv obj local").succeeds();
    mach(&tree, &["--workers=embedded:1", "--remote=require", "--report=report"]).succeeds();
    tree.shell("diff -r obj local").succeeds();
    let report = tree.report("report");
    for target in ["hello.c", "libwords.a(shout.o)", "libwords.a", "greet"] {
        assert!(
            report.iter().any(|job| job["target"] == target && job["ran"] == "remote"),
            "{target}: {report:?}"
        );
    }
}
