//! What a make prints of its makefiles, instead of a build or beside one: `-V`, `-v`, `--graph` and `-dg`.

use ferry_build::{Ending, dump};
use ferry_makefile::{Fatal, Makefile, NodeId};

use super::Make;
use crate::settings::GraphFormat;

impl Make {
    /// `-V` and `-v`
    pub(super) fn answer_queries(&mut self, makefile: &mut Makefile) -> Result<(), Fatal> {
        let by_default =
            !self.flags.build.debugs(b'V') && makefile.boolean(b".MAKE.EXPAND_VARIABLES", false)?;
        for query in &self.flags.queries {
            let mut answer = if query.text.contains(&b'$') {
                makefile.expand(&query.text)?
            } else if query.expands || by_default {
                makefile.expand(&[b"${", &query.text[..], b"}"].concat())?
            } else {
                makefile.raw_value(&query.text).unwrap_or_default()
            };
            answer.push(b'\n');
            self.resources.console.say(answer);
        }
        Ok(())
    }

    pub(super) fn print_graph(
        &mut self,
        makefile: &mut Makefile,
        goals: &[NodeId],
        format: GraphFormat,
    ) -> Ending {
        match (dump::GoalGraph::of(makefile, goals, &self.flags.build), format) {
            (Ok(graph), GraphFormat::Dot) => self.resources.console.say(graph.dot()),
            (Ok(graph), GraphFormat::Json) => self.resources.console.say(graph.json()),
            (Err(fatal), _) => return Ending::Status(fatal.status),
        }
        Ending::Status(0)
    }

    /// `-dg1` to `-dg3`
    pub(super) fn log_graph(&self, makefile: &mut Makefile, digits: &[u8]) {
        if digits.iter().any(|&digit| self.flags.build.debugs(digit)) {
            let text = dump::describe(makefile);
            makefile.host.debug(&text);
        }
    }
}
