//! Whether a run is known well enough to be filed under the portable key, which lacks `PATH` and most other variables.

use ferry_model::Program;
use ferry_model::programs::Role;

use crate::scan::Marks;
use crate::shell::Script;
use crate::{Dependence, Question};

/// troff can read any variable, gcc's link-time optimiser starts a make, and mktemp tells `TMPDIR`.
const CURIOUS: [&str; 5] = ["groff", "troff", "lto-wrapper", "lto1", "mktemp"];

/// The scripts of its shells, in which the root is marked. None if something in it may have read such a variable.
pub(crate) fn scripts(question: &Question, dependence: &Dependence<'_>) -> Option<Vec<Script>> {
    // A specs file may name any variable.
    let reads_specs = dependence.heeded.iter().any(|path| path.ends_with(b"/specs"));
    if reads_specs || dependence.script_marks.intersects(Marks::ANY_VARIABLE | Marks::AWK_VARIABLES) {
        return None;
    }
    let sets_up_bash = |name: &Vec<u8>| name.starts_with(b"BASH") || name == b"SHELLOPTS";
    // With an option, env may expand any variable, or print them all.
    let has_option = |program: &Program| {
        program
            .argv
            .iter()
            .skip(1)
            .find(|word| !word.contains(&b'=') || word.starts_with(b"-"))
            .is_some_and(|word| word.starts_with(b"-"))
    };
    let has_specs = |word: &Vec<u8>| word.starts_with(b"-specs") || word.starts_with(b"--specs");
    let is_curious = |program: &Program| {
        program.path != program.engine
            || program.shows_environment()
            || (program.is("env") && has_option(program))
            || program.argv.iter().any(has_specs)
            || CURIOUS.iter().any(|name| program.is_tool(name))
            || (program.is("bash") && question.env.keys().any(sets_up_bash))
    };
    let mut scripts = Vec::new();
    for (program, known) in &dependence.programs {
        if known.filter(|_| !is_curious(program))?.role == Role::Shell {
            let argv = Vec::from_iter(program.argv.iter().map(|word| question.root().marked(word)));
            scripts.push(Script::of_call(&argv)?);
        }
    }
    let is_left_out = |name: &Vec<u8>| question.is_unkeyed(name);
    let names_one = scripts.iter().flat_map(|script| &script.names).any(is_left_out);
    (!names_one && !dependence.programs.is_empty()).then_some(scripts)
}
