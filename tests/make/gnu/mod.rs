//! The GNU dialect, held to GNU make 4.4.1. `case.rs` gives the form of the files in `cases`.
//! `CASE=words` runs only the cases that have those words in their names.
#![cfg(target_os = "linux")]

mod case;
mod limits;
mod random;

use std::path::Path;

use case::Case;

/// The files are read when the test runs, so a new case needs no compiling.
fn check(subject: &str) {
    let Some(reference) = crate::recent::gnu_make() else { return };
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/make/gnu/cases");
    let text = std::fs::read_to_string(directory.join(format!("{subject}.cases"))).unwrap();
    let cases: Vec<Case> = text.split("\n== ").skip(1).map(Case::parse).collect();
    assert!(!cases.is_empty());
    let wanted = std::env::var("CASE").unwrap_or_default();
    let chosen = cases.iter().filter(|case| case.name.contains(&wanted));
    let faults: Vec<String> = chosen.filter_map(|case| case.fault(&reference)).collect();
    assert!(faults.is_empty(), "{} of {} cases fail\n\n{}", faults.len(), cases.len(), faults.join("\n"));
}

macro_rules! subjects {
    ($($subject:ident),*) => {$(
        #[test]
        fn $subject() {
            check(stringify!($subject));
        }
    )*};
}

subjects!(flags, functions, implicit, reading, recipes, recursion, rules, variables);
