//! Whether a result may move to a project at another path. It may only if each program that could have learnt the path
//! is known to use it for nothing but finding files, or to copy it as it is, where a search of the outputs finds it.

use std::io::Read;

use bstr::ByteSlice;
use ferry_model::programs::Role;
use ferry_model::{Content, Kind, Program, base_name, bytes_of, split_path};
use ferry_proto::Output;

use crate::compilers::{Compile, may_be_compressed, odd_for_linker, stem};
use crate::entry::Rules;
use crate::root::{MARK, Root, absolute_pieces, normal};
use crate::scan::{Marks, each_window, is_binary};
use crate::shell::{Command, Script, Word, is_among};
use crate::{Blobs, Dependence, Question, Run, rules};

const DRIVERS: &str = "gcc cc g++ c++ cpp clang clang++";
const LINKERS: &str = "ld ld.bfd ld.gold lld ld.lld";
/// The driver's options speak for these.
const HELPERS: &str = "cc1 cc1plus collect2";
/// They move bytes and names without changing them.
const CARRIERS: &str =
    "ar chmod cmake cp env false install ln mkdir mv ranlib rm rmdir sleep timeout touch true";
/// These tell where they are, or a Fortran module may.
const FINDERS: &str = "pwd readlink realpath gfortran f951";
/// automake's recipes work out a name with them, before the compiler starts.
const NAME_MAKERS: &str = "basename dirname echo printf sed";
const BUILT_IN: &str = ": [ break continue exit export false for set shift test true ulimit umask unset wait";
const MOST_RULE_BYTES: u64 = 1 << 20;
const MOST_OBJECT_BYTES: u64 = 256 << 20;
const ADD_MAP: &str = "add -ffile-prefix-map=DIR=. with the project's top as DIR";

/// A failure says what binds the result.
type Verdict<T = ()> = Result<T, String>;

pub(crate) struct Judge<'a> {
    question: &'a Question,
    run: Run<'a>,
    dependence: &'a Dependence<'a>,
    root: Root<'a>,
    /// Whether the job's own words hold the root, and whether a program was given it for more than a map.
    is_in_script: bool,
    is_in_arguments: bool,
    has_debugging: bool,
    rule_files: Vec<Vec<u8>>,
}

fn is_one_of(program: &Program, names: &str) -> bool {
    names.split_ascii_whitespace().any(|name| program.is_tool(name))
}

fn unless(is_bound: bool, why: impl FnOnce() -> String) -> Verdict {
    if is_bound { Err(why()) } else { Ok(()) }
}

impl<'a> Judge<'a> {
    pub fn new(question: &'a Question, run: Run<'a>, dependence: &'a Dependence<'a>) -> Self {
        Self {
            question,
            run,
            dependence,
            root: question.root(),
            is_in_script: question.names_root(),
            is_in_arguments: false,
            has_debugging: dependence.source_marks.contains(Marks::NUMBERS_FILES),
            rule_files: Vec::new(),
        }
    }

    /// Gives the dependency files that must be written anew at another path.
    pub fn judge(mut self, scripts: &[Script], output: &[Output], blobs: &impl Blobs) -> Verdict<Vec<Rules>> {
        self.paths()?;
        self.variables(scripts)?;
        for (program, known) in &self.dependence.programs {
            if known.is_some_and(|known| known.role != Role::Shell) {
                self.program(program)?;
            }
        }
        let starts_with_shell = self.programs().next().is_some_and(|first| is_one_of(first, "dash ash bash"));
        for (number, script) in scripts.iter().enumerate() {
            for command in &script.commands {
                self.command(command, number == 0 && starts_with_shell)?;
            }
        }
        let expands =
            scripts.iter().flat_map(|it| &it.commands).flat_map(|it| &it.words).any(|it| it.expands);
        unless(self.is_in_arguments && (expands || !self.is_in_script), || {
            "its script works out a path in the project".to_owned()
        })?;
        unless((self.is_in_arguments || self.has_debugging) && self.may_transform(scripts), || {
            "it filters what may hold the path".to_owned()
        })?;
        self.inputs(blobs)?;
        self.printed(output)?;
        let rules = self
            .run
            .changes
            .files
            .iter()
            .filter_map(|file| self.written(bytes_of(&file.names[0]), file.content?, blobs).transpose());
        rules.collect()
    }

    fn programs(&self) -> impl Iterator<Item = &'a Program> + use<'a> {
        self.dependence.programs.iter().map(|(program, _)| program)
    }

    /// Each name in the project must have been reached from within it, and no other from there.
    fn paths(&self) -> Verdict {
        let Run { reads, changes, trace, .. } = self.run;
        let root = self.root;
        unless(!trace.notes_climbs, || "it ran on a worker of an older release".to_owned())?;
        unless(climbs_out(self.run, root) || self.programs().any(|it| !root.holds(&it.dir)), || {
            "it goes up out of the project".to_owned()
        })?;
        if let Some(path) = changes.paths().find(|path| !root.holds(bytes_of(path))) {
            return Err(format!("it leaves {} outside the project", path.display()));
        }
        let leads_in = |link: &[u8], target: &[u8]| match target.starts_with(b"/") {
            true => root.is_reached_by(target),
            false => !root.holds(link) && root.is_reached_by(&[split_path(link).0, b"/", target].concat()),
        };
        for link in &changes.links {
            unless(bytes_of(&link.target).contains_str(root.0), || {
                format!("it makes the link {} by an absolute path", link.path.display())
            })?;
        }
        for snapshot in reads.snapshots.values().map(|read| &read.snapshot) {
            let path = bytes_of(&snapshot.path);
            unless(snapshot.is_stable() && root.holds(path), || {
                "its toolchain is within the project's top".to_owned()
            })?;
            if let Kind::Link(target) = &snapshot.state.kind {
                unless(leads_in(path, target), || {
                    format!("the link {} leads into the project", path.as_bstr())
                })?;
            }
        }
        let lists_above = |read: &ferry_model::Read| {
            read.how >= ferry_model::Use::Listed && root.is_below(bytes_of(&read.snapshot.path))
        };
        unless(reads.snapshots.values().any(lists_above), || {
            "it lists a directory above the project".to_owned()
        })
    }

    fn variables(&self, scripts: &[Script]) -> Verdict {
        let holds_root = |value: &[u8]| self.root.is_in(value) || self.reaches(value);
        let is_expanded = |name: &Vec<u8>| scripts.iter().any(|script| script.names.contains(name));
        let uses = |name: &[u8]| format!("it may use the path in ${}", name.as_bstr());
        for name in scripts.iter().flat_map(|script| &script.names) {
            let value = self.question.env.get(name).or_else(|| self.question.left_out.get(name));
            // The shell sets some by itself, all with capitals.
            let is_shells = value.is_none() && !name.iter().any(u8::is_ascii_lowercase);
            unless(is_shells || name.ends_with(b"PWD") || value.is_some_and(|it| holds_root(it)), || {
                uses(name)
            })?;
        }
        for (name, value) in self.question.keyed_variables() {
            // No known program reads a name with a small letter.
            let may_be_read =
                name != b"PWD" && (!name.iter().any(u8::is_ascii_lowercase) || is_expanded(name));
            let is_searched = [&b"PATH"[..], b"PREFIX", b"ROOT"].iter().any(|ending| name.ends_with(ending));
            let is_used = if is_searched { holds_root(value) } else { self.root.is_in(value) };
            unless(name == b"CDPATH" || (may_be_read && is_used), || uses(name))?;
        }
        Ok(())
    }

    /// Whether a word leads to the project by anything but its root as that is written.
    fn reaches(&self, word: &[u8]) -> bool {
        absolute_pieces(&self.root.marked(word)).any(|path| self.root.is_reached_by(path))
    }

    fn program(&mut self, program: &'a Program) -> Verdict {
        let root = self.root;
        let name = base_name(program.argv.first().unwrap_or(&program.engine)).as_bstr();
        let words = || program.argv.iter().skip(1).map(Vec::as_slice);
        let given = |word: &[u8]| format!("{name} is given {}", word.as_bstr());
        let has_flag = |letter: u8| words().any(|word| word.starts_with(b"-") && word.contains(&letter));
        unless(is_one_of(program, FINDERS) || (program.is("ln") && has_flag(b'r')), || {
            format!("it runs {name}")
        })?;
        let has_driver = self.programs().any(|it| is_one_of(it, DRIVERS));
        let is_clangs_own =
            program.is_tool("clang") && words().next().is_some_and(|it| it.starts_with(b"-cc1"));
        if is_one_of(program, HELPERS) || is_clangs_own {
            return unless(!has_driver || self.question.argv.join(&b' ').contains_str("cc1"), || {
                format!("it runs {name}")
            });
        }
        if let Some(word) = words().find(|word| self.reaches(word)) {
            return Err(given(word));
        }
        if is_one_of(program, DRIVERS) {
            return self.compile(program, Compile::of(&program.argv, root).map_err(given)?);
        }
        let is_below_root = |word: &[u8]| root.holds(word) && normal(word) != root.0;
        let odd = if is_one_of(program, LINKERS) {
            odd_for_linker(&program.argv, root)
        } else if program.is_tool("as") {
            // It writes the root only as it is, and only into debugging sections and a listing.
            self.has_debugging |= words().any(|word| word.starts_with(b"-g") || word.starts_with(b"--g"));
            words().find(|word| word.starts_with(b"@"))
        } else if is_one_of(program, "env timeout") {
            return words()
                .find(|it| {
                    root.is_in(it) && !it.starts_with(b"-") && it.contains(&b'=') && !it.contains(&b' ')
                })
                .map_or(Ok(()), |word| Err(given(word)));
        } else if is_one_of(program, CARRIERS) {
            let is_thin =
                program.is_tool("ar") && words().next().is_some_and(|it| it.find_byteset(b"PT-").is_some());
            let is_plain = |word: &[u8]| is_below_root(word.strip_prefix(b"--progress-dir=").unwrap_or(word));
            words().find(|word| root.is_in(word) && (is_thin || !is_plain(word)))
        } else {
            words().find(|word| root.is_in(word))
        };
        let is_map = |word: &[u8]| program.is_tool("as") && word.contains(&b'=');
        self.is_in_arguments |= words().any(|word| root.is_in(word) && !is_map(word));
        odd.map_or(Ok(()), |word| Err(given(word)))
    }

    fn compile(&mut self, program: &Program, compile: Compile) -> Verdict {
        if let Some(option) = &compile.debugging {
            self.has_debugging = true;
            unless(!compile.hides_from_debugger(&program.dir), || {
                format!("{} records the path; {ADD_MAP}", option.as_bstr())
            })?;
        }
        // clang names a type without a name by the place of its definition.
        let of_clang = if program.is_tool("clang") { Marks::NAMES_FUNCTION } else { Marks::empty() };
        unless(
            self.dependence.own_marks.intersects(Marks::NAMES_FILE | of_clang)
                && !compile.hides_from_macros(),
            || format!("a source may use its absolute name, as by __FILE__; {ADD_MAP}"),
        )?;
        let is_own_link = |read: &ferry_model::Read| {
            matches!(read.snapshot.state.kind, Kind::Link(_))
                && self.root.holds(bytes_of(&read.snapshot.path))
        };
        unless(
            compile.has_relative_system_headers && self.run.reads.snapshots.values().any(is_own_link),
            || "it may reach a system header through a link".to_owned(),
        )?;
        self.is_in_arguments |= compile.names_root;
        self.rule_files.extend(compile.rule_files);
        Ok(())
    }

    /// `is_top` says that its shell is the job's first program.
    fn command(&self, command: &Command, is_top: bool) -> Verdict {
        let root = self.root;
        let has_root = |word: &Word| word.text.contains(&MARK);
        let is_path = |word: &Word| !word.expands && word.text.iter().skip(1).all(|&byte| byte != MARK);
        let is_fixed = |word: &Word| !has_root(word) && !word.expands;
        // Quotes may have hidden that the root is joined to something.
        let is_sound = |word: &Word| {
            let whole = word.text.replace([MARK], root.0);
            root.marked(&whole) == word.text && !self.reaches(&whole) && !(has_root(word) && word.expands)
        };
        let arguments = command.words.get(1..).unwrap_or_default();
        let is_shown = is_top && !command.is_captured && !command.is_nested && command.files.is_empty();
        let is_plain = match (command.name(), arguments) {
            (b"pwd" | b"dirs" | b"pushd" | b"popd", _) => false,
            (b"cd" | b"chdir", [dir]) => {
                is_path(dir) && !dir.is_pattern && !dir.text.starts_with(b"-") && !dir.text.contains_str("..")
            }
            (b"cd" | b"chdir", _) => false,
            (b"echo", _) if is_shown => true,
            (b"printf", [format, ..]) if is_shown && format.text == br"%s\n" => true,
            (b"echo" | b"printf", _) => !arguments.iter().any(has_root),
            (b"test" | b"[", [operator, file, ..]) if is_among(&operator.text, "-d -e -f -r -s -x") => {
                is_path(file) && arguments[2..].iter().all(is_fixed)
            }
            (name, _) if is_among(name, BUILT_IN) => arguments.iter().all(is_fixed),
            _ => true,
        };
        let sets_search = |word: &Word| word.text.starts_with(b"CDPATH=") || word.text.starts_with(b"PWD=");
        let all = || command.assignments.iter().chain(&command.words).chain(&command.files);
        let is_free = is_plain
            && all().all(|word| is_sound(word) && !sets_search(word))
            && !command.assignments.iter().any(has_root)
            && command.files.iter().all(is_path);
        unless(!is_free, || {
            format!("its script may use the path, at `{}'", command.name().replace([MARK], root.0).as_bstr())
        })
    }

    /// Whether what one program wrote may have passed through another that changes it.
    fn may_transform(&self, scripts: &[Script]) -> bool {
        let roles =
            || self.dependence.programs.iter().filter_map(|(program, known)| Some((program, (*known)?.role)));
        let first_compiler = roles().position(|(_, role)| role == Role::Compiler).unwrap_or(0);
        let is_filter =
            |(program, role)| !matches!(role, Role::Compiler | Role::Shell) && !is_one_of(program, CARRIERS);
        let mut captured =
            scripts.iter().flat_map(|script| &script.commands).filter(|command| command.is_captured);
        roles().skip(first_compiler).any(is_filter)
            || captured.any(|command| !is_among(command.name(), NAME_MAKERS))
    }

    fn inputs(&self, blobs: &impl Blobs) -> Verdict {
        for snapshot in self.run.reads.opened().filter(|snapshot| !snapshot.is_stable()) {
            let scanner = &self.question.scanner;
            let found = snapshot
                .state
                .digest()
                .and_then(|it| scanner.has_root(&it, self.root, || blobs.input(snapshot)));
            unless(found != Some(false), || format!("{} holds the path", snapshot.path.display()))?;
        }
        Ok(())
    }

    /// Where the script has the root, each copy in what was printed is replaced at another path.
    fn printed(&self, output: &[Output]) -> Verdict {
        let is_replaceable = |text: &[u8]| match self.is_in_script {
            true => text.find_iter(self.root.0).count() == self.root.starts_in(text).count(),
            false => !self.root.is_in(text),
        };
        unless(!whole_pieces(output).iter().all(|piece| is_replaceable(&piece.data)), || {
            "it prints the path".to_owned()
        })
    }

    fn written(&self, path: &[u8], content: Content, blobs: &impl Blobs) -> Verdict<Option<Rules>> {
        let holds = || format!("{} holds the path", path.as_bstr());
        let whole = |most: u64| {
            let mut bytes = Vec::new();
            blobs
                .output(content)
                .filter(|_| content.size <= most)?
                .read_to_end(&mut bytes)
                .ok()
                .map(|_| bytes)
        };
        let is_clean = blobs.output(content).and_then(|bytes| {
            each_window(bytes, self.root.0.len(), |window, _| {
                (!window.contains_str(self.root.0)).then_some(())
            })
        });
        if is_clean.is_some() {
            let hides = |bytes: Vec<u8>| is_binary(&bytes) && may_be_compressed(&bytes);
            let is_mapped = |it: &Program| {
                !it.is_tool("as")
                    || it.argv.iter().any(|word| word.starts_with(&[self.root.0, b"="].concat()))
            };
            let is_doubtful = self.has_debugging && !self.programs().all(is_mapped);
            return unless(is_doubtful && whole(MOST_OBJECT_BYTES).is_none_or(hides), || {
                format!("{} has compressed sections, which may hold the path", path.as_bstr())
            })
            .map(|()| None);
        }
        let text = whole(MOST_RULE_BYTES).ok_or_else(holds)?;
        if is_binary(&text) && self.programs().any(|it| is_one_of(it, "cc1 cc1plus clang")) {
            return Err(format!("{}; {ADD_MAP}", holds()));
        }
        let is_clangs = self.programs().any(|it| it.is_tool("clang"));
        let is_rules = self.is_in_arguments
            && self.rule_files.iter().any(|name| name == stem(base_name(path)))
            && is_clangs != self.programs().any(|it| is_one_of(it, "cc1 cc1plus"))
            && text.find_iter(self.root.0).count() == self.root.starts_in(&text).count()
            && rules::moved(&text, self.root, self.root.0, is_clangs).is_some_and(|same| same == text);
        unless(!is_rules, holds).map(|()| Some(Rules { digest: content.digest.to_vec(), text, is_clangs }))
    }
}

/// Whether a path led by `..` from the root, or from above it.
pub(crate) fn climbs_out(run: Run<'_>, root: Root<'_>) -> bool {
    run.trace.climbed.iter().any(|dir| dir == root.0 || root.is_below(dir))
}

/// What was printed, with no two pieces of one stream in a row.
pub(crate) fn whole_pieces(output: &[Output]) -> Vec<Output> {
    let whole = |pieces: &[Output]| Output {
        data: pieces.iter().flat_map(|piece| &piece.data).copied().collect(),
        ..pieces[0].clone()
    };
    output.chunk_by(|one, next| one.stderr == next.stderr).map(whole).collect()
}
