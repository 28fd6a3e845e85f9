//! Enters what a makefile names into the graph: nodes, the operators of targets, and suffix rules.

use crate::budget::BYTES_PER_NODE;
use crate::problem::Problem;
use crate::text::Show;
use crate::wildcards::{Wildcards, is_unexpanded};
use crate::{Attributes, Diagnostics, Graph, Node, NodeId, Operator, Paths, Suffixes, archive_member};

pub(crate) struct Targets<'m> {
    pub graph: &'m mut Graph,
    pub suffixes: &'m mut Suffixes,
    pub paths: &'m Paths,
    pub diagnostics: &'m mut Diagnostics,
}

impl Targets<'_> {
    pub fn wildcards(&mut self) -> Wildcards<'_> {
        Wildcards { paths: self.paths, diagnostics: self.diagnostics }
    }

    /// The node of a name that a makefile or the command line mentions.
    #[inline]
    pub fn node(&mut self, name: &[u8]) -> NodeId {
        self.graph.find(name).unwrap_or_else(|| self.new_node(name))
    }

    fn new_node(&mut self, name: &[u8]) -> NodeId {
        self.diagnostics.budget.note_promise(BYTES_PER_NODE + name.len());
        let id = self.graph.add(name);
        let mut attributes = Attributes::empty();
        attributes.set(Attributes::FROM_DEPEND, self.diagnostics.sources.in_depend_file);
        attributes.set(Attributes::MEMBER, archive_member(name).is_some() && !name.contains(&b'$'));
        attributes.set(Attributes::UNEXPANDED, is_unexpanded(name, self.paths.dialect));
        self.graph[id].attributes = attributes;
        self.graph[id].at = self.diagnostics.at;
        self.diagnostics.debug(b't', || format!("adding the target or source {}", Show(name)));
        self.paths.host.node_added(id, name);
        id
    }

    /// The node of a name that stands to the left of an operator. That of a suffix rule is emptied.
    pub fn target(&mut self, name: &[u8]) -> NodeId {
        if !self.suffixes.names_a_rule(name) {
            return self.node(name);
        }
        self.diagnostics.debug(b's', || format!("defining the suffix rule {}", Show(name)));
        let rule = self.suffixes.rule(name, self.graph);
        self.graph[rule] =
            Node { attributes: Attributes::TRANSFORM, at: self.diagnostics.at, ..Node::default() };
        rule
    }

    /// Notes one more rule of a target. False if its operator is not that of the earlier ones.
    pub fn add_rule(&mut self, node: NodeId, operator: Operator) -> bool {
        let rule = match self.graph[node].operator {
            None => node,
            Some(earlier) if earlier != operator => {
                self.diagnostics.error(Problem::MixedOperators(self.graph.name(node)));
                return false;
            }
            Some(Operator::Double) => {
                self.diagnostics.budget.note_promise(BYTES_PER_NODE + self.graph.name(node).len());
                let cohort = self.graph.add_cohort(node);
                self.graph[cohort].attributes = self.graph[node].attributes;
                cohort
            }
            Some(_) => return true,
        };
        self.graph[rule].operator = Some(operator);
        self.graph[rule].at = self.diagnostics.at;
        true
    }

    pub fn may_be_main(&self, node: NodeId) -> bool {
        let never = Attributes::NOTMAIN
            | Attributes::USE
            | Attributes::USEBEFORE
            | Attributes::EXEC
            | Attributes::TRANSFORM;
        let name = self.graph.name(node);
        let reserved = !self.paths.dialect.names.dot_target_may_be_main
            && name.starts_with(b".")
            && !name.contains(&b'/');
        self.graph[node].operator.is_some() && !self.graph[node].attributes.intersects(never) && !reserved
    }

    /// Earlier targets may become suffix rules by this.
    pub fn add_suffix(&mut self, suffix: &[u8]) {
        if self.suffixes.find(suffix).is_some() {
            return;
        }
        self.diagnostics.debug(b's', || format!("adding the suffix {}", Show(suffix)));
        self.suffixes.add(suffix);
        let may_precede = self.paths.dialect.inference.rules_may_precede_suffixes;
        for node in self.suffixes.nodes_with(suffix, self.graph) {
            let name = self.graph.name(node);
            // bmake looks only at targets in which the new suffix comes second.
            if self.graph[node].operator.is_some()
                && (may_precede || !name.starts_with(suffix))
                && self.suffixes.names_a_rule(name)
                && self.graph.find(name) == Some(node)
            {
                self.adopt(node, may_precede);
            }
        }
    }

    /// Makes a suffix rule of an earlier target. One that is not `usable` is left without commands.
    fn adopt(&mut self, node: NodeId, usable: bool) {
        self.graph[node].attributes |= Attributes::TRANSFORM;
        self.graph[node].sources.clear();
        if usable {
            self.suffixes.adopted.push(node);
        } else if !self.graph[node].commands.is_empty() {
            let name = self.graph.name(node).to_vec();
            self.diagnostics.warn(Problem::RuleBeforeSuffix(&name));
            let empty = self.graph.add_unlisted(&name);
            self.graph[empty].attributes = Attributes::TRANSFORM;
            self.suffixes.adopted.push(empty);
        }
        if self.graph.first_target == Some(node) {
            self.graph.first_target = self.graph.ids_from(node.index()).find(|&next| self.may_be_main(next));
        }
    }
}
