//! Which makefiles are read, and in what order: the system's rules, the user's makefiles, `.depend`.

use std::io::Read;
use std::process::{Command, Stdio};

use bstr::ByteSlice;
use ferry_build::{DryRun, Ending, cause, path};
use ferry_makefile::dialect::Prelude;
use ferry_makefile::limits::MAX_FILE;
use ferry_makefile::{Dialect, Driver, Fatal, Include, Makefile, Origin, Severity, Span};

use super::arguments::{self, Argument};
use super::flags::Refusal;
use super::{Make, startup};

const SYSTEM_PATH: &[u8] = b"/usr/share/mk:/usr/local/share/mk";
const USUAL_NAMES: [&str; 2] = ["makefile", "Makefile"];
const SCCS_NAMES: [&str; 4] = ["s.makefile", "SCCS/s.makefile", "s.Makefile", "SCCS/s.Makefile"];

/// A makefile that has been fetched, under the name that it was asked for by.
pub struct Fetched {
    name: Vec<u8>,
    pub file: Vec<u8>,
    pub text: Vec<u8>,
}

/// Reports an error that has no place in a makefile.
pub fn refuse(makefile: &mut Makefile, message: &str, help: &str) -> Fatal {
    makefile.report_at(Severity::Error, Span::default(), b"", message.as_bytes(), help.as_bytes());
    Fatal { status: 2 }
}

/// For a makefile that `-f` names.
pub fn refuse_missing(makefile: &mut Makefile, name: &[u8]) -> Fatal {
    let message = format!("cannot open the makefile {}: No such file or directory", name.as_bstr());
    refuse(makefile, &message, "check the name after -f")
}

impl Make {
    pub(super) fn read_makefiles(&mut self, makefile: &mut Makefile) -> Result<(), Fatal> {
        if makefile.options.dialect.startup.prelude == Prelude::Makeconf {
            return self.read_mach_makefiles(makefile);
        }
        // The first makefile may ask for POSIX, which changes all that comes before it.
        let mut first = self.peek(makefile)?;
        if self.settings.dialect.is_none()
            && first.as_ref().is_some_and(|it| ferry_makefile::declares_posix(&it.text))
        {
            makefile.options.dialect = &Dialect::POSIX;
        }
        match makefile.options.dialect.startup.prelude {
            Prelude::SystemMakefile => self.prepare_bsd(makefile)?,
            _ => {
                makefile.read_builtins(!self.flags.no_builtins)?;
                startup::set_posix_variables(makefile, &self.command);
                self.flags.export(makefile)?;
            }
        }
        if self.flags.makefiles.is_empty() {
            self.read_usual_makefile(makefile, first.take())?;
        } else {
            self.read_named_makefiles(makefile, first.take())?;
        }
        self.read_depend(makefile)?;
        let flags = makefile.raw_value(b".MAKEFLAGS").unwrap_or_default();
        makefile.append(b"MFLAGS", &flags);
        makefile.finish_reading()
    }

    fn peek(&mut self, makefile: &mut Makefile) -> Result<Option<Fetched>, Fatal> {
        let name = match self.flags.makefiles.first() {
            Some(name) if name == b"-" || path(name).exists() => name.clone(),
            Some(_) => return Ok(None),
            None => match USUAL_NAMES.iter().find(|name| path(name.as_bytes()).exists()) {
                Some(name) => name.as_bytes().to_vec(),
                None => return from_sccs(makefile),
            },
        };
        fetch(makefile, &name, name.clone()).map(Some)
    }

    fn prepare_bsd(&mut self, makefile: &mut Makefile) -> Result<(), Fatal> {
        for directory in startup::enter_object_directory(makefile, &self.flags.build.start)? {
            self.complain(format_args!(
                "warning: the object directory {} is not writable",
                directory.as_bstr()
            ));
        }
        if !self.flags.has_system_path {
            let given = if self.system_path.is_empty() { SYSTEM_PATH } else { &self.system_path };
            for directory in given.split_str(":").filter(|directory| !directory.is_empty()) {
                makefile.add_system_directory(directory);
            }
        }
        if self.flags.no_builtins {
            return Ok(());
        }
        let Some(file) = makefile.find_system_makefile(b"sys.mk") else {
            return makefile.read_builtins(true);
        };
        let Fetched { file, text, .. } = fetch(makefile, b"sys.mk", file)?;
        makefile.read(&file, text, self)
    }

    /// `peeked` is used if it is the file wanted: a pipe can be read only once.
    fn find(
        &self,
        makefile: &mut Makefile,
        name: &[u8],
        peeked: &mut Option<Fetched>,
    ) -> Result<Option<Fetched>, Fatal> {
        let file = if name == b"-" { Some(name.to_vec()) } else { makefile.find_makefile(name) };
        match (peeked.take_if(|peeked| peeked.name == name), file) {
            (Some(peeked), Some(file)) if name != b"-" => Ok(Some(Fetched { file, ..peeked })),
            (Some(peeked), _) => Ok(Some(peeked)),
            (None, Some(file)) => fetch(makefile, name, file).map(Some),
            (None, None) => Ok(None),
        }
    }

    fn read_main(&mut self, makefile: &mut Makefile, fetched: Fetched) -> Result<(), Fatal> {
        self.has_makefile = true;
        makefile.set(b"MAKEFILE", if fetched.name == b"-" { b"" } else { &fetched.file }, Origin::Default);
        makefile.read(&fetched.file, fetched.text, self)
    }

    fn read_usual_makefile(
        &mut self,
        makefile: &mut Makefile,
        mut peeked: Option<Fetched>,
    ) -> Result<(), Fatal> {
        let names = makefile.expand(b"${.MAKE.MAKEFILE_PREFERENCE}")?;
        for name in names.split(u8::is_ascii_whitespace).filter(|name| !name.is_empty()) {
            if let Some(fetched) = self.find(makefile, name, &mut peeked)? {
                return self.read_main(makefile, fetched);
            }
        }
        if self.flags.queries.is_empty()
            && path(&[&self.flags.build.start[..], b"/GNUmakefile"].concat()).exists()
        {
            let help = "build it with GNU make, which `ferryctl run -- make` lends the workers to; if it uses no GNU \
                        syntax, name it with -f GNUmakefile";
            return Err(refuse(
                makefile,
                "there is only a GNUmakefile here, which is written for GNU make",
                help,
            ));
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
        if !makefile.options.dialect.startup.reads_depend_file
            || (self.flags.no_builtins && !self.flags.queries.is_empty())
        {
            return Ok(());
        }
        let name = makefile.expand(b"${.MAKE.DEPENDFILE}")?;
        match if name.is_empty() { None } else { self.find(makefile, &name, &mut None)? } {
            Some(Fetched { file, text, .. }) => makefile.read_depend(&file, text, self),
            None => Ok(()),
        }
    }
}

pub fn fetch(makefile: &mut Makefile, name: &[u8], file: Vec<u8>) -> Result<Fetched, Fatal> {
    let (file, text) = if name == b"-" {
        (b"(stdin)".to_vec(), read_input())
    } else {
        (file.clone(), makefile.host.read(&file))
    };
    match text {
        Ok(text) => Ok(Fetched { name: name.to_vec(), file, text }),
        Err(error) => Err(refuse(
            makefile,
            &format!("cannot read the makefile {}: {}", file.as_bstr(), cause(&error)),
            "",
        )),
    }
}

fn read_input() -> std::io::Result<Vec<u8>> {
    let mut text = Vec::new();
    std::io::stdin().take(MAX_FILE as u64 + 1).read_to_end(&mut text)?;
    let too_large = || std::io::Error::other(format!("it is larger than {} MiB", MAX_FILE >> 20));
    if text.len() > MAX_FILE { Err(too_large()) } else { Ok(text) }
}

/// The makefile as SCCS holds it, read without leaving a copy.
fn from_sccs(makefile: &mut Makefile) -> Result<Option<Fetched>, Fatal> {
    let Some(history) = SCCS_NAMES.into_iter().find(|name| path(name.as_bytes()).is_file()) else {
        return Ok(None);
    };
    let get = |program: &str, first: &[&str]| {
        Command::new(program).args(first).args(["-s", "-p", history]).stderr(Stdio::inherit()).output()
    };
    let name = history.rsplit("s.").next().unwrap_or(history).as_bytes().to_vec();
    match get("get", &[]).or_else(|_| get("sccs", &["get"])) {
        Ok(output) if output.status.success() => {
            Ok(Some(Fetched { file: name.clone(), name, text: output.stdout }))
        }
        failed => {
            let why = failed.map_or_else(|error| cause(&error), |output| output.status.to_string());
            Err(refuse(
                makefile,
                &format!("cannot get the makefile from {history}: {why}"),
                "check that `sccs get` works on it",
            ))
        }
    }
}

impl Driver for Make {
    fn flags(&mut self, makefile: &mut Makefile, words: &[Vec<u8>]) -> Result<(), Fatal> {
        let arguments = arguments::parse(words, arguments::BSD_LETTERS).map_err(Refusal::Usage);
        let applied = arguments.and_then(|arguments| {
            arguments.iter().try_for_each(|argument| match argument {
                Argument::Flag(b'C', _) => Err(Refusal::Usage("-C comes too late; use .OBJDIR:".to_owned())),
                _ => self.flags.apply(argument, makefile, &self.around),
            })
        });
        applied.map_err(|refusal| match refusal {
            Refusal::Usage(problem) => {
                refuse(makefile, &format!("in .MAKEFLAGS: {problem}"), "see ferry --help")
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
        if makefile.options.dialect.startup.prelude != Prelude::Makeconf {
            return Ok(None);
        }
        Ok(self.fetch_mach_include(makefile, wanted)?.map(|fetched| (fetched.file, fetched.text)))
    }

    /// The rest of the makefile depends on the file, so it is really made even under `-n`, `-q` and `-t`.
    fn remake_include(&mut self, makefile: &mut Makefile, file: &[u8]) -> Result<(), Fatal> {
        let mut options = self.flags.build.clone();
        (options.dry_run, options.question, options.touch) = (DryRun::None, false, false);
        let executor = self.resources.executor.take();
        let why_local = std::mem::replace(&mut self.resources.why_local, "makes an included file".to_owned());
        let updated = ferry_build::update_include(makefile, file, &options, &mut self.resources);
        (self.resources.executor, self.resources.why_local) = (executor, why_local);
        match updated {
            Ok(false) => {}
            Ok(true) => self.around.files_may_have_changed(),
            Err(Ending::Status(status)) => return Err(Fatal { status }),
            Err(Ending::Signal(signal)) => {
                self.resources.close(options.silent);
                ferry_build::end_by_signal(signal);
            }
        }
        Ok(())
    }
}
