//! Whether a target that its sources leave up to date is out of date by its `.meta` file.

use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;

use bstr::ByteSlice;
use ferry_makefile::{Attributes, Fatal, Locals, NodeId};
use foldhash::HashSet;

use crate::build::Build;
use crate::meta::Mode;
use crate::meta::file::Record;
use crate::meta::scope::{Scope, filter};
use crate::times::Mtime;
use crate::{cause, path};

/// Of a file that a job read.
#[derive(Clone, Copy)]
pub(super) struct Times {
    modified: Mtime,
    /// When it last changed in any way, which no program can backdate.
    changed: Mtime,
}

impl Times {
    /// A link has its own times: what it leads to has its own record. A directory's times never count.
    fn of(file: &[u8]) -> Option<Times> {
        let about = path(file).symlink_metadata().ok()?;
        let modified =
            if about.is_dir() { Mtime::MISSING } else { Mtime::new(about.mtime(), about.mtime_nsec()) };
        Some(Times { modified, changed: Mtime::new(about.ctime(), about.ctime_nsec()).max(modified) })
    }
}

/// The text, and when the script started.
fn read(file: &[u8]) -> io::Result<(Vec<u8>, Mtime)> {
    let about = path(file).metadata()?;
    let mut text = Vec::new();
    if about.is_file() {
        std::fs::File::open(path(file))?.read_to_end(&mut text)?;
    }
    Ok((text, Mtime::new(about.mtime(), about.mtime_nsec())))
}

impl Build<'_> {
    /// Why the target, whose file has this time, must be made; `None` if it need not.
    pub(in crate::build) fn meta_verdict(
        &mut self,
        node: NodeId,
        time: Mtime,
    ) -> Result<Option<String>, Fatal> {
        if !self.plan.has_script(node)
            || !time.exists()
            || self.has(node, Attributes::USE | Attributes::USEBEFORE)
        {
            return Ok(None);
        }
        let Ok((mode, file)) = self.meta_file(node).inspect_err(|why| self.log_no_meta_file(node, why))
        else {
            return Ok(None);
        };
        let verdict = match read(&file) {
            Ok((text, started)) => {
                self.list_meta_file(node, &file);
                match Record::parse(&text) {
                    Some(record) => self.compare(node, time, mode, &record, started)?,
                    None => Some(format!("{} is damaged, cut off, or not ferry's", file.as_bstr())),
                }
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let is_needed = mode.needs_file || self.has(node, Attributes::META);
                is_needed.then(|| format!("{} is missing", file.as_bstr()))
            }
            Err(error) => Some(format!("{} cannot be read: {}", file.as_bstr(), cause(&error))),
        };
        self.debug(b'M', |build| match &verdict {
            Some(why) => format!("{}: `{}' is out of date: {why}", file.as_bstr(), build.name(node)),
            None => format!("{}: `{}' is up to date", file.as_bstr(), build.name(node)),
        });
        self.meta.outdated.extend(verdict.is_some().then_some(node));
        Ok(verdict)
    }

    pub(super) fn log_no_meta_file(&mut self, node: NodeId, why: &str) {
        self.debug(b'M', |build| format!("`{}' has no meta file: {why}", build.name(node)));
    }

    fn compare(
        &mut self,
        node: NodeId,
        time: Mtime,
        mode: Mode,
        record: &Record<'_>,
        started: Mtime,
    ) -> Result<Option<String>, Fatal> {
        let plain = |name: &[u8]| path(self.makefile.paths.object_directory()).join(path(name));
        if record.directory != self.makefile.paths.object_directory() {
            return Ok(Some(format!("it was last made in {}", record.directory.as_bstr())));
        } else if plain(record.target) != plain(self.makefile.graph.name(node)) {
            return Ok(Some(format!("its meta file is that of `{}'", record.target.as_bstr())));
        } else if !record.succeeded {
            return Ok(Some("its commands failed the last time".to_owned()));
        } else if mode.needs_trace && !mode.untraced && !record.has_trace() {
            return Ok(Some("it was last made untraced".to_owned()));
        }
        let locals = self.dates.locals(node, time, &self.plan, &self.makefile.graph);
        if !mode.ignores_commands
            && let Some(why) = self.changed_command(node, &record.commands, &locals)?
        {
            return Ok(Some(why));
        }
        if mode.untraced { Ok(None) } else { self.changed_file(record, time, started, &locals) }
    }

    fn changed_command(
        &mut self,
        node: NodeId,
        old: &[&[u8]],
        locals: &Locals,
    ) -> Result<Option<String>, Fatal> {
        const FILTER: &str = ".MAKE.META.CMP_FILTER";
        let commands: Vec<_> = self.plan.script(node, &self.makefile.graph).cloned().collect();
        let compares = !self.has(node, Attributes::NOMETA_CMP);
        let mut count = 0;
        for command in commands {
            locals.newer_sources_asked.set(false);
            let new = self.makefile.expand_for(&command.text, command.at, locals)?;
            if let Some(&old) = old.get(count).filter(|&&old| old != new && compares)
                && !locals.newer_sources_asked.get()
                && filter(FILTER, old, self.makefile, locals)? != filter(FILTER, &new, self.makefile, locals)?
            {
                return Ok(Some(format!(
                    "a command changed from `{}' to `{}'",
                    old.as_bstr(),
                    new.as_bstr()
                )));
            }
            count += 1;
            // The rest belongs to `.END`.
            if new == b"..." {
                break;
            }
        }
        Ok((count != old.len())
            .then(|| format!("the number of commands changed from {} to {count}", old.len())))
    }

    /// An input must be newer than the target, and have changed since the script started. Without the
    /// second test, a target that keeps an old time, as after `cp -p`, would be older than `cp` for ever.
    fn changed_file(
        &mut self,
        record: &Record<'_>,
        time: Mtime,
        started: Mtime,
        locals: &Locals,
    ) -> Result<Option<String>, Fatal> {
        let scope = match &mut self.meta.scope {
            Some(scope) => scope,
            none => none.insert(Scope::new(self.makefile, &self.options.start)?),
        };
        let outputs: HashSet<_> = record.files(b"WD").collect();
        for file in record.files(b"R").filter(|file| !outputs.contains(file)) {
            let times = self.meta.inputs.get(&file).copied();
            let how = match times
                .unwrap_or_else(|| *self.meta.inputs.entry(file.clone()).or_insert(Times::of(&file)))
            {
                None => "is gone",
                Some(times) if times.modified > time && times.changed >= started => "is newer",
                Some(_) => continue,
            };
            if !scope.ignores(&file, self.makefile, locals)? {
                return Ok(Some(format!("`{}', which it read, {how}", file.as_bstr())));
            }
        }
        for file in record.files(b"W").filter(|file| scope.guards(file) && Times::of(file).is_none()) {
            if !scope.ignores(&file, self.makefile, locals)? {
                return Ok(Some(format!("`{}', which it wrote, is gone", file.as_bstr())));
            }
        }
        Ok(None)
    }
}
