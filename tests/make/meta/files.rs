//! What `.meta` files hold, which targets have one, and the variables that name them.

use std::path::Path;

use super::{copying, made, tree};
use crate::support::{Tree, has_program};

/// Where Debian's package has bmake's makefiles and scripts. In CI they must be there.
fn bmake_files() -> Option<&'static Path> {
    let directory = Path::new("/usr/share/bmake/mk-bmake");
    (has_program("bmake") && has_program(directory.join("meta2deps.py").to_str()?)).then_some(directory)
}

fn text(tree: &Tree, name: &str) -> String {
    tree.read(name).replace(tree.root().to_str().unwrap(), "<tree>")
}

#[test]
fn the_file_has_commands_output_and_a_trace() {
    for (jobs, stdout, stderr) in [("-B", "text\n", "error\n"), ("-j1", "text\nerror\n", "")] {
        let tree = tree("", "out: in\n\t@cat $> | tee $@\n\t@-echo error >&2; rm ../old\n");
        tree.write("in", "text\n");
        tree.write("old", "");
        assert_eq!(tree.ferry(&[jobs]).succeeds_printing(stdout).stderr, stderr);
        let text = text(&tree, "obj/out.meta");
        let head = "# Meta data file <tree>/obj/out.meta\nCMD @cat <tree>/in | tee out\nCMD @-echo error >&2; rm ../old\n\
            CWD <tree>/obj\nTARGET out\nOODATE <tree>/in\n-- command output --\ntext\nerror\n\n\
            -- filemon acquired metadata --\n";
        assert!(text.starts_with(head) && text.ends_with("\n# Bye bye\n"), "{text}");
        for line in ["\nV 5\n", "/tee\n", "\nR 1 <tree>/in\n", "\nW 1 <tree>/obj/out\n", "\nD 1 <tree>/old\n"]
        {
            assert!(text.contains(line), "{line} in {text}");
        }
    }
}

#[test]
fn only_ordinary_targets_and_marked_ones_have_a_file() {
    let long = "n".repeat(254);
    let names = format!("plain sub/dir ${{.OBJDIR}}/whole phony make nometa marked {long}");
    let tree = tree(
        "",
        &format!(
            "all: {names}\n{names} .BEGIN:\n\t@:\nphony marked: .PHONY\nmake: .MAKE\nnometa: .NOMETA\nmarked: .META\n"
        ),
    );
    tree.ferry(&[]).succeeds();
    tree.shell("cd obj; ls -A | sed 's/^nn*-[0-9a-f]*/long/'")
        .succeeds_printing("marked.meta\nlong.meta\nplain.meta\nsub_dir.meta\nwhole.meta\n");
}

#[test]
fn verbose_silent_and_env() {
    let tree = tree("verbose silent=yes env", "all: out phony\nout phony:\n\techo $$V > $@\n.PHONY: phony\n");
    tree.ferry(&["V=value"]).succeeds_printing("Building <tree>/obj/out\necho $V > phony\n");
    assert!(tree.read("obj/out.meta").contains("\nENV V=value\n"));
    tree.shell("rm obj/out").succeeds();
    tree.ferry(&[".MAKE.META.PREFIX=[$@]", "MODE=silent=no", "out"])
        .succeeds_printing("[out]\necho $V > out\n");
}

#[test]
fn the_variables_list_the_files_used_and_written() {
    let rules = "all: a b\na b:\n\t@touch $@; : ${F.$@}\n.END:\n\t@echo ${.MAKE.META.FILES:T} / ${.MAKE.META.CREATED}\n";
    let tree = tree("", rules);
    tree.ferry(&[]).succeeds_printing("a.meta b.meta / <tree>/obj/a.meta <tree>/obj/b.meta\n");
    tree.ferry(&["F.b=1"]).succeeds_printing("a.meta b.meta / <tree>/obj/b.meta\n");
}

#[test]
fn a_failure_names_its_file() {
    let tree = tree(
        "",
        "MAKE_PRINT_VAR_ON_ERROR = .ERROR_CWD .ERROR_META_FILE\nall: bad\nbad:\n\t@echo why; exit 3\n",
    );
    tree.ferry(&[]).fails().mentions(".ERROR_CWD='<tree>/obj'\n.ERROR_META_FILE='<tree>/obj/bad.meta'\n");
    assert!(tree.read("obj/bad.meta").contains("-- command output --\nwhy\n\n*** Error code 3\n"));
}

#[test]
fn a_file_that_cannot_be_written_is_an_error_with_a_place() {
    let tree = copying("", "");
    tree.shell("rm obj/out.meta; mkdir obj/out.meta").succeeds();
    tree.ferry(&[]).exits_with(2).complains_of("Makefile:2: error: cannot write <tree>/obj/out.meta");
}

#[test]
fn meta2deps_reads_the_files() {
    let Some(scripts) = bmake_files().filter(|_| has_program("python3")) else { return };
    let tree = Tree::empty();
    tree.write(
        "src/app/Makefile",
        ".MAKE.MODE = meta\nout:\n\tcd ../lib; cat lib.a ${.CURDIR}/../include/a.h > ../app/$@\n",
    );
    tree.write_oldest_first(&["src/include/a.h", "obj/host/lib/lib.a", "obj/host/app/.keep"]);
    let objects = tree.path("obj/host/app");
    tree.ferry_with(&[("MAKEOBJDIR", objects.to_str().unwrap())], &["-C", "src/app"]).succeeds();
    let arguments = "-m host -H host -S $PWD/src -O $PWD/obj/host -C $PWD/src/app obj/host/app/out.meta";
    tree.shell(&format!("python3 {}/meta2deps.py {arguments}", scripts.display()))
        .succeeds_printing("lib\nsrc:include\n");
    tree.shell(&format!("sh {}/meta2deps.sh {arguments}", scripts.display()))
        .succeeds_printing("<tree>/obj/host/lib\n<tree>/src/include\n");
}

#[test]
fn bmake_accepts_the_files_and_its_makefiles_accept_the_tracer() {
    let Some(scripts) = bmake_files() else { return };
    let tree = copying("missing-meta=yes", "");
    let bmake =
        |arguments: &[&str]| tree.run(&mut tree.program("bmake", &[&["-r", "-n"], arguments].concat()));
    bmake(&[]).succeeds().never_says("cat");
    bmake(&["FLAGS=1"]).mentions("cat");
    tree.write(
        "Makefile",
        format!(".include \"{}/meta.sys.mk\"\nout:\n\tcat ../in > $@\n", scripts.display()),
    );
    assert_eq!(made(&tree, &["out"]), "out");
    assert!(text(&tree, "obj/out.meta").contains("\nR 1 <tree>/in\n"));
}
