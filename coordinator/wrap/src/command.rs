//! Describes a command as a job. A makefile would name its target and sources; here they are mostly read from
//! its words. A wrong guess costs a round trip or sends the job home, since the sandbox sees what it really does.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};

use bstr::ByteSlice;
use ferry_build::local::inherited;
use ferry_build::makeflags::{jobserver_pipe, without_job_words};
use ferry_build::{current_umask, path};
use ferry_exec::{Job, Layout, Plain, cause};
use ferry_makefile::Environment;

use crate::process::Process;
use crate::variables::{remove_hook, variable};

/// Set in every job that `ferryctl` sends, so that a launcher within the job does not look for the pool.
const IN_JOB: &str = "FERRY_EXEC";

/// Each word costs a `stat` before the job can start. What is beyond these is fetched when it is needed.
const MOST_WORDS: usize = 2000;
const INCLUDE_FLAGS: &[&str] = &["-I", "-isystem", "-iquote", "-idirafter", "-L"];
/// Stands where a make's job has its shell, whose arguments the cache does not judge. It also keeps the name by
/// which a program was called, which that puts in its messages.
const ENV: &str = "/usr/bin/env";

/// What GNU make has told of a recipe.
#[derive(Default)]
pub struct Known {
    pub target: Option<Vec<u8>>,
    pub sources: Vec<Vec<u8>>,
    /// The words of the recipe, which the command holds as one argument.
    pub words: Option<Vec<Vec<u8>>>,
    pub is_phony: bool,
    pub is_uncached: bool,
    pub labels: Vec<String>,
    pub stays_home: Option<String>,
    pub make: u64,
}

pub struct ToolJob {
    /// The command as it travels.
    pub job: Job,
    pub layout: Layout,
    /// The command as it runs at home.
    pub here: Process,
    /// For the timeline: the targets that it comes after, and what tells its make from others.
    pub needs: Vec<PathBuf>,
    pub make: u64,
}

pub fn current_dir() -> Result<PathBuf, String> {
    std::env::current_dir().map_err(|error| format!("cannot tell the current directory: {}", cause(&error)))
}

/// A launcher in a recipe that has travelled whole is where it should be already.
pub fn is_in_job(process: &Process) -> bool {
    !variable(&process.env, IN_JOB).is_empty()
}

pub fn describe(here: Process, known: Known) -> Result<ToolJob, String> {
    let dir = current_dir()?;
    let words = known.words.as_ref().unwrap_or(&here.argv);
    let output = known.target.as_deref().or_else(|| output_of(words));
    let program_name = || words.first().and_then(|word| word.rsplit_str("/").next()).unwrap_or_default();
    let mut job = Job {
        target: OsString::from_vec(output.unwrap_or_else(program_name).to_vec()),
        file: output.filter(|_| !known.is_phony).map(|name| within(&dir, name)),
        uncached: known.is_phony || known.is_uncached,
        labels: known.labels,
        stays_home: known.stays_home,
        dir: dir.clone(),
        ..Job::default()
    };
    let mut needs: Vec<PathBuf> = known.sources.iter().map(|name| within(&dir, name)).collect();
    let mut layout = Layout { start: dir.clone(), objects: dir.clone(), ..Layout::default() };
    match travelling_argv(&here) {
        _ if job.stays_home.is_some() => {}
        None => job.stays_home = Some("its program is not found".to_owned()),
        Some(argv) => {
            let named = words.iter().take(MOST_WORDS).filter(|word| !word.starts_with(b"-"));
            job.sources = needs.iter().cloned().chain(named.map(|word| within(&dir, word))).collect();
            job.sources.sort();
            job.sources.dedup();
            job.sources.retain(|source| Some(source) != job.file.as_ref() && source.is_file());
            needs.extend_from_slice(&job.sources);
            layout.sources = job.sources.iter().filter_map(|file| Some(file.parent()?.to_owned())).collect();
            layout.sources.dedup();
            layout.search = searched(words).map(|name| within(&dir, name)).collect();
            job.argv = argv;
            job.plain = Some(Plain::new(here.argv.clone(), Vec::new()));
            job.env = travelling_env(here.env.clone());
            job.umask = current_umask();
            job.descriptors = descriptors(&here.env);
        }
    }
    Ok(ToolJob { job, layout, here, needs, make: known.make })
}

/// A jobserver's are left out, since the job is not told of them.
fn descriptors(env: &Environment) -> Vec<u32> {
    let named = ["MAKEFLAGS", "CARGO_MAKEFLAGS"].map(|name| jobserver_pipe(variable(env, name)));
    let is_jobserver = |number: u32| {
        named
            .iter()
            .flatten()
            .any(|ends| ends.contains(&number) && ends.iter().copied().all(inherited::is_pipe))
    };
    inherited::descriptors().into_iter().filter(|&number| number == 0 || !is_jobserver(number)).collect()
}

fn within(dir: &Path, name: &[u8]) -> PathBuf {
    dir.join(path(name)).components().filter(|part| *part != Component::CurDir).collect()
}

/// The file after `-o`.
fn output_of(words: &[Vec<u8>]) -> Option<&[u8]> {
    let pair = words.windows(2).rfind(|pair| pair[0] == b"-o")?;
    (!pair[1].starts_with(b"-") && !pair[1].is_empty()).then_some(&pair[1])
}

/// The directories in which a compiler is told to look.
fn searched(words: &[Vec<u8>]) -> impl Iterator<Item = &[u8]> {
    words.iter().enumerate().filter_map(|(position, word)| {
        let joined = INCLUDE_FLAGS.iter().find_map(|flag| word.strip_prefix(flag.as_bytes()))?;
        if joined.is_empty() { words.get(position + 1).map(Vec::as_slice) } else { Some(joined) }
    })
}

fn travelling_argv(process: &Process) -> Option<Vec<OsString>> {
    let program = process.program()?;
    let name = process.name();
    let mut argv: Vec<_> = process.argv.iter().cloned().map(OsString::from_vec).collect();
    if name.contains(&b'=') || name.starts_with(b"-") || !Path::new(ENV).exists() {
        argv[0] = OsString::from_vec(program);
        argv.splice(..0, ["/bin/sh", "-c", r#"exec "$0" "$@""#].map(OsString::from));
    } else if name != b"/bin/sh" {
        argv.insert(0, ENV.into());
    }
    Some(argv)
}

/// Without what names this machine's descriptors, terminal and temporary files, or the size of its pool. So the
/// cache finds a job again in the next build.
fn travelling_env(mut env: Environment) -> Vec<(OsString, OsString)> {
    remove_hook(&mut env);
    for name in
        ["CARGO_MAKEFLAGS", "CMAKE_BUILD_PARALLEL_LEVEL", "GNUMAKEFLAGS", "MAKE_TERMERR", "MAKE_TERMOUT"]
    {
        env.remove(name.as_bytes());
    }
    for name in ["MAKEFLAGS", "MFLAGS"] {
        if let Some(flags) = env.get_mut(name.as_bytes()) {
            *flags = without_job_words(flags);
        }
    }
    env.insert(IN_JOB.into(), b"1".to_vec());
    env.into_iter().map(|(name, value)| (OsString::from_vec(name), OsString::from_vec(value))).collect()
}
