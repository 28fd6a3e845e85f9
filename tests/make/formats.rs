//! What other programs read of ferry's: each format still holds all that its fixture does. Fields may be added.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::Tree;

/// Each value that is no object or list, after the keys and positions that lead to it.
fn leaves(value: &Value, way: &str) -> Vec<(String, Value)> {
    match value {
        Value::Object(fields) => {
            fields.iter().flat_map(|(key, it)| leaves(it, &format!("{way}.{key}"))).collect()
        }
        Value::Array(items) => {
            let inner =
                items.iter().enumerate().flat_map(|(index, it)| leaves(it, &format!("{way}[{index}]")));
            inner.chain([(format!("{way}.length"), items.len().into())]).collect()
        }
        leaf => vec![(way.to_owned(), leaf.clone())],
    }
}

#[test]
fn the_graph_says_what_version_1_said() {
    let tree = Tree::with_makefile(include_str!("../fixtures/graph-1/Makefile"));
    tree.write("src/a.c", "");
    let now = leaves(&tree.ferry(&["--graph=json"]).succeeds().stdout.parse().unwrap(), "");
    for leaf in leaves(&include_str!("../fixtures/graph-1/graph.json").parse().unwrap(), "") {
        assert!(now.contains(&leaf), "{leaf:?} is no longer among {now:?}");
    }
    assert!(!tree.has("a.o"));
}

/// The fields of each event, without what differs from run to run.
fn fields(trace: &str) -> BTreeSet<String> {
    let trace: Value = trace.parse().unwrap();
    let of_event = |event: &Value| {
        let kind = format!("{} {} {} ", event["ph"], event["cat"], event["name"]);
        leaves(event, &kind).into_iter().map(|(way, value)| match value {
            Value::Number(_) if !way.ends_with("status") && !way.ends_with("length") => {
                format!("{way}: a number")
            }
            Value::String(_) if way.ends_with(".dir") => format!("{way}: a string"),
            value => format!("{way}: {value}"),
        })
    };
    trace["traceEvents"].as_array().unwrap().iter().flat_map(of_event).collect()
}

#[test]
fn the_trace_has_the_events_and_fields_that_it_had() {
    let tree = Tree::with_makefile(include_str!("../fixtures/timeline-1/Makefile"));
    tree.ferry(&["--timeline", "trace.json"]).fails();
    let (then, now) =
        (fields(include_str!("../fixtures/timeline-1/trace.json")), fields(&tree.read("trace.json")));
    assert_eq!(Vec::from_iter(then.difference(&now)), [""; 0], "these are gone");
}
