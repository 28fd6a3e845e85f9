//! A commit is stopped at each of its calls in turn. After the next build the tree is as it was before the job, or as
//! it is after it.

use crate::cluster::{Cluster, wrapped};
use crate::support::{Tree, has_program};

/// It swaps, moves, removes, replaces, links and appends, and changes a mode, a time and a name's type.
const MAKEFILE: &str = "out: in\n\t@mv a t; mv b a; mv t b; mv moved new-name; rm -r gone; echo new > rewritten\n\
    \t@echo more >> linked; chmod 600 dressed; touch -d @2000 dressed; rm becomes; mkdir -m 750 becomes\n\
    \t@ln -sfn b link; echo made >> out\nnothing:\n";
const SETUP: &str =
    "find . -mindepth 1 ! -name Makefile -delete; mkdir a b gone; echo a > a/f; echo b > b/f; echo g > gone/f
    for name in moved rewritten linked dressed becomes out; do echo $name > $name; done
    ln linked twin; ln out out-twin; ln -s a link; find . -exec touch -hd @1000 {} +; touch -d @3000 in";
/// Every name, mode and byte, and each time that is not the present.
const DESCRIBE: &str = "find . -mindepth 1 \\( -newermt @4000 -printf '%p %y %m %n %l new\\n' -o -printf '%p %y %m %n %l %T@\\n' \\) | sort
    find . -type f -exec cksum {} + | sort";

const CALLS: &[&str] = &[
    "linkat",
    "?symlink,symlinkat",
    "?mkdir,mkdirat",
    "?rename,?renameat",
    "renameat2",
    "pwrite64",
    "ftruncate",
    "?chmod,fchmodat",
    "utimensat",
    "?unlink",
    "unlinkat",
];

/// `fault` is for strace, with N for the number of the call.
fn stop_at_each_call(fault: &str) {
    if !has_program("strace") {
        return;
    }
    let (cluster, tree) = (Cluster::of(1), Tree::with_makefile(MAKEFILE));
    let before = tree.shell(&format!("{SETUP}; {DESCRIBE}")).stdout;
    tree.ferry(&[]).succeeds();
    let after = tree.shell(DESCRIBE).stdout;
    let log = cluster.files.path("strace");
    let mut stops = 0;
    for calls in CALLS {
        for number in 1.. {
            tree.shell(SETUP).succeeds();
            let (trace, inject) = (
                format!("trace={calls}"),
                format!("inject={calls}:{}", fault.replace('N', &number.to_string())),
            );
            let strace =
                ["strace", "-fqq", "-b", "execve", "-o", log.to_str().unwrap(), "-e", &trace, "-e", &inject];
            let run = tree.run(&mut wrapped(&strace, &cluster.command(&tree, &["-j1"])));
            let traced = std::fs::read_to_string(&log).unwrap();
            if !traced.contains("(INJECTED)") && !traced.contains("killed by SIGKILL") {
                run.succeeds();
                cluster.assert_all_remote();
                assert_eq!(tree.shell(DESCRIBE).stdout, after);
                break;
            }
            stops += 1;
            let state = cluster.files.path("cache");
            tree.ferry_with(&[("XDG_CACHE_HOME", state.to_str().unwrap())], &["nothing"]).succeeds();
            let now = tree.shell(DESCRIBE).stdout;
            let is_whole = now == after || (now == before && !run.status.success());
            assert!(
                is_whole,
                "{inject}: {}\n{now}\nbefore:\n{before}\nafter:\n{after}\n{traced}",
                run.stderr
            );
        }
    }
    assert!(stops > 40, "only {stops} calls were stopped");
}

#[test]
fn by_a_kill() {
    stop_at_each_call("signal=KILL:when=N");
}

#[test]
fn by_an_error() {
    stop_at_each_call("error=EIO:when=N");
}

#[test]
fn by_an_error_that_stops_the_undoing_too() {
    stop_at_each_call("error=EIO:when=N+");
}
