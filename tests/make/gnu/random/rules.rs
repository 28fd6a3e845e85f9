//! Writes a case that builds: rules of every kind over a few names, files of random ages, and random flags.
//!
//! Left out, since GNU make gets them wrong: a `::` target as a goal, after `-W` or under `-k`; `-o` on a pattern rule's
//! source; an intermediate file that its recipe does not create, or that only a target's variable names. So is `-k` with
//! intermediate files, where ferry differs.

use super::dice::Dice;

const STEMS: [&str; 3] = ["a", "b", "d/c"];
/// A file is made from kinds that come later, and a plain target from later ones and from files, so there is no cycle.
const KINDS: [&str; 4] = ["w", "x", "y", "z"];
const PLAIN: [&str; 5] = ["t0", "t1", "t2", "t3", "t4"];
const FIRST_DOUBLE_COLON: usize = 3;

/// Each recipe dates its target by a counter. By the clock, two files might or might not be of one age.
const PRELUDE: &str = "\
.DEFAULT_GOAL := t0
show = echo '$@ <$<> ^$^ +$+ ?$? |$| *$* $V'
stamp = $(eval TICKS += x)touch -d @$$(($(START) + $(words $(TICKS))))
";

struct Writer {
    dice: Dice,
    has_intermediates: bool,
}

impl Writer {
    /// A file of the kind numbered `first`, or a later one.
    fn file(&self, first: usize) -> String {
        format!("{}.{}", self.dice.pick(&STEMS), self.dice.pick(&KINDS[first..]))
    }

    fn argument(&self) -> String {
        if self.dice.one_in(2) {
            self.dice.pick(&PLAIN[..FIRST_DOUBLE_COLON]).to_owned()
        } else {
            self.file(0)
        }
    }

    fn recipe(&self, made: &str) -> String {
        match self.dice.below(20) {
            1 => format!("\n\t@$(show); $(stamp) {made}; false\n"),
            2 => format!("\n\t-@$(show); false\n\t@$(stamp) {made}\n"),
            _ => format!("\n\t@$(show); $(stamp) {made}\n"),
        }
    }

    /// A recipe that may leave its target as it was.
    fn plain_recipe(&self) -> String {
        match self.dice.below(10) {
            0 => "\n\t@$(show)\n".to_owned(),
            1 => " ;\n".to_owned(),
            _ => self.recipe("$@"),
        }
    }

    fn sources(&self, one: impl Fn() -> String) -> String {
        let normal = if self.dice.one_in(8) { String::new() } else { self.dice.several(3, " ", &one) };
        if self.dice.one_in(5) { format!("{normal} | {}", one()) } else { normal }
    }

    fn plain_rules(&self, position: usize) -> Vec<String> {
        let later = &PLAIN[position + 1..];
        let source = || {
            if later.is_empty() || self.dice.one_in(2) {
                self.file(0)
            } else {
                self.dice.pick(later).to_owned()
            }
        };
        let rule =
            |colon, recipe: &str| format!("{}{colon} {}{recipe}", PLAIN[position], self.sources(source));
        match self.dice.below(8) {
            0 | 4 | 5 if position >= FIRST_DOUBLE_COLON && self.has_intermediates => {
                vec![rule("::", &self.plain_recipe()), rule("::", &self.plain_recipe())]
            }
            1 => vec![rule(":", "\n")],
            2 | 3 => vec![rule(":", "\n"), rule(":", &self.plain_recipe())],
            _ => vec![rule(":", &self.plain_recipe())],
        }
    }

    /// A rule for files of the kind numbered `position`.
    fn file_rule(&self, position: usize) -> String {
        let dice = &self.dice;
        let kind = KINDS[position];
        let from = if dice.one_in(3) { dice.pick(&KINDS[position + 1..]) } else { KINDS[position + 1] };
        let more = match dice.below(8) {
            0 => format!(" {}", self.file(position + 1)),
            1 => format!(" | {}", self.file(position + 1)),
            2 => " %.z".to_owned(),
            _ => String::new(),
        };
        let stem = dice.pick(&STEMS);
        match dice.below(14) {
            0 => format!("{stem}.{kind}: %.{kind}: %.{from}{more}{}", self.recipe("$@")),
            1 => format!("{stem}.{kind}: {}\n", self.sources(|| self.file(position + 1))),
            2 => format!("{stem}.{kind}: {}{}", self.sources(|| self.file(position + 1)), self.recipe("$@")),
            3 => format!(".{from}.{kind}:{}", self.recipe("$@")),
            4 => format!("%.{kind}:: %.{from}{more}{}", self.recipe("$@")),
            5 => format!("d/%.{kind}: d/%.{from}{more}{}", self.recipe("$@")),
            6 => format!("%.{kind} %.peer: %.{from}{more}{}", self.recipe(&format!("$*.{kind} $*.peer"))),
            _ => format!("%.{kind}: %.{from}{more}{}", self.recipe("$@")),
        }
    }

    fn setting(&self) -> String {
        let dice = &self.dice;
        match dice.below(12) {
            1 | 2 | 4 if !self.has_intermediates => ".DELETE_ON_ERROR:\n".to_owned(),
            0 => format!(".PHONY: {}\n", dice.pick(&PLAIN)),
            1 | 2 => {
                format!("{}: {}\n", dice.pick(&[".INTERMEDIATE", ".SECONDARY", ".PRECIOUS"]), self.file(0))
            }
            3 => format!(".PRECIOUS: %.{}\n", dice.pick(&KINDS)),
            4 => format!("{}:\n", dice.pick(&[".DELETE_ON_ERROR", ".DELETE_ON_ERROR", ".SECONDARY"])),
            5 => "VPATH = src\n".to_owned(),
            6 => format!("vpath %.{} src\n", dice.pick(&KINDS)),
            7 => format!("%.{}: V += pattern\n", dice.pick(&KINDS)),
            _ => format!(
                "{}: V {} v{}\n",
                dice.pick(&["t0", "t1", "t2", "t3", "a.w", "d/c.w"]),
                dice.pick(&["=", "+=", "?="]),
                dice.below(9)
            ),
        }
    }

    /// Oldest first. Most of the last kind are there, since nothing makes those.
    fn files(&self) -> String {
        let mut names: Vec<String> =
            PLAIN.iter().filter(|_| self.dice.one_in(2)).map(|&name| name.into()).collect();
        for stem in STEMS {
            for kind in KINDS {
                if if kind == "z" { !self.dice.one_in(20) } else { self.dice.one_in(3) } {
                    names.push(format!("{stem}.{kind}"));
                }
                if self.dice.one_in(6) {
                    names.push(format!("src/{stem}.{kind}"));
                }
            }
        }
        self.dice.shuffle(&mut names);
        names.join(" ")
    }

    fn arguments(&self) -> String {
        let flag = || match self.dice.below(12) {
            0 => format!("-W {}", self.argument()),
            1 => format!("-o {}", self.dice.pick(&["t0", "t1", "t2", "a.w", "b.w"])),
            2 => self.argument(),
            3..6 if !self.has_intermediates => "-k".to_owned(),
            _ => self.dice.pick(&["-n", "-B", "-i", "-q", "-s", "-r", "-r", "--trace"]).to_owned(),
        };
        self.dice.several(2, " ", flag)
    }
}

pub fn case(dice: Dice) -> String {
    let writer = Writer { has_intermediates: !dice.one_in(3), dice };
    let mut rules: Vec<String> = (0..PLAIN.len()).flat_map(|position| writer.plain_rules(position)).collect();
    for position in 0..KINDS.len() - 1 {
        rules.push(writer.dice.several(3, "", || writer.file_rule(position)));
    }
    rules.push(writer.dice.several(4, "", || writer.setting()));
    rules.extend((!writer.has_intermediates).then(|| ".NOTINTERMEDIATE:\n".to_owned()));
    writer.dice.shuffle(&mut rules);
    format!(
        "{PRELUDE}.SUFFIXES:\n.SUFFIXES: .w .x .y .z\n{}@ d/ {}\n\
         ? gmake START=1600000000 {}\n? gmake START=1600001000 {}{}\n",
        rules.concat(),
        writer.files(),
        writer.arguments(),
        writer.arguments(),
        writer.dice.rarely(8, " -t"),
    )
}
