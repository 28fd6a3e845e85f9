//! Which makefiles are read, and in what order: the system's rules, the user's makefiles, `.depend`.

use bstr::ByteSlice;
use ferry_build::{DryRun, Ending, Resources, path};
use ferry_makefile::dialect::Prelude;
use ferry_makefile::{Driver, Fatal, Include, Makefile, Origin, Reader, fields};

use super::arguments::{self, Argument};
use super::fetch::{Fetched, STDIN, fetch, from_sccs, refuse_missing};
use super::flags::{Flags, Refusal};
use super::{mach, startup};

pub const SYSTEM_PATH: &[u8] = b"/usr/share/mk:/usr/local/share/mk";
pub const USUAL_NAMES: [&str; 2] = ["makefile", "Makefile"];

pub struct Reading<'a> {
    /// Whether a makefile of the user's was found.
    pub has_makefile: bool,
    flags: &'a mut Flags,
    resources: &'a mut Resources,
    search: mach::Search,
}

impl<'a> Reading<'a> {
    pub fn new(flags: &'a mut Flags, resources: &'a mut Resources) -> Self {
        Reading { has_makefile: false, flags, resources, search: mach::Search::default() }
    }

    /// `command` is the value for `${MAKE}`.
    pub fn read(
        &mut self,
        makefile: &mut Makefile,
        command: &[u8],
        dialect_is_given: bool,
    ) -> Result<(), Fatal> {
        if makefile.dialect().startup.prelude == Prelude::Makeconf {
            return self.read_with_makeconf(makefile);
        }
        // The first makefile may ask for POSIX, which changes all that comes before it.
        let first = self.peek(makefile)?;
        if !dialect_is_given
            && let Some(dialect) = first.as_ref().and_then(|it| ferry_makefile::declared_dialect(&it.text))
        {
            makefile.set_dialect(dialect);
        }
        match makefile.dialect().startup.prelude {
            Prelude::SystemMakefile => self.read_system_makefile(makefile)?,
            _ => {
                Reader::new(makefile, &mut ()).read_builtins(!self.flags.no_builtins)?;
                startup::set_posix_variables(makefile, command);
                self.flags.export(makefile)?;
            }
        }
        if self.flags.makefiles.is_empty() {
            self.read_usual_makefile(makefile, first)?;
        } else {
            self.read_named_makefiles(makefile, first)?;
        }
        self.read_depend(makefile)?;
        let flags = makefile.raw_value(b".MAKEFLAGS").unwrap_or_default();
        makefile.append(b"MFLAGS", &flags);
        makefile.finish_reading()
    }

    fn peek(&mut self, makefile: &mut Makefile) -> Result<Option<Fetched>, Fatal> {
        // The choice of the dialect has looked for them already, unless the dialect was named.
        let known = USUAL_NAMES.iter().find(|name| self.flags.around.has_text(name.as_bytes()));
        let name = match self.flags.makefiles.first() {
            Some(name) if name == b"-" || path(name).exists() => name.clone(),
            Some(_) => return Ok(None),
            None => match known.or_else(|| USUAL_NAMES.iter().find(|name| path(name.as_bytes()).exists())) {
                Some(name) => name.as_bytes().to_vec(),
                None => return from_sccs(makefile),
            },
        };
        self.fetch(makefile, &name, name.clone()).map(Some)
    }

    /// The choice of the dialect may have emptied a pipe already.
    fn fetch(&self, makefile: &mut Makefile, name: &[u8], file: Vec<u8>) -> Result<Fetched, Fatal> {
        match self.flags.around.take_stream(name) {
            Some(text) => Ok(Fetched {
                name: name.to_vec(),
                file: if name == b"-" { STDIN.to_vec() } else { file },
                text,
            }),
            None => fetch(makefile, name, file),
        }
    }

    fn read_system_makefile(&mut self, makefile: &mut Makefile) -> Result<(), Fatal> {
        for directory in startup::enter_object_directory(makefile, &self.flags.build.start)? {
            self.resources
                .console
                .warn(format!("warning: the object directory {} is not writable", directory.as_bstr()));
        }
        if !self.flags.has_system_path {
            let given = std::env::var_os("MAKESYSPATH").unwrap_or_default().into_encoded_bytes();
            let given = if given.is_empty() { SYSTEM_PATH } else { &given };
            for directory in given.split_str(":").filter(|directory| !directory.is_empty()) {
                makefile.paths.add_system_directory(directory);
            }
        }
        if self.flags.no_builtins {
            return Ok(());
        }
        let Some(file) = makefile.paths.find_system_makefile(b"sys.mk") else {
            return Reader::new(makefile, &mut ()).read_builtins(true);
        };
        let Fetched { file, text, .. } = fetch(makefile, b"sys.mk", file)?;
        Reader::new(makefile, self).read(&file, text)
    }

    /// `peeked` is used if it is the file wanted: a pipe can be read only once.
    fn find(
        &self,
        makefile: &mut Makefile,
        name: &[u8],
        peeked: &mut Option<Fetched>,
    ) -> Result<Option<Fetched>, Fatal> {
        let file = if name == b"-" { Some(name.to_vec()) } else { makefile.paths.find_makefile(name) };
        match (peeked.take_if(|peeked| peeked.name == name), file) {
            (Some(peeked), Some(file)) if name != b"-" => Ok(Some(Fetched { file, ..peeked })),
            (Some(peeked), _) => Ok(Some(peeked)),
            (None, Some(file)) => self.fetch(makefile, name, file).map(Some),
            (None, None) => Ok(None),
        }
    }

    fn read_main(&mut self, makefile: &mut Makefile, fetched: Fetched) -> Result<(), Fatal> {
        self.has_makefile = true;
        makefile.set(b"MAKEFILE", if fetched.name == b"-" { b"" } else { &fetched.file }, Origin::Default);
        Reader::new(makefile, self).read(&fetched.file, fetched.text)
    }

    fn read_usual_makefile(
        &mut self,
        makefile: &mut Makefile,
        mut peeked: Option<Fetched>,
    ) -> Result<(), Fatal> {
        let names = makefile.expand(b"${.MAKE.MAKEFILE_PREFERENCE}")?;
        for name in fields(&names) {
            if let Some(fetched) = self.find(makefile, name, &mut peeked)? {
                return self.read_main(makefile, fetched);
            }
        }
        if self.flags.queries.is_empty()
            && path(&[&self.flags.build.start[..], b"/GNUmakefile"].concat()).exists()
        {
            let help = "run ferry with --dialect gnu, and with the flags of GNU make";
            let message = "there is only a GNUmakefile here, which is written for GNU make";
            return Err(makefile.diagnostics.refuse(message, help));
        }
        Ok(())
    }

    /// A `.MAKEFLAGS:` line may add to the list meanwhile.
    fn read_named_makefiles(
        &mut self,
        makefile: &mut Makefile,
        mut peeked: Option<Fetched>,
    ) -> Result<(), Fatal> {
        let given = self.flags.makefiles.len();
        let mut position = 0;
        while let Some(name) = self.flags.makefiles.get(position).cloned() {
            if position < given || !self.flags.makefiles[..position].contains(&name) {
                let Some(fetched) = self.find(makefile, &name, &mut peeked)? else {
                    return Err(refuse_missing(makefile, &name));
                };
                self.read_main(makefile, fetched)?;
            }
            position += 1;
        }
        Ok(())
    }

    fn read_depend(&mut self, makefile: &mut Makefile) -> Result<(), Fatal> {
        if !makefile.dialect().startup.reads_depend_file
            || (self.flags.no_builtins && !self.flags.queries.is_empty())
        {
            return Ok(());
        }
        let name = makefile.expand(b"${.MAKE.DEPENDFILE}")?;
        match if name.is_empty() { None } else { self.find(makefile, &name, &mut None)? } {
            Some(Fetched { file, text, .. }) => Reader::new(makefile, self).read_depend(&file, text),
            None => Ok(()),
        }
    }

    fn read_with_makeconf(&mut self, makefile: &mut Makefile) -> Result<(), Fatal> {
        Reader::new(makefile, &mut ()).read_builtins(!self.flags.no_builtins)?;
        startup::set_mach_variables(makefile, &self.flags.mach.letters)?;
        self.flags.export(makefile)?;
        if !self.flags.mach.ignores_makeconf {
            let start = self.flags.build.start.clone();
            self.search.trees = mach::enter_trees(&start, makefile, self)?;
        }
        makefile.paths.include_path.extend(self.search.trees.iter().cloned());
        self.search.set_directories(self.flags, makefile)?;
        let named = self.flags.makefiles.clone();
        for name in &named {
            if !self.read_from_trees(makefile, name)? {
                return Err(refuse_missing(makefile, name));
            }
        }
        self.has_makefile = !named.is_empty()
            || self.read_from_trees(makefile, b"makefile")?
            || self.read_from_trees(makefile, b"Makefile")?;
        if !self.has_makefile && self.flags.mach.needs_makefile {
            let help = "write a Makefile, or name one with -f";
            return Err(makefile.diagnostics.refuse("there is no makefile, and -F asks for one", help));
        }
        if named.is_empty()
            && let Some(fetched) = self.search.fetch(b".depend", self.flags, makefile)?
        {
            Reader::new(makefile, self).read_depend(&fetched.file, fetched.text)?;
        }
        self.search.keep_precious(makefile)?;
        self.search.set_directories(self.flags, makefile)?;
        let elsewhere =
            self.flags.build.mach.directories.iter().filter_map(|directory| directory.strip_suffix(b"/"));
        let elsewhere = bstr::join(":", elsewhere);
        makefile.set_environment(b"MAKECPP", Some(&elsewhere));
        makefile.set(b"VPATH", &elsewhere.replace("$", "$$"), Origin::Makefile);
        makefile.finish_reading()
    }

    /// False if there is no such file.
    fn read_from_trees(&mut self, makefile: &mut Makefile, name: &[u8]) -> Result<bool, Fatal> {
        let Some(fetched) = self.search.fetch(name, self.flags, makefile)? else { return Ok(false) };
        Reader::new(makefile, self).read(&fetched.file, fetched.text).map(|()| true)
    }
}

impl Driver for Reading<'_> {
    fn flags(&mut self, makefile: &mut Makefile, words: &[Vec<u8>]) -> Result<(), Fatal> {
        let mut apply = || {
            for argument in arguments::parse(words, arguments::BSD_LETTERS).map_err(Refusal::Usage)? {
                if matches!(argument, Argument::Flag(b'C', _)) {
                    return Err(Refusal::Usage("-C comes too late; use .OBJDIR:".to_owned()));
                }
                self.flags.apply(&argument, makefile)?;
            }
            Ok(())
        };
        apply().map_err(|refusal| match refusal {
            Refusal::Usage(problem) => {
                makefile.diagnostics.refuse(&format!("in .MAKEFLAGS: {problem}"), "see ferry --help")
            }
            Refusal::Reported(fatal) => fatal,
        })
    }

    fn overrides_changed(&mut self, makefile: &mut Makefile) -> Result<(), Fatal> {
        self.flags.export(makefile)
    }

    fn fetch_include(
        &mut self,
        makefile: &mut Makefile,
        wanted: &Include<'_>,
    ) -> Result<Option<(Vec<u8>, Vec<u8>)>, Fatal> {
        if makefile.dialect().startup.prelude != Prelude::Makeconf {
            return Ok(None);
        }
        Ok(self
            .search
            .fetch_include(wanted, self.flags, makefile)?
            .map(|fetched| (fetched.file, fetched.text)))
    }

    /// The rest of the makefile depends on the file, so it is really made even under `-n`, `-q` and `-t`.
    fn remake_include(&mut self, makefile: &mut Makefile, file: &[u8]) -> Result<(), Fatal> {
        let mut options = self.flags.build.clone();
        options.dry_run = DryRun::None;
        options.question = false;
        options.touch = false;
        let executor = self.resources.executor.take();
        let why_local = std::mem::replace(&mut self.resources.why_local, "makes an included file".to_owned());
        let updated = ferry_build::update_include(makefile, file, &options, self.resources);
        self.resources.executor = executor;
        self.resources.why_local = why_local;
        match updated {
            Ok(false) => {}
            Ok(true) => self.flags.around.files_may_have_changed(),
            Err(Ending::Status(status)) => return Err(Fatal { status }),
            Err(Ending::Signal(signal)) => {
                self.resources.close(options.silent);
                ferry_build::end_by_signal(signal);
            }
        }
        Ok(())
    }
}
