//! `--graph`: the goals and all that they need, after inference, as DOT or JSON.

use std::fmt::Write;

use bstr::ByteSlice;
use ferry_makefile::{Fatal, Makefile, NodeId, Span};
use foldhash::{HashMap, HashSet};
use serde_json::{Value, json};

use crate::messages::report_error;
use crate::options::Options;
use crate::plan::{Planner, Targets};
use crate::schedule::Edges;
use crate::times::Mtime;

/// Of the JSON. Fields may be added without a change to it.
const VERSION: u32 = 1;

/// Nodes refer to each other by position, since names need not be unique: each `::` rule is a node.
#[derive(Default)]
struct Node {
    name: Vec<u8>,
    file: Option<Vec<u8>>,
    place: Option<String>,
    commands: Vec<String>,
    sources: Vec<usize>,
    /// What `.ORDER` and earlier `::` rules put before it.
    after: Vec<usize>,
    /// The positions in `sources` before which a `.WAIT` stands.
    waits: Vec<usize>,
}

pub struct GoalGraph {
    directory: Vec<u8>,
    goals: Vec<usize>,
    nodes: Vec<Node>,
}

#[derive(Default)]
struct Numbering {
    order: Vec<NodeId>,
    positions: HashMap<NodeId, usize>,
}

impl Numbering {
    fn of(&mut self, node: NodeId) -> usize {
        *self.positions.entry(node).or_insert_with(|| {
            self.order.push(node);
            self.order.len() - 1
        })
    }
}

impl GoalGraph {
    pub fn of(makefile: &mut Makefile, goals: &[NodeId], options: &Options) -> Result<GoalGraph, Fatal> {
        let goals: Vec<_> =
            goals.iter().copied().filter(|&goal| makefile.graph.name(goal) != b".WAIT").collect();
        let mut planner = Planner::new(makefile, &options.mach);
        let mut targets = Targets::new(makefile);
        planner.expect_many_targets(&mut targets);
        planner.extend(&goals, &mut targets)?;
        for &goal in &goals {
            refuse_unknown(goal, &mut targets)?;
        }
        let mut numbering = Numbering::default();
        let goals = goals.iter().map(|&goal| numbering.of(goal)).collect();
        let mut nodes = Vec::new();
        while let Some(&node) = numbering.order.get(nodes.len()) {
            nodes.push(Node::new(node, &targets, &mut numbering));
        }
        Ok(GoalGraph { directory: makefile.paths.object_directory().to_vec(), goals, nodes })
    }

    pub fn json(&self) -> String {
        let describe = |(id, node): (usize, &Node)| {
            json!({
                "id": id,
                "name": node.name.to_str_lossy(),
                "file": node.file.as_ref().map(|file| file.to_str_lossy()),
                "rule": node.place,
                "commands": node.commands,
                "sources": node.sources,
                "after": node.after,
                "waits": node.waits,
            })
        };
        let nodes: Vec<Value> = self.nodes.iter().enumerate().map(describe).collect();
        let directory = self.directory.to_str_lossy();
        format!("{}\n", json!({ "version": VERSION, "dir": directory, "goals": self.goals, "nodes": nodes }))
    }

    pub fn dot(&self) -> String {
        let mut text = "digraph make {\n  rankdir=LR;\n".to_owned();
        for (id, node) in self.nodes.iter().enumerate() {
            let shape = if node.commands.is_empty() { "ellipse" } else { "box" };
            let style = if node.file.is_none() { ", style=dashed" } else { "" };
            let _ = writeln!(text, "  n{id} [label=\"{}\", shape={shape}{style}];", label(&node.name));
        }
        for (id, node) in self.nodes.iter().enumerate() {
            for source in &node.sources {
                let _ = writeln!(text, "  n{id} -> n{source};");
            }
            for earlier in &node.after {
                let _ = writeln!(text, "  n{id} -> n{earlier} [style=dotted];");
            }
        }
        text + "}\n"
    }
}

impl Node {
    fn new(id: NodeId, targets: &Targets<'_>, numbering: &mut Numbering) -> Node {
        let plan = &targets.plan;
        let mut node = Node {
            name: targets.name(id).to_vec(),
            file: (!plan.step(id).is_phony()).then(|| targets.file(id).to_vec()),
            place: targets.place(targets.rule_at(id)).filter(|_| plan.has_rule(id)),
            commands: targets.commands(id).map(|command| command.text.as_bstr().to_string()).collect(),
            ..Node::default()
        };
        let written: HashSet<_> = plan.written_sources(id).collect();
        let mut seen = HashSet::default();
        for &source in plan.sources(id) {
            if source == NodeId::WAIT {
                node.waits.push(node.sources.len());
            } else if seen.insert(source) {
                let list = if written.contains(&source) { &mut node.sources } else { &mut node.after };
                list.push(numbering.of(source));
            }
        }
        node.after.extend(plan.predecessors(id).iter().map(|&earlier| numbering.of(earlier)));
        node
    }
}

/// A goal that is nothing but its name is a slip. A missing source is drawn, since a job may make it.
fn refuse_unknown(goal: NodeId, targets: &mut Targets<'_>) -> Result<(), Fatal> {
    let has_rule = targets.plan.has_rule(goal) || targets.makefile.graph.find(b".DEFAULT").is_some();
    if has_rule || targets.step(goal).is_phony() || Mtime::of(targets.file(goal)).exists() {
        return Ok(());
    }
    let message = format!("don't know how to make {}", targets.name(goal));
    let help = "there is no such file and no rule for it; --graph without a target shows what there is";
    Err(report_error(targets.makefile, Span::default(), b"", message, help))
}

/// Graphviz reads `\` sequences and HTML entities in a quoted label.
fn label(name: &[u8]) -> String {
    let escape = |character: char| match character {
        '"' | '\\' => format!("\\{character}"),
        '&' => "&amp;".to_owned(),
        _ if character.is_control() => format!("\\{}", character.escape_debug()),
        _ => character.into(),
    };
    name.chars().map(escape).collect()
}
