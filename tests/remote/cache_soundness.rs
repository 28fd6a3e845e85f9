//! What a hit must not get wrong. Each case makes `out`, changes something that the job did not name, and makes it
//! again. That must miss, in a cache directory and among a worker's kept results, and give the right value.

use std::process::Command;

use crate::cached::Cached;
use crate::cluster::{Cluster, wrapped};
use crate::support::{Tree, has_program};

#[derive(Default)]
struct Case {
    needs: &'static [&'static str],
    setup: &'static str,
    script: &'static str,
    options: &'static [&'static str],
    /// Puts back an input that the job uses up.
    restore: &'static str,
    edit: &'static str,
    /// The variables of the first build, and of the second.
    variables: [&'static [(&'static str, &'static str)]; 2],
    /// What `show` prints after the second; by default, `out`.
    show: &'static str,
    right: &'static str,
}

impl Case {
    #[track_caller]
    fn misses(self) {
        if !self.needs.iter().all(|program| has_program(program)) {
            return;
        }
        let cluster = Cluster::of(1);
        for uses_worker in [false, true] {
            let cached = Cached::with_makefile(&format!("out:\n\t@{}\n", self.script.replace('$', "$$")));
            let tree = &cached.tree;
            let tools = Tree::empty();
            tree.shell(&format!("TOOLS={}; {}", tools.root().display(), self.setup)).succeeds();
            let make = |round: usize, variables: &[(&str, &str)]| {
                tree.shell("rm -rf out").succeeds();
                let fresh = format!("--cache={}", cached.files.path(&format!("fresh-{round}")).display());
                let mut command: Command = match uses_worker {
                    true => cluster.command(tree, &[&[fresh.as_str()], self.options].concat()),
                    false => cached.command(self.options),
                };
                command
                    .env("PATH", format!("{}:/usr/bin:/bin", tools.root().display()))
                    .env("HOME", "/nowhere");
                tree.run(command.envs(variables.iter().copied())).succeeds();
                let report = if uses_worker { cluster.jobs() } else { cached.files.report("report") };
                report[0]["ran"].as_str().unwrap().to_owned()
            };
            // The first run may leave files that the next reads, as Python does.
            let hits = (0..4).any(|round| {
                let ran = make(round, self.variables[0]);
                tree.shell(self.restore).succeeds();
                ran == "cache"
            });
            assert!(hits, "it never hits, so its miss would show nothing");
            tree.shell(self.edit).succeeds();
            assert_ne!(make(9, self.variables[1]), "cache");
            tree.shell(if self.show.is_empty() { "cat out" } else { self.show })
                .succeeds_printing(self.right);
        }
    }
}

const USERS: [&[(&str, &str)]; 2] = [&[("USER", "first")], &[("USER", "second")]];

#[test]
fn a_python_module_that_is_edited_to_the_same_length() {
    Case {
        needs: &["/usr/bin/python3"],
        setup: "echo 'N = 1' > conf.py; touch -d @1000000000 conf.py; echo 'import conf; print(conf.N)' > gen.py",
        script: "python3 gen.py > out",
        edit: "echo 'N = 2' > conf.py",
        right: "2\n",
        ..Case::default()
    }
    .misses();
}

#[test]
fn a_time_that_an_unknown_program_saw() {
    let timed = |script, right| Case {
        setup: "mkdir dir; echo a > dir/a; touch -d @1000000000 dir/a dir",
        script,
        edit: "touch -d @1100000000 dir/a dir",
        right,
        ..Case::default()
    };
    Case { needs: &["perl"], ..timed("perl -e 'print +(stat q(dir/a))[9]' > out", "1100000000") }.misses();
    timed("stat -c %Y dir > out", "1100000000\n").misses();
    Case { show: "stat -c %Y out", ..timed("cp -a dir out", "1100000000\n") }.misses();
}

#[test]
fn a_time_that_a_source_or_a_script_asks_for() {
    Case {
        setup: "echo __TIMESTAMP__ > a.c; touch -d 2001-06-01 a.c",
        script: "cc -E -P a.c | cut -c22-25 > out",
        edit: "touch -d 2002-06-01 a.c",
        right: "2002\n",
        ..Case::default()
    }
    .misses();
    Case {
        setup: "echo '[ a -nt b ] && echo a || echo b' > which; touch -d @1000 a; touch -d @2000 b",
        script: "sh which > out",
        edit: "touch -d @3000 a",
        right: "a\n",
        ..Case::default()
    }
    .misses();
}

#[test]
fn the_time_in_a_precompiled_header() {
    Case {
        needs: &["clang-14"],
        setup: "echo 'int a;' > a.h; touch -d @1000000000 a.h; : > a.c",
        script: "clang-14 -x c-header a.h -o - > out",
        edit: "touch a.h",
        show: "clang-14 -include-pch out -fsyntax-only a.c",
        ..Case::default()
    }
    .misses();
}

#[test]
fn a_program_that_only_has_a_known_name() {
    Case {
        needs: &["perl"],
        setup: "cp /usr/bin/perl cat; touch -d @1000 a",
        script: "./cat -e 'print +(stat q(a))[9]' > out",
        edit: "touch -d @2000 a",
        right: "2000",
        ..Case::default()
    }
    .misses();
}

#[test]
fn a_known_program_with_a_library_of_the_projects() {
    Case {
        setup: "printf '#include <stdio.h>\\n#include <sys/stat.h>\\n__attribute__((constructor)) void show(void) \
                { struct stat s; stat(\"a\", &s); dprintf(1, \"%%ld\", s.st_mtime); }' > spy.c
                cc -shared -fPIC -o spy spy.c; touch -d @1000 a",
        script: "LD_PRELOAD=./spy cat a > out",
        edit: "touch -d @2000 a",
        right: "2000",
        ..Case::default()
    }
    .misses();
}

#[test]
fn a_generator_that_cannot_see_times_hits_and_one_that_can_does_not() {
    let reads = "#include <stdio.h>\nint main(void) { putchar(getc(fopen(\"in\", \"r\"))); EXTRA; }\n";
    let own_call = "long b[32], r; __asm__ volatile(\"syscall\" : \"=a\"(r) : \"a\"(4), \"D\"(\"in\"), \"S\"(b) : \"rcx\", \"r11\", \"memory\")";
    let mut extras = vec![("", "cache"), ("int stat(); long b[32]; stat(\"in\", b)", "local")];
    extras.extend(cfg!(target_arch = "x86_64").then_some((own_call, "local")));
    for (extra, again) in extras {
        let cached = Cached::with_makefile("out:\n\t./gen > out\n");
        cached.tree.write("gen.c", reads.replace("EXTRA", extra));
        cached.tree.shell("cc -w -o gen gen.c; echo a > in").succeeds();
        let cached = cached.warm();
        cached.tree.shell("touch -d @1000 in gen").succeeds();
        cached.remake(&[], again);
    }
}

#[test]
fn a_directorys_mode() {
    Case {
        setup: "mkdir -p tree/private",
        script: "cp -R tree out",
        edit: "chmod 700 tree/private",
        show: "stat -c %a out/private",
        right: "700\n",
        ..Case::default()
    }
    .misses();
}

#[test]
fn hard_links_that_come_or_go() {
    let linked = |setup, edit, right| Case {
        setup,
        script: "cp -dR d out",
        edit,
        show: "stat -c %h out/a",
        right,
        ..Case::default()
    };
    linked("mkdir d; echo x > d/a; ln d/a d/b", "rm d/b; cp d/a d/b", "1\n").misses();
    linked("mkdir d; echo x > d/a; cp d/a d/b", "ln -f d/a d/b", "2\n").misses();
}

#[test]
fn a_second_name_of_a_file_that_is_changed_and_then_removed() {
    for script in ["echo more >> in; rm in; : > out", "echo more >> in; echo new > new; mv new in; : > out"] {
        Case {
            setup: "echo old > in",
            script,
            restore: "echo old > in",
            edit: "ln in twin",
            show: "cat twin",
            right: "old\nmore\n",
            ..Case::default()
        }
        .misses();
    }
}

#[test]
fn holes_and_attributes_of_an_input() {
    let setup = "head -c 1M /dev/zero > in";
    let edit = "rm in; truncate -s 1M in";
    Case { setup, script: "cp in out", edit, show: "stat -c %b out", right: "0\n", ..Case::default() }
        .misses();
    Case {
        needs: &["setfattr"],
        setup: "touch in",
        script: "cp -a in out",
        edit: "setfattr -n user.note -v kept in",
        show: "getfattr --only-values -n user.note out",
        right: "kept",
        ..Case::default()
    }
    .misses();
}

#[test]
fn a_variable_that_a_template_a_tool_or_a_binary_names() {
    let named =
        |setup, script| Case { setup, script, variables: USERS, right: "second\n", ..Case::default() };
    Case { needs: &["envsubst"], ..named("echo '${USER}' > in", "envsubst < in > out") }.misses();
    named(
        "printf '#!/bin/sh\\necho $USER\\n' > $TOOLS/who-built; chmod +x $TOOLS/who-built",
        "who-built > out",
    )
    .misses();
    let source = "echo 'char pad[5000000] = {1}; char *getenv(); int puts(); int main() { puts(getenv(\"USER\")); }' > gen.c";
    named(source, "cc -o $$.gen gen.c; ./$$.gen > out; rm $$.gen").misses();
    let built = "echo 'char pad[5000000] = {1}; char *getenv(); int puts(); int main() { puts(getenv(\"USER\")); }' | cc -xc -o gen -";
    named(built, "./gen > out").misses();
}

#[test]
fn a_variable_whose_name_is_pieced_together() {
    Case {
        script: "a=US; eval echo \\$${a}ER > out",
        variables: USERS,
        right: "second\n",
        ..Case::default()
    }
    .misses();
}

#[test]
fn a_variable_that_the_user_ignores_and_the_shell_reads() {
    Case {
        setup: "mkdir old new; for v in old new; do echo \"echo $v\" > $v/tool; chmod +x $v/tool; done",
        script: "tool > out",
        options: &["--cache-ignore-env", "PATH"],
        variables: [&[("PATH", "old:/usr/bin:/bin")], &[("PATH", "new:old:/usr/bin:/bin")]],
        right: "new\n",
        ..Case::default()
    }
    .misses();
}

#[test]
fn the_mode_that_an_output_would_be_made_with() {
    for (script, old) in
        [("cp in out", "644"), ("umask 077; echo > out", "644"), ("echo > out; chmod u+x out", "644")]
    {
        let cached = Cached::with_makefile(&format!("out: in\n\t{script}\n"));
        let mode = || cached.tree.shell("stat -c %a out; rm out").stdout;
        let setup =
            format!("echo new > in; chmod 755 in; echo old > out; chmod {old} out; touch -d @1000 out");
        cached.tree.shell(&setup).succeeds();
        cached.make(&[]).succeeds();
        mode();
        cached.make(&[]).succeeds();
        let from_the_cache = mode();
        cached.tree.ferry(&[]).succeeds();
        assert_eq!(from_the_cache, mode(), "{script}");
    }
}

#[test]
fn what_is_done_to_a_directory_after_it_is_ensured() {
    let cached = Cached::with_makefile("keys: in\n\tmkdir -p keys; chmod 700 keys; touch keys\n");
    cached.tree.write("in", "");
    cached.make(&[]).succeeds();
    cached.tree.shell("chmod 755 keys; touch -d @1000 keys").succeeds();
    cached.make(&[]).succeeds();
    cached.tree.shell("stat -c %a keys").succeeds_printing("700\n");
    cached.tree.ferry(&["-q"]).succeeds();
}

#[test]
fn standard_input_that_was_empty_the_first_time() {
    let cached = Cached::with_makefile("out:\n\tcat > out\n");
    cached.remake(&[], "local");
    cached.tree.shell("rm out").succeeds();
    cached.tree.run(&mut wrapped(&["sh", "-c", "echo yes | \"$@\"", "sh"], &cached.command(&[]))).succeeds();
    assert_eq!(cached.tree.read("out"), "yes\n");
}

#[test]
fn a_switch_of_ferrys_is_not_taken_for_the_same_word_in_an_output() {
    let cached = Cached::with_makefile("out:\n\t@cat in > out\n");
    cached.tree.write("in", "true\n");
    cached.remake(&[("FERRY_AUDIT", "true")], "local");
    cached.remake(&[], "cache");
}
