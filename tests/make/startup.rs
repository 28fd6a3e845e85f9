//! Which makefiles are read, the object directory, and the variables that a make starts with.

use crate::support::{FERRY, Tree};

const WHERE: &str = "all:\n\t@echo ${.OBJDIR} $$PWD; pwd\n";

#[test]
fn lower_case_makefile_comes_first() {
    let tree = Tree::with_makefile("all:\n\t@echo upper\n");
    tree.write("makefile", "all:\n\t@echo lower\n");
    tree.ferry(&[]).succeeds_printing("lower\n");
    tree.write("mk/sys.mk", ".MAKE.MAKEFILE_PREFERENCE = Makefile\n");
    tree.ferry(&["-m", "mk"]).succeeds_printing("upper\n");
}

#[test]
fn a_missing_makefile_or_target_is_explained() {
    let tree = Tree::empty();
    tree.ferry(&[]).exits_with(2).complains_of("no makefile here");
    tree.write("GNUmakefile", "all:\n");
    tree.ferry(&["--dialect=bsd", "all"]).exits_with(2).complains_of("written for GNU make");
    tree.write("Makefile", "A = 1\n");
    tree.ferry(&[]).exits_with(2).complains_of("the makefile has no rule");
}

#[test]
fn the_depend_file_is_read_last() {
    let tree = Tree::with_makefile("out:\n\t@echo $>\n");
    tree.write_oldest_first(&["out", "a.h", "b.h"]);
    tree.write(".depend", "out: a.h\n");
    tree.write("other", "out: b.h\n");
    tree.ferry(&[]).succeeds_printing("a.h\n");
    tree.ferry(&[".MAKE.DEPENDFILE=other"]).succeeds_printing("b.h\n");
}

#[test]
fn a_stale_depend_entry_is_forgiven() {
    let tree = Tree::with_makefile("out:\n\t@echo made\n");
    tree.write("out", "");
    tree.write(".depend", "out: gone.h\n");
    tree.ferry(&[]).succeeds().mentions("ignoring stale .depend for gone.h\nmade\n");
    tree.write("Makefile", "out:\n\t@echo made\n.STALE:\n\t@echo $@ ${.ALLSRC:T}\n");
    tree.ferry(&[]).succeeds_printing(".STALE .depend\nmade\n");
}

#[test]
fn the_object_directory_is_the_first_that_exists() {
    let tree = Tree::with_makefile(WHERE);
    let builds_in = |environment: &[(&str, &str)], directory: &str| {
        tree.ferry_with(environment, &[])
            .succeeds_printing(&format!("{directory} {directory}\n{directory}\n"));
    };
    tree.write("obj/.keep", "");
    builds_in(&[], "<tree>/obj");
    tree.write("obj.vax/.keep", "");
    builds_in(&[("MACHINE", "vax")], "<tree>/obj.vax");
    tree.write("named/.keep", "");
    builds_in(&[("MAKEOBJDIR", "${.CURDIR}/named")], "<tree>/named");
    tree.write(&format!("top{}/.keep", tree.root().display()), "");
    builds_in(
        &[("MAKEOBJDIR", "named"), ("MAKEOBJDIRPREFIX", tree.path("top").to_str().unwrap())],
        "<tree>/top<tree>",
    );
}

#[test]
fn sources_are_found_from_the_object_directory() {
    let tree = Tree::with_makefile("out: in\n\tcp $> $@\n");
    tree.write("in", "text");
    tree.write("obj/.keep", "");
    tree.ferry(&[]).succeeds_printing("cp <tree>/in out\n");
    assert_eq!(tree.read("obj/out"), "text");
}

#[test]
fn pwd_names_the_start_directory_if_it_is_right() {
    let tree = Tree::with_makefile("all:\n");
    std::os::unix::fs::symlink(".", tree.path("link")).unwrap();
    tree.ferry_with(&[("PWD", tree.path("link").to_str().unwrap())], &["-V", ".CURDIR"])
        .succeeds_printing("<tree>/link\n");
    tree.ferry_with(&[("PWD", "/")], &["-V", ".CURDIR"]).succeeds_printing("<tree>\n");
}

#[test]
fn a_make_knows_its_level_and_process() {
    let tree = Tree::with_makefile(
        "all:\n\t@echo ${.MAKE.LEVEL} ${.TARGETS}; test ${.MAKE.PID} = $$PPID\n\t@exec ${MAKE} sub P=${.MAKE.PID}\n\
         sub:\n\t@echo ${.MAKE.LEVEL}; test ${.MAKE.PPID} = $P\n",
    );
    tree.ferry(&["all"]).succeeds_printing("0 all\n1\n");
}

#[test]
fn a_make_knows_its_system() {
    let tree = Tree::with_makefile("all:\n");
    let expected = tree.shell("uname -s; uname -m; id -u; id -g").stdout;
    tree.ferry(&["-V.MAKE.OS", "-VMACHINE", "-V.MAKE.UID", "-V.MAKE.GID"]).succeeds_printing(&expected);
    tree.ferry(&["-V", "${${MAKE_VERSION} >= 20220116:?new:old}"]).succeeds_printing("new\n");
}

#[test]
fn make_leads_back_to_ferry_under_any_name() {
    let tree = Tree::with_makefile("all:\n\t@cd / && ${MAKE} -f /dev/null -V .FERRY.VERSION\n");
    let version = format!("{}\n", env!("CARGO_PKG_VERSION"));
    tree.write("bin/.keep", "");
    for name in ["make", "bmake", "pmake"] {
        std::os::unix::fs::symlink(FERRY, tree.path(&format!("bin/{name}"))).unwrap();
        tree.shell(&format!("bin/{name}")).succeeds_printing(&version);
        tree.shell(&format!("PATH=bin:$PATH {name}")).succeeds_printing(&version);
        tree.shell(&format!("PATH=$PWD/bin:$PATH {name} -V MAKE")).succeeds_printing(&format!("{name}\n"));
    }
}

#[test]
fn the_makefile_can_choose_the_mode() {
    let script = "all:\n\t@cd /\n\t@pwd\n";
    Tree::with_makefile(format!(".MAKEFLAGS: -j1\n{script}")).ferry(&[]).succeeds_printing("/\n");
    Tree::with_makefile(format!(".MAKE.JOBS = 1\n{script}")).ferry(&[]).succeeds_printing("/\n");
    Tree::with_makefile(format!(".MAKE.MODE = compat\n{script}"))
        .ferry(&["-j2"])
        .succeeds_printing("<tree>\n");
    Tree::with_makefile(format!(".SINGLESHELL:\n{script}")).ferry(&["-j2"]).succeeds_printing("<tree>\n");
}

#[test]
fn randomize_targets_shuffles_between_waits() {
    let tree = Tree::with_makefile(
        "N := ${:U:range=30}\nall: $N .WAIT last\n\t@echo ${.ALLSRC:[1]}\n$N last:\n\t@echo $@\n",
    );
    let plain = tree.ferry(&[]).stdout;
    let shuffled = tree.ferry(&[".MAKE.MODE=randomize-targets"]).stdout;
    assert!(
        shuffled != plain && shuffled.len() == plain.len() && shuffled.ends_with("\nlast\n1\n"),
        "{shuffled}"
    );
}
