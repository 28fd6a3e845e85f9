//! What crosses the link, in counts that do not depend on the clock.

use crate::cluster::Cluster;
use crate::support::Tree;

fn project() -> Tree {
    let tree = Tree::with_makefile("all: a.o b.o c.o d.o\n.c.o:\n\tcc -c $<\n");
    tree.write("shared.h", "#include <stdio.h>\n");
    for name in ["a", "b", "c", "d"] {
        tree.write(
            &format!("{name}.c"),
            format!("#include \"shared.h\"\nint {name}(void) {{ return puts(\"{name}\"); }}\n"),
        );
    }
    tree
}

#[test]
fn a_second_build_sends_no_blob_again_and_asks_nothing() {
    let (cluster, tree) = (Cluster::of(1), project());
    let counts = || ["received_bytes_total", "lookups_total"].map(|name| cluster.workers[0].metric(name));
    cluster.make(&tree, &["-j1"]).succeeds();
    let cold = counts();
    assert!(cold[0] > 1_000_000, "the toolchain comes from the coordinator");

    tree.shell("rm *.o").succeeds();
    cluster.make(&tree, &["-j1"]).succeeds();
    cluster.assert_all_remote();
    let warm = counts();
    assert_eq!(warm[0], cold[0]);
    assert_eq!(warm[1], cold[1], "a warm job asks nothing, and so takes one round trip");
    let first = &cluster.jobs()[0];
    assert!(first["bytes_sent"].as_u64().unwrap() < 30_000, "the toolchain's facts: {first}");
    for job in &cluster.jobs()[1..] {
        let object = std::fs::metadata(tree.path(job["target"].as_str().unwrap())).unwrap().len();
        assert!(job["bytes_sent"].as_u64().unwrap() < 2500, "{job}");
        assert!(job["bytes_received"].as_u64().unwrap() < object + 700, "its reads go by reference: {job}");
    }

    let edited = "int b(void) { return 2; }\n";
    tree.write("b.c", edited);
    cluster.make(&tree, &["-j1"]).succeeds();
    assert_eq!(counts()[0] - warm[0], edited.len() as u64);
}

#[test]
fn a_restarted_worker_keeps_its_store() {
    let (mut cluster, tree) = (Cluster::of(1), Tree::with_makefile("all:\n\t@cat in\n"));
    tree.write("in", "text\n");
    cluster.make(&tree, &[]).succeeds();
    cluster.workers.clear();
    cluster.addresses.clear();
    cluster.add(&[]);
    cluster.make(&tree, &["-j1"]).succeeds_printing("text\n");
    cluster.assert_all_remote();
    assert_eq!(cluster.workers[0].metric("received_bytes_total"), 0);
}

#[test]
fn an_output_is_not_fetched_back_and_a_file_only_looked_at_is_not_fetched() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "sum: made\n\tcksum < made > sum; ls -l large; rm large\nmade:\n\thead -c 9000000 /dev/urandom > made\n",
    );
    tree.write("large", vec![1; 9_000_000]);
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_all_remote();
    assert!(cluster.job("sum")["bytes_sent"].as_u64().unwrap() < 3_000_000, "{}", cluster.job("sum"));
    assert_eq!(tree.shell("cksum < made").stdout, tree.read("sum"));
}
