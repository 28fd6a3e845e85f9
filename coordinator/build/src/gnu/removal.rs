//! The files that a GNU make removes: half-made targets, and intermediate files.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use bstr::ByteSlice;
use ferry_exec::Stream;
use ferry_makefile::gnu::Marks;
use ferry_makefile::{NodeId, archive_member};

use super::update::Update;
use crate::times::Mtime;
use crate::{cause, path};

/// Removes those of a recipe's targets that it has written. Each comes with the time that it had before.
pub(super) fn remove_half_made(targets: &[(NodeId, Mtime)], update: &Update) {
    for (position, &(node, before)) in targets.iter().enumerate() {
        let file = update.context.file(node);
        if update.is(node, Marks::PRECIOUS | Marks::PHONY) || archive_member(file).is_some() {
            continue;
        }
        if !path(file).is_file() || Mtime::of(file) == before {
            continue;
        }
        let behalf = if position == 0 { String::new() } else { format!("[{}] ", update.name(targets[0].0)) };
        update.warn(format_args!("*** {behalf}Deleting file '{}'", file.as_bstr()));
        unlink(file, update);
    }
}

/// False if there was no such file.
fn unlink(file: &[u8], update: &Update) -> bool {
    match std::fs::remove_file(path(file)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return false,
        Err(error) => update.warn(format_args!("unlink: {}: {}", file.as_bstr(), cause(&error))),
        Ok(()) => {}
    }
    true
}

pub(super) fn remove_intermediates(is_interrupted: bool, update: &mut Update) {
    let made = std::mem::take(&mut update.visits.made_intermediates);
    let modes = update.definitions.rules.modes;
    let mode = update.mode;
    if mode.question
        || mode.touch
        || modes.all_secondary
        || modes.none_intermediate
        || (is_interrupted && mode.dry_run)
    {
        return;
    }
    let kept = Marks::PRECIOUS | Marks::SECONDARY | Marks::NOT_INTERMEDIATE | Marks::GOAL | Marks::PHONY;
    let is_spent = |&node: &NodeId| update.is(node, Marks::INTERMEDIATE) && !update.is(node, kept);
    let files = BTreeSet::from_iter(made.into_iter().filter(is_spent).map(|node| update.context.file(node)));
    let mut removed = Vec::new();
    // By name, so that `-j` makes no difference.
    for file in files.into_iter().rev() {
        if mode.dry_run || unlink(file, update) {
            removed.push(file);
        }
    }
    if is_interrupted {
        for file in removed {
            update.warn(format_args!("*** Deleting intermediate file '{}'", file.as_bstr()));
        }
    } else if !removed.is_empty() && !update.is_silent() {
        update.output.write(Stream::Stdout, &[b"rm ", &removed.join(&b' ')[..], b"\n"].concat());
    }
}
