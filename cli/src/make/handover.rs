//! Tells the user when a goal's recipe leaves the build to another make, whose jobs the workers will never see.

use bstr::ByteSlice;
use ferry_build::find_program;
use ferry_makefile::gnu::Rules;
use ferry_makefile::{Graph, Makefile, NodeId, called_make};

use super::startup::is_same_file;

/// Looks at the goals and their own sources, where a makefile that only wraps another has such a recipe.
pub fn note(makefile: &Makefile, goals: &[NodeId]) -> Option<String> {
    let graph = &makefile.graph;
    let is_without_rule = |goal: &NodeId| graph[*goal].operator.is_none();
    let fallback = graph.find(b".DEFAULT").filter(|_| goals.iter().any(is_without_rule));
    let sources =
        goals.iter().flat_map(|&goal| &graph[goal].sources).filter(|&&source| source != NodeId::WAIT);
    let nodes = goals.iter().chain(sources).copied().chain(fallback).chain(graph.find(b".BEGIN"));
    note_for(nodes, graph)
}

/// The same in the GNU dialect.
pub fn gnu_note(goals: &[NodeId], rules: &Rules, graph: &Graph) -> Option<String> {
    let sources = goals.iter().flat_map(|&goal| &rules[goal].sources).map(|source| source.node);
    note_for(goals.iter().copied().chain(sources).filter_map(|node| rules[node].recipe), graph)
}

/// `recipes` are the nodes that hold the commands.
fn note_for(recipes: impl Iterator<Item = NodeId>, graph: &Graph) -> Option<String> {
    let commands =
        recipes.flat_map(|node| &graph[node].commands).filter(|command| command.text.contains_str("make"));
    let name =
        commands.filter_map(|command| called_make(&command.text)).find(|name| is_another_make(name))?;
    Some(format!(
        "a recipe runs `{0}`, whose jobs do not go to the workers; write $(MAKE) there, or `ferryctl run -- {0}`",
        name.as_bstr()
    ))
}

fn is_another_make(name: &[u8]) -> bool {
    let search = std::env::var_os("PATH").unwrap_or_default();
    let own = std::env::current_exe().unwrap_or_default();
    find_program(name, Some(search.as_encoded_bytes()))
        .is_some_and(|found| !is_same_file(&found, own.as_os_str().as_encoded_bytes()))
}
