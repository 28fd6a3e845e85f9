//! The programs that may get made-up answers travel, and give what they give at home.

use crate::cluster::{Cluster, is_root, wrapped};
use crate::support::{Tree, has_program};

#[track_caller]
fn assert_travels(needs: &str, setup: &str, script: &str) {
    if !has_program(needs) {
        return;
    }
    let tree = Tree::with_makefile(format!("all:\n\t@{script}\n"));
    tree.shell(setup).succeeds();
    let local = tree.ferry(&["-j1"]);
    local.succeeds();
    let cluster = Cluster::of(1);
    cluster.make(&tree, &["-j1"]).succeeds_printing(&local.stdout);
    cluster.assert_all_remote();
}

#[test]
fn those_that_set_a_mode_by_an_access_list() {
    let script = "rm -rf d; mkdir d; cp -p a d/b; install -m 640 a d/c; sed -i s/a/b/ d/b; stat -c %a d/*";
    assert_travels("cp", "echo a > a; chmod 751 a", script);
}

#[test]
fn those_that_ask_for_the_type_of_a_file_system() {
    let script =
        "mkdir -p d/e; echo a > d/e/f; chmod -R go= d; find d -perm 600; grep -r a d; du -b d/e/f; rm -r d";
    assert_travels("find", "", script);
    let compile = "clang-14 -fuse-ld=lld a.c && ./a.out";
    assert_travels("clang-14", "seq 20000 | sed 's,^,//,' > a.c; echo 'int main(void) {}' >> a.c", compile);
}

#[test]
fn the_jvm() {
    let source = "echo 'class A { public static void main(String[] a) { System.out.println(7); } }' > A.java";
    assert_travels("javac", source, "javac A.java && java A");
}

#[test]
fn node() {
    assert_travels("/usr/bin/node", "", "/usr/bin/node -e 'console.log(process.memoryUsage().rss > 0)'");
}

#[test]
fn xz() {
    assert_travels("xz", "seq 100 > a", "xz < a | xz -d | cksum");
}

#[test]
fn libselinux_but_not_the_program_that_it_is_in() {
    if !is_root() {
        return;
    }
    let tree = Tree::with_makefile(
        "all: loads asks\nloads:\n\t@mkdir made\nasks:\n\t@sed 1q /proc/mounts > /dev/null\n",
    );
    let cluster = Cluster::of(1);
    // Home seems to have SELinux, so that it does not tell workers its own answers.
    let disguise = [
        "unshare",
        "-m",
        "sh",
        "-ec",
        "mount -t tmpfs none /sys/fs; mkdir /sys/fs/selinux; exec \"$@\"",
        "sh",
    ];
    tree.run(&mut wrapped(&disguise, &cluster.command(&tree, &[]))).succeeds();
    cluster.assert_remote("loads", 1);
    cluster.assert_home("asks", "/proc/mounts");
}

#[test]
fn a_failure_after_a_made_up_answer_is_tried_at_home_and_any_other_is_not() {
    let tree =
        Tree::with_makefile("all: probed plain\nprobed:\n\t@cp -p Makefile copy; false\nplain:\n\t@false\n");
    let cluster = Cluster::of(1);
    cluster.make(&tree, &["-k"]).fails();
    cluster.assert_home("probed", "failed after it had asked");
    cluster.assert_remote("plain", 1);
}

#[test]
fn a_job_is_told_homes_number_of_cores() {
    if !has_program("taskset") {
        return;
    }
    let tree = Tree::with_makefile("all:\n\t@nproc\n");
    let cluster = Cluster::of(1);
    let core = rustix::thread::sched_getcpu().to_string();
    tree.run(&mut wrapped(&["taskset", "-c", &core], &cluster.command(&tree, &["-j1"])))
        .succeeds_printing("1\n");
    cluster.assert_all_remote();
}
