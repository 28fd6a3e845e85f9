//! `ferryctl run`: one pool for the length of another tool's build, and that tool's `-j` to match.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use bstr::ByteSlice;
use ferry_build::executor::Layout;
use ferry_build::other_tools::{self, Process};
use ferry_build::{Ending, Resources, cause, path};

use super::command::{current_dir, is_job_word, split_makeflags};
use super::{Invocation, close, end, fields, hook, open, process, variable};
use crate::settings::Settings;

pub fn run(Invocation { command }: Invocation, options: &[OsString]) -> ExitCode {
    ferry_build::reset_child_signal();
    let mut tool = process(&command);
    end(open(options, &mut tool).and_then(|(settings, mut resources)| {
        let ending = lend(&settings, &mut tool, &mut resources);
        let status = *ending.as_ref().unwrap_or(&Ending::Status(other_tools::OWN_FAILURE));
        let silent = is_make(&tool) && tool.argv.iter().any(|word| word == b"-s" || word == b"--silent");
        ending.and(Ok(close(resources, silent, status)))
    }))
}

fn lend(settings: &Settings, tool: &mut Process, resources: &mut Resources) -> Result<Ending, String> {
    let start = directory_of(tool)?;
    let layout = Layout { start: start.clone(), objects: start, ..Layout::default() };
    let lent = match other_tools::borrow_pool(tool, &layout, resources) {
        Ok(lent) => lent,
        Err(ending) => return Ok(ending),
    };
    set_jobs(tool, lent.or(settings.local_jobs).unwrap_or_else(ferry_build::cores));
    let wants_recipes = lent.is_some() || resources.report.is_some() || resources.timeline.is_some();
    let hook = wants_recipes.then(|| hook::install(&mut tool.env)).transpose();
    let _files = hook.map_err(|error| format!("cannot prepare for GNU make: {}", cause(&error)))?;
    Ok(other_tools::run_tool(tool, resources))
}

fn name(tool: &Process) -> &[u8] {
    tool.argv.first().and_then(|program| program.rsplit_str("/").next()).unwrap_or_default()
}

fn is_make(tool: &Process) -> bool {
    matches!(name(tool), b"make" | b"gmake")
}

fn is_ninja(tool: &Process) -> bool {
    matches!(name(tool), b"ninja" | b"ninja-build" | b"samu")
}

/// Where the tool will work. Without a checkout around it, that is what workers may see and change.
fn directory_of(tool: &Process) -> Result<PathBuf, String> {
    let flags: &[&str] = match name(tool) {
        b"cmake" => &["--build"],
        _ if is_make(tool) || is_ninja(tool) => &["-C", "--directory"],
        _ => &[],
    };
    let mut dir = current_dir()?;
    let mut words = tool.argv.iter().skip(1).take_while(|word| *word != b"--");
    while let Some(word) = words.next() {
        match flags.iter().find_map(|flag| word.strip_prefix(flag.as_bytes())) {
            Some(b"") => dir.extend(words.next().map(|name| path(name))),
            Some(joined) => dir.push(path(joined.strip_prefix(b"=").unwrap_or(joined))),
            None => {}
        }
    }
    Ok(dir)
}

/// Each goes where a `-j` of the user's own overrides it.
fn set_jobs(tool: &mut Process, jobs: usize) {
    let flag = format!("-j{jobs}").into_bytes();
    let has_jobs = |name| fields(split_makeflags(variable(&tool.env, name)).0).any(is_job_word);
    if !has_jobs("MAKEFLAGS") && !has_jobs("GNUMAKEFLAGS") {
        let flags = [variable(&tool.env, "GNUMAKEFLAGS"), b" ", &flag].concat();
        tool.env.insert(b"GNUMAKEFLAGS".to_vec(), flags.trim_ascii_start().to_vec());
    }
    if is_ninja(tool) {
        tool.argv.insert(1, flag);
    } else if !is_make(tool) {
        // Under a make, it would have each `cmake --build` leave the jobserver.
        tool.env
            .entry(b"CMAKE_BUILD_PARALLEL_LEVEL".to_vec())
            .or_insert_with(|| jobs.to_string().into_bytes());
    }
}
