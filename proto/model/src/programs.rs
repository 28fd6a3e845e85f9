//! The programs that are known to leave most of what they see out of their results.
//!
//! Nearly every program calls `stat` on the files that it opens, so it sees their times, owners and inodes. One that
//! is not on this list, with the options that it was given, is taken to depend on all of that. Each entry has an
//! example in `tests/remote/known_programs.rs`, which runs the real program.

use crate::{Aspects, Program, base_name};

/// What an unknown program may have used of a file that it saw.
pub const ANYTHING: Aspects = Aspects::all().difference(Aspects::CONTENT);

pub struct Known {
    /// Programs, apart by blanks. `a=b` says that `b` is another name for `a`.
    pub names: &'static str,
    pub role: Role,
    /// What it may use of a file, beyond the size and the mode.
    pub uses: Aspects,
    pub overwrites: Overwrites,
    /// Whether the entry holds for these arguments, which follow the program's name.
    accepts: fn(&[Vec<u8>]) -> bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It translates what it reads. Its sources may ask for a file's time, and cannot read a variable.
    Compiler,
    /// It reads and writes objects. An archive shows whether times went into it.
    Archiver,
    /// Its scripts may compare times, and read variables.
    Shell,
    /// What it reads may reach a shell.
    Utility,
}

/// What a program does with a plain file that is in the way of its output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overwrites {
    /// It may go another way because of it.
    Heedfully,
    /// It writes through the same inode.
    InPlace,
    /// It takes the name away from it.
    ByRemoval,
}

const COPY: Aspects = Aspects::MODE.union(Aspects::HOLES);
const FAITHFUL_COPY: Aspects = COPY.union(Aspects::TIME).union(Aspects::OWNER);

const fn entry(names: &'static str, role: Role, accepts: fn(&[Vec<u8>]) -> bool) -> Known {
    Known { names, role, uses: Aspects::empty(), overwrites: Overwrites::Heedfully, accepts }
}

const fn utility(names: &'static str, uses: Aspects, accepts: fn(&[Vec<u8>]) -> bool) -> Known {
    Known { uses, ..entry(names, Role::Utility, accepts) }
}

impl Known {
    const fn overwriting(self, overwrites: Overwrites) -> Self {
        Self { overwrites, ..self }
    }
}

/// The first entry that fits counts.
pub static KNOWN: &[Known] = &[
    // They use `stat` for a file's size and type, and to refuse an output that is an input. A plugin could do anything.
    entry(
        "gcc=cc g++=c++ cpp gfortran cc1 cc1plus f951 lto1 lto-wrapper collect2",
        Role::Compiler,
        has_no_plugin,
    )
    .overwriting(Overwrites::InPlace),
    // So do these, which remove an old output first.
    entry("as ld.bfd=ld ld.gold lld=ld.lld", Role::Compiler, |_| true).overwriting(Overwrites::ByRemoval),
    // A precompiled header or a module holds the times of its sources, and nothing else of clang's does.
    entry("clang=clang++", Role::Compiler, |words| has_no_plugin(words) && !may_precompile(words))
        .overwriting(Overwrites::ByRemoval),
    // Their only use of a time is the date of a member, unless `u` has them compare it.
    entry("ar ranlib", Role::Archiver, |words| words.first().is_none_or(|keys| !keys.contains(&b'U'))),
    // They copy or print times only when they are told to.
    entry("nm strip objcopy", Role::Archiver, |words| lacks(words, &["-p", "--preserve-dates", "-U"])),
    // Only `test` shows a script more of a file than its size and mode, and patterns are expanded in sorted order.
    entry("dash=ash bash", Role::Shell, |_| true),
    // Filters: their output follows from their arguments and the bytes of their input.
    utility(
        "cat cmp comm cut head md5sum od paste sha1sum sha256sum sort tail tee tr uniq wc",
        NOTHING,
        |_| true,
    ),
    utility("bison flex m4 mawk", NOTHING, |_| true),
    // What `nroff` runs. troff's language has no request that tells a file's time.
    utility("groff grotty locale preconv tbl troff", NOTHING, |_| true),
    // They look at no file, or only at links.
    utility("basename dirname echo expr false printf pwd readlink realpath seq sleep true", NOTHING, |_| {
        true
    }),
    // They start another program, which is judged by itself.
    utility("env timeout xargs", NOTHING, |_| true),
    // `-r` goes through a directory in the order of its listing.
    utility("grep", Aspects::ORDER, |_| true),
    // `-i` gives the new file the owner of the old.
    utility("sed", NOTHING, |words| has_only(words, "Eefnrsuz", &["--expression", "--quiet"])),
    utility("sed", Aspects::OWNER, |_| true),
    // It stores a time unless `-n` is given, and keeps that of a file which it replaces.
    utility("gzip", NOTHING, |words| has_only(words, "cfn", &[]) && has(words, b'c') && has(words, b'n')),
    // Without `-f` it fails on an absent name.
    utility("rm", NOTHING, |words| has_only(words, "fr", &[]) && has(words, b'f'))
        .overwriting(Overwrites::ByRemoval),
    utility("rm rmdir mkdir", NOTHING, |words| has_only(words, "dfmprR", &["--ignore-fail-on-non-empty"])),
    utility("mktemp truncate", NOTHING, |_| true),
    utility("ln", NOTHING, |words| has_only(words, "fs", &[]) && has(words, b'f'))
        .overwriting(Overwrites::ByRemoval),
    utility("ln", NOTHING, |words| has_only(words, "fnrsT", &[])),
    utility("chmod", Aspects::MODE, |_| true),
    utility("touch", NOTHING, |words| has_only(words, "acdhmt", &[])),
    utility("touch", Aspects::TIME, |words| has_only(words, "acdhmr", &[])),
    // Between file systems it copies, and a time that it gives the copy then shows in the result.
    utility("mv", COPY, |words| has_only(words, "f", &[])).overwriting(Overwrites::ByRemoval),
    utility("mv", COPY, |words| has_only(words, "fnTt", &[])),
    // A copy has the mode and the holes of its source, and with `-p` the time and the owner.
    utility("cp", COPY, |words| has_only(words, "f", &[])).overwriting(Overwrites::InPlace),
    utility("cp", FAITHFUL_COPY, |words| has_only(words, "fp", &[])).overwriting(Overwrites::InPlace),
    utility("cp", COPY, |words| has_only(words, "dfHLlnPRrsTt", &[])),
    utility("cp", FAITHFUL_COPY, |words| has_only(words, "adfHLlnPpRrsTt", &[])),
    utility("install", COPY, |words| has_only(words, "cms", &[])).overwriting(Overwrites::ByRemoval),
    utility("install", FAITHFUL_COPY, |words| has_only(words, "cmps", &[]))
        .overwriting(Overwrites::ByRemoval),
    utility("install", COPY, |words| has_only(words, "cDdmsTt", &[])),
    // These options print names, in sorted order.
    utility("ls", Aspects::MODE, |words| has_only(words, "AadFHLpRr", &[])),
    utility("find", Aspects::MODE.union(Aspects::ORDER), finds_by_name),
    utility("stat", Aspects::MODE.union(Aspects::SIZE).union(Aspects::LINKS), |words| {
        matches!(words, [option, format, files @ ..]
            if option == b"-c" && has_directives(format, "AaFfhNns") && has_only(files, "", &[]))
    }),
    // What CMake's makefiles run around each compile and link: these print, start a program and make links.
    utility("cmake", NOTHING, |words| {
        let plain =
            ["cmake_echo_color", "cmake_link_script", "cmake_progress_start", "cmake_symlink_library"];
        matches!(words, [mode, command, ..] if mode == b"-E" && plain.iter().any(|it| it.as_bytes() == command))
    }),
];

const NOTHING: Aspects = Aspects::empty();

impl Program {
    pub fn known(&self) -> Option<&'static Known> {
        if !self.is_installed {
            return None;
        }
        // The options of a script's interpreter are not known, so only an entry that takes any will do.
        let unknown = [b"--unknown".to_vec()];
        let arguments =
            if self.path == self.engine { self.argv.get(1..).unwrap_or_default() } else { &unknown };
        KNOWN.iter().find(|known| known.is_name_of(&self.engine) && (known.accepts)(arguments))
    }

    /// Whether it is the system's program of this name, whatever its options.
    pub fn is(&self, name: &str) -> bool {
        self.is_installed && without_version(base_name(&self.engine)) == name.as_bytes()
    }

    /// The same, also with a target's triple before the name.
    pub fn is_tool(&self, name: &str) -> bool {
        let rest = without_version(base_name(&self.engine)).strip_suffix(name.as_bytes());
        self.is_installed && rest.is_some_and(|triple| triple.is_empty() || triple.ends_with(b"-"))
    }

    /// `mkdir -p` goes on in the same way whether or not the directory is there.
    pub fn ensures_directories(&self) -> bool {
        let arguments = self.argv.get(1..).unwrap_or_default();
        self.is("mkdir") && has_only(arguments, "p", &[]) && has(arguments, b'p')
    }

    /// libtool makes `.libs` unless it is there, and minds neither finding it nor being beaten to it.
    pub fn is_libtool(&self) -> bool {
        let is_shell = self.known().is_some_and(|known| known.role == Role::Shell);
        is_shell && self.argv.iter().take(2).any(|word| base_name(word) == b"libtool")
    }

    /// javac compares the times of sources and classes, and not those of directories. A processor could do anything.
    pub fn is_plain_javac(&self) -> bool {
        let adds_code = |word: &Vec<u8>| {
            [&b"@"[..], b"-proc", b"--proc", b"-Xplugin"].iter().any(|it| word.starts_with(it))
        };
        self.is("javac") && !self.argv.iter().any(adds_code)
    }

    /// Whether it prints the whole environment.
    pub fn shows_environment(&self) -> bool {
        let has_no_command =
            self.argv.iter().skip(1).all(|word| word.starts_with(b"-") || word.contains(&b'='));
        let name = base_name(&self.path);
        (name == b"env" || name == b"printenv") && has_no_command
    }
}

/// The directory in which libtool keeps its objects.
pub fn is_libtools(dir: &[u8]) -> bool {
    dir.ends_with(b"/.libs")
}

/// Whether this is the directory that JVMs keep in `/tmp`, or a name in it.
pub fn is_jvm_scratch(path: &std::path::Path) -> bool {
    crate::bytes_of(path).starts_with(b"/tmp/hsperfdata_")
}

/// CMake counts the names in this directory for the percentage that it prints, and makes no other use of them.
pub fn is_progress_counter(dir: &[u8]) -> bool {
    dir.ends_with(b"/CMakeFiles/Progress")
}

impl Known {
    /// A toolchain's programs may have a target triple before their names, and a version after them.
    fn is_name_of(&self, path: &[u8]) -> bool {
        let is_toolchain = matches!(self.role, Role::Compiler | Role::Archiver);
        let file = if is_toolchain { without_version(base_name(path)) } else { base_name(path) };
        self.names.split([' ', '=']).any(|name| match file.strip_suffix(name.as_bytes()) {
            Some([]) => true,
            Some([triple @ .., b'-']) => is_toolchain && triple.contains(&b'-'),
            _ => false,
        })
    }
}

fn without_version(name: &[u8]) -> &[u8] {
    let is_version = |text: &[u8]| text.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.');
    match name.iter().rposition(|&byte| byte == b'-') {
        Some(dash) if is_version(&name[dash + 1..]) => &name[..dash],
        _ => name,
    }
}

fn options(words: &[Vec<u8>]) -> impl Iterator<Item = &[u8]> {
    words.iter().take_while(|word| *word != b"--").filter_map(|word| word.strip_prefix(b"-"))
}

/// Whether every option is made of these letters and of digits, or is one of `long`.
fn has_only(words: &[Vec<u8>], letters: &str, long: &[&str]) -> bool {
    options(words).all(|option| {
        let name = option.split(|&byte| byte == b'=').next().unwrap_or_default();
        option.iter().all(|letter| letter.is_ascii_digit() || letters.as_bytes().contains(letter))
            || long.iter().any(|known| known.as_bytes()[1..] == *name)
    })
}

fn has(words: &[Vec<u8>], letter: u8) -> bool {
    options(words).any(|option| option.contains(&letter))
}

fn lacks(words: &[Vec<u8>], options: &[&str]) -> bool {
    words.iter().all(|word| !word.starts_with(b"@") && options.iter().all(|option| option.as_bytes() != word))
}

fn has_no_plugin(words: &[Vec<u8>]) -> bool {
    let loaders: [&[u8]; 3] = [b"-fplugin=", b"-fpass-plugin=", b"-load"];
    !words.iter().any(|word| loaders.iter().any(|loader| word.starts_with(loader)))
}

fn may_precompile(words: &[Vec<u8>]) -> bool {
    let starts: [&[u8]; 8] = [
        b"@",
        b"--precompile",
        b"-emit-module",
        b"-emit-pch",
        b"-fmodule",
        b"-fprebuilt",
        b"-gmodules",
        b"-include-pch",
    ];
    let endings: [&[u8]; 7] = [b"-header", b".H", b".cppm", b".h", b".hh", b".hpp", b".hxx"];
    let is_included = |place: usize| place > 0 && words[place - 1] == b"-include";
    words.iter().enumerate().any(|(place, word)| {
        let is_definition = word.starts_with(b"-D");
        starts.iter().any(|start| word.starts_with(start))
            || (endings.iter().any(|ending| word.ends_with(ending)) && !is_included(place) && !is_definition)
    })
}

fn finds_by_name(words: &[Vec<u8>]) -> bool {
    const PLAIN: &str = "-H -L -P -a -and -delete -depth -empty -exec -follow -iname -maxdepth -mindepth -name -not \
                         -o -or -path -perm -print -print0 -prune -regex -type";
    let mut words = words.iter();
    while let Some(word) = words.next() {
        match word.as_slice() {
            b"-printf" if words.next().is_some_and(|format| has_directives(format, "dfhlMmPpYy")) => {}
            b"-exec" => {
                words.find(|word| matches!(word.as_slice(), b";" | b"+"));
            }
            [b'-', ..] if !PLAIN.split(' ').any(|plain| plain.as_bytes() == word) => return false,
            _ => {}
        }
    }
    true
}

/// Whether each `%` of a format is followed by one of these letters.
fn has_directives(format: &[u8], letters: &str) -> bool {
    let mut after_percent = format.split(|&byte| byte == b'%').skip(1);
    after_percent.all(|rest| rest.first().is_some_and(|letter| letters.as_bytes().contains(letter)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uses(command: &str) -> Option<Aspects> {
        let argv: Vec<Vec<u8>> = command.split(' ').map(Vec::from).collect();
        let path = [b"/usr/bin/", argv[0].as_slice()].concat();
        let program = Program { engine: path.clone(), path, argv, is_installed: true, ..Program::default() };
        assert!(Program { is_installed: false, ..program.clone() }.known().is_none());
        program.known().map(|known| known.uses)
    }

    #[test]
    fn a_name_must_be_the_whole_name() {
        for known in ["x86_64-linux-gnu-gcc-12", "arm-none-eabi-ld", "clang-14", "lto-wrapper", "cat"] {
            assert_eq!(uses(known), Some(NOTHING), "{known}");
        }
        for unknown in ["my-cc", "mycc", "x86_64-linux-gnu-cat", "cat-2", "python3", "git"] {
            assert_eq!(uses(unknown), None, "{unknown}");
        }
    }

    #[test]
    fn an_option_that_is_not_listed_makes_a_program_unknown() {
        assert_eq!(uses("cp -f a b"), Some(COPY));
        assert_eq!(uses("cp -a a b"), Some(FAITHFUL_COPY));
        assert_eq!(uses("clang -include config.h -c module.c"), Some(NOTHING));
        assert!(uses("find . -name a -exec ls -l {} + -printf %p").is_some());
        for unknown in [
            "cp -u a b",
            "cp --update a b",
            "ls -t",
            "find . -newer a",
            "find . -printf %T@",
            "stat a",
            "stat -c %Y a",
            "ar rcU a.a a.o",
            "gzip -c a",
            "clang -x c-header a",
            "clang all.h",
            "gcc -fplugin=./a.so a.c",
            "cmake -P a.cmake",
        ] {
            assert_eq!(uses(unknown), None, "{unknown}");
        }
    }
}
