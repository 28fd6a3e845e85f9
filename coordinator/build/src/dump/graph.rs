//! `--graph`: the goals and all that they need, after inference, as DOT or JSON.

use std::fmt::Write;

use bstr::ByteSlice;
use ferry_makefile::{Fatal, Makefile, NodeId};
use ferry_report::Console;
use foldhash::{HashMap, HashSet};
use serde::Serialize;
use serde_json::json;

use crate::options::Options;
use crate::plan::{Context, Planner};
use crate::schedule::Edges;
use crate::times::Mtime;

/// Of the JSON. Fields may be added without a change to it.
const VERSION: u32 = 1;

/// Nodes refer to each other by position, since names need not be unique: each `::` rule is a node.
#[derive(Default, Serialize)]
struct Node {
    id: usize,
    name: String,
    file: Option<String>,
    /// Where it is written.
    rule: Option<String>,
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
    pub fn of(
        makefile: &mut Makefile,
        goals: &[NodeId],
        options: &Options,
        console: &mut Console,
    ) -> Result<GoalGraph, Fatal> {
        let goals: Vec<_> =
            goals.iter().copied().filter(|&goal| makefile.graph.name(goal) != b".WAIT").collect();
        let mut context = Context::new(makefile, options, console);
        let mut planner = Planner::new(&context);
        planner.expect_many_targets(&mut context);
        planner.extend(&goals, &mut context)?;
        GoalGraph::of_plan(&goals, &mut context)
    }

    pub(crate) fn of_plan(goals: &[NodeId], context: &mut Context) -> Result<GoalGraph, Fatal> {
        for &goal in goals {
            refuse_unknown(goal, context)?;
        }
        let mut numbering = Numbering::default();
        let goals = goals.iter().map(|&goal| numbering.of(goal)).collect();
        let mut nodes = Vec::new();
        while let Some(&node) = numbering.order.get(nodes.len()) {
            nodes.push(Node::new(node, context, &mut numbering));
        }
        Ok(GoalGraph { directory: context.makefile.paths.object_directory().to_vec(), goals, nodes })
    }

    pub fn json(&self) -> String {
        let directory = self.directory.to_str_lossy();
        format!(
            "{}\n",
            json!({ "version": VERSION, "dir": directory, "goals": self.goals, "nodes": self.nodes })
        )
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
    fn new(id: NodeId, context: &Context, numbering: &mut Numbering) -> Node {
        let plan = &context.plan;
        let mut node = Node {
            id: numbering.of(id),
            name: context.name(id).to_string(),
            file: (!plan.step(id).is_phony()).then(|| context.file(id).as_bstr().to_string()),
            rule: context.place(context.rule_at(id)).filter(|_| plan.has_rule(id)),
            commands: context.commands(id).map(|command| command.text.as_bstr().to_string()).collect(),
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
fn refuse_unknown(goal: NodeId, context: &mut Context) -> Result<(), Fatal> {
    let has_rule = context.plan.has_rule(goal) || context.makefile.graph.find(b".DEFAULT").is_some();
    if has_rule || context.step(goal).is_phony() || Mtime::of(context.file(goal)).exists() {
        return Ok(());
    }
    let message = format!("don't know how to make {}", context.name(goal));
    let help = "there is no such file and no rule for it; --graph without a target shows what there is";
    Err(context.makefile.diagnostics.refuse(&message, help))
}

/// Graphviz reads `\` sequences and HTML entities in a quoted label.
fn label(name: &str) -> String {
    let escape = |character: char| match character {
        '"' | '\\' => format!("\\{character}"),
        '&' => "&amp;".to_owned(),
        _ if character.is_control() => format!("\\{}", character.escape_debug()),
        _ => character.into(),
    };
    name.chars().map(escape).collect()
}
