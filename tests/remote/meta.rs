//! Meta mode with jobs that ran on a worker, or came home from one.

use crate::cluster::{Cluster, PAUSE, resume};
use crate::support::{ONE_HOUR, Tree, has_program};

#[test]
fn a_header_or_a_flag_remakes_the_same_objects_wherever_they_were_made() {
    if !has_program("cc") {
        return;
    }
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        ".MAKE.MODE = meta verbose silent=yes curdirOk=yes\n.MAKE.META.PREFIX = $@\nall: a.o b.o c.o\n\
         .c.o:\n\tcc ${CFLAGS.$*} -c $<\n",
    );
    let sources = [("a.c", "#include \"a.h\"\n"), ("b.c", "#include \"link.h\"\n"), ("c.c", "")];
    for (name, text) in sources.into_iter().chain([("a.h", ""), ("b.h", ""), ("other.h", "")]) {
        tree.write_aged(name, text, ONE_HOUR);
    }
    tree.shell("ln -s b.h link.h").succeeds();
    let away = |arguments: &[&str], made: &str| {
        cluster.make(&tree, &[&["-j1"], arguments].concat()).succeeds_printing(made).never_says("untraced");
        if !made.is_empty() {
            cluster.assert_all_remote();
        }
    };
    away(&[], "a.o\nb.o\nc.o\n");
    away(&[], "");
    tree.write("a.h", "int a;\n");
    tree.ferry(&[]).succeeds_printing("a.o\n");
    away(&["CFLAGS.c=-O1"], "c.o\n");
    tree.write("a.h", "int b;\n");
    tree.write("b.h", "int c;\n");
    away(&["CFLAGS.c=-O1"], "a.o\nb.o\n");
    away(&["CFLAGS.c=-O1"], "");
    tree.shell("ln -sf other.h link.h").succeeds();
    away(&["CFLAGS.c=-O1"], "b.o\n");
}

#[test]
fn output_and_written_files_are_recorded_and_a_job_that_comes_home_is_traced() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        ".MAKE.MODE = meta curdirOk=yes\n.MAKE.META.BAILIWICK = ${.CURDIR}\nall: away home\n\
         away:\n\t@echo said; touch $@ side\nhome:\n\t@cat /proc/uptime in > $@\n",
    );
    tree.write_aged("in", "", ONE_HOUR);
    cluster.make(&tree, &["-j1"]).succeeds_printing("said\n");
    assert_eq!([&cluster.job("away")["ran"], &cluster.job("home")["ran"]], ["remote", "local"]);
    assert!(tree.read("away.meta").contains("-- command output --\nsaid\n"));
    tree.ferry(&["-q", "away", "home"]).exits_with(0);
    tree.shell("rm side in").succeeds();
    tree.ferry(&["-n", "--explain"])
        .complains_of("side', which it wrote, is gone")
        .complains_of("in', which it read, is gone");
}

#[test]
fn the_meta_file_of_a_later_job_does_not_spoil_a_listing() {
    let cluster = Cluster::of(1);
    let tree =
        Tree::with_makefile(format!(".MAKE.MODE = meta curdirOk=yes\nout:\n\t@echo * > $@; {PAUSE}\n"));
    let mut build = cluster.start(&tree, &["-j1"]);
    let job = build.wait_for("paused");
    tree.write("later.meta", "");
    resume(&job);
    build.finish().succeeds();
    cluster.assert_remote("out", 1);
}
