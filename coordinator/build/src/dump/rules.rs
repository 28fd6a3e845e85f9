//! The variables and rules as text, for `-p` and `-dg`.

use bstr::ByteVec;
use ferry_makefile::{Attributes, Graph, Makefile, NodeId, Operator};

/// Reads like a makefile, though values are not escaped.
pub fn describe(makefile: &Makefile) -> Vec<u8> {
    let mut text = b"# Variables\n".to_vec();
    for (name, value) in makefile.variables.all() {
        text.extend([name, b" = ", value, b"\n"].concat());
    }
    text.push_str("\n# Suffix rules\n.SUFFIXES:");
    let suffixes = &makefile.suffixes.list;
    for suffix in suffixes {
        text.extend([b" ", &suffix.name[..]].concat());
    }
    text.push(b'\n');
    let graph = &makefile.graph;
    for transform in makefile.suffixes.transforms(&makefile.graph) {
        let to = transform.to.map_or(&[][..], |to| &suffixes[to].name);
        describe_rule(&[&suffixes[transform.from].name, to].concat(), transform.rule, graph, &mut text);
    }
    text.push_str("\n# Targets\n");
    for node in graph.ids() {
        if graph[node].operator.is_some() && !graph[node].attributes.contains(Attributes::TRANSFORM) {
            describe_rule(graph.name(node), node, graph, &mut text);
        }
    }
    text
}

fn describe_rule(name: &[u8], node: NodeId, graph: &Graph, text: &mut Vec<u8>) {
    let rule = &graph[node];
    text.push(b'\n');
    text.push_str(name);
    text.push_str(match rule.operator {
        Some(Operator::Double) => "::",
        Some(Operator::Force) => "!",
        _ => ":",
    });
    for &source in &rule.sources {
        text.extend([b" ", graph.name(source)].concat());
    }
    for (attribute, _) in (rule.attributes - Attributes::NOTED).iter_names() {
        text.push_str(format!(" .{attribute}"));
    }
    text.push(b'\n');
    for command in &rule.commands {
        text.extend([b"\t", &command.text[..], b"\n"].concat());
    }
}
