//! Long options, variables and `config.toml`: how they combine, and what each program says of a slip.

use crate::cluster::{Cluster, WORKER};
use crate::support::{FERRY, Run, Tree};

const CONFIG: &str = ".home/.config/ferry/config.toml";

/// `line` is as a shell would take it, without quotes.
fn run(tree: &Tree, line: &str) -> Run {
    let words: Vec<_> = line.split(' ').collect();
    let (variables, words) = words.split_at(words.iter().take_while(|word| word.contains('=')).count());
    let program = match words[0] {
        "ferry" => FERRY,
        "ferryctl" => env!("CARGO_BIN_EXE_ferryctl"),
        _ => WORKER,
    };
    tree.run(
        tree.program(program, &words[1..]).envs(variables.iter().filter_map(|word| word.split_once('='))),
    )
}

/// Each case is a command, and under it the one line that refuses it.
const SLIPS: &str = "\
ferry --wrokers x
ferry: unknown option --wrokers; did you mean --workers?
ferry --dialect mach --repiar
ferry: unknown option --repiar; did you mean --repair?
ferry --dialect=posix --platform a=b
ferry: unknown option --platform; did you mean --reapi-platform?
ferry --jobs=4
ferry: unknown option --jobs; did you mean -j?
ferry --frobnicate
ferry: unknown option --frobnicate; see ferry --help
ferry -workers x
ferry: unknown flag -o in -workers; did you mean --workers?
ferry --remote requre
ferry: --remote takes auto, require or never, not `requre`; did you mean `require`?
ferry --graph json
ferry: write --graph=json for the format, or --graph=dot json for a target of that name
ferry --workers embeded:2
ferry: --workers: `embeded:2` is hardly a host; did you mean embedded:2?
ferry --workers embedded
ferry: --workers: `embedded` needs a count from 1 to 256, as in embedded:2
FERRY_WORKERS=a:b ferry -j2
ferry: FERRY_WORKERS: `a:b` is not host[:port], ssh://host, k8s://namespace/service, reapi://host:port or embedded:N
FERRY_WORKERS=a ferry --workers=,
ferry: --workers names no worker; give host[:port], ssh://host or embedded:N
ferry --cache /dev/null/cache
ferry: cannot use /dev/null/cache as a cache: Not a directory; give --cache a directory that you can write
ferry --tls
ferry: --tls needs a value
ferry --local-jobs 0
ferry: --local-jobs takes a whole number from 1 up, not `0`
ferry --audit=maybe
ferry: --audit takes true or false, not `maybe`
FERRY_PRIVATE_ENV=A:B ferry
ferry: FERRY_PRIVATE_ENV takes names of variables, with commas between them, not `A:B`
ferry-worker --slot 2
ferry-worker: unknown option --slot; did you mean --slots?
ferry-worker --log-level warning
ferry-worker: --log-level takes error, warn, info or debug, not `warning`
ferry-worker tls/worker
ferry-worker: unexpected argument `tls/worker`; see ferry-worker --help
FERRY_WORKER_STORE_SIZE=big ferry-worker
ferry-worker: FERRY_WORKER_STORE_SIZE takes a size, as in 500M or 1.5G, not `big`
ferryctl stauts
ferryctl: unknown command `stauts`; did you mean `status`?
ferryctl status --jsno
ferryctl: unknown option --jsno; did you mean --json?
ferryctl --workers x status
ferryctl: unknown option --workers; options go after the command, as in ferryctl COMMAND --workers
ferryctl cache verfy
ferryctl: ACTION takes show, trim or verify, not `verfy`; did you mean `verify`?
ferryctl init
ferryctl: <DIR> must be given; see ferryctl init --help
FERRY_REMOTE=Never ferryctl status
ferryctl: FERRY_REMOTE takes auto, require or never, not `Never`; did you mean `never`?
";

#[test]
fn a_slip_gets_one_line_with_its_place_and_a_way_out() {
    let (tree, lines) = (Tree::empty(), Vec::from_iter(SLIPS.lines()));
    for case in lines.chunks(2) {
        assert_eq!(run(&tree, case[0]).exits_with(2).stderr, format!("{}\n", case[1]));
    }
    run(&tree, "ferryctl run --wokers x -- make").exits_with(125).complains_of("did you mean --workers?");
}

#[test]
fn a_fault_in_the_configuration_is_named_with_its_line() {
    let tree = Tree::empty();
    for (text, complaint) in [
        ("local_job = 2", "unknown key `local_job`; did you mean `local-jobs`?"),
        ("colour = true", "unknown key `colour`; the keys are the long options of ferry --help"),
        ("[ferry]", "the file has no sections; remove [ferry]"),
        ("cache = true", "`cache` takes one string or whole number"),
        ("tls = ['a', 'b']", "`tls` takes one string or whole number"),
        ("share = [1]", "`share` takes a string or a list of strings"),
        ("progress = 'nevr'", "`progress` takes auto or never, not `nevr`; did you mean `never`?"),
        ("workers = one,two", ""),
        ("workers = ['one', 'embedded']", "`workers`: `embedded` needs a count"),
        ("cache = 'ftp://one'", "`cache`: give a directory, http:// or reapi://, not ftp://"),
    ] {
        tree.write(CONFIG, format!("\u{feff}explain = true\r\n{text}\r\n"));
        let run = run(&tree, "ferry -j2");
        run.exits_with(2).complains_of(&format!("ferry: <tree>/{CONFIG}:2: {complaint}"));
        assert_eq!(run.stderr.lines().count(), 1, "{}", run.stderr);
    }
    tree.write(CONFIG, b"\xff\xfew\0");
    run(&tree, "ferry").exits_with(2).complains_of("is not UTF-8");
}

#[test]
fn bad_settings_do_not_stand_in_the_way_of_help() {
    let tree = Tree::empty();
    tree.write(CONFIG, "?");
    for program in ["ferry", "ferry-worker", "ferryctl run"] {
        run(&tree, &format!("FERRY_REMOTE=x FERRY_WORKER_SLOTS=x {program} --help"))
            .succeeds()
            .mentions("--tls");
    }
}

#[test]
fn a_misspelt_variable_gets_one_warning_and_a_foreign_one_none() {
    let tree = Tree::with_makefile("all:\n\t@${MAKE} below\nbelow:\n");
    let warned = run(&tree, "FERRY_WORKER=x FERRY_WORKER_TLS=x FERRY_WORKER_PORT=x FERRY_IMAGE=x ferry");
    assert_eq!(
        warned.succeeds().stderr,
        "ferry: warning: FERRY_WORKER means nothing; did you mean FERRY_WORKERS?\n"
    );
    run(&tree, "FERRY_WORKER_LABELS=a FERRY_WORKER_PORT=x FERRY_WORKER_SLOTS= ferry-worker")
        .complains_of("did you mean FERRY_WORKER_LABEL?")
        .complains_of("needs an identity")
        .never_says("PORT");
}

#[test]
fn lists_add_up_and_sub_makes_get_what_the_top_make_settled_on() {
    let tree = Tree::with_makefile(
        "all:\n\t@cd / && ${MAKE} -f ${.CURDIR}/Makefile below\nbelow:\n\t@env | grep ^FERRY_ | sort\n",
    );
    tree.write(CONFIG, "private-env = ['A']\nexplain = true\ntls = '~/id'\ncache = 'results'\n");
    let run = run(
        &tree,
        "FERRY_PRIVATE_ENV=B,A ferry --private-env C --explain=false --cache never --share a --share b",
    );
    run.succeeds().never_says("making").prints(
        "FERRY_CACHE=never\nFERRY_EXPLAIN=false\nFERRY_PRIVATE_ENV=A,B,C\nFERRY_SHARE=<tree>/a:<tree>/b\n\
         FERRY_TLS=<tree>/.home/id\n",
    );
    assert!(!tree.has("results") && !tree.has("never"));
}

#[test]
fn a_serial_make_says_that_it_will_not_do_what_remote_require_asks() {
    let tree = Tree::with_makefile("all:\n\t@:\n");
    run(&tree, "FERRY_WORKERS=embedded:1 ferry --remote require").succeeds().complains_of("give -j auto");
    run(&tree, "FERRY_WORKERS=embedded:1 FERRY_REMOTE=require ferry").succeeds().never_says("warning");
}

#[test]
fn an_authority_is_no_identity_and_no_key_in_the_project_travels() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "all: a b c\na:\n\t@wc id/ca/ca.key\nb:\n\t@wc id/worker/tls.key\nc:\n\t@wc Makefile\n",
    );
    tree.shell(&format!("cp -R {} id", cluster.files.path("tls").display())).succeeds();
    for wrong in ["id", "id/ca"] {
        cluster
            .make(&tree, &["--tls", wrong])
            .exits_with(2)
            .complains_of("did you mean --tls <tree>/id/client?");
    }
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_home("a", "id/ca/ca.key");
    cluster.assert_home("b", "id/worker/tls.key");
    cluster.assert_remote("c", 1);
}

#[test]
fn embedded_workers_ignore_the_variables_of_a_lasting_one() {
    let tree = Tree::with_makefile("out:\n\t@touch out\n");
    let variables = "FERRY_WORKER_WHEN_IDLE=1 FERRY_WORKER_IDLE_MEMORY=1000T FERRY_WORKER_STORE=Makefile";
    let line = format!(
        "XDG_CACHE_HOME={} {variables} ferry --workers embedded:1 --remote require",
        tree.path(".cache").display()
    );
    run(&tree, &line).succeeds().complains_of("1 remote");
}

#[test]
fn a_private_variable_may_be_named_by_its_start() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile("all: a b\na:\n\t@env | grep -c AWS || :\nb:\n\t@: $$AWS_KEY\n");
    let mut command = cluster.command(&tree, &["-s"]);
    command.envs([("AWS_KEY", "secret"), ("AWS_ID", "hidden"), ("FERRY_PRIVATE_ENV", "OTHER,AW*")]);
    tree.run(&mut command).succeeds_printing("0\n");
    cluster.assert_remote("a", 1);
    cluster.assert_home("b", "AWS_KEY");
}
