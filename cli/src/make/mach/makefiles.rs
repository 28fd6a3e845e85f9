//! Fetches Mach makefiles, the included ones too: by the dialect's own search, or out of RCS.

use bstr::ByteSlice;
use ferry_build::mach::{self, Setup};
use ferry_build::{cause, path};
use ferry_makefile::{Attributes, Fatal, Include, Makefile, Span};

use crate::make::Make;
use crate::make::reading::{Fetched, fetch, refuse};

impl Make {
    /// False if there is no such file.
    pub(super) fn read_mach_file(&mut self, makefile: &mut Makefile, name: &[u8]) -> Result<bool, Fatal> {
        let Some(fetched) = self.fetch_mach_file(makefile, name)? else { return Ok(false) };
        makefile.read(&fetched.file, fetched.text, self).map(|()| true)
    }

    pub(super) fn fetch_mach_file(
        &mut self,
        makefile: &mut Makefile,
        name: &[u8],
    ) -> Result<Option<Fetched>, Fatal> {
        let setup = &self.flags.build.mach;
        if let Some(file) = setup.find(name).or((name == b"-").then(Vec::new)) {
            return fetch(makefile, name, file).map(Some);
        }
        let history = setup.find_history(name);
        history.map(|history| self.borrow(makefile, name, history, Span::default())).transpose()
    }

    /// `None` leaves it to the usual search. `VPATH` counts as far as it has been read.
    pub(in crate::make) fn fetch_mach_include(
        &mut self,
        makefile: &mut Makefile,
        wanted: &Include<'_>,
    ) -> Result<Option<Fetched>, Fatal> {
        let Include { name, directories, found, at } = *wanted;
        if found.is_some() && !self.flags.mach.searches_machine {
            return Ok(None);
        }
        self.set_search(makefile)?;
        let mut setup: Setup = self.flags.build.mach.clone();
        if let Some(file) = setup.find(name) {
            return fetch(makefile, name, file).map(Some);
        }
        let usual = directories.iter().filter(|directory| !directory.is_empty());
        setup.directories.extend(usual.map(|directory| [directory, &b"/"[..]].concat()));
        let history = setup.find_history(name).filter(|_| found.is_none());
        history.map(|history| self.borrow(makefile, name, history, at)).transpose()
    }

    /// A makefile that is not to be kept is checked out in a private directory: sub-makes that run at once
    /// often include the same one, and would remove it under each other.
    fn borrow(
        &mut self,
        makefile: &mut Makefile,
        name: &[u8],
        history: Vec<u8>,
        at: Span,
    ) -> Result<Fetched, Fatal> {
        let setup = &self.flags.build.mach;
        if setup.keeps_check_outs || setup.only_checks_out {
            mach::check_out(makefile, &history, name, None, at)?;
            return fetch(makefile, name, name.to_vec());
        }
        let directory = tempfile::tempdir().map_err(|error| {
            let message =
                format!("cannot check {} out: no temporary directory: {}", name.as_bstr(), cause(&error));
            refuse(makefile, &message, "set TMPDIR, or give -u to check it out here")
        })?;
        let copy = directory.path().join(path(name).file_name().unwrap_or_default());
        let copy = copy.as_os_str().as_encoded_bytes();
        mach::check_out(makefile, &history, copy, None, at)?;
        let mut fetched = fetch(makefile, name, copy.to_vec())?;
        fetched.file = name.to_vec();
        self.flags.mach.borrowed.push((name.to_vec(), history));
        Ok(fetched)
    }

    /// Which they are is known only once all are read.
    pub(super) fn keep_precious_makefiles(&mut self, makefile: &mut Makefile) -> Result<(), Fatal> {
        for (name, history) in std::mem::take(&mut self.flags.mach.borrowed) {
            let graph = &makefile.graph;
            let is_named =
                graph.find(&name).is_some_and(|node| graph[node].attributes.contains(Attributes::PRECIOUS));
            if (is_named || makefile.switches.all_precious) && !path(&name).exists() {
                mach::check_out(makefile, &history, &name, None, Span::default())?;
            }
        }
        Ok(())
    }
}
