//! Whether a run gives the same under `LANG=C.UTF-8`, as in most CI, and under a colleague's `en_US.UTF-8`.

use bstr::ByteSlice;
use ferry_model::programs::Role;
use ferry_proto::Output;

use crate::Dependence;
use crate::identity::has_diagnostics;
use crate::shell::{Command, Script};

/// Like a compiler, they neither sort nor match characters, and show the locale only in their messages.
const INDIFFERENT: [&str; 12] =
    ["ar", "cmake", "cp", "env", "install", "ln", "mkdir", "mv", "ranlib", "rm", "touch", "true"];

/// The compilers' options must all be known, since others write reports.
pub(crate) fn is_indifferent(dependence: &Dependence<'_>, scripts: &[Script], output: &[Output]) -> bool {
    let are_programs_so = dependence.programs.iter().all(|(program, known)| {
        known.is_some_and(|known| matches!(known.role, Role::Compiler | Role::Shell))
            || INDIFFERENT.iter().any(|name| program.is_tool(name))
    });
    // A message could go unseen into a file, and a pattern is expanded in the locale's order.
    let is_plain = |command: &Command| {
        let compares = matches!(command.name(), b"printf" | b"test" | b"[");
        command.files.is_empty()
            && !command.is_captured
            && command.words.iter().all(|word| !word.is_pattern && !word.expands)
            && (!compares || command.words.get(1).is_some_and(|word| word.text == br"%s\n"))
    };
    let is_quiet = |piece: &Output| piece.data.is_ascii() && !piece.data.contains_str("note: ");
    are_programs_so
        && scripts.iter().flat_map(|script| &script.commands).all(is_plain)
        && !has_diagnostics(dependence, output)
        && output.iter().all(is_quiet)
}
