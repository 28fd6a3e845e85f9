//! What each short flag means, and how it is handed on to sub-makes.

use std::collections::BTreeSet;
use std::rc::Rc;

use bstr::ByteSlice;
use ferry_build::{Address, DryRun, Options, cores};
use ferry_makefile::dialect::FlagSet;
use ferry_makefile::{Fatal, Makefile, Origin, fields};

use super::arguments::Argument;
use super::host::Surroundings;
use crate::pool::Jobs;

/// Carries in `MAKEFLAGS` what other makes would misread there. To them it is just a variable.
const PRIVATE_FLAG: &str = ".FERRY.FLAG=";

/// A variable or expression of `-V`, or of `-v`, which always expands.
pub struct Query {
    pub text: Vec<u8>,
    pub expands: bool,
}

#[derive(Default)]
pub struct Flags {
    pub build: Options,
    pub jobs: Option<Jobs>,
    /// `-j` was given to this make itself, not inherited.
    pub jobs_are_own: bool,
    /// What `-j auto` comes to without workers.
    pub local_jobs: Option<usize>,
    /// `-B`
    pub serial: bool,
    /// `-r`
    pub no_builtins: bool,
    /// `-w`
    pub tells_directory: bool,
    /// `-p`
    pub prints_rules: bool,
    /// `-m` was given.
    pub has_system_path: bool,
    pub makefiles: Vec<Vec<u8>>,
    pub queries: Vec<Query>,
    pub trace: Option<Vec<u8>>,
    pub mach: MachFlags,
    /// The host, whose log `-dF` chooses.
    pub around: Rc<Surroundings>,
}

#[derive(Default)]
pub struct MachFlags {
    /// The flags that sub-makes inherit, without dashes.
    pub letters: Vec<u8>,
    /// `-m`
    pub searches_machine: bool,
    /// `-F`
    pub needs_makefile: bool,
    /// `-N`
    pub ignores_makeconf: bool,
}

/// Why an argument was refused.
pub enum Refusal {
    Usage(String),
    Reported(Fatal),
}

impl Flags {
    pub fn apply(&mut self, argument: &Argument, makefile: &mut Makefile) -> Result<(), Refusal> {
        match argument {
            Argument::Flag(letter, value) => {
                self.apply_flag(*letter, value, makefile).map_err(Refusal::Usage)
            }
            Argument::Operand(word) if word.is_empty() => {
                Err(Refusal::Usage("an argument is empty".to_owned()))
            }
            Argument::Operand(word) => {
                match word.strip_prefix(PRIVATE_FLAG.as_bytes()) {
                    Some(b"B") => self.apply(&Argument::Flag(b'B', Vec::new()), makefile)?,
                    // A make in between may have been told to be serial.
                    Some(b"jauto") => self.jobs = self.jobs.map(|_| Jobs::Auto),
                    Some(_) => {}
                    None if makefile.assign_argument(word).map_err(Refusal::Reported)? => {}
                    None => makefile.add_goal(word),
                }
                Ok(())
            }
        }
    }

    fn apply_flag(&mut self, letter: u8, value: &[u8], makefile: &mut Makefile) -> Result<(), String> {
        if makefile.dialect().startup.flags == FlagSet::Letters && self.apply_letter(letter) {
            return Ok(());
        }
        let mut passed_on = Some((letter, value.to_vec()));
        match letter {
            b'B' => {
                self.serial = true;
                makefile.set(b".MAKE.MODE", b"compat", Origin::Makefile);
            }
            b'D' if value.is_empty() => return Err("the flag -D needs a name".to_owned()),
            b'D' => makefile.set(value, b"1", Origin::Makefile),
            b'd' => {
                self.apply_debug(value.strip_prefix(b"-").unwrap_or(value), makefile)?;
                passed_on.take_if(|_| value.starts_with(b"-"));
            }
            b'e' => makefile.variables.environment_overrides = true,
            b'I' => makefile.paths.include_path.push(value.to_vec()),
            b'i' => self.build.ignore_errors = true,
            b'j' => passed_on = Some((letter, self.apply_jobs(value, makefile)?)),
            b'k' | b'S' => self.build.keep_going = letter == b'k',
            b'm' => {
                self.has_system_path = true;
                makefile.paths.add_system_directory(value);
            }
            b'N' => self.build.dry_run = DryRun::Everything,
            b'n' => self.build.dry_run = self.build.dry_run.max(DryRun::ExceptSubMakes),
            b'q' => self.build.question = true,
            b'r' => self.no_builtins = true,
            b's' => self.build.silent = true,
            b'T' => self.trace = Some(value.to_vec()),
            b't' => self.build.touch = true,
            b'V' | b'v' => {
                self.queries.push(Query { text: value.to_vec(), expands: letter == b'v' });
                passed_on = Some((b'V', value.to_vec()));
            }
            b'w' => self.tells_directory = true,
            b'X' => makefile.variables.keep_command_line_private = true,
            _ => return self.apply_private(letter, value, makefile),
        }
        if let Some((letter, value)) = passed_on {
            makefile.append(b".MAKEFLAGS", &[b'-', letter]);
            if !value.is_empty() {
                makefile.append(b".MAKEFLAGS", &escape(&value));
            }
        }
        Ok(())
    }

    /// A flag of Mach's. False for one that means the same in both sets, which is left to the caller.
    fn apply_letter(&mut self, letter: u8) -> bool {
        if !b"fjJpr".contains(&letter) {
            self.mach.letters.retain(|&known| known != letter);
            self.mach.letters.push(letter);
        }
        let setup = &mut self.build.mach;
        match letter {
            b'b' => {}
            b'c' | b'C' => setup.without_rcs = letter == b'c',
            b'd' => self.build.debug.extend(b"ajm"),
            b'F' => self.mach.needs_makefile = true,
            b'm' => self.mach.searches_machine = true,
            b'N' => self.mach.ignores_makeconf = true,
            b'u' | b'U' => setup.keeps_check_outs = letter == b'u',
            b'x' => setup.only_checks_out = true,
            b'y' => setup.checks_revisions = true,
            _ => return false,
        }
        true
    }

    /// The flags that sub-makes do not inherit. `-C` and `-J` have had their effect before this.
    fn apply_private(&mut self, letter: u8, value: &[u8], makefile: &mut Makefile) -> Result<(), String> {
        match letter {
            b'f' => self.makefiles.push(value.to_vec()),
            b'J' if Address::parse(value).is_none() => {
                return Err(format!(
                    "-J {} names no jobserver; the flag is for makes to pass on",
                    value.as_bstr()
                ));
            }
            b'p' => self.prints_rules = true,
            b'W' => makefile.diagnostics.warnings_are_errors = true,
            _ => {}
        }
        Ok(())
    }

    /// Returns the limit as a plain number, which is all that other makes understand.
    pub fn apply_jobs(&mut self, value: &[u8], makefile: &mut Makefile) -> Result<Vec<u8>, String> {
        let text = value.to_str_lossy();
        let per_core = || {
            let factor: f64 =
                text.strip_suffix(['C', 'c']).or(text.contains('.').then_some(&text))?.parse().ok()?;
            (factor > 0.0 && factor.is_finite())
                .then(|| ((factor * cores() as f64) as usize).clamp(1, i32::MAX as usize))
        };
        let (jobs, number) = match text.parse::<u32>() {
            Ok(count @ 1..) => (Jobs::Count(count as usize), text.to_string()),
            _ if text == "auto" => (Jobs::Auto, self.local_jobs.unwrap_or_else(cores).to_string()),
            _ => per_core().map(|count| (Jobs::Count(count), count.to_string())).ok_or_else(|| {
                format!(
                    "-j takes a positive number, a multiple of the cores such as 1.5C, or auto, not `{text}`"
                )
            })?,
        };
        self.jobs = Some(jobs);
        self.jobs_are_own = true;
        makefile.set(b".MAKE.JOBS", number.as_bytes(), Origin::Makefile);
        Ok(number.into_bytes())
    }

    fn apply_debug(&mut self, letters: &[u8], makefile: &mut Makefile) -> Result<(), String> {
        let debug = &mut self.build.debug;
        let mut rest = letters;
        while let Some((&letter, tail)) = rest.split_first() {
            rest = tail;
            match (letter, tail.first()) {
                (b'0', _) => {
                    debug.clear();
                    makefile.diagnostics.lint = false;
                }
                (b'A', _) => debug.extend(b"aCcdef123hjlMmpstvx"),
                (b'F', _) => self.around.log_to(std::mem::take(&mut rest))?,
                (b'g', Some(&digit @ b'1'..=b'3')) => {
                    debug.push(digit);
                    rest = &tail[1..];
                }
                (b'L', _) => makefile.diagnostics.lint = true,
                _ if b"aCcdefhjlMmnpstVvx".contains(&letter) => debug.push(letter),
                _ => return Err(format!("-d has no letter `{}`", [letter].escape_ascii())),
            }
        }
        makefile.diagnostics.debug = debug.clone();
        Ok(())
    }

    /// Puts `MAKEFLAGS` into the environment of commands.
    pub fn export(&self, makefile: &mut Makefile) -> Result<(), Fatal> {
        let mut text = makefile.expand(b"${.MAKEFLAGS} ")?;
        if makefile.dialect().startup.flags == FlagSet::Letters {
            let jobs = makefile.raw_value(b".MAKE.JOBS").map(|jobs| [b" -j ", &jobs[..]].concat());
            text = [&self.mach.letters[..], &jobs.unwrap_or_default(), b" "].concat();
        }
        let private = match (self.serial, self.jobs) {
            (true, _) => {
                // GNU make takes -B for "remake everything". Without -j, every make is serial anyway.
                text = without_parallel_flags(&text);
                format!("{PRIVATE_FLAG}B ")
            }
            (false, Some(Jobs::Auto)) => format!("{PRIVATE_FLAG}jauto "),
            _ => String::new(),
        };
        text.extend(private.bytes());
        let names = makefile.expand(b"${.MAKEOVERRIDES}")?;
        let names: BTreeSet<_> = fields(&names).collect();
        let mut assignments = Vec::new();
        for name in names {
            let value = match makefile.dialect().startup.passes_on_expanded {
                true => makefile.expand(&[b"${", name, b"}"].concat())?.replace("$", "$$"),
                false => makefile.raw_value(name).unwrap_or_default(),
            };
            assignments.push([name, b"=", &escape(&value)].concat());
        }
        text.extend(bstr::join(" ", assignments));
        makefile.set_environment(b"MAKEFLAGS", Some(if text == b" " { b"" } else { &text }));
        Ok(())
    }
}

fn without_parallel_flags(text: &[u8]) -> Vec<u8> {
    let mut kept = Vec::new();
    let mut words = text.split_str(" ");
    while let Some(word) = words.next() {
        match word {
            b"-B" => {}
            b"-j" => drop(words.next()),
            _ => kept.push(word),
        }
    }
    bstr::join(" ", kept)
}

/// Quotes a word so that makes and shells both read it back as it is.
fn escape(word: &[u8]) -> Vec<u8> {
    let mut escaped = Vec::with_capacity(word.len());
    for &byte in word {
        match byte {
            b'\n' => escaped.extend(b"'\n'"),
            _ if b" \t!\"#$&'()*;<>?[\\]^`{|}~".contains(&byte) => escaped.extend([b'\\', byte]),
            _ => escaped.push(byte),
        }
    }
    escaped
}
