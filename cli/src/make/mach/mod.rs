//! The Mach dialect's flags and start-up, and which makefiles it reads.

mod makefiles;
mod trees;

use bstr::ByteSlice;
use ferry_build::path;
use ferry_makefile::{Fatal, Makefile, Origin};

use self::trees::Trees;
use super::Make;
use super::flags::Flags;
use super::reading::{refuse, refuse_missing};

#[derive(Default)]
pub struct MachFlags {
    /// The flags that sub-makes inherit, without dashes.
    pub letters: Vec<u8>,
    /// `-m`
    searches_machine: bool,
    /// `-F`
    needs_makefile: bool,
    /// `-N`
    ignores_makeconf: bool,
    trees: Trees,
    /// The makefiles that were read from RCS and left there, each with its `,v` file.
    borrowed: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Flags {
    /// False for a flag that means the same in every dialect, which is left to the caller.
    pub(super) fn apply_mach(&mut self, letter: u8) -> bool {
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
}

impl Make {
    pub(super) fn read_mach_makefiles(&mut self, makefile: &mut Makefile) -> Result<(), Fatal> {
        makefile.read_builtins(!self.flags.no_builtins)?;
        self.set_mach_variables(makefile)?;
        self.flags.export(makefile)?;
        if !self.flags.mach.ignores_makeconf {
            self.flags.mach.trees = self.enter_trees(makefile)?;
        }
        makefile.options.include_path.extend(self.flags.mach.trees.sources.iter().cloned());
        self.set_search(makefile)?;
        let named = self.flags.makefiles.clone();
        for name in &named {
            if !self.read_mach_file(makefile, name)? {
                return Err(refuse_missing(makefile, name));
            }
        }
        self.has_makefile = !named.is_empty()
            || self.read_mach_file(makefile, b"makefile")?
            || self.read_mach_file(makefile, b"Makefile")?;
        if !self.has_makefile && self.flags.mach.needs_makefile {
            return Err(refuse(
                makefile,
                "there is no makefile, and -F asks for one",
                "write a Makefile, or name one with -f",
            ));
        }
        if named.is_empty()
            && let Some(fetched) = self.fetch_mach_file(makefile, b".depend")?
        {
            makefile.read_depend(&fetched.file, fetched.text, self)?;
        }
        self.keep_precious_makefiles(makefile)?;
        self.set_search(makefile)?;
        let elsewhere =
            self.flags.build.mach.directories.iter().filter_map(|directory| directory.strip_suffix(b"/"));
        let elsewhere = bstr::join(":", elsewhere);
        makefile.set_environment(b"MAKECPP", Some(&elsewhere));
        makefile.set(b"VPATH", &elsewhere.replace("$", "$$"), Origin::Makefile);
        makefile.finish_reading()
    }

    fn set_mach_variables(&mut self, makefile: &mut Makefile) -> Result<(), Fatal> {
        let machine = rustix::system::uname().machine().to_bytes().to_ascii_uppercase();
        for name in ["TARGET_MACHINE", "CPUTYPE"] {
            makefile.set(name.as_bytes(), &machine, Origin::Default);
            let value = makefile.expand(format!("$({name})").as_bytes())?;
            makefile.set(name.to_lowercase().as_bytes(), &value.to_ascii_lowercase(), Origin::Default);
        }
        let letters = &self.flags.mach.letters;
        let dashed = if letters.is_empty() { Vec::new() } else { [b"-", &letters[..]].concat() };
        makefile.set(b"MAKEFLAGS", letters, Origin::Makefile);
        makefile.set(b"MFLAGS", &dashed, Origin::Makefile);
        Ok(())
    }

    /// A relative directory of `VPATH` is tried in the object tree and in each source tree.
    fn set_search(&mut self, makefile: &mut Makefile) -> Result<(), Fatal> {
        let with_slash =
            |directory: &[u8]| [directory.strip_suffix(b"/").unwrap_or(directory), b"/"].concat();
        let bases: Vec<_> = [Vec::new()]
            .into_iter()
            .chain(self.flags.mach.trees.sources.iter().map(|source| with_slash(source)))
            .collect();
        let mut directories = bases.clone();
        let vpath = makefile.expand(b"$(VPATH)")?;
        for entry in
            vpath.split_str(":").map(<[u8]>::trim_ascii).filter(|entry| !matches!(*entry, b"" | b"."))
        {
            let bases = if entry.starts_with(b"/") { &bases[..1] } else { &bases };
            directories.extend(bases.iter().map(|base| [base.clone(), with_slash(entry)].concat()));
        }
        let machine = if self.flags.mach.searches_machine {
            makefile.expand(b"$(TARGET_MACHINE)")?
        } else {
            Vec::new()
        };
        makefile.set_environment(b"MAKEMCH", Some(&machine));
        if !machine.is_empty() {
            let specific =
                |directory: Vec<u8>| [[directory.clone(), with_slash(&machine)].concat(), directory];
            directories = directories.into_iter().flat_map(specific).collect();
        }
        directories.retain(|directory| directory.is_empty() || path(directory).is_dir());
        self.flags.build.mach.directories = directories;
        Ok(())
    }
}
