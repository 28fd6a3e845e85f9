//! What hits in the cache, what must not, and what is never stored.

use ferry_tls::DEFAULT_DAYS;

use crate::cached::Cached;
use crate::cluster::Cluster;
use crate::support::{ONE_HOUR, Tree, has_program};

const PROGRAM: &str = "prog: main.o lib.a\n\tcc -o $@ main.o lib.a\nlib.a: lib.o\n\trm -f $@; ar rcs $@ lib.o\n\
    lib.c: generate\n\t./generate > $@; echo warning >&2\n";

fn program() -> Cached {
    let cached = Cached::with_makefile(PROGRAM);
    cached.tree.write("main.c", "int answer(void);\nint main(void) { return answer(); }\n");
    cached.tree.write_executable("generate", "#!/bin/sh\necho 'int answer(void) { return 7; }'\n");
    cached
}

#[test]
fn compiles_links_archives_and_generators_hit_with_their_output() {
    if !has_program("cc") {
        return;
    }
    for (first, second) in [(&["-j1"][..], &["-j3"][..]), (&[], &[])] {
        let cached = program();
        let cold = cached.make(first);
        assert_eq!(cached.places(), "lib.a:local lib.c:local lib.o:local main.o:local prog:local");
        let sums = "sha256sum prog *.o lib.a lib.c; stat -c '%a %n' prog *.o";
        let made = cached.tree.shell(&format!("{sums}; rm prog *.o lib.a lib.c")).stdout;
        let warm = cached.make(second);
        warm.succeeds().complains_of("0 local, 5 cached");
        assert_eq!(cached.places(), "lib.a:cache lib.c:cache lib.o:cache main.o:cache prog:cache");
        cached.tree.shell(sums).succeeds_printing(&made);
        cached.tree.shell("./prog").exits_with(7);
        if first.is_empty() {
            warm.prints(&cold.stdout).complains_of("warning\n");
        }
        cached.make(&["-q"]).succeeds();
    }
}

#[test]
fn serial_and_parallel_builds_share_what_does_not_depend_on_the_shells_or_the_streams() {
    let text = "all: plain noisy moving\nplain:\n\trm -f $@\n\t@echo text > $@\nnoisy:\n\t@echo warning >&2; touch $@\n\
        moving:\n\t@cd /\n\t@pwd > ${.CURDIR}/$@\n";
    for (first, second, noisy) in [("-jauto", "-B", "local"), ("-B", "-j2", "cache")] {
        let cached = Cached::with_makefile(text);
        cached.make(&[first]).succeeds();
        cached.tree.shell("rm plain noisy moving").succeeds();
        cached.make(&[second]).succeeds().mentions("rm -f plain\n");
        assert_eq!(cached.places(), format!("moving:local noisy:{noisy} plain:cache"));
        assert_eq!(cached.tree.read("moving") == "/\n", second == "-j2");
    }
}

#[test]
fn an_edit_that_is_taken_back_hits_though_the_old_outputs_are_in_the_way() {
    if !has_program("cc") {
        return;
    }
    let cached = program();
    let original = cached.tree.read("main.c");
    cached.make(&["-j2"]).succeeds();
    cached.tree.write("main.c", "int main(void) { return 3; }\n");
    cached.make(&["-j2"]).succeeds();
    assert_eq!(cached.places(), "main.o:local prog:local");
    cached.tree.write("main.c", original);
    cached.make(&["-j2"]).succeeds();
    assert_eq!(cached.places(), "main.o:cache prog:cache");
    cached.tree.shell("./prog").exits_with(7);
}

#[test]
fn a_script_that_looks_at_its_old_output_depends_on_it() {
    for (script, again) in [
        ("if [ -f out ]; then echo second > out; else echo first > out; fi", "second\n"),
        ("echo first >> out", "old\nfirst\n"),
        ("cp -n in out || true", "old\n"),
    ] {
        let cached = Cached::with_makefile(&format!("out: in\n\t{script}\n"));
        cached.tree.write("in", "first\n");
        let cached = cached.warm();
        cached.tree.write_aged("out", "old\n", ONE_HOUR);
        cached.make(&["out"]).succeeds();
        assert_eq!(cached.tree.read("out"), again, "{script}");
    }
}

#[test]
fn an_output_that_came_out_as_it_was_is_not_taken_for_unchanged() {
    let cached = Cached::with_makefile("out: in\n\techo right > out\n");
    cached.tree.write("in", "");
    for old in ["right\n", "wrong\n"] {
        cached.tree.write_aged("out", old, ONE_HOUR);
        cached.make(&[]).succeeds();
        assert_eq!(cached.tree.read("out"), "right\n");
    }
}

#[test]
fn a_header_that_shadows_another_and_an_included_binary_are_seen() {
    if !has_program("cc") {
        return;
    }
    let cached = Cached::with_makefile("out:\n\tcc -Inear -Ifar -c a.c -o out\n");
    cached.tree.write("a.c", "#include \"a.h\"\n__asm__(\".incbin \\\"data\\\"\");\n");
    cached.tree.write("far/a.h", "int far;\n");
    cached.tree.write("near/other.h", "");
    cached.tree.write("data", "one");
    let cached = cached.warm();
    cached.tree.write("data", "two");
    cached.remake(&[], "local").complains_of("`out' is not in the cache: <tree>/data has changed");
    cached.tree.write("near/a.h", "int near;\n");
    cached.remake(&[], "local").complains_of("<tree>/near/a.h exists now");
}

#[test]
fn a_tool_replaced_with_the_same_size_and_time_is_seen() {
    let cached = Cached::with_makefile("out:\n\ttool > out\n");
    // Large enough for its digest to be remembered between builds.
    let tool = |word| format!("#!/bin/sh\necho {word}\n#{}\n", "x".repeat(40_000));
    cached.files.write_executable("bin/tool", tool("one"));
    let path = format!("{}:/usr/bin:/bin", cached.files.path("bin").display());
    let environment = [("PATH", path.as_str())];
    cached.remake(&environment, "local");
    cached.remake(&environment, "cache");
    cached.files.write("new", tool("two"));
    cached.files.shell("touch -r bin/tool new; cat new > bin/tool; touch -r new bin/tool").succeeds();
    cached.remake(&environment, "local");
    assert_eq!(cached.tree.read("out"), "two\n");
}

#[test]
fn links_globs_sizes_and_modes_are_seen() {
    for (script, change, cause) in [
        ("cat link > out", "ln -sf b link", "link leads elsewhere"),
        ("cat dir/* > out", "echo new > dir/new", "dir holds other names"),
        ("test -s a && echo full > out || echo empty > out", ": > a", "a has changed"),
        ("cp a out", "chmod +x a", "a has another mode"),
        ("cp -p a out", "touch -d 2001-01-01 a", "a has another time"),
        ("ls -l a > out", "touch -d 2001-01-01 a", "a has another time"),
        ("[ a -nt b ] && cp a out || cp b out", "touch -d 2001-01-01 b", "b has another time"),
    ] {
        let cached = Cached::with_makefile(&format!("out:\n\t{script}\n"));
        cached.tree.shell("echo a > a; echo b > b; ln -s a link; mkdir dir; echo old > dir/old").succeeds();
        let cached = cached.warm();
        cached.tree.shell(change).succeeds();
        cached.remake(&[], "local").complains_of(cause);
    }
}

#[test]
fn a_file_that_changes_twice_within_a_tick_is_seen() {
    let rule = |word| format!("{word}:\n\t@echo {word} > in; rm -f out; $(MAKE) out; cat out\n");
    let cached = Cached::with_makefile(&format!("{}{}out:\n\t@cat in > out\n", rule("one"), rule("two")));
    for _ in 0..3 {
        cached.make(&["one", "two"]).succeeds_printing("one\ntwo\n");
    }
    assert_eq!(cached.places(), "one:local out:cache out:cache two:local");
}

#[test]
fn variables_count_unless_they_are_meaningless_and_unnamed() {
    let cached = Cached::with_makefile("out:\n\techo made > out\n").warm();
    let noise = [("SSH_TTY", "1"), ("OLDPWD", "/"), ("TERM", "x"), ("USER", "other"), ("HOME", "/nowhere")];
    cached.remake(&noise, "cache");
    cached.remake(&[("FLAVOUR", "1")], "local").complains_of("the variable FLAVOUR differs");
    cached.remake(&[("NOISE_1", "1"), ("FERRY_CACHE_IGNORE_ENV", "NOISE_*")], "cache");
    cached.remake(&[("TERM", "x"), ("FERRY_CACHE_KEEP_ENV", "TERM")], "local");

    for script in ["echo $$TERM > out", "./show > out", "sh show.txt > out", "env | grep ^TE > out"] {
        let cached = Cached::with_makefile(&format!("out:\n\t{script}\n"));
        cached.tree.write_executable("show", "#!/bin/sh\necho $TERM\n");
        cached.tree.write("show.txt", "echo $TERM\n");
        cached.remake(&[("TERM", "one")], "local");
        cached.remake(&[("TERM", "one")], "cache");
        cached.remake(&[("TERM", "two")], "local");
        assert!(cached.tree.read("out").ends_with("two\n"), "{script}");
    }
}

#[test]
fn a_result_made_while_a_variable_was_ignored_is_not_for_those_who_heed_it() {
    let cached = Cached::with_makefile("out:\n\techo made > out\n");
    cached.remake(&[("CPATH", "/elsewhere"), ("FERRY_CACHE_IGNORE_ENV", "CPATH")], "local");
    cached.remake(&[], "local").complains_of("CPATH");
}

#[test]
fn the_user_and_the_host_count_only_for_a_job_that_asks() {
    if !crate::cluster::is_root() || !has_program("unshare") {
        return;
    }
    let cached = Cached::with_makefile(
        "all: plain host user\nplain:\n\techo > $@\nhost:\n\tuname -n > $@\nuser:\n\tid -G > $@\n",
    );
    cached.make(&["-j2"]).succeeds();
    cached.tree.shell("rm plain host user").succeeds();
    let wrapper = [
        "unshare",
        "--uts",
        "sh",
        "-c",
        "echo elsewhere > /proc/sys/kernel/hostname; exec setpriv --groups 77 \"$@\"",
        "sh",
    ];
    cached.tree.run(&mut crate::cluster::wrapped(&wrapper, &cached.command(&["-j2"]))).succeeds();
    assert_eq!(cached.places(), "host:local plain:cache user:local");
    assert_eq!(cached.tree.read("host"), "elsewhere\n");
}

#[test]
fn some_jobs_are_never_cached() {
    let cached = Cached::with_makefile(
        "all: failure phony unmade home device marked random\n.PHONY: phony\n.NOCACHE: marked\n\
         failure:\n\ttouch $@.log; false\nphony marked:\n\ttouch $@\nunmade:\n\techo ran\n\
         home:\n\tcat /proc/version > $@\ndevice:\n\thead -c1 /dev/zero > $@\nrandom:\n\thead -c1 /dev/urandom > $@\n",
    );
    for random in ["local", "cache"] {
        cached.make(&["-k", "-j2"]).fails();
        let others = "device:local failure:local home:local marked:local phony:local";
        assert_eq!(cached.places(), format!("{others} random:{random} unmade:local"));
        cached.tree.shell("rm failure.log phony home device marked random").succeeds();
    }
}

#[test]
fn jobs_that_each_ensure_one_directory_hit_in_any_order() {
    let cached = Cached::with_makefile("obj/a obj/b:\n\tmkdir -p obj; echo $@ > $@\n");
    for target in ["obj/a", "obj/b"] {
        cached.make(&[target]).succeeds();
        cached.tree.shell("rm -r obj").succeeds();
    }
    cached.make(&["obj/b", "obj/a"]).succeeds();
    assert_eq!(cached.places(), "obj/a:cache obj/b:cache");
}

#[test]
fn libtools_directory_may_be_there_or_not() {
    if !has_program("libtool") {
        return;
    }
    let cached =
        Cached::with_makefile("a.lo b.lo:\n\tlibtool --tag=CC --mode=compile cc -c ${@:.lo=.c} -o $@\n");
    cached.tree.shell("echo 'int a;' > a.c; echo 'int b;' > b.c").succeeds();
    cached.make(&["a.lo", "b.lo"]).succeeds();
    cached.tree.shell("rm -r *.lo *.o .libs").succeeds();
    cached.make(&["b.lo", "a.lo"]).succeeds();
    assert_eq!(cached.places(), "a.lo:cache b.lo:cache");
    assert!(cached.tree.has(".libs/a.o") && cached.tree.has(".libs/b.o"));
}

#[test]
fn a_plain_mkdir_depends_on_whether_its_directory_is_there() {
    let cached =
        Cached::with_makefile("out:\n\tmkdir dir 2>/dev/null && echo made > out || echo found > out\n");
    cached.remake(&[], "local");
    cached.remake(&[], "local");
    assert_eq!(cached.tree.read("out"), "found\n");
}

#[test]
fn verifying_names_only_the_jobs_whose_results_differ() {
    let cached = Cached::with_makefile(
        "all: same clock noisy\nsame:\n\techo > $@\nclock:\n\tdate +%N > $@\nnoisy:\n\tdate +%N; touch $@\n",
    );
    cached.make(&[]).succeeds();
    cached.tree.shell("rm same clock noisy").succeeds();
    let run = cached.make(&["--cache-verify"]);
    run.succeeds().complains_of("`clock' differs from the cached one, in <tree>/clock");
    run.complains_of("`noisy' differs from the cached one, in what it prints").never_says("`same'");
    assert_eq!(cached.places(), "clock:local noisy:local same:local");
}

#[test]
fn a_workers_result_fills_the_cache_and_is_kept_for_another_client_with_the_same_inputs() {
    let cluster = Cluster::of(1);
    let tree =
        Tree::with_makefile("out: in\n\tmkdir -p dir; cat in > dir/copy; cp dir/copy out; echo made\n");
    tree.write("in", "secret\n");
    let authority = ferry_tls::Authority::open(&cluster.files.path("tls")).unwrap();
    authority.issue("other", ferry_tls::Role::Client, DEFAULT_DAYS, &cluster.files.path("other")).unwrap();
    let make = |cache: &str, client: &str| {
        tree.shell("rm -rf out dir").succeeds();
        let (cache, identity) = (cluster.files.path(cache), cluster.files.path(client));
        let run =
            cluster.make(&tree, &["--cache", cache.to_str().unwrap(), "--tls", identity.to_str().unwrap()]);
        run.succeeds().mentions("\nmade\n");
        assert_eq!(tree.read("out"), tree.read("in"));
        let job = cluster.job("out");
        (
            job["ran"].as_str().unwrap().to_owned(),
            job["worker"].is_string(),
            job["bytes_sent"].as_u64().unwrap(),
        )
    };
    assert_eq!(make("first", "tls/client").0, "remote");
    let stored_for_one = cluster.workers[0].metric("store_bytes");
    assert_eq!(make("first", "tls/client"), ("cache".to_owned(), false, 0));

    let (ran, from_worker, _) = make("second", "other");
    assert_eq!((ran.as_str(), from_worker), ("cache", true));
    let stored = cluster.workers[0].metric("store_bytes");
    assert!(stored > stored_for_one / 2 * 3, "the second client must send the inputs too");
    assert_eq!(cluster.workers[0].metric("jobs_total{outcome=\"kept\"}"), 1);
    assert_eq!(make("second", "other"), ("cache".to_owned(), false, 0));

    tree.write("in", "a guess\n");
    assert_eq!(make("third", "other").0, "remote");
    tree.shell("rm -r out dir").succeeds();
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_all_remote();
}

#[test]
fn a_hit_does_not_pass_an_earlier_job_that_remakes_what_it_read() {
    // `header` and `gate` take both seats, and `gate` ends after `header`. So `out` never runs beside `header`.
    let cached = Cached::with_makefile(
        "all: source header gate out\nheader: source\n\t@cp source $@\nout:\n\t@cp header $@\n\
         gate:\n\t@timeout 60 sh -c 'until cmp -s source header; do sleep 0.05; done'; touch $@\n.NOCACHE: gate\n",
    );
    for (text, ran) in [("old", "local"), ("new", "local"), ("new", "cache")] {
        cached
            .tree
            .shell(&format!("echo {text} > source; rm -f gate out; touch -cd 2000-01-01 header"))
            .succeeds();
        cached.make(&["-j2", "--local-jobs", "2"]).succeeds();
        assert_eq!(cached.tree.read("out").trim(), text);
        assert!(cached.places().ends_with(&format!("out:{ran}")), "{}", cached.places());
    }
}
