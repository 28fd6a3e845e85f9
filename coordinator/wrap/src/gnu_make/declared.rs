//! Which targets the makefiles of one GNU make name in `.NOEXPORT`, `.NOCACHE` and `.PHONY`.
//!
//! make has no way to tell without making those targets, so the text is read. Where it does not show all the
//! names, there is a *doubt*, and any target may be among them. The first line of a make's to come here does the
//! reading, and leaves the result in that make's directory for the others.

use std::io::Write;
use std::path::Path;

use bstr::ByteSlice;
use ferry_build::path;
use ferry_makefile::{Attributes, Environment, Guards, fields};

use super::statements::{self, Statement};
use super::values::Values;
use crate::variables::variable;

const SPECIAL_TARGETS: [(&str, Attributes); 3] =
    [(".NOEXPORT", Attributes::NOEXPORT), (".NOCACHE", Attributes::NOCACHE), (".PHONY", Attributes::PHONY)];
const ALL: Attributes = Attributes::GUARDS.union(Attributes::PHONY);

/// A compiler's lists of headers, which declare nothing, and which `make clean all` removes after they were read.
const DEPENDENCY_SUFFIXES: &[&str] = &[".d", ".dep", ".depend", ".Plo", ".Po"];
/// How many words of `MAKEFILE_LIST` may be one name with spaces in it.
const MOST_WORDS_IN_NAME: usize = 16;

/// One line for each finding: the bits of its attributes, then `=` and a name, or `?` and a doubt.
#[derive(Default)]
struct Findings(Vec<u8>);

impl Findings {
    fn add(&mut self, attributes: Attributes, kind: &str, text: &[u8]) {
        if !attributes.is_empty() {
            self.0.extend(
                [format!("{} {kind}", attributes.bits()).as_bytes(), &text.replace("\n", " "), b"\n"]
                    .concat(),
            );
        }
    }

    fn name(&mut self, attributes: Attributes, name: &[u8]) {
        self.add(attributes, "=", name);
    }

    fn doubt(&mut self, attributes: Attributes, why: &str) {
        self.add(attributes, "?", why.as_bytes());
    }
}

#[derive(Default)]
pub(super) struct Declared {
    names: Guards,
    doubts: Vec<(Attributes, String)>,
}

impl Declared {
    pub fn of_make(directory: &Path, env: &Environment) -> Declared {
        let file = directory.join("declared");
        let findings = std::fs::read(&file).map(Findings).unwrap_or_else(|_| {
            let findings = read_makefiles(directory, env);
            // If it cannot be kept, the next line reads the makefiles again.
            if let Ok(mut draft) = tempfile::NamedTempFile::new_in(directory)
                && draft.write_all(&findings.0).is_ok()
            {
                let _ = draft.persist(&file);
            }
            findings
        });
        Declared::new(&findings)
    }

    fn new(findings: &Findings) -> Declared {
        let mut declared = Declared::default();
        for (bits, finding) in findings.0.lines().filter_map(|line| line.split_once_str(" ")) {
            let attributes = bits.to_str_lossy().parse().map_or(ALL, Attributes::from_bits_truncate);
            match finding {
                [b'=', name @ ..] => declared.names.add(name, attributes),
                [_, why @ ..] | why => declared.doubts.push((attributes, why.to_str_lossy().into_owned())),
            }
        }
        declared
    }

    pub fn names(&self, attribute: Attributes, target: &[u8]) -> bool {
        self.names.of(target).contains(attribute)
    }

    pub fn doubt_of(&self, attribute: Attributes) -> Option<&str> {
        self.doubts.iter().find(|(doubted, _)| doubted.contains(attribute)).map(|(_, why)| why.as_str())
    }
}

fn read_makefiles(directory: &Path, env: &Environment) -> Findings {
    let mut reader = Reader::default();
    reader.findings.doubt(mentioned_in(variable(env, "MAKEFLAGS")), "make's command line has it");
    let list = std::fs::read(directory.join("makefiles"));
    if list.is_err() {
        reader.findings.doubt(ALL, "make has not listed its makefiles");
    }
    let list = list.unwrap_or_default();
    let words: Vec<_> = fields(&list).collect();
    let mut rest = &words[..];
    while let [first, ..] = rest {
        let mut names =
            (1..=rest.len().min(MOST_WORDS_IN_NAME)).map(|count| (rest[..count].join(&b' '), count));
        let found = names.find_map(|(name, count)| Some((read_regular_file(&name)?, name, count)));
        match &found {
            Some((text, name, _)) => reader.read(name, text),
            None if DEPENDENCY_SUFFIXES.iter().any(|suffix| first.ends_with_str(suffix)) => {}
            None => reader.findings.doubt(ALL, &format!("{} cannot be read again", first.as_bstr())),
        }
        rest = &rest[found.map_or(1, |(_, _, count)| count)..];
    }
    reader.finish(env)
}

/// `/dev/stdin` and its like are not to this process what they were to make.
fn read_regular_file(name: &[u8]) -> Option<Vec<u8>> {
    let is_descriptor = ["/dev/std", "/dev/fd/", "/proc/"].iter().any(|start| name.starts_with_str(start));
    (!is_descriptor && path(name).is_file()).then(|| std::fs::read(path(name)).ok())?
}

fn mentioned_in(text: &[u8]) -> Attributes {
    SPECIAL_TARGETS
        .iter()
        .filter(|(name, _)| text.contains_str(name))
        .map(|&(_, attribute)| attribute)
        .collect()
}

#[derive(Default)]
struct Reader {
    values: Values,
    /// The sources of each special target, which are worked out when all assignments are known.
    lists: Vec<List>,
    findings: Findings,
}

struct List {
    attributes: Attributes,
    sources: Vec<u8>,
    is_template: bool,
    doubt: String,
}

impl Reader {
    fn read(&mut self, file: &[u8], text: &[u8]) {
        // Most of a large build's makefiles are lists of headers.
        if !text.contains(&b'=') && !text.contains_str("define") && mentioned_in(text).is_empty() {
            return;
        }
        statements::each_in(text, |statement, line, is_template| {
            let doubt = || format!("ferryctl cannot tell the names at {}:{line}", file.as_bstr());
            // It may become a rule's target by way of a variable or a function.
            let unexplained = match statement {
                Statement::Assignment { name, operator, value } => {
                    self.values.assign(name, operator, value, is_template);
                    mentioned_in(value)
                }
                Statement::Rule { targets, sources } => {
                    let is_target = |name: &str| fields(targets).any(|word| word == name.as_bytes());
                    let named = SPECIAL_TARGETS.iter().filter(|(name, _)| is_target(name));
                    let attributes: Attributes = named.map(|&(_, attribute)| attribute).collect();
                    if !attributes.is_empty() {
                        self.lists.push(List {
                            attributes,
                            sources: sources.to_vec(),
                            is_template,
                            doubt: doubt(),
                        });
                    }
                    mentioned_in(targets) - attributes
                }
                Statement::Command => Attributes::empty(),
                Statement::Other(text) => mentioned_in(text),
            };
            if !unexplained.is_empty() {
                self.findings.doubt(unexplained, &doubt());
            }
        });
    }

    fn finish(mut self, env: &Environment) -> Findings {
        for List { attributes, sources, is_template, doubt } in self.lists {
            let (names, is_complete) = self.values.words_of(&sources, env);
            for name in names {
                self.findings.name(attributes, &name);
            }
            if !is_complete || (is_template && sources.contains(&b'$')) {
                self.findings.doubt(attributes, &doubt);
            }
            if sources.trim_ascii().is_empty() {
                self.findings.name(attributes & Attributes::NOCACHE, b"*");
            }
        }
        self.findings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn declared(text: &str) -> Declared {
        let mut reader = Reader::default();
        reader.read(b"Makefile", text.as_bytes());
        Declared::new(&reader.finish(&Environment::from([(b"GIVEN".to_vec(), b"key".to_vec())])))
    }

    #[test]
    fn names_are_found_through_variables() {
        for text in [
            ".NOEXPORT: key\n",
            ".PHONY .NOEXPORT : other \\\n  ./key # free\r\n",
            ".NOEXPORT: k*\n",
            "A = key\n.NOEXPORT: $(A)\nA = other\n",
            "A := k\nB = ${A}e\n.NOEXPORT: $By\n",
            "A = one\n\tA += two ke\n.NOEXPORT: x$(A)y\n",
            "ifdef X\noverride A ?= key\nelse\nA = other\nendif\n.NOEXPORT: $(A)\n",
            ".NOEXPORT: key$(LATER)\nLATER = .exe\n",
            ".NOEXPORT: $(GIVEN)\n",
            "define T\n.NOEXPORT: key\nendef\n",
            "$(eval A = key)\n.NOEXPORT: $(A)\n",
            ".NOEXPORT: key\nfree:\n\techo .NOEXPORT: free\n# .NOEXPORT: free\n.NOEXPORT:\n",
        ] {
            let declared = declared(text);
            assert!(declared.names(Attributes::NOEXPORT, b"key"), "{text}");
            assert!(!declared.names(Attributes::NOEXPORT, b"free"), "{text}");
            assert_eq!(declared.doubt_of(Attributes::NOEXPORT), None, "{text}");
        }
    }

    #[test]
    fn what_the_text_does_not_show_is_a_doubt() {
        for text in [
            ".NOEXPORT: $(addsuffix .sig,a b)\n",
            "A = a.c\n.NOEXPORT: $(A:.c=.o)\n",
            "A != echo key\n.NOEXPORT: $(A)\n",
            "define A\nkey\nendef\n.NOEXPORT: $(A)\n",
            "A = a\nA := $(A)$(A)\n.NOEXPORT: $(A)\n",
            "x-y = a\nx-$(ON) += key\n.NOEXPORT: $(x-y)\n",
            "t = a\ndefine T\n.NOEXPORT: $(t)\nendef\n",
            "A = a\n$(foreach t,key,$(eval A += $(t)))\n.NOEXPORT: $(A)\n",
            "G = .NOEXPORT\n$(G): key\n",
            "$(if $(X),.NOEXPORT): key\n",
            ".NOEXPORT: $(CURDIR)/key\n",
            ".NOEXPORT: a\\ key\n",
            ".NOEXPORT: $(",
        ] {
            let declared = declared(text);
            assert!(
                declared.doubt_of(Attributes::NOEXPORT).is_some_and(|why| why.contains("Makefile:")),
                "{text}"
            );
            assert_eq!(declared.doubt_of(Attributes::NOCACHE), None, "{text}");
        }
    }

    #[test]
    fn no_text_panics() {
        let parts = [
            "$", "(", ")", "{", "\\", "\n", " ", "\t", ":", "=", "+", "#", "A", "eval", "define ", ".PHONY",
            "\r",
        ];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let text: String = (0..random.usize(..16)).map(|_| parts[random.usize(..parts.len())]).collect();
            assert!(declared(&format!(".PHONY: a\n{text}\n.PHONY: {text}")).names(Attributes::PHONY, b"a"));
        }
    }
}
