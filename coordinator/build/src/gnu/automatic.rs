//! The values of `$@`, `$<`, `$^` and the other automatic variables.

use ferry_makefile::gnu::{Automatic, Kind, Scope};
use ferry_makefile::{Fatal, NodeId, append_word, archive_member};
use foldhash::HashSet;

use super::update::Update;
use crate::schedule::Edges;

/// When the variables are wanted.
#[derive(Clone, Copy)]
pub(super) enum Moment<'s> {
    /// For a second expansion, so that nothing is newer yet. It has the stem of the pattern rule that is being tried.
    Planning(Option<&'s [u8]>),
    Running,
}

/// `visited` is the node, or its probe.
pub(super) fn scope_for(visited: NodeId, moment: Moment, update: &mut Update) -> Result<Scope, Fatal> {
    let mut scope = update.scope(visited)?;
    scope.automatic = Some(automatic(update.visits.subject(visited), moment, update));
    Ok(scope)
}

fn automatic(node: NodeId, moment: Moment, update: &Update) -> Automatic {
    let target = update.target(node);
    let file = update.context.file(node);
    let (whole, member) = archive_member(file).unwrap_or((file, b""));
    let stem = match moment {
        Moment::Planning(Some(stem)) => stem,
        _ => target
            .stem()
            .unwrap_or_else(|| without_suffix(if member.is_empty() { file } else { member }, update)),
    };
    let mut values = Automatic {
        target: whole.to_vec(),
        member: member.to_vec(),
        stem: stem.to_vec(),
        ..Automatic::default()
    };
    let shown =
        || target.sources.iter().filter(|source| !source.kind.intersects(Kind::EXTRA | Kind::DEFERRED));
    let mut seen = HashSet::default();
    let of_kind = |wanted| shown().filter(move |source| source.kind.contains(Kind::ORDER_ONLY) == wanted);
    for source in of_kind(false).chain(of_kind(true)) {
        let file = update.context.file(source.node);
        let word = archive_member(file).map_or(file, |(_, member)| member);
        let is_new = seen.insert(file);
        if source.kind.contains(Kind::ORDER_ONLY) {
            if is_new {
                append_word(&mut values.order_only, word);
            }
            continue;
        }
        if values.repeated.is_empty() {
            values.first = file.to_vec();
        }
        append_word(&mut values.repeated, word);
        if is_new {
            append_word(&mut values.all, word);
        }
        if is_new && matches!(moment, Moment::Running) && is_newer(source.node, node, update) {
            append_word(&mut values.newer, word);
        }
    }
    if target.recipe.is_some() && target.recipe == update.definitions.rules.default_recipe {
        values.first = values.target.clone();
    }
    values
}

/// Whether a source belongs in `$?`.
pub(super) fn is_newer(source: NodeId, target: NodeId, update: &Update) -> bool {
    let settled = update.context.dates.settled[source];
    let time = update.visits.of[target].judged_by;
    update.mode.always_make
        || !time.exists()
        || !settled.time.exists()
        || settled.time > time
        || (settled.changed && update.context.plan.needed_by(source) == Some(target))
}

/// The stem of an explicit rule's target. It is empty unless the name has a known suffix.
fn without_suffix<'n>(name: &'n [u8], update: &Update) -> &'n [u8] {
    let mut stems =
        update.definitions.rules.suffixes.iter().filter_map(|suffix| name.strip_suffix(&suffix[..]));
    stems.find(|stem| !stem.is_empty()).unwrap_or_default()
}
