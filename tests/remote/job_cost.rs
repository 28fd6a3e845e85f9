//! The short cuts that make a job cheap change nothing, and are held to counts that do not depend on the clock.

use std::time::Duration;

use ferry_cache::CacheEntry;
use prost::Message;

use crate::cached::Cached;
use crate::cluster::{Cluster, signal, wait_until_gone, wrapped};
use crate::support::{ONE_HOUR, Tree, has_program};

const COMPILE: &str = "cc -Ifirst -I. -Ivia/../second -Ivia";

/// Each source includes headers that are found in the last of several directories.
fn add_sources(tree: &Tree, count: usize) -> String {
    tree.shell("mkdir first second third; ln -s third via").succeeds();
    tree.write("second/a.h", "#include <stddef.h>\n#include <b.h>\n#define A (B + 1)\n");
    tree.write("third/b.h", "#define B 1\n");
    tree.write_aged("third/dated.h", "const char *dated = __TIMESTAMP__;\n", ONE_HOUR);
    for number in 0..count {
        tree.write(&format!("{number}.c"), format!("#include <a.h>\nint f{number} = A;\n"));
    }
    Vec::from_iter((0..count).map(|number| format!("{number}.o"))).join(" ")
}

fn stops_of(cluster: &mut Cluster, target: &str) -> u32 {
    let line = cluster.workers[0].wait_for(&format!("job ended job=\"{target}\""));
    line.rsplit_once("stops=").unwrap().1.trim().parse().unwrap()
}

/// What each stored result depends on, and which programs could tell what had been under the names that it changed.
fn entries(cache: &std::path::Path) -> Vec<String> {
    let keys = std::fs::read_dir(cache.join("ferry-1/memos")).unwrap();
    let files = keys.flat_map(|key| std::fs::read_dir(key.unwrap().path()).unwrap());
    let describe = |file: std::io::Result<std::fs::DirEntry>| {
        let entry = CacheEntry::decode(&std::fs::read(file.unwrap().path()).unwrap()[..]).unwrap();
        let mut lines = Vec::from_iter(
            entry.dependencies.iter().map(|it| format!("{} {it:?}", String::from_utf8_lossy(&it.path))),
        );
        // The compiler's temporary files have other names each time.
        let is_lasting = |path: &&Vec<u8>| !path.starts_with(b"/tmp/cc");
        for program in entry.trace.iter().flat_map(|trace| &trace.programs) {
            let pairs =
                program.probed.iter().filter(is_lasting).map(|path| [&program.path[..], path].join(&b' '));
            lines.extend(pairs.map(|pair| String::from_utf8(pair).unwrap()));
        }
        lines.sort();
        lines.join("\n")
    };
    let mut all = Vec::from_iter(files.map(describe));
    all.sort();
    all
}

#[test]
fn compilers_that_answer_their_own_calls_leave_what_tracing_every_call_would() {
    let tree = Tree::empty();
    let objects = add_sources(&tree, 4);
    tree.write("dated.c", "#include <dated.h>\n");
    let odd = [
        ("piped", format!("{COMPILE} -pipe -MD -c 0.c -o $@")),
        ("dated", format!("{COMPILE} -c dated.c -o $@")),
        ("dated-again", format!("{COMPILE} -c dated.c -o $@")),
        ("elsewhere", format!("{COMPILE} -c 0.c -o $@; cd third; cc -I. -I../second -c ../1.c -o ../$@.2")),
        (
            "shadowed",
            format!(
                "{COMPILE} -c 0.c -o $@; echo '#define B 7' > first/b.h; {COMPILE} -c 0.c -o $@.2; rm first/b.h"
            ),
        ),
        (
            "moved",
            format!(
                "{COMPILE} -c 0.c -o $@; mv second/a.h first; {COMPILE} -M 0.c > $@.2; mv first/a.h second"
            ),
        ),
        ("shadow", "echo '#define B 9' > first/b.h; touch $@".to_owned()),
        ("afterwards", format!("{COMPILE} -c 0.c -o $@")),
    ];
    let names = odd.each_ref().map(|(name, _)| format!("{name}.o")).join(" ");
    let rules = String::from_iter(odd.iter().map(|(name, script)| format!("{name}.o:\n\t@{script}\n")));
    tree.write("Makefile", format!("all: {objects} {names}\n.c.o:\n\t@{COMPILE} -c $<\n{rules}"));
    let [with, without] = [&[][..], &["--trace-every-call"]].map(|options| {
        let mut cluster =
            Cluster::empty().with(&[&["--slots", "1", "--log-level", "debug"], options].concat());
        let cache = cluster.files.path("results");
        cluster.make(&tree, &["-j1", "--cache", cache.to_str().unwrap()]).succeeds();
        cluster.assert_all_remote();
        let outputs = tree.shell("cksum *.o *.2 *.d; rm *.o *.2 *.d first/b.h").succeeds().stdout.clone();
        (outputs, entries(&cache), stops_of(&mut cluster, "3.o"))
    });
    assert_eq!(with.0, without.0);
    assert_eq!(with.1.len(), 4 + odd.len());
    for (with, without) in with.1.iter().zip(&without.1) {
        assert!(with == without, "{with}\n\nbut with every call traced:\n{without}");
    }
    if cfg!(target_arch = "x86_64") {
        // Landlock mode also stops to rewrite paths.
        let most = if crate::cluster::modes() == ["landlock"] { 45 } else { 35 };
        assert!(
            with.2 <= most && without.2 > 200,
            "{} stops, and {} with every call traced",
            with.2,
            without.2
        );
    }
}

#[test]
fn a_plain_command_gets_no_shell() {
    let (cluster, tree) = (Cluster::of(1), Tree::empty());
    // A shell would drop a variable of this name, and set PWD.
    tree.write("GNUmakefile", "export a.b = 1\nunexport PWD\nall: odd bare\nodd: ; env\nbare: ; @bare one\n");
    tree.write_executable("tools/bare", "echo no interpreter for $1\n");
    let path = format!("tools:{}", std::env::var("PATH").unwrap());
    let run = tree.run(cluster.command(&tree, &["-j1"]).env("PATH", path));
    run.succeeds().mentions("\na.b=1\n").never_says("\nPWD=").mentions("no interpreter for one\n");
    cluster.assert_all_remote();

    let tree = Tree::with_makefile(
        ".ORDER: shown killed\nshown:\n\tcat in\nkilled:\n\t@sh kill.sh\nlost:\n\t@no-such-tool\n",
    );
    tree.write("in", "text\n");
    tree.write("kill.sh", "kill -TERM $$\n");
    let here = tree.ferry(&["-j1", "shown", "killed"]);
    cluster.make(&tree, &["-j1", "shown", "killed"]).fails().prints(&here.stdout);
    cluster.assert_all_remote();
    cluster.make(&tree, &["lost"]).fails().mentions("no-such-tool: not found");
    cluster.assert_home("lost", "finds no program no-such-tool");
}

#[test]
fn a_line_that_does_nothing_is_not_sent() {
    if !has_program("make") {
        return;
    }
    let (cluster, tree) = (Cluster::of(1), Tree::empty());
    let idle = "\t@:\n\t@set -e; trap 'rm -f $@' INT;\n";
    tree.write("GNUmakefile", format!("all: out\n{idle}out:\n{idle}\t@touch $@\n{idle}\t@false\n{idle}"));
    crate::other_tools::ferryctl(&cluster, &tree, &["run", "--", "make"]).fails();
    assert_eq!(cluster.jobs().len(), 2);

    tree.write(
        "GNUmakefile",
        format!("all: fine\n{idle}fine:\n{idle}\t@touch $@\n{idle}bad:\n{idle}\t@false\n{idle}"),
    );
    cluster.make(&tree, &[]).succeeds();
    assert_eq!(cluster.jobs().len(), 1);
    cluster.make(&tree, &["bad"]).fails().complains_of("[GNUmakefile:13: bad] Error 1");
    cluster.assert_all_remote();
}

#[test]
fn short_jobs_are_staged_on_a_near_worker() {
    let mut cluster = Cluster::empty().with(&["--log-level", "debug"]);
    let targets = Vec::from_iter((0..200).map(|number| format!("t{number}"))).join(" ");
    let tree = Tree::with_makefile(format!("all: {targets}\n{targets}:\n\t@touch $@\n"));
    cluster.make(&tree, &["-j2"]).succeeds();
    cluster.assert_all_remote();
    cluster.workers[0].wait_for("job staged");
    assert_eq!(crate::lifecycle::most_at_once(&cluster.jobs()), 2);
}

#[test]
fn a_worker_goes_on_when_the_process_that_forks_for_it_is_killed() {
    let (cluster, tree) = (Cluster::of(1), Tree::with_makefile("all:\n\t@echo made\n"));
    let nursery = tree.shell(&format!("pgrep -P {}", cluster.workers[0].pid())).succeeds().stdout.clone();
    signal("KILL", nursery.trim());
    wait_until_gone(nursery.trim());
    cluster.make(&tree, &["-s"]).succeeds().mentions("made\n");
    cluster.assert_all_remote();
}

#[test]
fn a_hit_takes_few_system_calls() {
    if !has_program("strace") {
        return;
    }
    let cached = Cached::with_makefile("");
    let objects = add_sources(&cached.tree, 48);
    cached.tree.write("Makefile", format!("all: {objects}\n.c.o:\n\t@{COMPILE} -c $<\n"));
    cached.make(&["-j2"]).succeeds();
    let log = cached.files.path("strace");
    let [few, all] = [8, 48].map(|count| {
        let goals = Vec::from_iter(objects.split(' ').take(count));
        cached.tree.shell(&format!("rm -f {}", goals.join(" "))).succeeds();
        let strace = ["strace", "-fqq", "-e", "trace=%file", "-o", log.to_str().unwrap()];
        cached.tree.run(&mut wrapped(&strace, &cached.command(&[&["-j2"], &goals[..]].concat()))).succeeds();
        assert_eq!(cached.places().matches(":cache").count(), count);
        std::fs::read_to_string(&log).unwrap().lines().filter(|line| !line.contains(" resumed>")).count()
    });
    assert!((all - few) / 40 <= 80, "{few} calls name a file for 8 hits, and {all} for 48");
}

#[test]
fn a_run_of_hits_sees_what_happens_between_them() {
    // Each header would pass the commit's check, which does not mind a mere touch.
    let touch = "touch -d @1000000 third/dated.h";
    for (between, recipe) in [
        (format!(".NOEXPORT: between\nbetween: a.o\n\t@{touch}\n"), ""),
        (format!("between: a.o\n\t@{touch}\n"), ""),
        ("between: a.o\n".to_owned(), "$(shell $(TOUCH))"),
    ] {
        let cached = Cached { tree: Tree::empty(), files: Tree::empty() };
        add_sources(&cached.tree, 0);
        cached.tree.write("dated.c", "#include <dated.h>\n");
        let compile = format!("{COMPILE} -c dated.c -o $@");
        let rules = format!("b.o: between\n\t@{recipe}{compile}\na.o:\n\t@{compile}\n");
        cached.tree.write(
            "GNUmakefile",
            format!("{rules}ifdef TOUCH\n{between}else\nbetween: a.o\nendif\nunexport MAKEFLAGS TOUCH\n"),
        );
        cached.make(&[]).succeeds();
        cached.tree.shell("rm a.o b.o").succeeds();
        cached.make(&[&format!("TOUCH={touch}")]).succeeds();
        assert!(cached.places().starts_with("a.o:cache b.o:local"), "{between}{}", cached.places());
        assert_eq!(cached.tree.time("third/dated.h"), std::time::UNIX_EPOCH + Duration::from_secs(1_000_000));
    }
}
