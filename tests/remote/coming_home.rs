//! What cannot travel is dropped before it has any effect, and runs here with its reason on record.

use crate::cluster::{Cluster, Worker, is_root, wrapped};
use crate::support::{Run, Tree, has_program};

/// `script` must come home for `reason`, and what it did first must be done exactly once.
#[track_caller]
fn assert_comes_home(setup: &str, script: &str, reason: &str) -> Run {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(format!("all:\n\t@echo once >> log; {script}\n"));
    tree.shell(setup).succeeds();
    let run = cluster.make(&tree, &["-j1"]);
    run.succeeds();
    assert_eq!(tree.read("log"), "once\n");
    cluster.assert_home("all", reason);
    assert_eq!(cluster.job("all")["attempts"], 2);
    run
}

#[test]
fn the_network() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    assert_comes_home("", &format!("bash -c ': > /dev/tcp/127.0.0.1/{port}'"), "the network");
    listener.set_nonblocking(true).unwrap();
    assert_eq!(std::iter::from_fn(|| listener.accept().ok()).count(), 1);
}

#[test]
fn an_internet_socket_matters_only_once_it_is_used() {
    if !has_program("/usr/bin/python3") {
        return;
    }
    let uses = [
        ("probes", "s.setsockopt(SOL_SOCKET, SO_REUSEPORT, 1)"),
        ("sends", "s.sendto(bytes(1), HERE)"),
        ("names", "s.getsockname()"),
        ("tunes", "s.setsockopt(IPPROTO_IP, IP_TTL, 1)"),
        ("moves", "os.dup2(s.fileno(), 9)"),
        ("waits", "select.epoll().register(s)"),
    ];
    let listener = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let here = format!("('127.0.0.1', {})", listener.local_addr().unwrap().port());
    let rule = |(target, code): (&str, &str)| {
        let code = code.replace("HERE", &here);
        let start = "import os, select; from _socket import *; s = socket(AF_INET, SOCK_DGRAM)";
        format!("all: {target}\n{target}:\n\t@/usr/bin/python3 -IS -c \"{start}; {code}; s.close()\"\n")
    };
    let (cluster, tree) = (Cluster::of(1), Tree::with_makefile(uses.map(rule).concat()));
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_remote("probes", 1);
    uses[1..].iter().for_each(|(target, _)| cluster.assert_home(target, "the network"));
    listener.set_nonblocking(true).unwrap();
    assert_eq!(std::iter::from_fn(|| listener.recv(&mut [0; 8]).ok()).count(), 1);
}

#[test]
fn a_device() {
    assert_comes_home("", "ls /dev/ptmx > /dev/null", "/dev/ptmx");
}

#[test]
fn a_file_of_proc_that_is_not_listed() {
    assert_comes_home("", "cat /proc/uptime > /dev/null", "/proc/uptime");
}

#[test]
fn a_tree_that_is_deeper_than_a_path_can_say() {
    if has_program("perl") {
        let script = "perl -e 'mkdir(1 x 250) && chdir(1 x 250) || die for 1..20'; rm -r 11*";
        assert_comes_home("", script, "too long");
    }
}

#[test]
fn the_mount_table() {
    assert_comes_home("", "df . > /dev/null", "/proc/self/mountinfo");
}

#[test]
fn a_fifo_that_it_did_not_make() {
    assert_comes_home("mkfifo fifo", ": <> fifo", "FIFO");
}

#[test]
fn a_fifo_that_it_leaves() {
    assert_comes_home("", "mkfifo fifo", "FIFO");
}

#[test]
fn a_process_left_running() {
    // Only a job at home has the variable, so no process outlives the test.
    assert_comes_home(
        "",
        "test -n \"$$FERRY_POOL\" || sleep 600 > /dev/null 2>&1 &",
        "leaves a process running",
    )
    .complains_of("so it runs here");
}

#[test]
fn a_signal_to_a_stranger() {
    assert_comes_home("", &format!("kill -0 {}", std::process::id()), "a process outside the job");
}

#[test]
fn a_make_under_another_name() {
    let setup = format!("mkdir bin; cp {} bin/make; echo 'x:' > sub.mk", crate::support::FERRY);
    assert_comes_home(&setup, "bin/make -s -f sub.mk > /dev/null", "runs a make");
}

#[test]
fn a_set_id_bit() {
    assert_comes_home("touch in", "install -m 4755 in out; [ -u out ]", "set-id");
}

#[test]
fn a_hook_for_git() {
    assert_comes_home("mkdir -p .git/hooks", "touch .git/hooks/pre-commit", "git's hooks");
}

#[test]
fn another_owner() {
    if is_root() {
        assert_comes_home("", "touch out; chown 1:1 out", "another owner");
    }
}

#[test]
fn a_move_that_only_root_may_make() {
    if is_root() {
        assert_comes_home("mkdir -m 555 closed; mkdir into", "mv closed into", "root's rights");
    }
}

#[test]
fn ptrace_and_unknown_calls() {
    if has_program("perl") {
        let ptrace = if cfg!(target_arch = "x86_64") { 101 } else { 117 };
        assert_comes_home("", &format!("perl -e 'syscall({ptrace}, 2, 1, 0, 0)'"), "ptrace");
        assert_comes_home("", "perl -e 'syscall(999)'", "system call 999");
    }
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_foreign_system_call_convention() {
    let source = r#"echo 'int main(void) { long r; __asm__ volatile("int $0x80" : "=a"(r) : "a"(20)); }' > old.c; cc -o old old.c"#;
    let probe = Tree::empty();
    if probe.shell(&format!("{source}; ./old")).status.success() {
        assert_comes_home(source, "./old", "foreign system call");
    } else {
        eprintln!("this kernel has no 32-bit calls, so none can slip past the filter");
    }
}

#[test]
fn native_code_needs_a_like_processor() {
    if !is_root() {
        return;
    }
    let mut cluster = Cluster::of(1);
    let tree = Tree::with_makefile("all:\n\t@/bin/echo -march=native\n");
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_all_remote();

    cluster.files.write("cpuinfo", "vendor_id : another\n");
    let disguise = ["unshare", "-m", "sh", "-ec", "mount --bind cpuinfo /proc/cpuinfo; exec \"$@\"", "sh"];
    let unlike = Worker::spawn(&mut wrapped(&disguise, &cluster.worker_command(&[])));
    cluster.addresses = vec![unlike.address.clone()];
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_home("all", "a like processor");

    tree.write("Makefile", "all:\n\t@/bin/echo @outer\n");
    tree.write("outer", "-O2 @inner\n");
    tree.write("inner", "-g\n");
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_all_remote();
    tree.write("inner", "'-march=native'\n");
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_home("all", "a like processor");
}

#[test]
fn the_terminal_matters_unless_bash_only_looks_at_it() {
    if !has_program("script") {
        return;
    }
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "all: probes tries needs\nprobes:\n\t@bash -c :\ntries:\n\t@(: < /dev/tty) 2> /dev/null || true\n\
         needs:\n\t@(: < /dev/tty)\n",
    );
    let on_terminal = ["sh", "-c", "script -qec \"$*\" /dev/null", "sh"];
    tree.run(&mut wrapped(&on_terminal, &cluster.command(&tree, &[]))).succeeds();
    cluster.assert_remote("probes", 1);
    cluster.assert_home("tries", "terminal");
    cluster.assert_home("needs", "terminal");
}

#[test]
fn like_jobs_then_start_at_home_and_others_do_not() {
    let cluster = Cluster::of(1);
    let tree =
        Tree::with_makefile("all: one two other\none two:\n\tcat /proc/uptime > $@\nother:\n\tdate > $@\n");
    cluster.make(&tree, &["-j1"]).succeeds();
    cluster.assert_home("two", "a job like it needs /proc/uptime");
    assert_eq!([cluster.job("one")["attempts"].clone(), cluster.job("two")["attempts"].clone()], [2, 1]);
    cluster.assert_remote("other", 1);
}

#[test]
fn some_jobs_never_leave() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        ".NOEXPORT:\n.NOEXPORT: kept\nall: kept plus marked free\n.BEGIN:\n\t@:\n.END:\n\t@:\n\
         kept free:\n\t@:\nplus:\n\t+@:\nmarked: .MAKE\n\t@:\n",
    );
    cluster.make(&tree, &[]).succeeds();
    for target in [".BEGIN", ".END", "kept", "plus", "marked"] {
        let job = cluster.job(target);
        assert!(job["ran"] == "local" && job["attempts"] == 1, "{job}");
    }
    cluster.assert_remote("free", 1);
}

#[test]
fn a_snapshot_of_the_machine_that_no_known_caller_asks_for() {
    for path in ["/proc/meminfo", "/proc/mounts", "/proc/self/cgroup", "/sys/devices/system/cpu/cpu0"] {
        assert_comes_home("", &format!("test -r {path} && echo yes || echo no"), path).mentions("yes");
    }
    assert_comes_home("", "stat -f . > /dev/null", "a file system");
}

#[test]
fn extended_attributes_and_access_lists() {
    if !has_program("setfacl") || !has_program("getfattr") {
        return;
    }
    let noted = "echo old > f; setfattr -n user.note -v kept f";
    assert_comes_home(noted, "echo new > f; getfattr -n user.note f", "extended attributes").mentions("kept");
    assert_comes_home(noted, "getfattr -d f", "extended attributes").mentions("kept");
    let handed_down = "mkdir d; setfacl -d -m u::rwx,g::rwx,o::- d";
    assert_comes_home(handed_down, "touch d/f; stat -c %a d/f", "an access list").mentions("660");
}

#[test]
fn a_directory_or_link_that_could_not_be_made_again() {
    if is_root() {
        for (setup, reason) in [("mkdir old", "make again"), ("ln -s x old", "make again")] {
            let setup = format!("{setup}; chown -h 1234:1234 old");
            assert_comes_home(&setup, "mv old new; stat -c %u:%g new", reason).mentions("1234:1234");
        }
        assert_comes_home("mkdir d; chown 1234 d", "rmdir d; mkdir d; stat -c =%u d", "unlike a new one")
            .mentions("=0");
    }
}

#[test]
fn two_names_of_one_file() {
    assert_comes_home("touch a; ln a b", "chmod 600 a; stat -c %a b", "more than one hard link")
        .mentions("600");
    assert_comes_home("ln -s x a", "ln a b", "hard link of the symbolic link");
}

#[test]
fn a_way_out_of_a_removed_directory() {
    assert_comes_home("mkdir d", "cd d; rmdir ../d; mkdir ../d", "removed");
}

#[test]
fn an_output_whose_time_and_inode_another_may_hold() {
    if has_program("git") {
        let setup = "echo 1 > data; git init -q; git add data; git -c user.name=t -c user.email=t@t commit -qm one; rm data";
        assert_comes_home(
            setup,
            "GIT_CONFIG_GLOBAL=/dev/null git checkout -q HEAD -- data",
            "may have recorded",
        );
    }
    if has_program("clang-14") {
        assert_comes_home("", "echo 'int a;' > a.h; clang-14 -x c-header a.h -o a.pch", "may have recorded");
    }
}

#[test]
fn a_process_that_hides_from_its_tracer() {
    if has_program("perl") {
        let undumpable = format!(
            "perl -e 'syscall({}, {}, 0); stat STDOUT or die'",
            libc::SYS_prctl,
            libc::PR_SET_DUMPABLE
        );
        assert_comes_home("", &undumpable, "a control of its process");
    }
}

#[test]
fn a_descriptor_that_the_make_inherited_once_it_is_used() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "all: idle named read written\nidle:\n\t@echo > $@\nnamed:\n\t@cat /dev/fd/7 | cat > $@\n\
         read:\n\t@head -n 1 <&7 > $@\nwritten:\n\t@yes | head -n 100000 >&8\n",
    );
    tree.write("list", "line\n");
    let with_two_more = ["sh", "-c", "exec \"$@\" 7< list 8> log", "sh"];
    tree.run(&mut wrapped(&with_two_more, &cluster.command(&tree, &["-j1"]))).succeeds();
    cluster.assert_remote("idle", 1);
    for (target, descriptor) in [("named", "7"), ("read", "7"), ("written", "8")] {
        cluster.assert_home(target, &format!("the descriptor {descriptor}"));
    }
    assert_eq!(
        (tree.read("named"), tree.read("read"), tree.read("log").len()),
        ("line\n".into(), "line\n".into(), 200_000)
    );
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_call_that_a_filter_around_the_worker_refuses() {
    if !is_root() || !has_program("cc") {
        return;
    }
    // The first is on no list of the sandbox's, the second is guarded, and the third is on its list of harmless ones.
    let calls = [libc::SYS_unshare, libc::SYS_personality, libc::SYS_mincore];
    let mut cluster = Cluster::empty();
    cluster.files.write("refuse.c", include_str!("refuse.c"));
    cluster.files.shell("cc -o refuse refuse.c").succeeds();
    let numbers = calls.map(|call| call.to_string());
    let wrapper = Vec::from_iter(numbers.iter().flat_map(|number| ["./refuse", number]));
    let worker = Worker::spawn(&mut wrapped(&wrapper, &cluster.worker_command(&["--sandbox", "chroot"])));
    cluster.addresses.push(worker.address.clone());
    let rule = |call| {
        format!(
            "all: {call}\n{call}:\n\t@perl -e 'syscall({call}, 0, 0, 0) < 0 && $$!{{EPERM}} and print {call}'\n"
        )
    };
    let tree = Tree::with_makefile(calls.map(rule).concat() + "all: plain\nplain:\n\t@:\n");
    cluster.make(&tree, &["-j1"]).succeeds_printing("");
    cluster.assert_remote("plain", 1);
    for number in numbers {
        cluster.assert_home(&number, "needs");
    }
}
