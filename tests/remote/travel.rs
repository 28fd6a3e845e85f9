//! Jobs that travel though they need more than the project and the system: the user's toolchains, a loopback, colours.

use crate::cluster::{Cluster, modes, wrapped};
use crate::support::{Run, Tree, has_program};

/// A build in `project`, by a user whose home is the tree.
fn build(cluster: &Cluster, home: &Tree, makefile: &str, path: &str, options: &[&str]) -> Run {
    home.write("project/Makefile", makefile);
    let mut command = cluster.command(home, &[&["-j1"], options].concat());
    let path = format!("{}:/usr/bin:/bin", home.path(path).display());
    let run = home.run(command.current_dir(home.path("project")).env("HOME", home.root()).env("PATH", path));
    run.succeeds();
    run
}

fn home_with_toolchain() -> Tree {
    let home = Tree::empty();
    home.write_executable("tools/bin/arm-none-cc", "#!/bin/sh\ncat \"${0%/*}/../$1\"\n");
    for name in [
        "lib/specs",
        "arm-none/lib/crt",
        "lib/.netrc",
        "lib/site.key",
        "lib/closed",
        "etc/settings",
        "../notes",
    ] {
        home.write(&format!("tools/{name}"), name);
    }
    home.shell("chmod 600 tools/lib/closed; ln -s .. tools/share").succeeds();
    home
}

#[test]
fn a_toolchain_in_the_home_travels_and_nothing_else_there_does() {
    let (cluster, home) = (Cluster::of(1), home_with_toolchain());
    let names = [
        "lib/specs",
        "arm-none/lib/crt",
        "lib/.netrc",
        "lib/site.key",
        "lib/closed",
        "etc/settings",
        "share/notes",
    ];
    let rules = names
        .map(|name| format!("{name}!\n\t@arm-none-cc {name} {}\n", name.replace(['/', '.'], "_")))
        .concat();
    build(&cluster, &home, &format!("all: {}\n{rules}", names.join(" ")), "tools/bin", &[]);
    names[..2].iter().for_each(|name| cluster.assert_remote(name, 1));
    names[2..].iter().for_each(|name| cluster.assert_home(name, "outside the shared paths"));
}

#[test]
fn a_script_leads_to_one_too_unless_that_is_turned_off() {
    let (cluster, home) = (Cluster::of(1), home_with_toolchain());
    let makefile = "all:\n\t@${HOME}/tools/bin/arm-none-cc lib/specs\n";
    build(&cluster, &home, makefile, "absent", &[]).mentions("lib/specs");
    cluster.assert_all_remote();
    build(&cluster, &home, makefile, "absent", &["--share-toolchains=false"]);
    cluster.assert_home("all", "outside the shared paths");
}

#[test]
fn rustups_compiler_travels() {
    let home = std::path::PathBuf::from(std::env::var_os("HOME").unwrap());
    if !has_program("rustup") || !home.join(".rustup/toolchains").is_dir() {
        return eprintln!("skipped: rustup has no toolchain in the home");
    }
    let (cluster, tree) = (Cluster::of(1), Tree::with_makefile("a: a.rs\n\trustc a.rs\n"));
    tree.write("a.rs", "fn main() { println!(\"made\") }\n");
    let mut command = cluster.command(&tree, &["-j1"]);
    command.env("HOME", home).envs(std::env::vars_os().filter(|(name, _)| name == "RUSTUP_TOOLCHAIN"));
    tree.run(&mut command).succeeds();
    cluster.assert_all_remote();
    tree.shell("./a").succeeds_printing("made\n");
}

#[test]
fn the_closing_line_names_what_kept_most_of_the_build_at_home() {
    let (cluster, home) = (Cluster::of(1), home_with_toolchain());
    let makefile = "all: a b c\na b c:\n\t@cat ${HOME}/tools/etc/settings > $@\n";
    let run = build(&cluster, &home, makefile, "absent", &[]);
    let last = run.stderr.lines().last().unwrap();
    assert!(last.contains("3 jobs") && last.ends_with("/tools/etc would let workers read that"), "{last}");
}

#[test]
fn an_object_directory_outside_the_checkout_can_be_made_writable() {
    let (cluster, home) = (Cluster::of(1), Tree::empty());
    home.shell("mkdir objects").succeeds();
    let makefile = "all:\n\t@echo made > ${HOME}/objects/a\n";
    build(&cluster, &home, makefile, "absent", &["--writable", "../objects"]);
    cluster.assert_all_remote();
    assert_eq!(home.read("objects/a"), "made\n");
    build(&cluster, &home, makefile, "absent", &[]);
    cluster.assert_home("all", "objects");
}

#[test]
fn ccache_a_worktree_and_parallel_lto_travel() {
    if !["ccache", "git", "gcc", "make"].into_iter().all(has_program) {
        return;
    }
    let (cluster, home) = (Cluster::of(1), Tree::empty());
    home.write("main/a.c", "int main(void) { return 0; }\n");
    home.write(".config/ccache/ccache.conf", "max_size = 1G\n");
    let prepare = "mkdir bin; ln -s /usr/bin/ccache bin/gcc; cd main; git init -q; git add .
        git -c user.name=a -c user.email=a@b commit -qm a; git worktree add -q ../project";
    home.shell(prepare).succeeds();
    let makefile = "all: a.o a\na.o:\n\tgcc -DHEAD=$$(git rev-parse HEAD) -flto -c a.c\na: a.o\n\tgcc -flto=auto a.o -o a\n";
    build(&cluster, &home, makefile, "bin", &[]);
    cluster.assert_all_remote();
    home.shell("project/a").succeeds();
}

#[test]
fn a_job_that_talks_to_itself_gets_a_loopback() {
    if !has_program("python3") || !modes().contains(&"namespace".to_owned()) {
        return eprintln!("skipped: it needs a worker in namespace mode");
    }
    let (mut cluster, home) = (Cluster::empty(), Tree::empty());
    cluster.add(&["--sandbox", "namespace"]);
    let outside = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let listen = "import socket, sys\ns = socket.socket(); s.bind(('127.0.0.1', 0)); s.listen(1)\n";
    home.write(
        "project/own.py",
        format!(
            "{listen}socket.create_connection(s.getsockname()).send(b'hi'); print(s.accept()[0].recv(2))"
        ),
    );
    home.write(
        "project/other.py",
        format!("{listen}socket.create_connection(('127.0.0.1', {}))", outside.local_addr().unwrap().port()),
    );
    let makefile = "all: own other\nown:\n\t@python3 own.py > $@\nother:\n\t@python3 -B other.py\n";
    build(&cluster, &home, makefile, "absent", &[]);
    assert_eq!(home.read("project/own"), "b'hi'\n");
    cluster.assert_remote("own", 2);
    cluster.assert_home("other", "the network");
}

#[test]
fn colours_reach_a_terminal_and_never_a_pipe() {
    if !has_program("script") || !has_program("gcc") {
        return;
    }
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "all: a.o b.o\na.o:\n\tgcc -Wall -c a.c\nb.o:\n\tgcc -Wall -c a.c -o b.o 2>log\n",
    );
    tree.write("a.c", "void f(void) { int unused; }\n");
    let results = cluster.files.path("results");
    for (on_terminal, ran) in
        [(true, "remote"), (true, "cache"), (false, "remote"), (false, "cache"), (true, "cache")]
    {
        tree.shell("rm -f a.o b.o log").succeeds();
        let mut ferry =
            cluster.command(&tree, &["-j1", "--progress", "never", "--cache", results.to_str().unwrap()]);
        ferry.env("TERM", "xterm");
        let in_script = ["/bin/sh", "-c", r#"exec script -qec "$*" /dev/null"#, "sh"];
        let run = tree.run(&mut if on_terminal { wrapped(&in_script, &ferry) } else { ferry });
        run.succeeds().mentions("unused");
        assert_eq!(run.stdout.contains("\x1b[01;35m"), on_terminal, "{}", run.stdout);
        assert_eq!(cluster.job("a.o")["ran"], ran);
        assert!(!tree.read("log").contains('\x1b'));
    }
}

#[test]
fn ninja_needs_no_launcher_and_its_files_stay_as_they_were() {
    if !["ninja", "cmake", "meson"].into_iter().all(has_program) {
        return;
    }
    for (configure, tool) in [
        ("cmake -G Ninja -S . -B out", &["ninja", "-C", "out"][..]),
        ("cmake -G Ninja -S . -B out", &["cmake", "--build", "out"]),
        ("meson setup out", &["ninja", "-C", "out"]),
    ] {
        let (cluster, tree) = (Cluster::of(1), Tree::empty());
        tree.write("a.c", "int main(void) { return 0; }\n");
        tree.write(
            "CMakeLists.txt",
            "cmake_minimum_required(VERSION 3.10)\nproject(a C)\nadd_executable(a a.c)\n",
        );
        tree.write("meson.build", "project('a', 'c')\nexecutable('a', 'a.c')\n");
        tree.shell(&format!("git init -q; HOME=/nowhere {configure}; cp out/build.ninja before")).succeeds();
        let ferry = cluster.command(&tree, &[]);
        let mut command = tree.program(env!("CARGO_BIN_EXE_ferryctl"), &["run"]);
        command.args(ferry.get_args()).arg("--").args(tool);
        tree.run(command.envs(ferry.get_envs().filter_map(|(name, value)| Some((name, value?))))).succeeds();
        cluster.assert_all_remote();
        assert_eq!(cluster.jobs().len(), 2);
        tree.shell("out/a; cmp before out/build.ninja; ninja -C out").succeeds().mentions("no work to do");
    }
}
