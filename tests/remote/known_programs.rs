//! Each program that the cache trusts to ignore times, owners and inodes is run for real. In a fresh copy of its
//! inputs it must hit, and a plain run there must give the same.

use std::collections::BTreeSet;

use ferry_model::programs::KNOWN;

use crate::cached::Cached;
use crate::support::has_program;

/// The programs that a script stands for, and the script, which makes `out`.
const EXAMPLES: &[(&str, &str)] = &[
    ("gcc cc1 as", "gcc -g -c a.c -o out"),
    ("g++ cc1plus", "g++ -x c++ -c a.c -o out"),
    ("cpp", "cpp a.c > out"),
    ("gfortran f951", "gfortran -c a.f90 -o out"),
    ("collect2 ld.bfd", "gcc -fuse-ld=bfd a.o -o out"),
    ("ld.gold", "gcc -fuse-ld=gold a.o -o out"),
    ("lld", "gcc -fuse-ld=lld a.o -o out"),
    ("lto1 lto-wrapper", "gcc -flto -frandom-seed=1 a.c -o out"),
    ("clang", "clang-14 -g -c a.c -o out"),
    ("ar ranlib", "ar rcD out a.o; ranlib -D out"),
    ("nm strip objcopy", "nm a.o > out; strip -o b.o a.o; objcopy -O binary a.o c.o"),
    ("dash bash", "dash script > out; bash script >> out"),
    (
        "cat cmp comm cut head",
        "{ cat text; cmp text text; comm text text; cut -c1 text; head -1 text; } > out",
    ),
    ("md5sum sha1sum sha256sum od", "{ md5sum text; sha1sum text; sha256sum text; od text; } > out"),
    (
        "paste sort tail tee tr",
        "{ paste text text; sort -r text; tail -1 text; tr a b < text | tee copy; } > out",
    ),
    ("uniq wc", "{ uniq text; wc text; } > out"),
    ("bison m4", "bison -o out a.y"),
    ("flex", "flex -o out a.l"),
    ("mawk", "mawk '{ print NR, $1 }' text > out"),
    ("groff grotty locale preconv tbl troff", "nroff -man text > out; groff -kt -Tutf8 text >> out"),
    ("basename dirname expr seq", "{ basename a/b; dirname a/b; expr 1 + 1; seq 2; } > out"),
    ("env echo printf pwd", "{ env echo a; env printf b; env pwd; } > out"),
    ("false true sleep timeout", "env false || env true; timeout 9 sleep 0; : > out"),
    ("readlink realpath xargs", "{ readlink link; realpath link; xargs < text; } > out"),
    ("grep", "grep -r a dir > out"),
    ("sed", "sed s/a/b/ text > out; sed -i s/b/c/ out"),
    ("gzip", "gzip -cn text > out"),
    ("rm rmdir mkdir", "mkdir -p new/deep; rmdir new/deep; rm -r new; rm -f text; : > out"),
    ("mktemp truncate", "rm $(mktemp); cat text > out; truncate -s 1 out"),
    ("ln", "ln -s text soft; ln -f text out"),
    ("chmod touch", "chmod +x text; touch text out"),
    ("mv", "mv text out"),
    ("cp", "cp text out; cp -R dir copy"),
    ("install", "install -m 644 text out; install -D text new/text"),
    ("ls find stat", "{ ls -A dir; find dir -type f -printf '%p %m\\n'; stat -c '%a %s' text; } > out"),
    (
        "cmake",
        "cmake -E cmake_echo_color --green done > out; cmake -E cmake_link_script link.txt; \
         cmake -E cmake_symlink_library text one two; cmake -E cmake_progress_start . 0",
    ),
];

const INPUTS: &str = "echo 'int main(void) { return 0; }' > a.c; gcc -c a.c; printf 'end\\n' > a.f90
    printf '%%%%\\na: ;\\n' > a.y; printf '%%%%\\na ;\\n' > a.l; printf 'a\\nb\\n' > text; ln -s text link
    echo 'test -s text && echo dir/*' > script; mkdir dir; echo a > dir/a; echo 'touch linked' > link.txt";
const DESCRIBE: &str = "find . -printf '%p %y %m %l\\n' | sort; find . -type f -exec cksum {} + | sort";

#[test]
fn every_known_program_has_an_example() {
    let names = KNOWN.iter().flat_map(|known| known.names.split(' '));
    let known: BTreeSet<&str> = names.map(|name| name.split('=').next().unwrap()).collect();
    let shown: BTreeSet<&str> = EXAMPLES.iter().flat_map(|(names, _)| names.split(' ')).collect();
    assert_eq!(known, shown);
}

#[test]
fn each_hits_in_a_fresh_copy_and_gives_what_a_plain_run_gives_there() {
    let tools =
        ["g++", "gfortran", "ld.gold", "ld.lld", "clang-14", "bison", "flex", "mawk", "nroff", "cmake"];
    if !tools.into_iter().all(has_program) {
        return;
    }
    let cached = Cached::with_makefile("");
    cached.files.shell(&format!("mkdir inputs; cd inputs; {INPUTS}")).succeeds();
    let inputs = cached.files.path("inputs");
    for (_, script) in EXAMPLES {
        println!("{script}");
        let lay_out = |time: u32| {
            let copy = format!("find . -mindepth 1 -delete; cp -R {}/. .", inputs.display());
            cached.tree.shell(&format!("{copy}; find . -exec touch -hd @{time} {{}} +")).succeeds();
            cached.tree.write("Makefile", format!("out:\n\t@{}\n", script.replace('$', "$$")));
        };
        lay_out(1_000_000_000);
        cached.remake(&[], "local");
        lay_out(1_100_000_000);
        cached.remake(&[("LOGNAME", "another"), ("TERM", "another"), ("COLUMNS", "20")], "cache");
        let from_the_cache = cached.tree.shell(DESCRIBE).stdout;
        lay_out(1_100_000_000);
        cached
            .tree
            .ferry_with(&[("LOGNAME", "another"), ("TERM", "another"), ("COLUMNS", "20")], &[])
            .succeeds();
        assert_eq!(cached.tree.shell(DESCRIBE).stdout, from_the_cache, "{script}");
    }
}

#[test]
fn cmakes_count_of_progress_is_no_dependency_of_cmakes_alone() {
    if !has_program("cmake") {
        return;
    }
    for (script, again) in [
        ("cmake -E cmake_echo_color --progress-dir=CMakeFiles --progress-num=1 text; : > out", "cache"),
        ("ls CMakeFiles/Progress > out", "local"),
    ] {
        let cached = Cached::with_makefile(&format!("out:\n\t@{script}\n"));
        cached.tree.write("CMakeFiles/Progress/count.txt", "4\n");
        cached.remake(&[], "local");
        cached.tree.shell("rm -f CMakeFiles/Progress/1; touch CMakeFiles/Progress/2").succeeds();
        cached.remake(&[], again);
    }
}
