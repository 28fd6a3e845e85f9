//! What jobs print under `-j`.

use crate::support::{FERRY, Tree};

const IN_TURN: &str = "all: a .WAIT quiet .WAIT b\na b:\n\techo $@\n\t@echo error >&2\nquiet:\n\t@:\n";

#[test]
fn a_heading_comes_when_the_speaker_changes() {
    let run = Tree::with_makefile(IN_TURN).ferry(&["-j2"]);
    run.succeeds_printing("--- a ---\necho a\na\nerror\n--- b ---\necho b\nb\nerror\n");
    assert_eq!(run.stderr, "");
}

#[test]
fn the_heading_can_be_changed_or_turned_off() {
    let tree = Tree::with_makefile(IN_TURN);
    tree.ferry(&["-j2", ".MAKE.JOB.PREFIX===${.MAKE.LEVEL}"]).succeeds().mentions("==0 a ---\n");
    tree.ferry(&["-j2", ".MAKE.JOB.PREFIX="]).succeeds().never_says("---");
    tree.ferry(&["-j1"]).succeeds().never_says("---");
}

#[test]
fn a_serial_make_leaves_standard_error_alone() {
    Tree::with_makefile(IN_TURN)
        .ferry(&[])
        .succeeds_printing("echo a\na\necho b\nb\n")
        .complains_of("error\nerror\n");
}

#[test]
fn lines_of_two_jobs_never_mix() {
    let tree = Tree::with_makefile(
        "all: a b\na:\n\t@printf 'first '; echo > one; read x < two; echo half\nb:\n\t@read x < one; printf other; echo > two\n",
    );
    tree.shell("mkfifo one two").succeeds();
    let run = tree.ferry(&["-j2"]);
    run.succeeds().mentions("--- a ---\nfirst half\n").mentions("--- b ---\nother");
    run.never_says("other---");
}

#[test]
fn bytes_pass_through_unchanged() {
    let tree = Tree::with_makefile(".MAKE.JOB.PREFIX =\nall:\n\t@cat data\n");
    let data: Vec<u8> =
        (0..300_000u32).map(|number| (number % 251) as u8).chain(vec![0xff; 200_000]).collect();
    tree.write("data", &data);
    assert!(tree.ferry(&["-j2"]).succeeds().stdout_bytes == data);
}

#[test]
fn output_appears_while_the_job_runs() {
    let tree = Tree::with_makefile("all:\n\t@mkfifo fifo; echo early; cat fifo\n");
    let mut running = tree.start(&["-j2"]);
    running.wait_for("early");
    tree.write("fifo", "late\n");
    running.finish().succeeds_printing("--- all ---\nearly\nlate\n");
}

#[test]
fn a_reader_that_leaves_ends_the_build() {
    let tree = Tree::with_makefile("all:\n\t@yes\n");
    tree.shell(&format!("'{FERRY}' -j1 | head -1")).succeeds_printing("y\n");
}

#[test]
fn a_reader_that_leaves_does_not_keep_ferry_from_cleaning_up() {
    let tree = Tree::with_makefile("half:\n\t@touch half; yes\n");
    tree.shell(&format!("'{FERRY}' -j1 | head -1")).succeeds_printing("y\n");
    assert!(!tree.has("half"));
}

#[test]
fn output_for_a_closed_descriptor_goes_into_no_file() {
    let tree = Tree::with_makefile("all:\n\techo text; echo more >&2\n");
    tree.shell(&format!("'{FERRY}' --report report <&- >&- 2>&-")).succeeds();
    assert_eq!(tree.report("report").len(), 1);
}

#[test]
#[cfg(target_os = "linux")]
fn lost_output_is_a_failure() {
    let tree = Tree::with_makefile("all:\n\t@echo text\n");
    tree.shell(&format!("'{FERRY}' -j1 > /dev/full"))
        .exits_with(2)
        .complains_of("cannot write to standard output");
}
