//! Members of archives, with the real `ar`.

use std::time::SystemTime;

use crate::support::{ONE_HOUR, Tree, has_program};

const LONG: &str = "a_name_too_long_for_the_header";

/// `flags` is `U` for an `ar` that records times, or `D` for one that writes zeroes.
fn library(flags: &str) -> Option<Tree> {
    let tree = Tree::with_makefile(format!(
        ".POSIX:\nlib.a: lib.a(one.o) lib.a({LONG}.o)\n\t@echo index $?\n\
         .c.a:\n\t@echo $@ $% $* $< $?\n\t@! grep -q bad $<\n\t@cp $< $%; ar rc{flags} $@ $%; rm $%\n"
    ));
    tree.write_oldest_first(&["one.c", &format!("{LONG}.c")]);
    has_program("ar").then_some(tree)
}

#[test]
fn members_are_made_once_with_or_without_dates() {
    for flags in ["U", "D"] {
        let Some(tree) = library(flags) else { return };
        tree.ferry(&["-j4"])
            .succeeds()
            .mentions("lib.a one.o one one.c one.c\n")
            .mentions(&format!("index one.o {LONG}.o\n"));
        tree.shell("ar t lib.a | wc -l").succeeds_printing("2\n");
        tree.ferry(&[]).succeeds_printing("`lib.a' is up to date.\n");
        tree.set_time("one.c", SystemTime::now() + ONE_HOUR);
        tree.ferry(&[]).succeeds_printing("lib.a one.o one one.c one.c\nindex one.o\n");
    }
}

#[test]
fn a_dated_member_is_judged_by_its_own_whole_second() {
    let Some(tree) = library("U") else { return };
    let stamp = |fraction: &str, name: &str| format!("touch -d 2020-01-01T00:00:{fraction} {name};");
    tree.shell(&[stamp("00.1", "one.o"), stamp("00.9", "one.c"), "ar rcU lib.a one.o".into()].concat())
        .succeeds();
    tree.ferry(&["-q", "lib.a(one.o)"]).exits_with(0);
    tree.shell(&stamp("01.0", "one.c")).succeeds();
    tree.ferry(&["-q", "lib.a(one.o)"]).exits_with(1);
    tree.ferry(&["-t", "lib.a(one.o)"]).succeeds_printing("touch lib.a(one.o)\n");
    tree.ferry(&["-q", "lib.a(one.o)"]).exits_with(0);
}

#[test]
fn an_undated_member_stays_stale_when_its_sibling_is_replaced() {
    let Some(tree) = library("D") else { return };
    tree.ferry(&[]).succeeds();
    let long = format!("{LONG}.c");
    tree.write_oldest_first(&["one.c"]);
    tree.write_aged(&long, "bad", ONE_HOUR);
    tree.set_time("lib.a", SystemTime::now() - 2 * ONE_HOUR);
    tree.ferry(&["lib.a(one.o)"]).succeeds();
    tree.ferry(&[]).fails().mentions(&long);
    tree.write_aged(&long, "good", ONE_HOUR);
    tree.ferry(&[]).succeeds().mentions(&long);
    tree.ferry(&["-q"]).exits_with(0);
}

#[test]
fn without_a_rule_into_the_archive_members_are_made_as_files() {
    if !has_program("ar") {
        return;
    }
    let tree = Tree::with_makefile(
        ".SUFFIXES: .p .o\n.p.o:\n\t@echo $@ ${.ARCHIVE} ${.MEMBER}; cp $< $@\nlib.a: lib.a(x.o y.o)\n\t@ar rc $@ $?; rm $?\n",
    );
    tree.write_oldest_first(&["x.p", "y.p"]);
    tree.ferry(&["-r"]).succeeds_printing("x.o lib.a x.o\ny.o lib.a y.o\n");
    tree.ferry(&["-r"]).succeeds_printing("`lib.a' is up to date.\n");
}

#[test]
fn a_damaged_archive_is_an_error_with_a_place() {
    let Some(tree) = library("D") else { return };
    tree.ferry(&[]).succeeds();
    let whole = std::fs::read(tree.path("lib.a")).unwrap();
    for (damaged, cause) in [(&whole[..whole.len() - 9], "cut off"), (&b"plain text"[..], "not an archive")] {
        tree.write("lib.a", damaged);
        tree.ferry(&[]).fails().complains_of("Makefile:2").complains_of(cause);
    }
}
