//! Large and endless builds.

use crate::support::{FERRY, Tree, has_program};

fn chain(length: usize, end: &str) -> Tree {
    let links: String = (0..length).map(|link| format!("t{link}: t{}\n", link + 1)).collect();
    Tree::with_makefile(format!("{links}t{length}:{end}\n"))
}

#[test]
fn a_long_chain_needs_no_stack() {
    let tree = chain(200_000, "\n\t@echo end");
    tree.ferry(&["-r"]).succeeds_printing("end\n");
    tree.ferry(&["-r", "-j1"]).succeeds_printing("end\n");
}

#[test]
fn a_long_cycle_is_named_by_its_ends() {
    let run = chain(50_000, " t0").ferry(&["-r"]);
    run.fails().complains_of("`t0' needs `t1'").complains_of("`t50000', which needs `t0'");
    assert!(run.stderr.len() < 5000);
}

#[test]
fn a_make_that_calls_itself_is_stopped() {
    Tree::with_makefile("all:\n\t@${MAKE} -r\n").ferry(&[]).fails().complains_of("nested more than 200 deep");
}

#[test]
fn many_suffixes_after_many_targets() {
    let targets: String = (0..40_000).map(|number| format!("./t{number}.s{number} .t{number}:\n")).collect();
    let suffixes: String = (0..40_000).map(|number| format!(".SUFFIXES: .s{number}\n")).collect();
    let rules = ".s7.s39999:\n\t@echo $< $@\nall: ./t7.s39999 ${.ALLTARGETS:M./*}\n";
    Tree::with_makefile(format!("{targets}{suffixes}{rules}"))
        .ferry(&["-r", "all"])
        .succeeds_printing("./t7.s7 ./t7.s39999\n");
}

#[test]
fn a_large_makefile_is_read_whole() {
    let lines: String = (0..50_001).map(|number| format!("N += {number} # {}\n", "-".repeat(80))).collect();
    let numbers: Vec<_> = (0..50_001).map(|number| number.to_string()).collect();
    Tree::with_makefile(lines).ferry(&["-r", "-V", "N"]).succeeds_printing(&(numbers.join(" ") + "\n"));
}

#[test]
fn an_idle_build_asks_for_each_file_once() {
    if !has_program("strace") {
        return;
    }
    let objects: Vec<_> = (0..400).map(|number| format!("file{number}")).collect();
    let rules: String = objects.iter().map(|name| format!("{name}.o: {name}.c file.h\n\tfalse\n")).collect();
    let tree = Tree::with_makefile(format!("file.out: {}.o\n\tfalse\n{rules}", objects.join(".o ")));
    tree.shell(&format!(
        "touch file.h {0}.c; touch {1}.o; touch file.out",
        objects.join(".c "),
        objects.join(".o ")
    ))
    .succeeds();
    tree.run(&mut tree.program("strace", &["-f", "-o", "calls", "-e", "trace=%file", FERRY])).succeeds();
    let calls = tree.read("calls");
    let names =
        calls.lines().filter_map(|call| call.split('"').nth(1)).filter(|name| name.starts_with("file"));
    let (present, absent): (Vec<_>, Vec<_>) = names.partition(|name| tree.has(name));
    assert_eq!(present.len(), 2 * objects.len() + 2);
    assert_eq!(absent, ["file.h.c"], "inference should rule the other files out by a listing");
    let stats = calls.lines().filter(|call| call.contains("stat") && !call.contains("resumed")).count();
    assert!(stats <= present.len() + 25, "{stats} calls of stat for {} files", present.len());
}

#[test]
fn a_large_build_sees_the_file_that_a_modifier_made() {
    let padding: String = (0..600).map(|number| format!("unused{number}:\n")).collect();
    let rules = "all: maker user\nmaker:\n\t@${:!touch made!}\nuser: made\n\t@echo used\n";
    Tree::with_makefile(format!("{rules}{padding}")).ferry(&[]).succeeds_printing("used\n");
}
