//! The names that users' scripts, files and dashboards depend on. `surface.txt` lists them all. A line may be added
//! to it, but one that has been released must stay.

use std::collections::BTreeSet;

use clap::{Arg, Command, CommandFactory};
use ferry_make::options::variable_of;
use ferry_make::settings::Settings;
use ferry_make::{ctl, make, worker};
use serde_json::Value;

use crate::cluster::Cluster;
use crate::manual::checkout;
use crate::support::Tree;

fn read(name: &str) -> String {
    std::fs::read_to_string(checkout().join(name)).unwrap()
}

fn options(of: &str, command: &Command) -> Vec<String> {
    let lines = |arg: &Arg| {
        let name =
            arg.get_long().map_or_else(|| arg.get_id().as_str().to_uppercase(), |long| format!("--{long}"));
        let choices = if arg.get_action().takes_values() { arg.get_possible_values() } else { Vec::new() };
        let choices = choices.into_iter().map(|choice| format!("{of} {name}={}", choice.get_name()));
        Vec::from_iter(choices.chain([format!("{of} {name}")]))
    };
    let own = command.get_arguments().flat_map(lines);
    let below =
        command.get_subcommands().flat_map(|below| options(&format!("{of} {}", below.get_name()), below));
    own.chain(below).collect()
}

fn fields(of: &str, object: &Value) -> Vec<String> {
    object.as_object().unwrap().keys().map(|field| format!("{of} {field}")).collect()
}

fn chart_values(of: &str, schema: &Value) -> Vec<String> {
    match schema["properties"].as_object() {
        Some(parts) => {
            parts.iter().flat_map(|(name, part)| chart_values(&format!("{of}.{name}"), part)).collect()
        }
        None => vec![of.to_owned()],
    }
}

/// The letters that the parser takes for flags.
fn short_flags(dialect: &str) -> BTreeSet<char> {
    let is_flag = |letter: &char| {
        let words = ["--dialect", dialect, &format!("-{letter}"), "1"].map(Into::into).into();
        make::check_arguments(words).is_ok()
    };
    ('A'..='Z').chain('a'..='z').filter(is_flag).collect()
}

/// What a real build on a real worker writes, and what that worker then serves.
fn outputs() -> Vec<String> {
    let (cluster, tree) = (Cluster::of(1), Tree::with_makefile("all:\n\t@:\n"));
    let json = |text: &str| serde_json::from_str::<Value>(text).unwrap();
    cluster.make(&tree, &["--timeline", "trace.json"]).succeeds();
    cluster.assert_all_remote();
    let (graph, trace) = (json(&tree.ferry(&["--graph=json"]).stdout), json(&tree.read("trace.json")));
    let job = trace["traceEvents"].as_array().unwrap().iter().find(|event| event["cat"] == "job").unwrap();
    let words = ["status", "--json", "--tls", "tls/client", "--workers", &cluster.addresses[0]];
    let status = cluster.files.run(&mut cluster.files.program(env!("CARGO_BIN_EXE_ferryctl"), &words));
    let page = cluster.workers[0].get("/metrics");
    let kinds = page.lines().filter_map(|line| line.strip_prefix("# TYPE "));
    let outcomes =
        page.lines().filter(|line| line.contains("{outcome=")).filter_map(|line| line.split(' ').next());
    [
        fields("report", &cluster.job("all")),
        fields("graph", &graph),
        fields("graph node", &graph["nodes"][0]),
        fields("timeline", &job["args"]),
        fields("status", &json(&status.stdout)[0]),
        kinds.chain(outcomes).map(|metric| format!("metric {metric}")).collect(),
    ]
    .concat()
}

#[test]
fn no_name_comes_or_goes_unnoticed() {
    let flags = |dialect| format!("ferry {dialect} -{}", String::from_iter(short_flags(dialect)));
    let compose = read("deploy/compose/docker-compose.yml");
    let compose =
        compose.split("${").skip(1).map(|rest| format!("compose {}", rest.split(':').next().unwrap()));
    let present = [
        ["bsd", "posix", "mach"].map(flags).into(),
        options("ferry", &Settings::command()),
        options("ferry-worker", &worker::Arguments::command()),
        options("ferryctl", &ctl::Arguments::command()),
        chart_values(
            "chart values",
            &serde_json::from_str(&read("deploy/helm/ferry/values.schema.json")).unwrap(),
        ),
        compose.collect(),
        outputs(),
    ];
    let present: BTreeSet<_> = present.iter().flatten().map(String::as_str).collect();
    let pinned = read("tests/remote/surface.txt");
    let pinned: BTreeSet<_> = pinned.lines().collect();
    let lines = |names: BTreeSet<&str>| Vec::from_iter(names).join("\n");
    let (gone, new) = (lines(&pinned - &present), lines(&present - &pinned));
    assert!(gone.is_empty() && new.is_empty(), "these are gone:\n{gone}\nsurface.txt lacks these:\n{new}\n");
}

/// The flags and options in the first cells of a page's tables.
fn tabled(page: &str) -> BTreeSet<String> {
    let cells =
        page.lines().filter(|line| line.starts_with("| `-")).filter_map(|line| line.split(" | ").next());
    let words = cells.flat_map(|cell| cell.split(['`', ' ', '[', '=']));
    words.filter(|word| word.starts_with('-')).map(str::to_owned).collect()
}

fn long_names(command: &Command) -> impl Iterator<Item = String> {
    let shown = command.get_arguments().filter(|arg| !arg.is_hide_set());
    shown.filter_map(|arg| Some(format!("--{}", arg.get_long()?)))
}

#[test]
fn the_parsers_the_help_and_the_manual_have_the_same_options() {
    let pages = checkout().join("docs").read_dir().unwrap();
    let pages = pages.filter_map(|entry| std::fs::read_to_string(entry.unwrap().path()).ok());
    let mut in_manual: BTreeSet<_> = pages.flat_map(|page| tabled(&page)).collect();
    in_manual.retain(|name| name.starts_with("--") && name.ends_with(char::is_alphabetic));
    let (ferry, worker) = (Settings::command(), worker::Arguments::command());
    assert_eq!(in_manual, long_names(&ferry).chain(long_names(&worker)).collect());

    let running = tabled(&read("docs/running.md"));
    for name in long_names(&ferry) {
        let covers =
            |row: &String| *row == name || row.strip_suffix('*').is_some_and(|start| name.starts_with(start));
        assert!(running.iter().any(covers), "running.md lacks {name}");
    }
    let letters = |words: &mut dyn Iterator<Item = &str>| -> BTreeSet<char> {
        words.filter_map(|word| word.strip_prefix('-')?.parse().ok()).chain(['J']).collect()
    };
    assert_eq!(letters(&mut running.iter().map(String::as_str)), short_flags("bsd"));
    for dialect in ["bsd", "posix", "mach"] {
        let help = Tree::empty().ferry(&["--dialect", dialect, "--help"]);
        let usages = help.stdout.lines().filter_map(|line| line.strip_prefix("  ")?.split("  ").next());
        let usages: Vec<_> = usages.flat_map(|usage| usage.split([' ', ',', '['])).collect();
        assert_eq!(letters(&mut usages.iter().copied()), short_flags(dialect), "{dialect}");
        assert!(long_names(&ferry).all(|name| usages.contains(&&*name)), "{}", help.stdout);
    }
}

#[test]
fn the_image_and_the_unit_set_only_variables_that_the_worker_reads() {
    let known: Vec<_> = long_names(&worker::Arguments::command())
        .map(|name| variable_of("FERRY_WORKER_", &name[2..]))
        .collect();
    let text = read("deploy/Dockerfile") + &read("deploy/systemd/ferry-worker.service");
    let set: Vec<_> = text.split([' ', '=', '\n']).filter(|word| word.starts_with("FERRY_")).collect();
    assert!(!set.is_empty() && set.iter().all(|name| known.iter().any(|known| known == name)), "{set:?}");
}
