//! Cache entries of the first format. They do not say which program saw what, and their sandbox gave answers of which
//! it took no note. So one counts only if it is of a plain compile or link, to which none of that matters.

use std::collections::HashSet;

use bstr::ByteSlice;
use ferry_model::programs::Role;
use ferry_model::{Kind, Program, State, Trace};
use ferry_proto::change;

use crate::entry::{CacheEntry, Dependency, Depth, listing_digest};
use crate::scan::Marks;
use crate::variables::words;
use crate::{Question, World};

/// Whether it ran only a compiler's programs from a shell, and left only files.
pub(crate) fn is_plain_compile(entry: &CacheEntry, question: &Question) -> bool {
    let Some(trace) = entry.trace.clone().map(Trace::from) else { return false };
    let roles: Option<Vec<Role>> =
        trace.programs.into_iter().skip(1).map(|it| role_of(it, entry, question)).collect();
    let leaves_files = entry.changes.iter().all(|it| matches!(it.kind, Some(change::Kind::File(_))));
    roles.is_some_and(|roles| roles.contains(&Role::Compiler))
        && leaves_files
        && entry.dependencies.iter().all(|dependency| dependency.stamp.is_empty())
        && question.scanner.ignored().more.is_empty()
        && is_plain_script(&question.argv.join(&b' '), question)
}

/// None for all but the toolchain and a shell that runs no script file.
fn role_of(mut program: Program, entry: &CacheEntry, question: &Question) -> Option<Role> {
    program.is_installed =
        entry.dependencies.iter().any(|dependency| dependency.path == program.engine && !dependency.is_own);
    let role = program.known()?.role;
    let reads_more = |word: &Vec<u8>| word == b"-" || word.starts_with(b"@");
    match role {
        Role::Compiler if !program.argv.iter().any(reads_more) => Some(role),
        // A serial make gives each line a shell of its own.
        Role::Shell => match &program.argv[..] {
            [] => Some(role),
            [_, flags, line] if matches!(&flags[..], b"-c" | b"-ec") && is_plain_script(line, question) => {
                Some(role)
            }
            _ => None,
        },
        _ => None,
    }
}

/// Whether the shell itself asks nothing of the machine, and leaves the umask alone.
fn is_plain_script(script: &[u8], question: &Question) -> bool {
    let names_the_machine =
        ["/proc", "/sys/", "/dev/fd", "/dev/stdin", "/dev/tty"].iter().any(|it| script.contains_str(it));
    let uses_a_builtin = words(script).any(|word| matches!(word, b"read" | b"ulimit" | b"umask"));
    !names_the_machine
        && !uses_a_builtin
        && question.scanner.text(script).is_some_and(|scan| scan.marks.is_empty())
}

/// Whether none of its sources asks for a time. Its dependencies must hold, so that these are the files it read.
pub(crate) fn has_plain_sources(entry: &CacheEntry, question: &Question, world: &mut impl World) -> bool {
    let mut included_once = HashSet::new();
    let mut sources = entry.dependencies.iter().filter(|dependency| dependency.depth() == Depth::Content);
    sources.all(|dependency| {
        let Ok(digest) = dependency.value.as_slice().try_into() else { return false };
        question.scanner.blob(&digest, false, || world.bytes(dependency)).is_some_and(|scan| {
            !scan.marks.intersects(Marks::ASKS_TIME | Marks::PRECOMPILED)
                && (!scan.marks.contains(Marks::INCLUDED_ONCE) || included_once.insert(digest))
        })
    })
}

/// The state that a dependency stands for. What this format lacks of a directory is taken from `now`: the commit sees
/// to rights and attributes.
pub(crate) fn state(dependency: &Dependency, now: &State) -> Option<State> {
    match (dependency.depth(), &now.kind) {
        (Depth::Directory, Kind::Directory) => Some(now.clone()),
        (Depth::Listing, Kind::Listing(names)) if listing_digest(names) == *dependency.value => {
            Some(now.clone())
        }
        (Depth::Listing, _) => Some(State::of_kind(Kind::Listing(Default::default()))),
        _ => dependency.state(),
    }
}
