//! The signs that lie in what rules mean rather than in how they are written: `prog: prog.o util.o` relies on a built-in
//! rule of GNU make's, unless some other line gives `prog` a recipe. So most are judged once all has been scanned.

use foldhash::HashSet;

use super::findings::{Findings, Place, Sign};
use super::values::Values;
use crate::Host;
use crate::text::{Show, contains, fields, find, is_space, split_directory};

/// More than this adds nothing to a choice that one would settle.
const MOST_SUSPICIONS: usize = 1000;
/// A makefile that leaves its objects to a built-in rule shows it among the first rules that are not for objects.
const MOST_SEARCHED_RULES: usize = 200;
const MOST_DISTANT_OBJECTS: usize = 8;

/// What BSD's built-in rules, or those of a `sys.mk`, compile.
const COMPILED: &[&[u8]] =
    &[b".c", b".cc", b".cpp", b".cxx", b".C", b".f", b".l", b".s", b".S", b".sh", b".y"];
/// Those of them that only a `sys.mk` knows, and GNU make.
const COMPILED_BY_SYSTEM: &[&[u8]] = &[b".cc", b".cpp", b".C", b".s", b".S"];

/// The name by which a command starts a make, where it does not say `$(MAKE)`.
pub fn called_make(command: &[u8]) -> Option<&[u8]> {
    let is_prelude = |word: &&[u8]| {
        word.contains(&b'=') || matches!(*word, b"" | b"do" | b"else" | b"env" | b"exec" | b"then" | b"{")
    };
    let is_bare = |at: usize| command[..at].iter().filter(|byte| b"\"'".contains(byte)).count() % 2 == 0;
    let mut start = 0;
    for part in command.split(|byte| b";&|\n".contains(byte)) {
        let mut words =
            fields(part).map(|word| &word[word.iter().take_while(|it| b"@+-(".contains(it)).count()..]);
        if let Some(program) = words.find(|word| !is_prelude(word))
            && matches!(split_directory(program).1, b"make" | b"gmake" | b"gnumake")
        {
            return is_bare(start).then_some(program);
        }
        start += part.len() + 1;
    }
    None
}

/// Whether a line of a recipe runs GNU make, hunts for it, or tells the user to run it.
pub(super) fn speaks_of_gnu_make(command: &[u8]) -> bool {
    let lower = command.to_ascii_lowercase();
    let mut words = lower.split(|byte| !byte.is_ascii_alphanumeric());
    words.any(|word| word == b"gmake" || word == b"gnumake")
        || contains(&lower, b"gnu make")
        || called_make(command).is_some()
}

/// The suffix is empty if the last component has no dot.
fn split_suffix(name: &[u8]) -> (&[u8], &[u8]) {
    let mark = name.iter().rposition(|&byte| byte == b'.' || byte == b'/');
    name.split_at(mark.filter(|&at| name[at] == b'.').unwrap_or(name.len()))
}

/// A sign that counts unless one of some targets turns out to have a recipe.
struct Suspicion {
    sign: Sign,
    at: Place,
    what: String,
    unless: Vec<Vec<u8>>,
}

pub(super) struct Rules<'h> {
    host: &'h dyn Host,
    /// The targets that have recipes, as they are written, a rule to a line.
    with_recipes: Vec<u8>,
    suspicions: Vec<Suspicion>,
    /// The targets without a suffix that a rule without a recipe gives sources.
    groups: HashSet<Vec<u8>>,
    with_variables: Vec<(Place, Vec<u8>)>,
    /// The included files that are not there yet.
    missing: Vec<(Place, Vec<u8>)>,
    /// Objects in other directories, which rules have as sources.
    distant_objects: Vec<(Place, Vec<u8>)>,
    /// How many rules have been searched for those.
    searched_rules: usize,
}

impl<'h> Rules<'h> {
    pub fn new(host: &'h dyn Host) -> Self {
        Rules {
            host,
            with_recipes: Vec::new(),
            suspicions: Vec::new(),
            groups: HashSet::default(),
            with_variables: Vec::new(),
            missing: Vec::new(),
            distant_objects: Vec::new(),
            searched_rules: 0,
        }
    }

    pub fn suspect(&mut self, sign: Sign, at: Place, what: impl Into<String>, unless: Vec<Vec<u8>>) {
        if !self.has_enough() {
            self.suspicions.push(Suspicion { sign, at, what: what.into(), unless });
        }
    }

    fn has_enough(&self) -> bool {
        self.suspicions.len() >= MOST_SUSPICIONS
    }

    fn has_compiled_source(&self, stem: &[u8]) -> bool {
        COMPILED.iter().any(|suffix| self.host.stat(&[stem, suffix].concat()).is_some())
    }

    pub fn with_recipe(&mut self, targets: &[u8], sources: &[u8], at: Place, findings: &mut Findings) {
        self.with_recipes.extend_from_slice(targets);
        self.with_recipes.push(b'\n');
        let Some(percent) = find(targets, b'%') else { return };
        let is_escape = targets[percent + 1..]
            .first_chunk()
            .is_some_and(|[a, b]| a.is_ascii_digit() && b.is_ascii_hexdigit());
        // `a%20b` is the name of a file, and `$(NAMES:%=%.o)` a list of them.
        let is_substitution = targets[..percent].contains(&b':');
        if is_substitution || (is_escape && !sources.contains(&b'%')) {
            return;
        }
        match (targets.trim_ascii(), fields(sources).next()) {
            // A portable makefile may give the same rule in both ways.
            ([b'%', to @ ..], Some([b'%', from @ ..])) if !self.has_enough() => {
                self.suspect(Sign::LikelyGnu, at, "a pattern rule", vec![[from, to].concat()]);
            }
            _ => findings.note(Sign::LikelyGnu, at, "a pattern rule"),
        }
    }

    pub fn without_recipe(&mut self, targets: &[u8], sources: &[u8], at: Place, values: &Values) {
        // Most of a large makefile says which headers each object needs.
        if !targets.contains(&b'$') && !split_suffix(targets.trim_ascii()).1.is_empty() {
            return self.compiled_by_default(targets.trim_ascii(), sources, at);
        }
        let Some((targets, sources)) = values.expand(targets).zip(values.expand(sources)) else { return };
        let mut targets = fields(&targets);
        let (Some(target), None) = (targets.next(), targets.next()) else { return };
        self.compiled_by_default(target, &sources, at);
        if split_suffix(target).1.is_empty() && fields(&sources).next().is_some() {
            self.groups.insert(target.to_vec());
            self.linked_by_default(target, &sources, at);
        }
    }

    /// `main.o: main.cpp`
    fn compiled_by_default(&mut self, target: &[u8], sources: &[u8], at: Place) {
        let (stem, to @ (b"" | b".o")) = split_suffix(target) else { return };
        let Some(rest) = sources.trim_ascii_start().strip_prefix(stem) else { return };
        let from = rest.split(|&byte| is_space(byte)).next().unwrap_or_default();
        if COMPILED_BY_SYSTEM.contains(&from) {
            let what =
                format!("no recipe for `{}`, which a built-in rule of GNU make's compiles", Show(target));
            self.suspect(Sign::NeedsGnuOrSystem, at, what, vec![target.to_vec(), [from, to].concat()]);
        }
    }

    /// `prog: prog.o util.o`. BSD's rule would compile `prog.c` alone.
    fn linked_by_default(&mut self, target: &[u8], sources: &[u8], at: Place) {
        let parts =
            fields(sources).map(split_suffix).filter(|(_, suffix)| matches!(*suffix, b".o" | b".c" | b".a"));
        let (own, others): (Vec<_>, Vec<_>) = parts.partition(|(stem, _)| *stem == target);
        let is_linked = match (own.is_empty(), others.is_empty()) {
            (true, true) => false,
            (true, false) => self.has_compiled_source(target),
            (false, true) => {
                own.iter().any(|(_, suffix)| *suffix == b".o") && !self.has_compiled_source(target)
            }
            (false, false) => true,
        };
        if is_linked {
            let what = format!("no recipe for `{}`, which a built-in rule of GNU make's links", Show(target));
            self.suspect(Sign::NeedsGnu, at, what, vec![target.to_vec(), b".o".to_vec(), b".c".to_vec()]);
        }
    }

    /// Any rule, with or without a recipe.
    pub fn with_sources(&mut self, targets: &[u8], sources: &[u8], at: Place, values: &Values) {
        let has_enough =
            self.searched_rules >= MOST_SEARCHED_RULES || self.distant_objects.len() >= MOST_DISTANT_OBJECTS;
        if has_enough || targets.trim_ascii_end().ends_with(b".o") {
            return;
        }
        self.searched_rules += 1;
        let is_distant =
            |name: &&[u8]| name.ends_with(b".o") && !matches!(split_directory(name).0, b"" | b"./");
        let sources = values.expand(sources).unwrap_or_default();
        self.distant_objects.extend(fields(&sources).find(is_distant).map(|object| (at, object.to_vec())));
    }

    /// `prog: src/main.o`. BSD's rule has no `-o`, and would leave `main.o` in the wrong directory.
    fn compiled_in_place(&mut self, object: Vec<u8>, at: Place) {
        let exists = |start: &[u8], end: &[u8]| self.host.stat(&[start, end].concat()).is_some();
        let Some(from) = COMPILED.iter().find(|from| exists(split_suffix(&object).0, from)) else { return };
        let suffix_rule = [from, &b".o"[..]].concat();
        // This look at the text spares most makefiles the expanding of all their targets.
        let has_rule = contains(&self.with_recipes, &suffix_rule) || contains(&self.with_recipes, &object);
        let directory = split_directory(&object).0;
        let is_left_to_sub_make = exists(directory, b"Makefile") || exists(directory, b"makefile");
        if !has_rule && !is_left_to_sub_make {
            let what =
                format!("no recipe for `{}`, which only GNU make compiles in its directory", Show(&object));
            self.suspect(Sign::NeedsGnu, at, what, vec![object, suffix_rule]);
        }
    }

    /// The recipe of this rule uses `$<`. BSD sets that only if a suffix rule could have made the target too.
    pub fn with_first_source(&mut self, targets: &[u8], sources: &[u8], at: Place, values: &Values) {
        let Some((targets, sources)) = values.expand(targets).zip(values.expand(sources)) else { return };
        let Some(target) = fields(&targets).next() else { return };
        let is_suffix_rule = target.starts_with(b".") && !target.contains(&b'/');
        let Some(first) = fields(&sources).next() else { return };
        // `a.o: a.h` means the source that BSD infers, which may lie on a search path.
        let starts_with_header =
            target.ends_with(b".o") && matches!(split_suffix(first).1, b".h" | b".hh" | b".hpp");
        if is_suffix_rule || starts_with_header || target.contains(&b'%') || self.has_enough() {
            return;
        }
        let (stem, to) = split_suffix(target);
        let is_built_in = |from: &[u8]| match to {
            b"" | b".o" => COMPILED.contains(&from),
            _ => to == b".c" && matches!(from, b".l" | b".y"),
        };
        let namesakes = fields(&sources).map(split_suffix);
        let suffixes = namesakes.filter(|(name, _)| *name == stem || split_directory(name).1 == stem);
        let suffixes = Vec::from_iter(suffixes.map(|(_, suffix)| suffix));
        if suffixes.iter().any(|from| is_built_in(from)) || (to == b".o" && self.has_compiled_source(stem)) {
            return;
        }
        let suffix_rules = suffixes.iter().filter(|from| !from.is_empty()).map(|from| [from, to].concat());
        self.suspect(Sign::NeedsGnu, at, "`$<` in an explicit rule", suffix_rules.collect());
    }

    /// `debug: CFLAGS = -g`. With sources and without a recipe, the target can only be meant to pass the variable on.
    pub fn with_variable(&mut self, targets: &[u8], at: Place, values: &Values) {
        let targets = values.expand(targets).unwrap_or_default();
        if let Some(target) = fields(&targets).next()
            && self.with_variables.len() < MOST_SUSPICIONS
            && split_suffix(target).1.is_empty()
            && !self.has_compiled_source(target)
        {
            self.with_variables.push((at, target.to_vec()));
        }
    }

    pub fn with_missing_include(&mut self, name: &[u8], at: Place) {
        if self.missing.len() < MOST_SUSPICIONS {
            self.missing.push((at, name.to_vec()));
        }
    }

    /// Unless the scan `saw_all`, a recipe may be in a file that it could not follow.
    pub fn finish(mut self, saw_all: bool, values: &Values, findings: &mut Findings) {
        for (at, target) in std::mem::take(&mut self.with_variables) {
            if self.groups.contains(&target) {
                let what = format!("a variable for the sources of `{}` to inherit", Show(&target));
                self.suspect(Sign::NeedsGnu, at, what, vec![target]);
            }
        }
        for (at, object) in std::mem::take(&mut self.distant_objects) {
            self.compiled_in_place(object, at);
        }
        if self.suspicions.is_empty() && self.missing.is_empty() {
            return;
        }
        let lines = self.with_recipes.split(|&byte| byte == b'\n');
        let expanded = Vec::from_iter(lines.filter_map(|targets| values.expand(targets)));
        let with_recipes: HashSet<&[u8]> = expanded.iter().flat_map(|targets| fields(targets)).collect();
        for (at, name) in self.missing.iter().filter(|(_, name)| with_recipes.contains(&name[..])) {
            findings.note(
                Sign::NeedsGnu,
                *at,
                format_args!("an include of `{}`, which a rule makes", Show(name)),
            );
        }
        for Suspicion { sign, at, what, unless } in self.suspicions {
            let is_sure = saw_all || sign == Sign::LikelyGnu || unless.is_empty();
            if is_sure && !unless.iter().any(|target| with_recipes.contains(&target[..])) {
                findings.note(sign, at, what);
            }
        }
    }
}
