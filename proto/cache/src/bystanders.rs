//! Variables that mean nothing to a known program, such as `AWS_PROFILE`. No list could name them all, so a portable
//! entry holds only if they are as they were, or if nothing that the run may have run has their names.
//!
//! The search is left to the reader. It takes a pass over the toolchain, which a build with the same variables is spared.

use std::collections::{BTreeMap, BTreeSet};

use crate::entry::{Bystanders, Dependency, Variable};
use crate::root::{absolute_pieces, normal};
use crate::scan::Names;
use crate::variables::SHORTEST_SECRET;
use crate::{Difference, Digest, Question, World, digest_of, search};

/// `dependencies` must have the marks of [`search::searches`].
pub(crate) fn of(question: &Question, dependencies: &[Dependency]) -> Bystanders {
    let mut is_tied = false;
    let mut variables = Vec::new();
    for (name, value) in question.bystanders() {
        let leads_to_what_moves = leads_to_what_moves(value, question, dependencies);
        is_tied |= leads_to_what_moves;
        // Whoever reads the entry could try passwords against the digest of a single value.
        let is_told = !leads_to_what_moves && (value.len() < SHORTEST_SECRET || value.starts_with(b"/"));
        let value = if is_told { digest_of([value]).to_vec() } else { Vec::new() };
        variables.push(Variable { name: name.clone(), value });
    }
    Bystanders { variables, digest: digest(question, is_tied).to_vec(), is_tied }
}

/// Whether a value names a path whose dependency is moved or dropped when the entry is fitted.
fn leads_to_what_moves(value: &[u8], question: &Question, dependencies: &[Dependency]) -> bool {
    absolute_pieces(value).map(normal).any(|path| {
        question.root().is_reached_by(&path)
            || dependencies.iter().any(|it| it.is_of_search && search::is_named_by(it, &path))
    })
}

fn digest(question: &Question, is_tied: bool) -> Digest {
    let variables = digest_of(question.bystanders().flat_map(|(name, value)| [name, value]));
    if is_tied { digest_of([&variables, question.root().0, &question.surroundings()]) } else { variables }
}

/// The dependencies must have been found to hold.
pub(crate) fn check(
    then: &Bystanders,
    dependencies: &[Dependency],
    question: &Question,
    world: &mut impl World,
) -> Result<(), Difference> {
    if then.digest == digest(question, then.is_tied) {
        return Ok(());
    }
    let now = BTreeMap::from_iter(question.bystanders());
    let mut doubtful = BTreeSet::from_iter(now.keys().copied());
    for Variable { name, value } in &then.variables {
        let is_same = now.get(name).is_some_and(|now| digest_of([now]) == **value);
        if is_same {
            doubtful.remove(name)
        } else {
            doubtful.insert(name)
        };
    }
    let doubtful = Names::new(doubtful.into_iter().map(Vec::as_slice).collect());
    for dependency in dependencies.iter().filter(|it| it.may_name_variables && !doubtful.list.is_empty()) {
        let unreadable = || Difference::Unreadable(dependency.path.clone());
        let digest = dependency.value.as_slice().try_into().map_err(|_| Difference::Damaged)?;
        let found = question.scanner.first_name(digest, &doubtful, || world.bytes(dependency));
        if let Some(place) = found.ok_or_else(unreadable)? {
            return Err(Difference::Bystander {
                name: doubtful.list[place].to_vec(),
                file: dependency.path.clone(),
            });
        }
    }
    Ok(())
}
