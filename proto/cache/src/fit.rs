//! Rewriting a portable entry for a project at another path, or for another `PATH`.

use ferry_proto::{Change, change};
use sha2::{Digest as _, Sha256};

use crate::binding::whole_pieces;
use crate::entry::{CacheEntry, Depth, Place};
use crate::root::Root;
use crate::{Difference, Question, rules, search};

pub(crate) fn fitted(
    entry: &CacheEntry,
    place: &Place,
    question: &Question,
) -> Result<CacheEntry, Difference> {
    let root = question.root();
    let is_moved = place.root != root.0;
    if is_moved && !place.bound.is_empty() {
        return Err(Difference::Place(place.bound.clone()));
    }
    if !place.root.starts_with(b"/") {
        return Err(Difference::Damaged);
    }
    let mut entry = entry.clone();
    entry.dependencies.retain(|dependency| !dependency.is_of_search);
    if is_moved {
        move_entry(&mut entry, place, question).ok_or(Difference::Damaged)?;
    }
    entry.dependencies.extend(search::absences(question, &place.searches, root)?);
    let surroundings = question.surroundings().to_vec();
    entry.place = Some(Place { root: root.0.to_vec(), surroundings, ..Place::default() });
    Ok(entry)
}

fn move_entry(entry: &mut CacheEntry, place: &Place, question: &Question) -> Option<()> {
    let old = Root(&place.root);
    let new = question.root().0;
    let move_path = |path: &mut Vec<u8>| *path = old.moved(path, new);
    let move_text = |text: &mut Vec<u8>| {
        if question.names_root() {
            *text = old.replaced(text, new);
        }
    };
    entry.dependencies.retain(|it| it.depth() != Depth::Directory || !old.is_below(&it.path));
    for dependency in &mut entry.dependencies {
        move_path(&mut dependency.path);
    }
    for Change { path, kind, .. } in entry.changes.iter_mut().chain(&mut entry.touches) {
        move_path(path);
        let Some(change::Kind::File(file)) = kind else { continue };
        for name in file.also.iter_mut().chain([&mut file.origin]) {
            move_path(name);
        }
        if let Some(found) = place.rules.iter().find(|it| it.digest == file.digest) {
            let text = rules::moved(&found.text, old, new, found.is_clangs)?;
            file.digest = Sha256::digest(&text).to_vec();
            file.size = text.len() as u64;
            entry.rewritten.push(text);
        }
    }
    entry.output = whole_pieces(&entry.output);
    for piece in &mut entry.output {
        move_text(&mut piece.data);
    }
    let trace = entry.trace.as_mut()?;
    for path in &mut trace.created {
        move_path(path);
    }
    for program in &mut trace.programs {
        for path in program.probed.iter_mut().chain([&mut program.dir]) {
            move_path(path);
        }
        for word in &mut program.argv {
            move_text(word);
        }
    }
    Some(())
}
