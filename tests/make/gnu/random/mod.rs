//! Random makefiles, given to ferry and to GNU make. `SEED` and `ROUNDS` widen the search.
//! A failure is printed as a case, which can be cut down and kept in `cases`.

mod dice;
mod rules;
mod text;

use super::case::Case;
use dice::Dice;

const MOST_FAULTS_SHOWN: usize = 8;

fn compare(write: fn(Dice) -> String) {
    let Some(reference) = crate::recent::gnu_make() else { return };
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse::<u64>().unwrap());
    let first = setting("SEED", 1);
    let fault = |seed| {
        let text = format!("seed {seed}\n{}", write(Dice::new(seed)));
        let case = Case::parse(&text);
        case.fault(&reference).filter(|_| !case.crashes(&reference))
    };
    let seeds = first..first + setting("ROUNDS", 150);
    let faults: Vec<String> = seeds.filter_map(fault).take(MOST_FAULTS_SHOWN).collect();
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn variables_functions_and_conditionals() {
    compare(text::case);
}

#[test]
fn rules_files_and_flags() {
    compare(rules::case);
}
