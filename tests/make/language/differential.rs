//! Random makefiles, read by ferry and by the installed bmake. `SEED` and `ROUNDS` widen the search.
//!
//! Left out, since bmake 20200710 gets them wrong or lacks them: `:On`, `:tt`, `:mtime`, bytes over 127,
//! `&` in `:old=new`, `:S` with an empty pattern, the spaces left by words that come out empty, and mistakes of any kind.

use fastrand::Rng;

use crate::support::{Tree, has_program};

const VARIABLES: [&str; 5] = ["A", "B", "C", "LONG.name", "E"];

struct Writer {
    random: Rng,
    /// Variables are defined from earlier ones only, so none is recursive.
    usable: usize,
    loop_variables: Vec<String>,
}

impl Writer {
    fn pick(&mut self, choices: &[&str]) -> String {
        choices[self.random.usize(..choices.len())].to_owned()
    }

    fn repeat(&mut self, most: usize, separator: &str, mut one: impl FnMut(&mut Self) -> String) -> String {
        (0..self.random.usize(1..=most)).map(|_| one(self)).collect::<Vec<_>>().join(separator)
    }

    fn piece(&mut self) -> String {
        self.pick(&["a", "b", "ab", "c", ".c", ".o", "/", "x", "1", "-"])
    }

    fn word(&mut self) -> String {
        self.pick(&[
            "a", "b", "aa", "ab.c", "x/b.o", "/a/b", "c.a.b", "12", "7", "Ab", "x/", ".c", "-a", "'a b'",
            "a=b", "a,b",
        ])
    }

    fn text(&mut self, depth: u32) -> String {
        self.repeat(4, " ", |writer| match writer.random.u8(..3) {
            0 if depth > 0 => writer.expression(depth - 1),
            _ => writer.word(),
        })
    }

    fn name(&mut self) -> String {
        let mut names = vec!["UNSET".to_owned()];
        names.extend(VARIABLES[..self.usable].iter().map(|name| name.to_string()));
        names.extend(self.loop_variables.clone());
        names.swap_remove(self.random.usize(..names.len()))
    }

    fn expression(&mut self, depth: u32) -> String {
        let mut inside = match self.random.u8(..4) {
            0 => format!(":U{}", self.text(depth)),
            _ => format!("{}:U{}", self.name(), self.word()),
        };
        for _ in 0..self.random.u8(..4) {
            inside = format!("{inside}:{}", self.modifier(depth));
        }
        if self.random.u8(..6) == 0 {
            inside = format!(
                "{inside}:{}={}",
                self.pick(&[".c", "b", "%.c", "a%", "%", "x/%.o"]),
                self.pick(&[".z", "<%>", "%%"])
            );
        }
        format!("${{{inside}}}")
    }

    fn modifier(&mut self, depth: u32) -> String {
        let flags = self.pick(&["", "", "g", "1", "W", "gW"]);
        match self.random.u8(..12) {
            0 | 1 => self.pick(&["E", "H", "R", "T"]) + ":M*",
            2 => self.pick(&["O", "Or", "u", "tl", "tu", "Q", "q", "hash", "range", "tW", "tw"]),
            3 => self.pick(&["ts,", "ts", "ts/", "ts\\072"]) + ":M*",
            4 => {
                self.pick(&["M", "N"])
                    + &self.repeat(3, "", |w| w.pick(&["*", "*", "?", "a", "b", ".", "[a-c]", "[^a]", "/"]))
            }
            5 | 6 => {
                let (start, end) = (self.pick(&["", "", "^"]), self.pick(&["", "", "$"]));
                format!(
                    "S,{start}{}{end},{},{flags}",
                    self.piece(),
                    self.pick(&["", "z", "&&", "[&]", "y z"])
                )
            }
            7 | 8 => {
                let atom = |w: &mut Self| {
                    w.pick(&["a", "b", ".", "[a-c]", "[^/]", "(a|ab)", "(.)", "\\."])
                        + &w.pick(&["", "", "*", "+", "?"])
                };
                let (start, end) = (self.pick(&["", "", "^"]), self.pick(&["", "", "$"]));
                let pattern =
                    format!("{start}({}){}{end}", self.pick(&["a", ".", "[a-z]+"]), self.repeat(2, "", atom));
                format!("C,{pattern},{},{flags}", self.pick(&["", "z", "<&>", "\\1\\1"]))
            }
            9 => format!("[{}]", self.pick(&["1", "2", "-1", "#", "2..3", "-1..1", "*", "@", "1..-2", "9"])),
            10 if depth > 0 => {
                let variable = format!("v{depth}");
                format!("@{variable}@<${{{variable}:{}}}>@", self.modifier(depth - 1))
            }
            _ => format!("{}{}", self.pick(&["U", "D"]), self.word()),
        }
    }

    fn condition(&mut self, depth: u32) -> String {
        match self.random.u8(..if depth > 0 { 8 } else { 5 }) {
            0 => format!("defined({})", self.pick(&VARIABLES)),
            1 => format!("empty({}:M{}*)", self.pick(&VARIABLES), self.piece()),
            2 => format!("\"{}\" {} \"{}\"", self.expression(0), self.pick(&["==", "!="]), self.word()),
            3 => format!(
                "${{{}:U:[#]}} {} {}",
                self.name(),
                self.pick(&["<", "<=", ">", ">=", "==", "!="]),
                self.pick(&["1", "0x2", "3.0"])
            ),
            4 => self.pick(&["0", "1", "A", "UNSET", "target(t1)", "commands(t2)", "exists(Makefile)"]),
            5 => format!("!({})", self.condition(depth - 1)),
            _ => format!(
                "{} {} {}",
                self.condition(depth - 1),
                self.pick(&["&&", "||"]),
                self.condition(depth - 1)
            ),
        }
    }

    fn block(&mut self, depth: u32) -> String {
        self.repeat(4, "", |writer| writer.statement(depth))
    }

    fn statement(&mut self, depth: u32) -> String {
        self.usable = VARIABLES.len();
        match self.random.u8(..if depth > 0 { 10 } else { 7 }) {
            0..=4 => {
                self.usable = self.random.usize(..VARIABLES.len());
                let (operator, end) = (
                    self.pick(&["=", "+=", "+=", "?=", ":="]),
                    self.pick(&["", "", " # note", " \\\n\t more"]),
                );
                format!("{} {operator} {}{end}\n", VARIABLES[self.usable], self.text(2))
            }
            5 => format!(".undef {}\n", self.pick(&VARIABLES)),
            6 => format!(
                "t{}: {}\n",
                self.random.u8(1..3),
                self.repeat(3, " ", |w| w.pick(&["s1", "s2", "s{1,3}", "${.TARGET:S/t/s/}"]))
            ),
            7 | 8 => {
                let (first, second) = (self.condition(2), self.condition(1));
                let [a, b, c] = [(); 3].map(|()| self.block(depth - 1));
                format!(".if {first}\n{a}.elif {second}\n{b}.else\n{c}.endif\n")
            }
            _ => {
                let list = self.repeat(3, " ", Self::word);
                self.loop_variables.push(format!("i{depth}"));
                let body = self.block(depth - 1);
                format!(".for {} in {list}\n{body}.endfor\n", self.loop_variables.pop().unwrap())
            }
        }
    }

    fn makefile(&mut self) -> String {
        let body = self.block(2) + &self.block(2);
        self.usable = VARIABLES.len();
        let variables = VARIABLES.map(|name| format!("${{{name}}}"));
        let shown = variables.into_iter().chain((0..12).map(|_| self.expression(2)));
        let script: String = shown.map(|expression| format!("\t: <{expression}>\n")).collect();
        format!("all: t1 t2\n{body}s1 s2 s3:\nt1 t2:\n\t: $@ ${{.ALLSRC}}\nall:\n{script}")
    }
}

#[test]
fn ferry_reads_random_makefiles_as_bmake_does() {
    if !has_program("bmake") {
        return;
    }
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse::<u64>().unwrap());
    let (tree, first) = (Tree::empty(), setting("SEED", 1));
    for seed in first..first + setting("ROUNDS", 200) {
        let makefile =
            Writer { random: Rng::with_seed(seed), usable: 0, loop_variables: Vec::new() }.makefile();
        tree.write("Makefile", &makefile);
        let (theirs, ours) = (tree.run(&mut tree.program("bmake", &["-r", "-n"])), tree.ferry(&["-r", "-n"]));
        assert!(theirs.status.success(), "seed {seed}: bmake refuses\n{makefile}\n{}", theirs.stderr);
        let differing = ours
            .stdout
            .lines()
            .zip(theirs.stdout.lines())
            .enumerate()
            .find(|(_, (ours, theirs))| ours != theirs);
        assert!(
            ours.status.success() && ours.stdout == theirs.stdout,
            "seed {seed}: (line, (ferry, bmake)) = {differing:?}\n{makefile}\n{}",
            ours.stderr
        );
    }
}
