//! Files, modes, links, times, output and status are those of a local run.

use std::os::unix::fs::MetadataExt;
use std::time::SystemTime;

use crate::cluster::{Cluster, is_root, modes, wrapped};
use crate::support::{ONE_HOUR, Tree, has_program};

/// Every name with its type, mode, owner, link count and target, then every file's sum.
const DESCRIBE: &str =
    "find . -printf '%p %y %m %u %g %l' -type f -printf ' %n' -printf '\\n' -o -printf '\\n' | sort
    find . -type f -exec cksum {} + | sort";

/// Builds at one path, first locally and then on workers in each mode that this user can have.
#[track_caller]
fn assert_as_local(setup: &str, makefile: &str) {
    let tree = Tree::empty();
    let reset = || {
        tree.shell("chmod -R u+rwX .; find . -mindepth 1 -delete").succeeds();
        tree.write("Makefile", makefile);
        tree.shell(setup).succeeds();
    };
    reset();
    let local = tree.ferry(&["-j1", "-s"]);
    local.succeeds();
    let expected = tree.shell(DESCRIBE).stdout;
    for mode in &modes() {
        reset();
        let cluster = Cluster::empty().with(&["--sandbox", mode]);
        cluster.make(&tree, &["-j1", "-s"]).succeeds_printing(&local.stdout);
        cluster.assert_all_remote();
        assert_eq!(tree.shell(DESCRIBE).stdout, expected, "in {mode} mode");
    }
    tree.shell("chmod -R u+rwX .").succeeds();
}

#[track_caller]
fn assert_script_as_local(setup: &str, script: &str) {
    let lines: String =
        script.lines().map(|line| format!("\t{}\n", line.trim().replace('$', "$$"))).collect();
    assert_as_local(setup, &format!("all:\n{lines}"));
}

#[test]
fn a_compile_finds_an_undeclared_header_and_its_undeclared_output_comes_home() {
    assert_as_local(
        r#"mkdir inc; echo '#define N 42' > inc/n.h
        printf '#include <stdio.h>\n#include "n.h"\nint main(void) { printf("%%d", N); }\n' > tool.c"#,
        "answer: tool\n\t./tool > $@; cat $@ tool.d\ntool: tool.o\n\tcc -o $@ tool.o\ntool.o: tool.c\n\tcc -g -MD -Iinc -c tool.c\n",
    );
}

#[test]
fn new_files_directories_and_links_keep_their_modes() {
    assert_script_as_local(
        "",
        "mkdir -p a/b/c empty; echo x > a/b/c/f; : > nothing; chmod 751 a/b; chmod 400 a/b/c/f
         ln -s b/c/f a/soft; ln -s /nowhere dangling; ln a/b/c/f hard
         (umask 077; echo private > p; mkdir q); mkdir sealed; touch sealed/x; chmod 555 sealed
         touch 'with space' \"$(printf 'new\\nline\\377')\"; cat a/soft",
    );
}

#[test]
fn existing_files_are_removed_renamed_and_changed() {
    assert_script_as_local(
        "mkdir -p old/deep gone/deep was_dir keep; for f in a b c d e f was_file old/deep/x gone/deep/y; do echo $f > $f; done
         ln -s a link; ln -s a unlinked; ln -s x old/deep/l",
        "rm a; mv b b2; mv c swap; mv d c; mv swap d; echo more >> e; chmod 700 f keep
         mv old new; echo z > new/deep/z; rm -r gone; rm unlinked; ln -sf e link
         rmdir was_dir; echo file > was_dir; rm was_file; mkdir was_file; touch was_file/in
         cat c d new/deep/l; ls -AR",
    );
}

#[test]
fn a_change_in_place_keeps_hard_links_and_a_replacement_breaks_them() {
    assert_script_as_local(
        "for f in a b c d; do echo $f > $f; ln $f $f.twin; done; echo e > e",
        "echo more >> a; echo other > b; sed -i s/c/x/ c; mv d d.moved; ln e e.twin; stat -c '%n %h' a b c d.moved e",
    );
}

#[test]
fn files_with_the_same_bytes_never_share_an_inode() {
    assert_script_as_local(
        "echo same > a; echo same > b",
        "cmp a b; ! [ a -ef b ]; cp a c; cp a d; echo more >> a; cat b c; stat -c %h a b c d",
    );
}

#[test]
fn a_job_sees_its_inputs_owners_modes_and_times_and_its_own_identity() {
    assert_script_as_local(
        "echo x > in; chmod 640 in; touch -d '2001-02-03 04:05:06.789' in; mkdir d; touch d/1 d/2 d/3 d/4; ln -s in l",
        "stat -c '%n %a %U %G %s %y %h' in /bin/sh; stat -c '%a %u %g %y' - < in; readlink l
         id; whoami; uname -a; umask; pwd; ulimit -s; ulimit -n; touch mine; stat -c '%U %G' mine; ls -f d; [ -O in ]",
    );
}

#[test]
fn errors_are_the_ones_that_home_gives() {
    assert_script_as_local(
        "mkdir d full; touch f full/x; ln -s loop loop; ln -s missing dangling",
        "cat missing f/x d loop dangling || echo failed; mkdir f d missing/x || echo failed
         rmdir full f || echo failed; rm d missing || echo failed; mv -T d full || echo failed; mv -T f d || echo failed
         ./f || echo failed; ./d || echo failed; cd f || echo failed; ln f d/../f || echo failed; echo through > dangling",
    );
}

#[test]
fn devices_and_descriptors_work_without_proc() {
    assert_script_as_local(
        "printf '#!/bin/sh -e\\necho script $0 $1\\n' > run; chmod +x run",
        "echo gone > /dev/null; cp /dev/null empty; head -c 3 /dev/zero | od -c; head -c 9 /dev/urandom | wc -c
         echo x 2> /dev/null > /dev/full || echo full; echo err > /dev/stderr; echo piped | cat /dev/stdin
         (echo to file > /dev/stdout) > captured; bash -c 'diff <(echo a) <(echo b)' || echo differ
         readlink /proc/self/exe; ./run now; cat; mkfifo fifo; echo through > fifo & cat fifo; wait; rm fifo",
    );
}

#[test]
fn bash_coreutils_and_python_stay_remote() {
    if has_program("bash") && std::path::Path::new("/usr/bin/python3").exists() {
        assert_script_as_local(
            "mkdir -p src/sub; seq 1000 > src/sub/n",
            "bash -c 'for f in src/*/*; do echo $f; done'; cp -a src copy; install -D -m 644 src/sub/n out/n
             sort -rn src/sub/n | sed 3q | grep 9; find copy -type f | xargs wc -l; tar cf t.tar src; rm t.tar
             t=$(mktemp); echo x > $t; rm $t; timeout 5 true; timeout 0.1 sleep 5 || echo timed out; nproc > /dev/null; awk 'END { print NR }' out/n
             /usr/bin/python3 -c 'import json, os, shutil, subprocess, tempfile, threading; shutil.copytree(\"src\", \"py\"); t = threading.Thread(target=subprocess.run, args=([\"echo\", json.dumps(os.listdir(\"py\"))],)); t.start(); t.join(); tempfile.TemporaryFile()'",
        );
    }
}

/// After a few calls, a process answers some `readlink`s by itself. Names that differ only a little, and
/// ones that the job changes, must still get the tracer's answer.
#[test]
fn readlink_stays_right_when_it_is_called_again_and_again() {
    if has_program("perl") {
        assert_script_as_local(
            "mkdir d",
            r#"perl -e 'sub try { print readlink($_) // $!, "\n" for qw(/usr /usr/bin /us /usr/binx /usr/bin/sh /usr/), "$ENV{PWD}/d" } try for 1..20; rmdir "d"; symlink "x", "d"; try; fork or do { try; exit }; wait'"#,
        );
    }
}

/// With seccomp's user notification, a signal makes the test say that the file is missing.
#[test]
fn a_file_test_is_right_under_a_storm_of_signals() {
    assert_script_as_local(
        "touch existing",
        "i=0; while [ $i -lt 1500 ]; do true & true & [ -f existing ] || echo missed; i=$((i + 1)); done; wait; echo done",
    );
}

#[test]
fn a_file_made_on_one_worker_is_read_on_another() {
    let cluster = Cluster::empty().with(&["--label", "one"]).with(&["--label", "two"]);
    let tree = Tree::with_makefile(
        ".WORKER_LABELS.a = one\n.WORKER_LABELS.b = two\n.WORKER_LABELS.c = one\n\
         c: b\n\tcat a b side > c\nb: a\n\tcat a > b; echo changed > side\na:\n\techo a > a; echo first > side\n",
    );
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_all_remote();
    assert_eq!(
        ["a", "b", "c"].map(|target| cluster.job(target)["worker"].clone()),
        [0, 1, 0].map(|index| cluster.addresses[index].clone())
    );
    assert_eq!(tree.read("c"), "a\na\nchanged\n");
}

#[test]
fn a_remote_job_sees_what_a_local_one_wrote_before_it() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        ".NOEXPORT: two\nthree: two\n\t@cat note new; ls gone 2> /dev/null || echo gone\n\
         two: one\n\t@echo local > note; echo new > new; rm gone\none:\n\t@cat note gone; [ ! -f new ]\n",
    );
    tree.write("note", "start\n");
    tree.write("gone", "");
    cluster.make(&tree, &["-j1"]).succeeds_printing("start\nlocal\nnew\ngone\n");
    cluster.assert_remote("three", 1);
}

#[test]
fn outputs_get_present_times_in_the_order_written_unless_the_job_chose_them() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        ".NOEXPORT: after\nafter: all\n\ttouch after\nall:\n\
         \ttouch z; until [ y -nt z ]; do touch y; done; until [ x -nt y ]; do touch x; done; cp -p y like_y\n\
         \tcp -p in copy; mv moved there; touch -d @1000000000.5 set; touch old; mkdir d; touch d/f; touch -d @5 d\n",
    );
    ["in", "moved", "old"].iter().for_each(|name| tree.write_aged(name, "", ONE_HOUR));
    tree.write("before", "");
    let moved = tree.time("moved");
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_remote("all", 1);
    let time = |name| tree.time(name);
    assert!(
        time("before") <= time("z")
            && time("z") < time("y")
            && time("y") < time("x")
            && time("x") <= time("after")
    );
    assert!(time("x") <= time("old") && time("old") <= time("after"));
    assert_eq!([time("like_y"), time("copy"), time("there")], [time("y"), time("in"), moved]);
    let since_epoch = |name| time(name).duration_since(SystemTime::UNIX_EPOCH).unwrap().as_millis();
    assert_eq!([since_epoch("set"), since_epoch("d")], [1_000_000_000_500, 5000]);
}

#[test]
fn a_failed_script_is_final_and_its_files_are_committed() {
    let cluster = Cluster::of(2);
    let tree =
        Tree::with_makefile("all:\n\t@echo why > log; echo said; exit 3\nkilled:\n\t@kill -TERM $$$$\n");
    let run = cluster.make(&tree, &[]);
    run.fails().mentions("said");
    let job = cluster.job("all");
    run.complains_of("Makefile:").complains_of(job["worker"].as_str().unwrap());
    assert!(job["status"] == 3 && tree.read("log") == "why\n");
    cluster.assert_all_remote();
    cluster.make(&tree, &["killed"]).fails();
    cluster.assert_all_remote();
    assert_eq!(cluster.job("killed")["status"], 128 + 15);
}

#[test]
fn each_line_has_its_own_shell_inside_one_job_where_the_dialect_says_so() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile("all:\n\t@x=1; cd /\n\t-@false\n\t@echo x=$$x; pwd; echo aside >&2\n");
    for flags in [&["-B"][..], &["--dialect", "posix", "-j1"]] {
        cluster.make(&tree, flags).succeeds().mentions("x=\n<tree>\n");
        cluster.assert_all_remote();
    }
    cluster.make(&tree, &["-B"]).complains_of("aside");
    cluster.make(&tree, &["-j1"]).succeeds().mentions("x=1\n/\naside\n");
}

#[test]
fn a_directory_can_be_the_target() {
    let cluster = Cluster::of(1);
    let tree =
        Tree::with_makefile("out/tree: in\n\tmkdir -p $@/sub; cp in $@/sub/f; ln -s sub $@/l; touch $@\n");
    tree.write("in", "x");
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_all_remote();
    assert_eq!(tree.read("out/tree/l/f"), "x");
    tree.ferry(&["-q"]).succeeds();
}

const NOBODY: u32 = 65534;

/// Gives the top of the tree to an ordinary user, and builds as that one.
fn make_as_nobody(cluster: &Cluster, tree: &Tree) -> crate::support::Run {
    use std::os::unix::process::CommandExt;
    let program = cluster.files.path("ferry");
    tree.shell(&format!("chown {NOBODY} .; cp {} {}", crate::support::FERRY, program.display())).succeeds();
    cluster.files.shell(&format!("chown -R {NOBODY} tls/client; chown {NOBODY} . tls")).succeeds();
    // The built program may lie where that user cannot reach it, so a copy takes its place.
    let mut command = wrapped(
        &["sh", "-c", "shift; exec \"$0\" \"$@\"", program.to_str().unwrap()],
        &cluster.command(tree, &["-B"]),
    );
    tree.run(command.uid(NOBODY).gid(NOBODY))
}

#[test]
fn an_ordinary_user_gets_the_same_from_a_worker_of_another_user() {
    if !is_root() {
        return;
    }
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "out:\n\t@id -u; cat secret || echo denied; touch /usr/x || echo denied; echo x > out\n",
    );
    tree.shell("echo s > secret; chmod 600 secret").succeeds();
    make_as_nobody(&cluster, &tree).succeeds_printing("65534\ndenied\ndenied\n");
    cluster.assert_all_remote();
    assert_eq!(tree.path("out").metadata().unwrap().uid(), NOBODY);
}

#[test]
fn an_ordinary_user_may_write_past_a_read_only_directory_or_mode() {
    if !is_root() {
        return;
    }
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "all: append linked\nappend:\n\t@echo more >> dir/old\nlinked:\n\t@chmod u+w one; echo more >> one\n",
    );
    let set_up = "mkdir dir; echo old > dir/old; echo old > one; ln one two; chmod a-w dir one";
    tree.shell(&format!("{set_up}; chown -R {NOBODY} .")).succeeds();
    make_as_nobody(&cluster, &tree).succeeds();
    tree.shell("cat dir/old two").succeeds_printing("old\nmore\nold\nmore\n");
    ["append", "linked"].iter().for_each(|target| cluster.assert_home(target, "read-only"));
}

#[test]
fn a_path_cannot_start_at_a_descriptor_that_is_no_directory() {
    if has_program("/usr/bin/python3") {
        let open = "import os; os.open('.', 0, dir_fd=os.open('/dev/null', 0))";
        assert_script_as_local("", &format!("/usr/bin/python3 -IS -c \"{open}\" 2>&1 | grep NotADirectory"));
    }
}

#[test]
fn a_listing_gives_the_inode_numbers_that_stat_does() {
    if has_program("/usr/bin/python3") {
        let compare =
            "import os; print([e.inode() == e.stat().st_ino for d in ('.', 'd') for e in os.scandir(d)])";
        let script = format!("mkdir d d/e; touch d/new; mv old d; /usr/bin/python3 -IS -c \"{compare}\"");
        assert_script_as_local("touch old", &script);
    }
}

#[test]
fn a_slash_after_a_link_does_not_lead_a_removal_or_a_move_through_it() {
    assert_script_as_local(
        "mkdir one two; echo x > two/f; ln -s one l1; ln -s two l2; touch file",
        "rmdir l1/ 2>&1 || echo no; rm -rf l2/ 2>&1 || echo no; mv -T l1/ moved 2>&1 || echo no
         unlink file/ 2>&1 || echo no; ln -s file new/ 2>&1 || echo no; mkdir made/",
    );
}

#[test]
fn holes_stay_holes() {
    let tree = Tree::with_makefile(
        "all:\n\t@truncate -s 8M empty; echo x > ends; truncate -s 4M ends; echo y >> ends; cp input copy\n\
         \t@head -c 1M /dev/zero > dense\n",
    );
    tree.shell("truncate -s 2M input; echo z >> input").succeeds();
    let cluster = Cluster::of(1);
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_all_remote();
    let kibibytes =
        ["empty", "ends", "copy", "dense"].map(|name| tree.path(name).metadata().unwrap().blocks() / 2);
    assert!(kibibytes[..3].iter().all(|&used| used <= 256) && kibibytes[3] >= 1024, "{kibibytes:?}");
    tree.shell("cmp input copy; stat -c %s empty ends; tr -d '\\0' < ends")
        .succeeds_printing("8388608\n4194306\nx\ny\n");
}

#[test]
fn a_directorys_time_moves_only_when_its_names_change_and_never_past_a_later_stamp() {
    let tree = Tree::with_makefile(
        "stamp: filled\n\t@echo new > rewritten/f; touch passing/t; rm passing/t; cat read/f > /dev/null\n\
         \t@touch -hd @1500 read/link; ln -sf f relinked/link\n\
         \t@for n in `seq 200`; do echo > filled/$$n; done; touch stamp\n",
    );
    let setup = "mkdir rewritten passing read relinked filled; echo old | tee rewritten/f > read/f
        ln -s f read/link; ln -s f relinked/link; touch -d @1000 */";
    tree.shell(setup).succeeds();
    let cluster = Cluster::of(1);
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_all_remote();
    tree.shell("find rewritten passing read relinked filled -maxdepth 0 -newermt @2000")
        .succeeds_printing("passing\nrelinked\nfilled\n");
    tree.ferry(&["-q"]).succeeds();
}

#[test]
fn a_write_through_a_mapping_arrives_though_it_moves_no_time() {
    if !has_program("/usr/bin/python3") {
        return;
    }
    let tree = Tree::with_makefile("all:\n\t@/usr/bin/python3 -IS patch.py\n");
    tree.write(
        "patch.py",
        "import mmap\nf = open('image', 'r+b')\nm = mmap.mmap(f.fileno(), 0)\nm[0] = m[0] + 1\n",
    );
    tree.write_aged("image", "a", ONE_HOUR);
    // A tmpfs stamps no write to a page that was read first.
    let store = tempfile::tempdir_in("/dev/shm").unwrap();
    let cluster = Cluster::empty().with(&["--store", store.path().join("store").to_str().unwrap()]);
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_all_remote();
    assert!(tree.read("image") == "b" && tree.time("image") > SystemTime::now() - ONE_HOUR / 2);
}

#[test]
fn a_set_group_id_directory_hands_its_bit_down() {
    assert_script_as_local("chmod g+s .", "mkdir -p a/b; touch a/f; stat -c %a a a/b");
}

#[test]
fn a_default_access_list_above_the_store_changes_no_mode() {
    if !has_program("setfacl") {
        return;
    }
    let mut cluster = Cluster::empty();
    cluster.files.shell("mkdir open; setfacl -d -m u::rwx,g::rwx,o::rwx open").succeeds();
    cluster.add(&["--store", "open/store"]);
    let tree = Tree::with_makefile("all:\n\t@umask 022; touch f; mkdir d\n");
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_all_remote();
    tree.shell("stat -c %a f d").succeeds_printing("644\n755\n");
}

#[test]
fn a_link_to_another_file_system_fails_as_it_would_at_home() {
    let other = tempfile::tempdir_in("/dev/shm").unwrap();
    let tree = Tree::with_makefile(
        "all:\n\t@echo x > a; ln a $$TMPDIR/b 2> /dev/null || { echo copies; cp a $$TMPDIR/b; }\n",
    );
    let cluster = Cluster::of(1);
    tree.run(cluster.command(&tree, &["-j1"]).env("TMPDIR", other.path())).succeeds_printing("copies\n");
    cluster.assert_all_remote();
    assert_eq!(std::fs::read_to_string(other.path().join("b")).unwrap(), "x\n");
}

#[test]
fn a_process_is_told_the_truth_about_itself() {
    assert_script_as_local(
        "",
        "grep -c /scratch/slot /proc/self/maps || true; grep -o '/[^ ]*/grep$' /proc/self/maps | sort -u
         cut -d' ' -f2 /proc/self/stat; ls /proc/self/fd 5< /dev/null | grep -x .; nproc; cat /sys/devices/system/cpu/online",
    );
}

#[test]
fn a_script_gets_the_arguments_and_the_name_that_the_kernel_gives() {
    assert_script_as_local(
        r#"printf '#!/bin/echo  two  words \t\n' > inner; printf '#! ./inner\touter\n' > outer
           printf '#!/bin/sh\nread id name rest < /proc/$$/stat; echo "$0" $name $#\n' > named
           echo 'echo no line' > plain; printf '#!/nowhere\n' > lost; chmod +x *; ln -s named alias"#,
        "./outer 'a b' c; $PWD/inner; ./alias; ./plain; ./lost 2>&1 || echo $?; ./named `seq 5000`
         cp named own; ./own; chmod -x own; ./own 2>&1 || echo $?",
    );
}

#[test]
fn a_program_finds_its_own_names_and_the_libraries_beside_it() {
    let program = r#"#define _GNU_SOURCE
        #include <errno.h>
        #include <stdio.h>
        #include <string.h>
        #include <sys/auxv.h>
        #include <sys/prctl.h>
        #include <unistd.h>
        int answer(void);
        int main(int count, char **words) {
            char name[16], exe[4096] = "", dir[4096], line[4096];
            prctl(PR_GET_NAME, name);
            readlink("/proc/self/exe", exe, sizeof exe);
            printf("%d %s %s %s %s %s\n", answer(), words[0], name, (char *)getauxval(AT_EXECFN), exe, getcwd(dir, sizeof dir));
            for (FILE *maps = fopen("/proc/self/maps", "r"); fgets(line, sizeof line, maps);)
                if (strstr(line, "r-xp") && strchr(line, 47) && strstr(line, "tool")) fputs(strchr(line, 47), stdout);
            return !getcwd(dir, 2) && errno == ERANGE ? 0 : 1;
        }"#;
    assert_script_as_local(
        &format!(
            "mkdir bin lib; echo '{}' > tool.c; echo 'int answer(void) {{ return 42; }}' > a.c
             cc -shared -fPIC -o lib/liba.so a.c; cc -o bin/tool tool.c -Llib -la -Wl,-rpath,'$ORIGIN/../lib'
             cc -static -o bin/static-tool tool.c a.c; ln -s $PWD/bin/tool alias; ln -s bin/static-tool other",
            program.replace("\\n", "\\\\n")
        ),
        &format!(
            "bin/tool; ./alias; ./other; bin/static-tool; {}alias; (cd lib; ../bin/tool)
             cp bin/tool bin/own-tool; bin/own-tool; cp bin/static-tool bin/own-tool; bin/own-tool
             cp bin/tool bin/own-tool; (exec 3>> bin/own-tool; bin/own-tool 2>&1 || echo $?); cmp bin/tool bin/own-tool",
            "./".repeat(200)
        ),
    );
}

#[test]
fn absolute_links_and_steps_above_the_root_lead_where_they_do_at_home() {
    assert_script_as_local(
        "mkdir d; echo old > d/f; ln -s $PWD/d given",
        "ln -s $PWD/d made; echo new > made/g; cat given/f made/g; readlink made; (cd made; pwd -P)
         mv made/g given/h; ln given/h $PWD/i; chmod 640 made/h; touch -d @86400 given/h; stat -c %Y i
         top=../../../../../../../../../..; mkdir $top$PWD/e; cat $top$PWD/i; rmdir $top$PWD/e; rm made/f",
    );
}
