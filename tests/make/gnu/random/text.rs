//! Writes a case that assigns and expands: every flavour and scope of variable, functions, conditionals and `eval`.
//! GNU make must accept it, so that no case ends early in an error that both makes agree on.
//!
//! Left out, since GNU make is erratic there: `private` with `+=` or `?=`, so that only `P` is ever private; a pattern's
//! variable that is conditional, or set from outside too; a target's `+=` of nothing; `override undefine`;
//! `let` of a blank list; and `call` of a variable that `call`, `let` or `foreach` has bound.

use super::dice::Dice;

/// A value names only those before its own, so none is recursive.
const VARIABLES: [&str; 6] = ["A", "B", "C", "long.name", "E", "F"];
const OPERATORS: [&str; 9] = ["=", "=", ":=", "::=", ":::=", "+=", "+=", "+=", "?="];

#[derive(Clone, Copy)]
struct Writer<'a> {
    dice: &'a Dice,
    /// How many of `VARIABLES` may be named.
    usable: usize,
    /// How much deeper expressions may nest.
    depth: u32,
}

impl Writer<'_> {
    fn inner(self) -> Self {
        Writer { depth: self.depth.saturating_sub(1), ..self }
    }

    fn word(self) -> &'static str {
        self.dice.pick(&[
            "a", "b", "a", "aa", "ab.c", "b.c", "x/b.o", "/a/b", "c.a.b", "12", "7", "Ab", "x/", ".c", "-a",
            "a%b", "a=b", "a:b", "(a,b)", "x.d/e", "a\\b",
        ])
    }

    fn pattern(self) -> &'static str {
        self.dice.pick(&["%", "%.c", "%.o", "a%", "a", "x/%", "%b", "a%b", "a\\%b", "%.%", "b.c"])
    }

    fn name(self) -> &'static str {
        if self.usable == 0 || self.dice.one_in(4) {
            self.dice.pick(&["UNSET", "v", "w", "1", "2"])
        } else {
            self.dice.pick(&VARIABLES[..self.usable])
        }
    }

    fn text(self) -> String {
        let separator = self.dice.pick(&[" ", " ", " ", "  ", ""]);
        self.dice.several(3, separator, || match self.dice.below(8) {
            0..3 if self.depth > 0 => self.inner().call(),
            0..5 => self.reference(),
            _ => self.word().to_owned(),
        })
    }

    fn reference(self) -> String {
        let name = self.name();
        match self.dice.below(8) {
            0 => format!("${{{name}}}"),
            1 => {
                format!("$({name}:{}={})", self.dice.pick(&[".c", "b", ""]), self.dice.pick(&[".z", "", "%"]))
            }
            2 => format!("$({name}:{}={})", self.pattern(), self.pattern()),
            3 => format!("$($(firstword {name} x))"),
            _ => format!("$({name})"),
        }
    }

    fn call(self) -> String {
        let dice = self.dice;
        let number = || dice.pick(&["1", "2", "3", " 2 ", "9"]);
        let inside = match dice.below(17) {
            0..3 => {
                let function = dice.pick(&[
                    "sort",
                    "strip",
                    "words",
                    "firstword",
                    "lastword",
                    "dir",
                    "notdir",
                    "suffix",
                    "basename",
                ]);
                format!("{function} {}", self.text())
            }
            3 => format!("subst {},{},{}", dice.pick(&["a", ".c", "b ", "/", ""]), self.word(), self.text()),
            4 => format!("patsubst {},{},{}", self.pattern(), dice.pick(&["<%>", "%", "z", ""]), self.text()),
            5 => {
                let patterns = dice.several(3, " ", || self.pattern());
                format!("{} {patterns},{}", dice.pick(&["filter", "filter-out"]), self.text())
            }
            6 => {
                let function = dice.pick(&["addprefix", "addsuffix", "join", "findstring", "filter"]);
                format!("{function} {},{}", self.text(), self.text())
            }
            7 => format!("word {},{}", number(), self.text()),
            8 => format!("wordlist {},{},{}", number(), number(), self.text()),
            9 => format!("if {},{}", self.text(), dice.several(2, ",", || self.text())),
            10 => format!("{} {}", dice.pick(&["and", "or"]), dice.several(3, ",", || self.text())),
            11 => format!("foreach {},{},<$v{}>", dice.pick(&["v", "w"]), self.text(), self.text()),
            12 => format!(
                "let {},$(strip {}),$v|$w|{}",
                dice.pick(&["v", "v w", "w v"]),
                self.text(),
                self.text()
            ),
            13 | 14 => format!(
                "call {},{}",
                self.name().replace(['1', '2', 'v', 'w'], "UNSET"),
                dice.several(2, ",", || self.text())
            ),
            15 => format!(
                "intcmp $(words {}),{},{}",
                self.text(),
                number(),
                dice.several(3, ",", || self.word())
            ),
            _ => format!("{} {}", dice.pick(&["origin", "flavor"]), self.name()),
        };
        format!("$({inside})")
    }

    /// A variable, and a writer for its value.
    fn variable(self) -> (&'static str, Self) {
        let usable = self.dice.below(VARIABLES.len());
        (VARIABLES[usable], Writer { usable, depth: 2, ..self })
    }

    fn assignment(self) -> String {
        let (name, writer) = self.variable();
        let value = if self.dice.one_in(10) { String::new() } else { writer.text() };
        format!("{name} {} {value}", self.dice.pick(&OPERATORS))
    }

    fn modifier(self) -> &'static str {
        self.dice.pick(&["", "", "", "", "", "", "", "override ", "export "])
    }

    fn condition(self) -> String {
        let test = self.dice.pick(&["ifeq", "ifneq"]);
        match self.dice.below(4) {
            0 => format!("{} {}", self.dice.pick(&["ifdef", "ifndef"]), self.name()),
            1 => format!("{test} \"{}\" '{}'", self.reference(), self.word()),
            2 => format!("{test} ($(words {}), 2)", self.text()),
            _ => format!("{test} (,{})", self.call()),
        }
    }

    fn block(self, nesting: u32) -> String {
        self.dice.several(4, "", || self.statement(nesting))
    }

    fn statement(self, nesting: u32) -> String {
        let dice = self.dice;
        match dice.below(if nesting > 0 { 16 } else { 13 }) {
            0..5 => {
                let end = dice.pick(&["", "", "", " # note", " \\\n\t more"]);
                format!("{}{}{end}\n", self.modifier(), self.assignment())
            }
            5 => {
                let (name, writer) = self.variable();
                let body = dice.several(2, "\n", || writer.text());
                format!(
                    "{}define {name} {}\n{body}\nendef\n",
                    dice.rarely(6, "override "),
                    dice.pick(&OPERATORS)
                )
            }
            6 => {
                let directive = dice.pick(&["undefine", "undefine", "export", "unexport"]);
                format!("{directive} {}\n", dice.pick(&VARIABLES))
            }
            7 if dice.one_in(2) => {
                let target = dice.pick(&["", "all: ", "one.t: ", "low.u: "]);
                format!("{target}{}P = {}\n", dice.rarely(2, "private "), self.word())
            }
            7 => format!("$(info [{}] [$(value {})])\n", self.text(), dice.pick(&VARIABLES)),
            8 => format!("$(foreach v,a b,$(eval {}))\n", self.assignment().replace('$', "$$")),
            9 => {
                let value = Writer { usable: 3, ..self }.text();
                let pattern = dice.pick(&["%.t", "o%.t", "%.u"]);
                format!("{pattern}: long.name {} {value}\n", dice.pick(&["=", ":=", "+="]))
            }
            10..13 => {
                let target = dice.pick(&["all", "one.t", "two.t", "low.u", "one.t low.u"]);
                let assignment = self.assignment();
                let modifier = if assignment.contains("?=") { "" } else { self.modifier() };
                let filler = if assignment.ends_with("+= ") { "x" } else { "" };
                format!("{target}: {modifier}{assignment}{filler}\n")
            }
            13 => {
                // Within a `define`, only a line that starts with that word opens another.
                let text = self.block(0).replace("override define", "define");
                format!("define text\n{text}endef\n$(eval $(value text))\n")
            }
            _ => {
                let [first, second, third] = [(); 3].map(|()| self.block(nesting - 1));
                format!(
                    "{}\n{first}else {}\n{second}else\n{third}endif\n",
                    self.condition(),
                    self.condition()
                )
            }
        }
    }
}

pub fn case(dice: Dice) -> String {
    let writer = Writer { dice: &dice, usable: VARIABLES.len(), depth: 2 };
    let body: String = (0..4).map(|_| writer.block(2)).collect();
    let values = VARIABLES.map(|name| format!("[$({name})]")).join(" ");
    let expressions: String = (0..5).map(|_| format!("$(info [{}])\n", writer.call())).collect();
    let environment = dice.pick(&["", "", "A=env ", "C='$A.c' E=e "]);
    let arguments = dice.pick(&["", "", "", " -e", " B=line", " 'C:=x $A' F+=f"]);
    format!(
        "{body}{expressions}all: one.t two.t\none.t: low.u\n\
         all one.t two.t low.u: ; @$(info $@ {values} $P)printf '<%s>' \"$$A\" \"$$B\" \"$$C\" \"$$E\"; echo\n\
         $ {environment}gmake -r{arguments} all\n"
    )
}
