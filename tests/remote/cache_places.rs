//! One cache for checkouts at other paths, of other people, under other variables.

use std::process::Command;

use fastrand::Rng;

use crate::cluster::Cluster;
use crate::support::{Run, Tree, has_program};

const STATE: &str =
    "find . -mindepth 1 -printf '%p %y %m %l\\n' | sort; find . -type f | sort | xargs sha256sum";

const SOURCES: [(&str, &str); 10] = [
    (
        "plain.c",
        "#include <stdio.h>\n#include \"one.h\"\n#include \"a-long-name.h\"\nint plain(void) { return ONE; }\n",
    ),
    ("main.c", "int main(void) { return 0; }\n"),
    ("warns.c", "#include \"one.h\"\nint warns(void) { int unused; return ONE; }\n"),
    ("file.c", "const char *file = __FILE__;\n"),
    ("length.c", "int length = sizeof __FILE__;\n"),
    ("asserts.c", "#include <assert.h>\nvoid asserts(int a) { assert(a); }\n"),
    ("include/one.h", "#define ONE 1\n"),
    ("include/a-long-name.h", "#include <stddef.h>\n"),
    ("data", "data\n"),
    ("asks.m4", "esyscmd(`echo $TEAM_'`SETTING')"),
];

/// Recipes whose results are the same at any path, or are rewritten for it. `ROOT` is the project's path.
const MOVABLE: &[&str] = &[
    "$(CC) -Iinclude -O2 -c plain.c -o $@",
    "$(CC) -I$(ROOT)/. -I$(ROOT)/include -MD -MP -MF $@.d -c $(ROOT)/plain.c -o $@",
    "$(CC) -I$(ROOT)/include -MMD -MT $(ROOT)/$@ -MT $(ROOT)/other-$@ -MF $@.d -c plain.c -o $(ROOT)/$@",
    "cd $(ROOT)/include && $(CC) -Wall -I. -c $(ROOT)/warns.c -o ../$@",
    "$(CC) -c file.c -o $@",
    "$(CC) -g -ffile-prefix-map=$(ROOT)=. -Iinclude -c plain.c -o $@",
    "$(CC) -ffile-prefix-map=$(ROOT)=. -c $(ROOT)/length.c -o $@",
    "$(CC) $(ROOT)/main.c -o $@",
    "base=`echo $@ | sed 's|\\.o$$||'`; $(CC) -Iinclude -MD -MF $$base.Tpo -c plain.c -o $@ && mv -f $$base.Tpo $$base.Po",
    "$(CC) -c main.c -o $@.part\n\tar rcs $@ $@.part\n\trm $@.part",
    "sort < data | tr a-z A-Z > $@",
    "cp $(ROOT)/data $@",
];

/// Recipes that leak the path, the user or a variable.
const LEAKY: &[&str] = &[
    "$(CC) -g -c main.c -o $@",
    "$(CC) -g -gz -c main.c -o $@",
    "$(CC) -Wa,-g -pipe -c main.c -o $@",
    "$(CC) --coverage -frandom-seed=1 -c main.c -o $@; rm -f *.gcno",
    "$(CC) -c $(ROOT)/file.c -o $@",
    "$(CC) -c $(ROOT)/length.c -o $@",
    "$(CC) -fdebug-prefix-map=$(ROOT)=. -c $(ROOT)/length.c -o $@",
    "$(CC) -c $(ROOT)/asserts.c -o $@",
    "$(CC) -DPLACE='\"$(ROOT)\"' -E -P -dM main.c | grep PLACE | wc -c > $@",
    "$(CC) -E $(ROOT)/main.c | gzip -cn > $@",
    "$(CC) -E $(ROOT)/main.c > $@.i; sha256sum < $@.i > $@; rm $@.i",
    "$(CC) -g -c main.c -o $@.part; md5sum < $@.part > $@; rm $@.part",
    "$(CC) main.c -Wl,-rpath,$(ROOT)/lib -o $@",
    "$(CC) -M -I$(ROOT)/include plain.c > $@",
    "ld -r -b binary $(ROOT)/data -o $@",
    "objcopy -I binary -O srec $(ROOT)/data $@; wc -c < $(ROOT)/data >> $@",
    "pwd | sha256sum > $@",
    "p'w'd | wc -c > $@",
    "a=p; b=wd; $$a$$b | wc -c > $@",
    "/bin/pwd | tr -cd / > $@",
    "basename $$PWD > $@",
    "basename $(ROOT) > $@",
    "echo $(ROOT) | sed 's|/[^/]*|../|g' > $@",
    "{ echo $(ROOT); } | wc -c > $@",
    "printf '%.25s' $(ROOT) | tr -cd / > $@",
    "test $(ROOT) \\< $(ROOT)/../b; x=$(ROOT); echo $${#x} > $@",
    "cd include; echo $$OLDPWD | wc -c > ../$@",
    "realpath --relative-to=. /usr > $@",
    "readlink -f data | md5sum > $@",
    "ln -sr /usr $@",
    "ln -s $(ROOT)/data $@",
    "mkdir -p $@.dir\"$(ROOT)\"; touch $@",
    "cat ../beside > $@",
    "cd ..; cat beside > $(ROOT)/$@",
    "mawk 'BEGIN { print length(ENVIRON[\"PW\" \"D\"]), length(ENVIRON[\"CI_JOB\" \"_ID\"]) }' > $@",
    "echo $$USER $$HOME | md5sum > $@",
    "echo $$GITHUB_RUN_ID | md5sum > $@",
    "echo $$PATH | wc -c > $@",
    "eval 'echo $$CI_JOB''_ID' | md5sum > $@",
    "env | grep RUN_ID | md5sum > $@",
    "perl -e 'print length $$ENV{\"GITHUB_RUN\" . \"_ID\"}' > $@",
    "perl -MCwd -e 'print length getcwd' > $@",
    "{ mine || echo none; } > $@ 2>/dev/null",
    "command -v mine > $@ || :",
    "echo $$TEAM_SETTING | md5sum > $@",
    "sh -c 'echo $$TEAM_''SETTING' | md5sum > $@",
    "env -u NONE | grep TEAM_ | md5sum > $@",
    "env -S 'echo $${TEAM_''SETTING}' | md5sum > $@",
    "m4 asks.m4 | md5sum > $@",
];

/// Somebody's checkout, with their home and their variables.
struct Place {
    top: Tree,
    dir: String,
    number: usize,
}

impl Place {
    fn new(number: usize, dir: &str) -> Self {
        let place = Self { top: Tree::empty(), dir: dir.to_owned(), number };
        place.top.write("home/bin/other", "");
        place.top.write(&format!("{dir}/../beside"), format!("{number}\n"));
        if number % 2 == 1 {
            place.top.write_executable("home/bin/mine", "#!/bin/sh\necho mine\n");
        }
        place
    }

    fn check_out(&self, makefile: &str) {
        self.top.shell(&format!("rm -rf {}", self.dir)).succeeds();
        for (name, text) in SOURCES.into_iter().chain([("Makefile", makefile)]) {
            self.top.write(&format!("{}/{name}", self.dir), text);
        }
    }

    fn run(&self, mut command: Command) -> Run {
        let home = self.top.path("home");
        let id = "7".repeat(self.number + 3);
        command.current_dir(self.top.path(&self.dir)).env("HOME", &home).env("USER", format!("user{id}"));
        command.env("PATH", format!("{0}/bin:{0}/absent/bin:/usr/bin:/bin", home.display()));
        command.env("TEAM_SETTING", format!("secret-{id}")).env(format!("ONLY_AT_{id}"), "1");
        command.env("TOOLS_HOME", &home).env("npm_config_user", &id);
        self.top.run(command.env("GITHUB_RUN_ID", &id).env("CI_JOB_ID", &id))
    }

    /// What a build printed and left, and the targets that came from the cache.
    fn build(&self, makefile: &str, mut command: Command) -> (String, Vec<String>) {
        self.check_out(makefile);
        command.args(["-j1", "--report"]).arg(self.top.path("report"));
        let run = self.run(command);
        run.succeeds();
        let state = self.run(self.top.program("/bin/sh", &["-ec", STATE])).stdout;
        let errors =
            Vec::from_iter(run.stderr.lines().filter(|line| !line.starts_with("ferry: "))).join("\n");
        let hits = self.top.report("report").into_iter().filter(|job| job["ran"] == "cache");
        (
            format!("{}{errors}\n{state}", run.stdout),
            hits.map(|job| job["target"].as_str().unwrap().to_owned()).collect(),
        )
    }

    fn cached(&self, cache: &Tree) -> Command {
        self.top.command(&["--cache", cache.path("results").to_str().unwrap()])
    }
}

fn makefile(recipes: &[&str], compiler: &str, is_gnu: bool) -> String {
    let root = if is_gnu { "ROOT := $(CURDIR)\n.DEFAULT_GOAL := all\n" } else { "ROOT = ${.CURDIR}\n" };
    let targets = Vec::from_iter((0..recipes.len()).map(|number| format!("t{number}.o")));
    let rules = targets.iter().zip(recipes).map(|(target, recipe)| format!("{target}:\n\t{recipe}\n"));
    format!("{root}CC = {compiler}\nall: {}\n{}", targets.join(" "), String::from_iter(rules))
}

fn compilers() -> Vec<&'static str> {
    ["gcc", "clang-14"].into_iter().filter(|name| has_program(name)).collect()
}

#[test]
fn a_build_through_anothers_cache_equals_a_plain_one() {
    for (seed, compiler) in (0..4).zip(compilers().into_iter().flat_map(|name| [name; 2])) {
        let random = &mut Rng::with_seed(seed);
        // clang's assembler has no -g.
        let suits =
            |recipe: &&str| compiler == "gcc" || (recipe.contains("$(CC)") && !recipe.contains("-Wa,"));
        let mut recipes = Vec::from_iter(MOVABLE.iter().chain(LEAKY).copied().filter(suits));
        random.shuffle(&mut recipes);
        let text = makefile(&recipes, compiler, seed % 2 == 0);
        let cache = Tree::empty();
        for number in 0..3 {
            let names = (0..random.usize(1..5)).map(|_| "x".repeat(random.usize(1..14)));
            let place = Place::new(number, &format!("work/{}", Vec::from_iter(names).join("/")));
            let (plain, _) = place.build(&text, place.top.command(&[]));
            let (cached, hits) = place.build(&text, place.cached(&cache));
            let differing =
                Vec::from_iter(cached.lines().zip(plain.lines()).filter(|(one, other)| one != other));
            assert!(cached == plain, "seed {seed}, place {number}: {differing:#?}\n{text}");
            for (target, recipe) in
                recipes.iter().enumerate().filter(|(_, it)| number > 0 && MOVABLE.contains(it))
            {
                assert!(hits.contains(&format!("t{target}.o")), "seed {seed}: {compiler} missed {recipe}");
            }
        }
    }
}

#[test]
fn debugging_binds_an_object_and_the_way_out_is_named() {
    let (cache, text) = (Tree::empty(), makefile(&["$(CC) -g -c main.c -o $@"], "gcc", false));
    let [first, second] = [(0, "a"), (2, "b/c")].map(|(number, dir)| Place::new(number, dir));
    first.build(&text, first.cached(&cache));
    second.check_out(&text);
    let mut command = second.cached(&cache);
    command.args(["-j1", "--explain"]);
    let why = "it was made at another path, and -g records the path; add -ffile-prefix-map=";
    second
        .run(command)
        .complains_of(&format!("is not in the cache: {why}"))
        .complains_of(&format!("missed: 1 because {why}"));
    let mut show = cache.program(env!("CARGO_BIN_EXE_ferryctl"), &["cache", "--cache", "results"]);
    cache.run(&mut show).mentions(&format!("      1  {why}"));
    assert_eq!(first.build(&text, first.cached(&cache)).1, ["t0.o"]);
}

#[test]
fn a_program_earlier_on_the_path_is_a_miss() {
    let (cache, text) = (Tree::empty(), makefile(&["sort data > $@"], "gcc", false));
    let [first, second] = [(0, "a"), (2, "b")].map(|(number, dir)| Place::new(number, dir));
    // The search must be followed past a name that is no directory.
    first.top.write("home/absent", "");
    first.build(&text, first.cached(&cache));
    second.top.write_executable("home/bin/sort", "#!/bin/sh\necho mine\n");
    second.build(&text, second.cached(&cache));
    assert_eq!(second.top.read("b/t0.o"), "mine\n");
}

#[test]
fn a_variable_that_a_program_names_must_be_the_same() {
    let recipes = ["ld --verbose | grep -c 386 > $@ || :", "sort data > $@"];
    let (cache, text) = (Tree::empty(), makefile(&recipes, "gcc", false));
    let build = |number, variables: &[(&str, &str)]| {
        let place = Place::new(number, "a");
        place.check_out(&text);
        let mut command = place.cached(&cache);
        command.args(["-j1", "--explain"]).envs(variables.iter().copied());
        place.run(command)
    };
    build(0, &[("COLLECT_NO_DEMANGLE", "1")]).complains_of("2 local, 0 cached");
    build(2, &[("COLLECT_NO_DEMANGLE", "1")]).complains_of("0 local, 2 cached");
    for variables in [&[("COLLECT_NO_DEMANGLE", "2")][..], &[]] {
        build(4, variables)
            .complains_of("`t0.o' is not in the cache: the variable COLLECT_NO_DEMANGLE may differ, and /")
            .complains_of("1 local, 1 cached");
    }
    build(6, &[("GNUTARGET", "default")])
        .complains_of("the variable GNUTARGET may differ")
        .complains_of("1 local, 1 cached");
    build(8, &[("LANGUAGE", "de")]).complains_of("missed: 2 because the variable LANGUAGE differs");
}

#[test]
fn only_a_quiet_compile_hits_under_another_english_locale() {
    let quiet = "$(CC) -c main.c -o $@";
    let warns = "$(CC) -Wall -Iinclude -c warns.c -o $@";
    let others = [warns, &format!("{warns} 2> $@.log"), "printf '\\303\\251' | wc -m > $@"];
    let (cache, text) = (Tree::empty(), makefile(&[&[quiet], &others[..]].concat(), "gcc", false));
    for (number, locale, hits) in [(0, "C.UTF-8", &[][..]), (2, "C", &["t0.o"]), (4, "de_DE.UTF-8", &[])] {
        let place = Place::new(number, "a");
        let [plain, cached] = [place.top.command(&[]), place.cached(&cache)].map(|mut command| {
            command.env_remove("LC_ALL").env("LANG", locale);
            place.build(&text, command)
        });
        assert_eq!(
            (cached.0, cached.1),
            (plain.0, hits.iter().map(|it| it.to_string()).collect()),
            "{locale}"
        );
    }
}

#[test]
fn a_worker_gives_its_kept_result_to_another_checkout() {
    let (cluster, text) = (Cluster::of(1), makefile(&[MOVABLE[1], LEAKY[0]], "gcc", false));
    for (number, dir, hits) in [(0, "a", &[][..]), (2, "another/deeper/checkout", &["t0.o"])] {
        let place = Place::new(number, dir);
        let (plain, _) = place.build(&text, place.top.command(&[]));
        let own_cache = place.top.path("results");
        let built =
            place.build(&text, cluster.command(&place.top, &["--cache", own_cache.to_str().unwrap()]));
        assert_eq!((built.0, built.1), (plain, hits.iter().map(|it| it.to_string()).collect()));
    }
}

#[test]
fn a_directory_that_is_only_read_gains_nothing() {
    let (cache, text) = (Tree::empty(), makefile(&["sort data > $@"], "gcc", false));
    let place = Place::new(0, "a");
    for (option, hits) in [("--cache-read-only", 0), ("-r", 0), ("--cache-read-only", 1)] {
        let mut command = place.cached(&cache);
        command.arg(option);
        assert_eq!(place.build(&text, command).1.len(), hits);
    }
}
