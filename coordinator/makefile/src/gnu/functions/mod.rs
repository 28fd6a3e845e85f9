//! The table of functions. `text` and `files` work on words, `control` decides what is expanded, and `effects` act.

mod control;
mod effects;
mod files;
mod text;

use super::expander::Function;

const ANY: usize = usize::MAX;

/// Each row is the name, the least and the most arguments, whether they are expanded first, and the code.
macro_rules! functions {
    ($($name:literal $least:literal $most:tt $takes_expanded:literal $run:path,)*) => {
        pub(super) fn find(name: &[u8]) -> Option<&'static Function> {
            match str::from_utf8(name).ok()? {
                $($name => Some(&Function {
                    name: $name,
                    least: $least,
                    most: $most,
                    takes_expanded: $takes_expanded,
                    run: $run,
                }),)*
                _ => None,
            }
        }
    };
}

functions! {
    "abspath" 0 1 true files::abspath,
    "addprefix" 2 2 true files::addprefix,
    "addsuffix" 2 2 true files::addsuffix,
    "and" 1 ANY false control::and,
    "basename" 0 1 true files::basename,
    "call" 1 ANY true control::call,
    "dir" 0 1 true files::dir,
    "error" 0 1 true effects::error,
    "eval" 0 1 true effects::eval,
    "file" 1 2 true effects::file,
    "filter" 2 2 true text::filter,
    "filter-out" 2 2 true text::filter_out,
    "findstring" 2 2 true text::findstring,
    "firstword" 0 1 true text::firstword,
    "flavor" 0 1 true control::flavor,
    "foreach" 3 3 false control::foreach,
    "guile" 0 1 false effects::guile,
    "if" 2 3 false control::choose,
    "info" 0 1 true effects::info,
    "intcmp" 2 5 false control::intcmp,
    "join" 2 2 true files::join,
    "lastword" 0 1 true text::lastword,
    "let" 3 3 false control::bind,
    "notdir" 0 1 true files::notdir,
    "or" 1 ANY false control::or,
    "origin" 0 1 true control::origin,
    "patsubst" 3 3 true text::patsubst,
    "realpath" 0 1 true files::realpath,
    "shell" 0 1 true effects::shell,
    "sort" 0 1 true text::sort,
    "strip" 0 1 true text::strip,
    "subst" 3 3 true text::subst,
    "suffix" 0 1 true files::suffix,
    "value" 0 1 true control::value,
    "warning" 0 1 true effects::warning,
    "wildcard" 0 1 true files::wildcard,
    "word" 2 2 true text::word,
    "wordlist" 3 3 true text::wordlist,
    "words" 0 1 true text::words,
}
