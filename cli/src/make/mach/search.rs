//! Fetches Mach makefiles, the included ones too: by the dialect's own search, or out of RCS.

use bstr::ByteSlice;
use ferry_build::mach::{self, Setup};
use ferry_build::{cause, path};
use ferry_makefile::{Attributes, Fatal, Include, Makefile, Span};

use crate::make::fetch::{Fetched, fetch};
use crate::make::flags::Flags;

#[derive(Default)]
pub struct Search {
    /// This directory's counterpart in each source tree, unless it is the working directory.
    pub trees: Vec<Vec<u8>>,
    /// The makefiles that were read from RCS and left there, each with its `,v` file.
    borrowed: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Search {
    pub fn fetch(
        &mut self,
        name: &[u8],
        flags: &Flags,
        makefile: &mut Makefile,
    ) -> Result<Option<Fetched>, Fatal> {
        let setup = &flags.build.mach;
        if let Some(file) = setup.find(name).or((name == b"-").then(Vec::new)) {
            return fetch(makefile, name, file).map(Some);
        }
        let history = setup.find_history(name);
        history.map(|history| self.borrow(makefile, name, history, Span::default(), setup)).transpose()
    }

    /// `None` leaves it to the usual search. `VPATH` counts as far as it has been read.
    pub fn fetch_include(
        &mut self,
        wanted: &Include,
        flags: &mut Flags,
        makefile: &mut Makefile,
    ) -> Result<Option<Fetched>, Fatal> {
        let Include { name, directories, found, at } = *wanted;
        if found.is_some() && !flags.mach.searches_machine {
            return Ok(None);
        }
        self.set_directories(flags, makefile)?;
        let mut setup: Setup = flags.build.mach.clone();
        if let Some(file) = setup.find(name) {
            return fetch(makefile, name, file).map(Some);
        }
        let usual = directories.iter().filter(|directory| !directory.is_empty());
        setup.directories.extend(usual.map(|directory| [directory, &b"/"[..]].concat()));
        let history = setup.find_history(name).filter(|_| found.is_none());
        history.map(|history| self.borrow(makefile, name, history, at, &setup)).transpose()
    }

    /// A makefile that is not to be kept is checked out in a private directory: sub-makes that run at once
    /// often include the same one, and would remove it under each other.
    fn borrow(
        &mut self,
        makefile: &mut Makefile,
        name: &[u8],
        history: Vec<u8>,
        at: Span,
        setup: &Setup,
    ) -> Result<Fetched, Fatal> {
        if setup.keeps_check_outs || setup.only_checks_out {
            mach::check_out(makefile, &history, name, None, at)?;
            return fetch(makefile, name, name.to_vec());
        }
        let directory = tempfile::tempdir().map_err(|error| {
            let message =
                format!("cannot check {} out: no temporary directory: {}", name.as_bstr(), cause(&error));
            makefile.diagnostics.refuse(&message, "set TMPDIR, or give -u to check it out here")
        })?;
        let copy = directory.path().join(path(name).file_name().unwrap_or_default());
        let copy = copy.as_os_str().as_encoded_bytes();
        mach::check_out(makefile, &history, copy, None, at)?;
        let mut fetched = fetch(makefile, name, copy.to_vec())?;
        fetched.file = name.to_vec();
        self.borrowed.push((name.to_vec(), history));
        Ok(fetched)
    }

    /// Which they are is known only once all are read.
    pub fn keep_precious(&mut self, makefile: &mut Makefile) -> Result<(), Fatal> {
        for (name, history) in std::mem::take(&mut self.borrowed) {
            let graph = &makefile.graph;
            let is_named =
                graph.find(&name).is_some_and(|node| graph[node].attributes.contains(Attributes::PRECIOUS));
            if (is_named || makefile.graph.switches.all_precious) && !path(&name).exists() {
                mach::check_out(makefile, &history, &name, None, Span::default())?;
            }
        }
        Ok(())
    }

    /// A relative directory of `VPATH` is tried in the object tree and in each source tree.
    pub fn set_directories(&self, flags: &mut Flags, makefile: &mut Makefile) -> Result<(), Fatal> {
        let with_slash =
            |directory: &[u8]| [directory.strip_suffix(b"/").unwrap_or(directory), b"/"].concat();
        let bases: Vec<_> =
            [Vec::new()].into_iter().chain(self.trees.iter().map(|source| with_slash(source))).collect();
        let mut directories = bases.clone();
        let vpath = makefile.expand(b"$(VPATH)")?;
        for entry in
            vpath.split_str(":").map(<[u8]>::trim_ascii).filter(|entry| !matches!(*entry, b"" | b"."))
        {
            let bases = if entry.starts_with(b"/") { &bases[..1] } else { &bases };
            directories.extend(bases.iter().map(|base| [base.clone(), with_slash(entry)].concat()));
        }
        let machine =
            if flags.mach.searches_machine { makefile.expand(b"$(TARGET_MACHINE)")? } else { Vec::new() };
        makefile.set_environment(b"MAKEMCH", Some(&machine));
        if !machine.is_empty() {
            let specific =
                |directory: Vec<u8>| [[directory.clone(), with_slash(&machine)].concat(), directory];
            directories = directories.into_iter().flat_map(specific).collect();
        }
        directories.retain(|directory| directory.is_empty() || path(directory).is_dir());
        flags.build.mach.directories = directories;
        Ok(())
    }
}
