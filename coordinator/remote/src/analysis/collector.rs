//! Keeping what each job of a build did, and saying at the end what follows from all of them.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use ferry_exec::{Access, Exit, How, Observed, Program, printable_whole};
use ferry_model::programs::is_progress_counter;
use ferry_model::{Trace, Zone};
use ferry_pool::JobId;
use ferry_tree::{Policy, Tree};

use super::audit::{self, Audit};
use super::compile_commands::CompileCommands;
use super::footprint::Footprint;
use super::makes::Makes;
use crate::options::Options;

#[derive(Default)]
pub struct Analysis {
    pub makes: Makes,
    footprints: HashMap<JobId, Footprint>,
    compile_commands: CompileCommands,
    /// The jobs that were not seen whole, each with the reason.
    gaps: Vec<String>,
    zones: HashMap<PathBuf, Zone>,
}

/// How a sandboxed job looks to an analysis, and the names that it made on the way.
pub fn observed_in(accesses: Vec<Access>, trace: Option<&Trace>) -> (Observed, Vec<PathBuf>) {
    let text = |bytes: &Vec<u8>| OsString::from_vec(bytes.clone());
    let programs = trace.into_iter().flat_map(|trace| &trace.programs).map(|program| Program {
        path: text(&program.path).into(),
        arguments: program.argv.iter().map(text).collect(),
        directory: text(&program.dir).into(),
    });
    let created = trace.into_iter().flat_map(|trace| &trace.created).map(|path| text(path).into());
    let gap = trace.is_none().then(|| "ran too many programs to tell, or ran on an older worker".to_owned());
    (Observed { accesses, programs: programs.collect(), gap, ..Observed::default() }, created.collect())
}

/// Files that many jobs write or count, and that mean nothing to the build.
fn is_litter(path: &Path) -> bool {
    let is_litter =
        |dir: &Path| is_progress_counter(dir.as_os_str().as_bytes()) || dir.ends_with("__pycache__");
    path.ancestors().take(2).any(is_litter)
}

/// One job's end.
pub struct Observation<'a> {
    pub id: JobId,
    pub target: &'a OsStr,
    pub script: &'a [OsString],
    pub exit: Exit,
    pub observed: Observed,
    pub created: Vec<PathBuf>,
}

impl Analysis {
    pub fn record(&mut self, options: &Options, policy: &Policy, seen: Observation<'_>) {
        let Observation {
            id,
            target,
            script,
            exit,
            observed: Observed { mut accesses, programs, gap, .. },
            mut created,
        } = seen;
        self.gaps
            .extend(gap.map(|gap| format!("not all of `{}' was seen, since it {gap}", target.display())));
        for program in programs.iter().filter(|_| options.compile_commands.is_some()) {
            self.compile_commands.add(program);
        }
        if !options.audit {
            return;
        }
        accesses.retain(|access| !is_litter(&access.path) && self.is_in_project(policy, &access.path));
        let is_left = |path: &PathBuf| accesses.iter().any(|it| it.how == How::Written && it.path == *path);
        created.retain(|path| !is_litter(path) && !is_left(path));
        created.sort_unstable();
        created.dedup();
        let words =
            || programs.iter().flat_map(|program| &program.arguments).chain(script).map(|it| it.as_bytes());
        let holds = |word: &[u8], part: &str| memchr::memmem::find(word, part.as_bytes()).is_some();
        let makes_directories =
            words().any(|word| ["mkdir", "make_directory", "install -d"].iter().any(|it| holds(word, it)));
        let lists_its_reads =
            words().any(|word| matches!(word, b"-MD" | b"-MMD") || word.starts_with(b"-Wp,-M"));
        let written = accesses.iter().filter(|access| access.how == How::Written).map(|access| &access.path);
        let directories = written.filter(|path| audit::is_directory(path)).cloned().collect();
        let failed = exit != Exit::Code(0);
        self.footprints.insert(
            id,
            Footprint { accesses, scratch: created, directories, failed, makes_directories, lists_its_reads },
        );
    }

    fn is_in_project(&mut self, policy: &Policy, path: &Path) -> bool {
        let zone_in = |parent, path: &Path| policy.zone(path, parent, None);
        let dir = path.parent().unwrap_or(path);
        let zone = self.zones.get(dir).copied().unwrap_or_else(|| {
            let above: Vec<&Path> = dir.ancestors().collect();
            let zone = above.into_iter().rfold(Zone::Closed, zone_in);
            // What is closed now may be a sub-make's project later.
            self.zones.extend((zone != Zone::Closed).then(|| (dir.to_owned(), zone)));
            zone
        });
        matches!(zone_in(zone, path), Zone::Project | Zone::Sources)
    }

    /// The lines for the user, and whether the build is to fail for them.
    pub fn conclude(&mut self, options: &Options, tree: &Tree) -> (Vec<String>, bool) {
        let mut lines = std::mem::take(&mut self.gaps);
        let mut failed = false;
        // A make that only answers a query, or stops at its makefile, has nothing to tell.
        let Some(top) = self.makes.phases.last().map(|phase| phase.outline.dir.clone()) else {
            return (lines, false);
        };
        if options.audit {
            let spots = &self.makes.spots;
            let jobs: BTreeMap<_, _> =
                self.footprints.iter().filter_map(|(id, job)| Some((*spots.get(id)?, job))).collect();
            let count = jobs.len();
            let findings = Audit::run(tree, &mut self.makes, jobs, top.canonicalize().unwrap_or(top));
            lines.extend(findings.lines.iter().map(|line| format!("audit: {line}")));
            lines.push(match (count, findings.races) {
                (0, _) => "audit: no job ran, so nothing was seen; clean the tree first".to_owned(),
                (_, 0) => format!("audit: no order is missing among the jobs that ran ({count})"),
                (_, races) => format!("audit: orders missing among the jobs that ran ({count}): {races}"),
            });
            failed = findings.races > 0;
        }
        if options
            .compile_commands
            .as_ref()
            .is_some_and(|file| self.compile_commands.is_empty() && !file.exists())
        {
            lines.push("no compiler ran, so --compile-commands lists none; clean the tree first".to_owned());
        }
        if let Some(file) = &options.compile_commands
            && let Err(error) = std::mem::take(&mut self.compile_commands).write(file)
        {
            lines.push(format!(
                "cannot write the file of --compile-commands, {}: {}",
                file.display(),
                error.kind()
            ));
            failed = true;
        }
        (lines.iter().map(|line| printable_whole(line)).collect(), failed)
    }
}
