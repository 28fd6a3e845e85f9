//! After random edits to a random project, a cached build leaves what an uncached one does.

use fastrand::Rng;

use crate::cached::Cached;
use crate::support::Tree;

const SOURCES: [&str; 6] = ["s0", "s1", "near/h", "far/h", "parts/p0", "parts/p1"];

/// Each target reads the one before it or not, and undeclared files in one of several ways.
fn makefile(random: &mut Rng) -> String {
    let mut text = "all: t0 t1 t2 t3 t4 t5\n".to_owned();
    for target in 0..6 {
        let source = if target > 0 && random.bool() {
            format!("t{}", random.usize(..target))
        } else {
            "Makefile".to_owned()
        };
        let reads = [
            "cat s0",
            "cat link",
            "cat near/h || cat far/h",
            "cat parts/*",
            "test -x s1 && echo runs",
            "test -s s1 && echo full",
            "echo $$FLAVOUR $$TERM",
            "test -f $@ && echo again",
        ];
        let reads: Vec<_> = (0..2).map(|_| reads[random.usize(..reads.len())]).collect();
        let writes = [
            "mv $@.new $@",
            "cat $@.new > $@; rm $@.new",
            "cat $@.new >> $@",
            "mkdir -p obj; mv $@.new obj/$@; ln -sf obj/$@ $@",
            "cmp -s $@.new $@ || cp $@.new $@",
        ];
        let write = writes[random.usize(..writes.len())];
        text += &format!(
            "t{target}! {source}\n\t@{{ cat {source}; {}; true; }} > $@.new 2>&1; {write}; wc -c $@\n",
            reads.join("; ")
        );
    }
    text
}

/// There are few states, so that earlier ones come back.
fn edit(random: &mut Rng) -> String {
    let file = SOURCES[random.usize(..SOURCES.len())];
    match random.usize(..9) {
        0 | 1 => format!("echo {} > {file}", random.usize(..2)),
        2 => format!("rm -f {file}"),
        3 => format!(": > {file}; chmod {} {file}", ["644", "755"][random.usize(..2)]),
        4 => format!("ln -sf {file} link"),
        5 => format!("rm -f t{}", random.usize(..6)),
        _ => "rm -rf t? t?.new obj".to_owned(),
    }
}

#[test]
fn a_cached_build_equals_an_uncached_one() {
    const STATE: &str =
        "find . -mindepth 1 -printf '%p %y %m %l\\n' | sort; find . -type f | sort | xargs sha256sum";
    let mut hits = 0;
    for seed in 0..4 {
        let random = &mut Rng::with_seed(seed);
        let text = makefile(random);
        let (cached, plain) = (Cached::with_makefile(&text), Tree::with_makefile(&text));
        let mut change = "mkdir near far parts; echo far > far/h; echo 0 > s0".to_owned();
        for round in 0..12 {
            let environment = ["FLAVOUR", "TERM"].map(|name| (name, ["a", "a", "a", "b"][random.usize(..4)]));
            [&cached.tree, &plain].iter().for_each(|tree| _ = tree.shell(&change).succeeds());
            let expected = plain.ferry_with(&environment, &["-j1"]);
            cached
                .tree
                .run(cached.command(&["-j1"]).envs(environment))
                .succeeds_printing(&expected.succeeds().stdout);
            assert_eq!(
                cached.tree.shell(STATE).stdout,
                plain.shell(STATE).stdout,
                "seed {seed}, round {round}:\n{text}"
            );
            hits += cached.places().matches(":cache").count();
            change = edit(random);
        }
    }
    assert!(hits > 40, "only {hits} hits, which proves little");
}
