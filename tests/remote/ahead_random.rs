//! Random recursive projects, whose directories use each other's files without saying so. Built on workers, each must
//! give the tree, the output and the status of its serial build.

use fastrand::Rng;

use crate::cluster::Cluster;
use crate::support::{Run, Tree};

const STATE: &str = "find . -mindepth 1 -printf '%p %y %m %l\\n' | sort; find . -type f | sort | xargs cksum";

/// What a job may do with an earlier directory, `{}`. It prints what it finds.
const USES: &[&str] = &[
    "cat {}/lib",
    "cat {}/o0.aside",
    "cat {}/maybe 2>/dev/null || echo none",
    "echo {}/*.aside",
    "{}/tool",
    "cat {}/link",
    "cat {}/made/deep",
    "cat {}/copied",
    "find {}/made -type f",
    "test {}/lib -nt {}/Makefile && echo newer",
    "cat ../log",
];

/// What a directory's last job may do beside making its library.
const DEEDS: &[&str] = &[
    ":",
    "echo here > maybe",
    "rm -f {}/maybe",
    "echo more >> {}/o0.aside",
    "mv {}/lib {}/was; cp {}/was {}/lib",
];

fn makefile(random: &mut Rng, dir: usize, is_gnu: bool, fails: bool) -> String {
    let mut pick = |choices: &[&str]| match dir {
        0 => ":".to_owned(),
        _ => choices[random.usize(..choices.len())].replace("{}", &format!("../d{}", random.usize(..dir))),
    };
    let mut text = String::from("all: lib tool\n");
    text += &match pick(&["", "", "include {}/part.mk", "WORD != cat {}/lib | cksum"]) {
        line if line == ":" => String::new(),
        line if is_gnu && line.starts_with("WORD") => format!("WORD := $(shell {})\n", &line[8..]),
        line => line + "\n",
    };
    for object in 0..3 {
        // The first directory is slow, so that the scout gets out.
        let pause = if dir + object == 0 { "sleep 0.5" } else { ":" };
        let [one, other] = [pick(USES), pick(&[":", ":", "cat {}/lib"])];
        text += &format!(
            "o{object}:\n\t{pause}; {{ echo $@ $(WORD); {one}; {other}; }} > $@\n\tcksum $@ > $@.aside\n"
        );
    }
    text += "tool: o1\n\tprintf '#!/bin/sh\\necho %s\\n' \"`cksum o1`\" > $@; chmod +x $@\n";
    text += "lib: o0 o1 o2 tool\n\tcat o0 o1 o2 > $@; ln -s lib link; mkdir -p made; cp lib made/deep\n";
    text += &format!("\techo WORD = d{dir} > part.mk; echo d{dir} >> ../log; {}\n", pick(DEEDS));
    text + &format!("\techo said d{dir} `cksum $@`\n\t{}\n", !fails)
}

fn project(seed: u64) -> (Tree, &'static str) {
    let random = &mut Rng::with_seed(seed);
    let dialect = ["gnu", "bsd"][random.usize(..2)];
    let dirs = random.usize(3..7);
    let failing = random.usize(..2 * dirs);
    let tree = Tree::empty();
    for dir in 0..dirs {
        let text = makefile(random, dir, dialect == "gnu", dir == failing);
        tree.write_aged(&format!("d{dir}/Makefile"), text, crate::support::ONE_HOUR);
    }
    let names = Vec::from_iter((0..dirs).map(|dir| format!("d{dir}")));
    let visit = |dir: &str| format!("$(MAKE) -C {dir} && cp {dir}/o2 {dir}/copied");
    let all = names.join(" ");
    let top = match random.usize(..3) {
        0 => format!("all:\n\tfor d in {all}; do {} || exit 1; done\n", visit("$$d")),
        1 => names
            .iter()
            .fold("all:\n".to_owned(), |text, dir| text + &format!("\t{} || exit 1\n", visit(dir))),
        _ => {
            let chain: String = names.windows(2).map(|pair| format!("{}: {}\n", pair[1], pair[0])).collect();
            format!("all: {all}\n.PHONY: {all}\n{chain}{all}:\n\t{}\n", visit("$@"))
        }
    };
    tree.write("Makefile", top);
    (tree, dialect)
}

fn outcome(tree: &Tree, run: &Run) -> (bool, Vec<String>, String) {
    let printed = run.stdout.lines().chain(run.stderr.lines());
    let said = printed
        .filter(|line| line.starts_with("said") || line.contains("No such") || line.contains("not found"));
    (run.status.success(), said.map(str::to_owned).collect(), tree.shell(STATE).stdout)
}

#[test]
fn random_recursive_projects_give_the_serial_build() {
    let cluster = Cluster::empty().with(&["--slots", "8"]).with(&["--slots", "8"]);
    let seeds = std::env::var("SEEDS").map_or(8, |seeds| seeds.parse().unwrap());
    let mut seen = [0; 3];
    for seed in 0..seeds {
        let (serial, dialect) = project(seed);
        let expected = outcome(&serial, &serial.ferry(&["-s", "--dialect", dialect]));
        let (tree, _) = project(seed);
        let more = ["-j32", "-j32", "-j3", "--repair"][seed as usize % 4];
        let run = cluster.make(&tree, &["-s", "--dialect", dialect, more]);
        assert_eq!(outcome(&tree, &run), expected, "seed {seed}:\n{}{}", run.stdout, run.stderr);
        let jobs = cluster.jobs();
        assert!(
            jobs.iter().all(|job| job["ran"] == "remote" || job["reason"] == "runs ${MAKE}"),
            "{jobs:#?}"
        );
        seen[0] += jobs.iter().filter(|job| job["ahead"] == true).count();
        seen[1] += jobs.iter().filter(|job| job["wasted"] != 0).count();
        seen[2] += usize::from(!expected.0);
    }
    assert!(!seen.contains(&0), "used guesses, wasted ones and failed builds: {seen:?}");
}
