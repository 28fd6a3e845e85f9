//! `--graph`: the goals and all that they need, after inference, as DOT or JSON.

use std::fmt::Write;

use bstr::ByteSlice;
use ferry_makefile::{Fatal, Makefile, NodeId, Severity, Span};
use foldhash::{HashMap, HashSet};
use serde_json::{Value, json};

use crate::options::Options;
use crate::plan::Plan;
use crate::schedule::Edges;
use crate::times::{Mtime, Times};

/// Of the JSON. Fields may be added without a change to it.
const VERSION: u32 = 1;

/// Nodes refer to each other by position, since names need not be unique: each `::` rule is a node.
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
        let mut plan = Plan::new(makefile, &options.mach);
        plan.expect_many_targets(&makefile.graph);
        plan.extend(&goals, makefile, &mut Times::default())?;
        goals.iter().try_for_each(|&goal| refuse_unknown(goal, makefile, &plan))?;
        let mut numbering = Numbering::default();
        let goals = goals.iter().map(|&goal| numbering.of(goal)).collect();
        let mut nodes = Vec::new();
        while let Some(&node) = numbering.order.get(nodes.len()) {
            nodes.push(Node::new(node, makefile, &plan, &mut numbering));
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
            node.sources.iter().for_each(|source| _ = writeln!(text, "  n{id} -> n{source};"));
            node.after.iter().for_each(|earlier| _ = writeln!(text, "  n{id} -> n{earlier} [style=dotted];"));
        }
        text + "}\n"
    }
}

impl Node {
    fn new(node: NodeId, makefile: &Makefile, plan: &Plan, numbering: &mut Numbering) -> Node {
        let (graph, step) = (&makefile.graph, plan.step(node));
        let written: HashSet<_> = plan.written_sources(node).collect();
        let (mut sources, mut after, mut waits, mut seen) =
            (Vec::new(), Vec::new(), Vec::new(), HashSet::default());
        for &source in plan.sources(node) {
            if source == NodeId::WAIT {
                waits.push(sources.len());
            } else if seen.insert(source) {
                if written.contains(&source) { &mut sources } else { &mut after }.push(numbering.of(source));
            }
        }
        after.extend(plan.predecessors(node).iter().map(|&earlier| numbering.of(earlier)));
        let at = plan.place_of_rule(node, graph);
        let has_rule = step.operator.is_some() || plan.has_script(node);
        Node {
            name: graph.name(node).to_vec(),
            file: (!step.is_phony()).then(|| plan.path(node, graph).to_vec()),
            place: makefile
                .diagnostics
                .file_of(at)
                .filter(|_| has_rule)
                .map(|file| format!("{}:{}", file.as_bstr(), at.line)),
            commands: plan
                .script(node, graph)
                .map(|command| command.text.to_str_lossy().into_owned())
                .collect(),
            sources,
            after,
            waits,
        }
    }
}

/// A goal that is nothing but its name is a slip. A missing source is drawn, since a job may make it.
fn refuse_unknown(goal: NodeId, makefile: &mut Makefile, plan: &Plan) -> Result<(), Fatal> {
    let (graph, step) = (&makefile.graph, plan.step(goal));
    let has_rule = step.operator.is_some() || plan.has_script(goal) || graph.find(b".DEFAULT").is_some();
    if has_rule || step.is_phony() || Mtime::of(plan.path(goal, graph)).exists() {
        return Ok(());
    }
    let message = format!("don't know how to make {}", graph.name(goal).as_bstr());
    let help = b"there is no such file and no rule for it; --graph without a target shows what there is";
    makefile.diagnostics.report_at(Severity::Error, Span::default(), b"", message.as_bytes(), help);
    Err(Fatal { status: 2 })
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
