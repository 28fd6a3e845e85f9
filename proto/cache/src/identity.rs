//! What a run depends on beyond files: variables outside its key, the user and the machine.

use std::collections::BTreeSet;
use std::io::Read;
use std::path::Path;

use bstr::ByteSlice;
use ferry_model::programs::{Known, Role};
use ferry_model::{Aspects, Program, bytes_of, path_of};
use ferry_proto::Output;

use crate::entry::{CacheEntry, Dependency, Variable};
use crate::question::ALL_VARIABLES;
use crate::scan::{Marks, each_window, is_binary, read_head};
use crate::variables::{OF_HOME, OF_HOST, OF_TERMINAL, OF_USER};
use crate::{Blobs, Dependence, Question, Run};

/// A shorter value is in nearly every file.
const SHORTEST_VALUE: usize = 3;

/// An entry with only these parts. None if an output cannot be searched.
pub(crate) fn of(
    question: &Question,
    run: Run<'_>,
    dependence: &Dependence<'_>,
    dependencies: &[Dependency],
    output: &[Output],
    blobs: &impl Blobs,
) -> Option<CacheEntry> {
    // A known program asks only to see whether it has privileges, or how many threads to start. bash always asks,
    // for the sake of variables that only a script can use.
    let may_name = |asked: fn(&Program) -> bool| {
        let is_nobodys = run.trace.programs.first().is_some_and(asked);
        is_nobodys
            || dependence.programs.iter().filter(|(program, _)| asked(program)).any(|(_, known)| {
                known.is_none_or(|known| {
                    known.role == Role::Shell && dependence.script_marks.contains(Marks::ASKS_WHO)
                })
            })
    };
    let names_user = may_name(|program| program.asked_user);
    let host = may_name(|program| program.asked_host);
    // What becomes of a copied owner depends on the user's id, though not on the user's name.
    let copies_owner = |known: Option<&Known>| known.is_some_and(|known| known.uses.contains(Aspects::OWNER));
    let user = names_user
        || dependence.programs.iter().any(|(program, known)| program.asked_user && copies_owner(*known));
    let machine = dependence.programs.iter().any(|(program, known)| program.asked_machine && known.is_none());

    let mut names = dependence.variables.clone();
    let had_terminal = has_diagnostics(dependence, output).then_some(question.has_terminal);
    let home = names_user || looks_into_home(question, run, dependencies);
    for (counts, group) in
        [(names_user, OF_USER), (host, OF_HOST), (home, OF_HOME), (had_terminal == Some(true), OF_TERMINAL)]
    {
        names.extend(group.iter().filter(|_| counts).map(|name| name.as_bytes().to_vec()));
    }
    names.extend(written_variables(question, run, dependence, output, blobs)?);
    let shows_all = dependence.programs.iter().any(|(program, _)| program.shows_environment());
    if shows_all || dependence.script_marks.contains(Marks::ANY_VARIABLE) {
        names.insert(ALL_VARIABLES.to_vec());
    }
    let when = |counts: bool, digest: &[u8]| if counts { digest.to_vec() } else { Vec::new() };
    Some(CacheEntry {
        key: question.key.to_vec(),
        variables: names.iter().map(|name| Variable::of(name, question)).collect(),
        left_out: question.left_out.keys().cloned().collect(),
        user: when(user, &question.user),
        host: when(host, &question.host),
        machine: when(machine, &question.machine),
        processor: if run.trace.asked_processor { question.processor.clone() } else { String::new() },
        had_terminal,
        ..CacheEntry::default()
    })
}

/// Whether a compiler may have printed a message: there is a colour, or the number of a line.
pub(crate) fn has_diagnostics(dependence: &Dependence<'_>, output: &[Output]) -> bool {
    let names_line =
        |text: &[u8]| text.windows(3).any(|it| matches!(it, [b':', b'0'..=b'9', b':' | b'0'..=b'9']));
    let is_message = |text: &[u8]| text.contains(&0x1b) || text.contains_str("warning: ") || names_line(text);
    dependence.has_role(Role::Compiler) && output.iter().any(|piece| is_message(&piece.data))
}

/// Whether the run asked for a name in one of the user's directories, other than on its way to the project
/// or along `PATH`.
fn looks_into_home(question: &Question, run: Run<'_>, dependencies: &[Dependency]) -> bool {
    let homes = OF_HOME.iter().filter_map(|name| question.left_out.get(name.as_bytes()));
    let homes: Vec<&Path> = homes.filter(|home| home.len() > 1).map(|home| path_of(home)).collect();
    let dir = path_of(&question.dir);
    let snapshots = || run.reads.snapshots.values().map(|read| &read.snapshot);
    let may_hold_dir = |path: &Path| question.dir.starts_with(bytes_of(path)) && dir.starts_with(path);
    let above = snapshots().filter(|snapshot| snapshot.is_changeable() && may_hold_dir(&snapshot.path));
    let project =
        above.map(|snapshot| &*snapshot.path).min_by_key(|path| path.as_os_str().len()).unwrap_or(dir);
    let is_at_home = |path: &Path| {
        homes.iter().any(|home| path.starts_with(home))
            && !path.starts_with(project)
            && !project.starts_with(path)
            && !dependencies.iter().any(|it| it.is_of_search && it.path == bytes_of(path))
    };
    let mut missed = run.reads.snapshots.values().flat_map(|read| read.missed_paths());
    snapshots().any(|snapshot| is_at_home(&snapshot.path)) || missed.any(|path| is_at_home(&path))
}

/// The variables whose values are in what the run wrote or printed. That finds a name which the run pieced together.
fn written_variables(
    question: &Question,
    run: Run<'_>,
    dependence: &Dependence<'_>,
    output: &[Output],
    blobs: &impl Blobs,
) -> Option<BTreeSet<Vec<u8>>> {
    // A part of the job's directory or script would be there whatever the variable held.
    let is_explained =
        |value: &[u8]| question.argv.iter().chain([&question.dir]).any(|text| text.contains_str(value));
    // ferry hands on its own switches with a word that many sources hold.
    let is_switch = |name: &[u8], value: &[u8]| name.starts_with(b"FERRY_") && value == b"true";
    let telling = question.left_out.iter().filter(|(name, value)| {
        value.len() >= SHORTEST_VALUE && !is_explained(value) && !is_switch(name, value)
    });
    let mut sought: Vec<(&[u8], &[u8])> =
        telling.map(|(name, value)| (name.as_slice(), value.as_slice())).collect();
    let has_unknown = dependence.has_unknown_program();
    // An unknown program that writes `PATH` out may be going through the whole environment.
    let path =
        question.env.get(b"PATH".as_slice()).filter(|value| has_unknown && value.len() >= SHORTEST_VALUE);
    sought.extend(path.map(|value| (ALL_VARIABLES, value.as_slice())));

    let mut found = BTreeSet::new();
    let longest = sought.iter().map(|(_, value)| value.len()).max().unwrap_or(0);
    let mut search = |bytes: &mut dyn Read| {
        each_window(bytes, longest, |window, _| {
            found.extend(
                sought.iter().filter(|(_, value)| window.contains_str(value)).map(|(name, _)| name.to_vec()),
            );
            Some(())
        })
    };
    let printed: Vec<u8> = output.iter().flat_map(|piece| &piece.data).copied().collect();
    search(&mut printed.as_slice())?;
    for content in run.changes.contents() {
        let mut bytes = blobs.output(content)?;
        let head = read_head(&mut bytes).ok()?;
        // Known programs put a variable into an object only by way of their arguments or a source.
        if has_unknown || !is_binary(&head) {
            search(&mut head.chain(bytes))?;
        }
    }
    let arguments = dependence.programs.iter().flat_map(|(program, _)| &program.argv);
    search(&mut arguments.map(Vec::as_slice).collect::<Vec<_>>().join(&0).as_slice())?;
    Some(found)
}
