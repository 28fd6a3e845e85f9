//! The recipes that `hook.mk` left to make, as it noted them. They go into the report when the tool has ended.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::ByteSlice;
use ferry_build::Resources;
use ferry_exec::{Ran, Travel};
use ferry_report::{Record, Ties, seconds_now};

use super::greeting::{SERIAL, WORKS_IN};
use crate::process::TICKET;

/// A word of `hook.mk`, the report's reason, and the way out if the user is to be told.
const REASONS: &[(&str, &str, Option<&str>)] = &[
    (
        "shell",
        "ferryctl knows no way into its SHELL",
        Some("use a Bourne shell, Python or Perl, with no wrapper"),
    ),
    (
        "posix",
        "under .POSIX, GNU make 4.4 does not show which lines have a -",
        Some("if every line may run with sh -e, give make .SHELLFLAGS=-ec"),
    ),
    ("flags", "its target sets .SHELLFLAGS", None),
    ("long", "its line may be too long for a shell", None),
    ("early", "it ran before ferryctl's hook was in place", None),
];

pub fn report(hook: &Path, is_silent: bool, resources: &mut Resources) {
    let mut advice = BTreeSet::new();
    let makes = std::fs::read_dir(hook).into_iter().flatten().flatten();
    for make in makes.map(|entry| entry.path()) {
        let Ok(directory) = make.join(WORKS_IN).read_link() else { continue };
        if make.join(SERIAL).exists() {
            advice.insert(
                "a make with several goals ran one job at a time; give it -j if they may be made at once"
                    .to_owned(),
            );
        }
        let notes = std::fs::read(make.join("unseen")).unwrap_or_default();
        // In GNU make 4.4, each `$(shell ...)` of a recipe notes it again.
        for note in notes.lines().collect::<BTreeSet<_>>() {
            let Some((word, target)) = note.split_once_str(" ") else { continue };
            let Some((_, reason, way_out)) = REASONS.iter().find(|known| known.0.as_bytes() == word) else {
                continue;
            };
            advice.extend(way_out.map(|way_out| format!("a recipe ran here, since {reason}; {way_out}")));
            let now = seconds_now();
            let record = Record {
                ticket: TICKET,
                target,
                directory: directory.as_os_str().as_bytes(),
                ran: &Ran::Local { reason: reason.to_string() },
                travel: Travel::default(),
                exit: None,
                start: now,
                end: now,
                ties: Ties::Tickets(&[]),
            };
            resources.records.add(&record, &mut resources.console);
        }
    }
    if !is_silent {
        for line in advice {
            resources.console.warn(line);
        }
    }
}
