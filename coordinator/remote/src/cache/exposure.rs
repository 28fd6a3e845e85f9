//! Whether a cache entry would show others what they could not have seen in the tree.

use std::collections::HashSet;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use ferry_cache::{CacheEntry, Depth, Question, SHORTEST_SECRET};
use ferry_model::path_of;
use ferry_proto::change::Kind;
use ferry_tree::Policy;
use memchr::memmem;

use super::audience::Audience;

/// Variables that say how to build, or who and where the user is. Scripts print them, and none is meant to hold a
/// secret. A last `*` matches any ending. Names that end in `FLAGS` or `LIBS` are such too.
#[rustfmt::skip]
const PUBLIC_VARIABLES: &[&str] = &[
    "AR", "AS", "CC", "CPP", "CXX", "FC", "LD", "LEX", "NM", "RANLIB", "STRIP", "YACC",
    "MAKE", "MAKELEVEL", "MACHINE", "MACHINE_ARCH", "FERRY_*", ".MAKE*", "PREFIX", "DESTDIR", "PATH",
    "HOSTNAME", "LANG", "LC_*", "LOGNAME", "TERM", "TZ", "USER",
];

/// One of the user's own files or directories that a job read or left.
struct Own {
    path: PathBuf,
    mode: u32,
    /// None for an output that is not in the tree.
    group: Option<u32>,
    /// 4 if it is to be read, and 1 if it is to be passed through.
    right: u32,
}

fn own_files(entry: &CacheEntry) -> Vec<Own> {
    let opened = entry
        .dependencies
        .iter()
        .filter(|dependency| dependency.is_own && dependency.depth() == Depth::Content);
    // One that the job has removed is judged by what it left.
    let inputs = opened.filter_map(|dependency| {
        let path = path_of(&dependency.path).to_owned();
        let meta = path.metadata().ok()?;
        Some(Own { path, mode: meta.mode(), group: Some(meta.gid()), right: 4 })
    });
    let outputs = entry.changes.iter().cloned().filter_map(|change| {
        let right = match change.kind? {
            Kind::File(_) => 4,
            Kind::Directory(_) => 1,
            _ => return None,
        };
        let path = path_of(&change.path).to_owned();
        let meta = path.metadata().ok();
        let mode = change.mode.or(meta.as_ref().map(MetadataExt::mode))?;
        Some(Own { path, mode, group: meta.map(|meta| meta.gid()), right })
    });
    inputs.chain(outputs).collect()
}

/// Why an entry is not for a server. Its readers are unknown, so a file counts as private if only its owner may read
/// it. The environment does not count: the entry is found only by a key that holds each variable that the job can have read. Looks at files.
pub fn from_server(entry: &CacheEntry, policy: &Policy) -> Option<String> {
    let mut paths =
        entry.dependencies.iter().map(|dependency| (dependency.depth(), path_of(&dependency.path)));
    if let Some((_, path)) =
        paths.find(|(depth, path)| *depth == Depth::Content && policy.names_as_private(path))
    {
        return Some(format!("{} is private", path.display()));
    }
    let closed = own_files(entry).into_iter().find(|file| file.mode & (file.right * 0o11) == 0)?;
    Some(format!("only its owner may read {}", closed.path.display()))
}

/// Whether the other users of a directory may have an entry. They can list it, and so need no key. Looks at files.
pub fn is_public(entry: &CacheEntry, question: &Question, audience: Audience) -> bool {
    let files = own_files(entry);
    let directories: HashSet<&Path> = files.iter().flat_map(|file| file.path.ancestors().skip(1)).collect();
    let mut directories = directories.into_iter().filter_map(|dir| dir.metadata().ok());
    files.iter().all(|file| audience.may(file.right, file.mode, file.group))
        && directories.all(|meta| audience.may(1, meta.mode(), Some(meta.gid())))
        && !shows_variable(entry, question)
}

/// Whether what the job printed, or gave to a program, holds the value of a variable that may be a secret.
fn shows_variable(entry: &CacheEntry, question: &Question) -> bool {
    let printed = entry.output.iter().map(|piece| &piece.data);
    let programs = entry.trace.iter().flat_map(|trace| &trace.programs);
    let text = Vec::from_iter(printed.chain(programs.flat_map(|program| &program.argv)).flatten().copied());
    // The key leaves some variables out, and those are this process's too.
    let ours = std::env::vars_os().map(|(name, value)| (name.into_vec(), value.into_vec()));
    let mut variables = ours.chain(question.env.clone());
    variables.any(|(name, value)| {
        value.len() >= SHORTEST_SECRET
            && !is_public_variable(&name)
            && memmem::find(&text, &value).is_some()
            && !(value.starts_with(b"/") && path_of(&value).exists())
    })
}

fn is_public_variable(name: &[u8]) -> bool {
    let says_how = |ending: &[u8]| name.ends_with(ending) && !name.ends_with(b"MAKEFLAGS");
    says_how(b"FLAGS")
        || says_how(b"LIBS")
        || PUBLIC_VARIABLES.iter().any(|pattern| ferry_cache::matches(pattern.as_bytes(), name))
}
