//! What a compiler, an assembler or a linker may make of the project's path, by its options.

use bstr::ByteSlice;

use crate::root::{Root, is_within};
use crate::shell::is_among;

/// Each takes a file or a directory, and only looks there.
const WITH_PATH: &str = "-I -L -MF -MQ -MT -T -idirafter -imacros -include -iquote -isystem -o";
/// Each takes a word that is no path of the project's.
const WITH_WORD: &str = "--param -D -U -arch -e -l -target -u -x -z";
const SWITCHES: &str = "- -E -M -MD -MM -MMD -MP -P -S -ansi -c -g0 -no-pie -nodefaultlibs -nostartfiles -nostdinc \
    -nostdinc++ -nostdlib -pedantic -pedantic-errors -pie -pipe -pthread -r -rdynamic -s -shared -undef -w \
    -Qunused-arguments -fmessage-length=0";
const FAMILIES: &str = "-O -W -m -std= -stdlib= -static -shared- -gno- --param= --target= --sysroot= -fno-";
/// The starts of the `-f` options that only steer the language, the code or the colours.
const CODE: &str = "PIC PIE pic pie align- asynchronous-unwind builtin cf-protection char8 color-diagnostics common \
    concepts conserve-stack constexpr- coroutines cx- data-sections delete-null diagnostics-color diagnostics-show-option \
    exceptions excess-precision fast-math finite-math for-scope fp-contract freestanding function-sections gnu hosted \
    inline ipa- ira- keep- lax- max-errors merge- ms-extensions omit-frame-pointer openmp optimize- permissive plt \
    reorder- rounding-math rtti schedule- semantic-interposition short- signed- sized-deallocation stack-check \
    stack-clash stack-protector strict- syntax-only template- tls-model trapping-math trapv tree- trivial-auto-var-init \
    unroll- unsafe-math unsigned- unwind-tables use-ld= use-cxa vectorize visibility wrapv zero-";
const DEBUGGING: &str = "-g -g1 -g2 -g3 -ggdb -ggdb1 -ggdb2 -ggdb3 -gdwarf -gdwarf-2 -gdwarf-3 -gdwarf-4 -gdwarf-5 \
                         -gline-tables-only -gstrict-dwarf -gcolumn-info";
/// What `-Wa,` and `-Wp,` may hand on.
const HANDED_ON: &str = "--noexecstack --fatal-warnings --32 --64 -m -D -U";

/// What one call of a compiler's driver was told.
#[derive(Default)]
pub(crate) struct Compile {
    pub debugging: Option<Vec<u8>>,
    /// The sources and the directories of headers that it was given by absolute names in the project.
    absolute: Vec<Vec<u8>>,
    debug_maps: Vec<Vec<u8>>,
    macro_maps: Vec<Vec<u8>>,
    /// Whether any option but a map holds the root.
    pub names_root: bool,
    pub has_relative_system_headers: bool,
    /// The names that a dependency file may have, without their endings.
    pub rule_files: Vec<Vec<u8>>,
}

fn starts_with_any(word: &[u8], starts: &str) -> bool {
    starts.split_ascii_whitespace().any(|start| word.starts_with(start.as_bytes()))
}

impl Compile {
    /// Fails with a word whose effect is not known.
    pub fn of<'w>(argv: &'w [Vec<u8>], root: Root<'_>) -> Result<Self, &'w [u8]> {
        let mut compile = Self::default();
        let mut words = argv.iter().skip(1).map(Vec::as_slice);
        while let Some(word) = words.next() {
            let option = |list: &'static str| list.split(' ').find(|it| word.starts_with(it.as_bytes()));
            let mut operand = |option: &str| {
                Some(&word[option.len()..]).filter(|it| !it.is_empty()).or_else(|| words.next())
            };
            let is_known =
                if let Some(map) = option("-ffile-prefix-map= -fdebug-prefix-map= -fmacro-prefix-map=") {
                    compile.take_map(map, &word[map.len()..], root)
                } else if is_among(word, SWITCHES) {
                    true
                } else if is_among(word, DEBUGGING) {
                    compile.debugging = Some(word.to_vec());
                    true
                } else if let Some(option) = option(WITH_PATH) {
                    operand(option).is_some_and(|path| compile.take_path(option, path, root))
                } else if let Some(option) = option(WITH_WORD) {
                    operand(option).is_some_and(|text| !root.is_in(text))
                } else if let Some(option) = option("-Wl, -Xlinker") {
                    // The linker's own call is judged.
                    operand(option).is_some()
                } else if let Some(option) = option("-Wa, -Wp,") {
                    !root.is_in(word)
                        && word[option.len()..].split_str(",").all(|it| starts_with_any(it, HANDED_ON))
                } else if word.starts_with(b"-") {
                    let is_code = word.strip_prefix(b"-f").is_some_and(|rest| starts_with_any(rest, CODE));
                    !root.is_in(word) && word != b"-mllvm" && (is_code || starts_with_any(word, FAMILIES))
                } else {
                    !word.starts_with(b"@") && compile.take_path("", word, root)
                };
            if !is_known {
                return Err(word);
            }
        }
        if !argv.iter().any(|word| is_among(word, "-M -MD -MM -MMD")) {
            compile.rule_files.clear();
        }
        Ok(compile)
    }

    /// A map of any other absolute path might match the project at one place, and not at the next.
    fn take_map(&mut self, option: &str, map: &[u8], root: Root<'_>) -> bool {
        let Some((old, new)) = map.split_once_str("=") else { return false };
        if option != "-fmacro-prefix-map=" {
            self.debug_maps.push(old.to_vec());
        }
        if option != "-fdebug-prefix-map=" {
            self.macro_maps.push(old.to_vec());
        }
        !root.is_in(new)
            && !new.contains(&b'=')
            && (root.holds(old) || old.first().is_some_and(|&it| it != b'/'))
    }

    fn take_path(&mut self, option: &str, path: &[u8], root: Root<'_>) -> bool {
        let is_own = root.holds(path);
        self.names_root |= is_own;
        match option {
            "" | "-MF" | "-o" => self.rule_files.push(stem(ferry_model::base_name(path)).to_vec()),
            "-isystem" | "-idirafter" if !path.starts_with(b"/") => {
                // gcc takes the real name of a system header if that is shorter.
                self.has_relative_system_headers = true;
                return !path.contains_str("..");
            }
            _ => {}
        }
        if is_own && !is_among(option.as_bytes(), "-L -MF -MQ -MT -T -o") {
            self.absolute.push(path.to_vec());
        }
        root.starts_in(path).count() == usize::from(is_own)
    }

    /// Whether the maps keep the root out of the debugging information of a compile in `dir`.
    pub fn hides_from_debugger(&self, dir: &[u8]) -> bool {
        self.absolute.iter().map(Vec::as_slice).chain([dir]).all(|path| is_mapped(path, &self.debug_maps))
    }

    /// Whether they keep it out of `__FILE__`.
    pub fn hides_from_macros(&self) -> bool {
        self.absolute.iter().all(|path| is_mapped(path, &self.macro_maps))
    }
}

fn is_mapped(path: &[u8], maps: &[Vec<u8>]) -> bool {
    maps.iter().any(|old| is_within(path, old) || (old.ends_with(b"/") && path.starts_with(old)))
}

pub(crate) fn stem(name: &[u8]) -> &[u8] {
    name.rsplit_once_str(".").map_or(name, |(stem, _)| stem)
}

/// A word with which a linker may put the root in its output in any form but its own. It never asks where it is.
pub(crate) fn odd_for_linker<'w>(argv: &'w [Vec<u8>], root: Root<'_>) -> Option<&'w [u8]> {
    let names_root = argv.iter().any(|word| root.is_in(word));
    let is_odd = |word: &&Vec<u8>| {
        let is_plain_path = root.holds(word) || starts_with_any(word, "-L -T -o --version-script=");
        starts_with_any(word, "--repro --thinlto --pdb")
            || (names_root
                && (is_among(word, "-b -R") || starts_with_any(word, "--format -bbinary @ --oformat")))
            || (root.is_in(word) && !is_plain_path)
    };
    argv.iter().skip(1).find(is_odd).map(Vec::as_slice)
}

/// Whether text could hide in a section of this object. True of all but a whole 64-bit little-endian one.
pub(crate) fn may_be_compressed(object: &[u8]) -> bool {
    const COMPRESSED: u64 = 0x800;
    const HEADER: usize = 64;
    let sections = || {
        let start = u64::from_le_bytes(*object.get(40..)?.first_chunk()?);
        let count = u16::from_le_bytes(*object.get(60..)?.first_chunk()?);
        let table = object.get(usize::try_from(start).ok()?..)?.get(..usize::from(count) * HEADER)?;
        (object.starts_with(b"\x7fELF\x02\x01") && count > 0).then(|| table.chunks_exact(HEADER))
    };
    let is_compressed = |section: &[u8]| {
        section[8..].first_chunk().is_none_or(|flags| u64::from_le_bytes(*flags) & COMPRESSED != 0)
    };
    object.contains_str(".zdebug") || sections().is_none_or(|mut sections| sections.any(is_compressed))
}
