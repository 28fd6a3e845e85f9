//! `execve`. The kernel opens a program's interpreter by itself, so that must be on disk beforehand. In landlock
//! mode it would look in the wrong root, so there the tracer follows `#!` lines itself, and runs a stand-in.

use std::io::Read;

use ferry_model::{Program, base_name};
use rustix::io::Errno;

use super::decode::At;
use super::family::Family;
use super::rewrite::{Argument, Rewrite};
use super::trap::{Answer, Reply, Trap, needs};
use crate::elf::{self, Executable, Interpreter, Segments};
use crate::outcome::Stop;
use crate::root::{NodeId, OnDisk, Root, State};
use crate::stand_ins::Original;
use crate::sys::tracee::Tracee;
use crate::view::{Lookup, Place, Refusal};

/// A make must run at home, where its own jobs can reach the pool.
const MAKES: &[&[u8]] = &[b"make", b"gmake", b"bmake", b"pmake", b"ferry"];

/// Every kernel allows this many scripts that interpret one another.
const MOST_SCRIPTS: usize = 4;

/// The compiler asks the processor itself, which no tracer sees.
const NATIVE_FLAGS: &[&[u8]] =
    &[b"-march=native", b"-mtune=native", b"-mcpu=native", b"target-cpu=native", b"-xHost"];
/// What follows one of these is the name of a file with more arguments.
const ARGUMENT_FILES: &[&[u8]] = &[b"@", b"-specs=", b"--specs=", b"--config="];
const MOST_ARGUMENT_FILES: usize = 64;
const MOST_ARGUMENT_BYTES: u64 = 8 << 20;

/// The files that starting a program takes.
struct Chain {
    /// What the program's `#!` line says, then that of its interpreter, and so on.
    scripts: Vec<Interpreter>,
    /// The file at the end of those.
    engine: NodeId,
    loader: Option<(Segments, NodeId)>,
}

pub(super) fn execute(trap: &mut Trap, family: &Family, at: At, list: u64, env: u64) -> Answer {
    let path = trap.path(at)?;
    let found = trap.existing_path(at, &path)?;
    let first = runnable(trap, family, &found.place)?;
    // gcc's link-time optimiser has a make run its own compiles.
    if MAKES.contains(&base_name(&path)) && !trap.view.recorder.caller().program.is("lto-wrapper") {
        return Err(Stop::home("runs a make,", &path).into());
    }
    let pointers = trap.tracee.pointers(list);
    let argv = trap.tracee.strings(&pointers, MOST_ARGUMENT_BYTES as usize);
    if asks_for_native_code(trap, &argv)? {
        trap.view.recorder.trace.asked_processor = true;
        if !trap.view.account.like_cpu {
            return Err(needs("a like processor for -march=native"));
        }
    }
    let dir = trap.view.name_of(trap.tracee, libc::AT_FDCWD)?.unwrap_or_default();
    let mut program = Program { path: trap.view.path(first).to_vec(), argv, dir, ..Program::default() };
    let chain = follow(trap, family, first, &mut program)?;
    let bypass = program.is("ccache").then(|| without_ccache(trap, env)).flatten();
    trap.view.recorder.asks_to_run(trap.tracee.tid, program);
    if trap.view.root.landlock.is_none() {
        let Some(env) = bypass.filter(|_| trap.number == libc::SYS_execve && !trap.misleads(&found)) else {
            return trap.proceed([(at, &found)]);
        };
        let mut arguments = trap.arguments.map(Argument::Number);
        arguments[2] = env;
        return Ok(Reply::Rewrite(Box::new(Rewrite { number: libc::SYS_execve, arguments, runs_as: None })));
    }
    let env = bypass.unwrap_or(Argument::Number(env));
    let is_by_descriptor = at.fd != libc::AT_FDCWD && !path.starts_with(b"/");
    if chain.scripts.iter().any(|line| !line.is_whole || is_by_descriptor) {
        return Err(Stop::home("starts in an unusual way the script", &path).into());
    }
    let argv = if chain.scripts.is_empty() {
        Argument::Number(list)
    } else {
        script_arguments(&chain, &path, &pointers)
    };
    let name = base_name(if path.is_empty() { trap.view.path(first) } else { &path }).to_vec();
    let runs_as = match at.fd {
        _ if !is_by_descriptor => path,
        fd if path.is_empty() => format!("/dev/fd/{fd}").into_bytes(),
        fd => [format!("/dev/fd/{fd}/").into_bytes(), path].concat(),
    };
    let stand_in = stand_in(trap.view.root, chain, &name)?;
    // The kernel's copy of the path is overwritten with the job's own, so it needs the room.
    let padded = [vec![b'/'; runs_as.len().saturating_sub(stand_in.len())], stand_in].concat();
    let unused = || Argument::Number(0);
    let arguments = [Argument::Text(padded), argv, env, unused(), unused(), unused()];
    Ok(Reply::Rewrite(Box::new(Rewrite { number: libc::SYS_execve, arguments, runs_as: Some(runs_as) })))
}

/// The environment with which ccache only starts the compiler, and leaves its own cache at home alone. None if it has
/// been told to do more than remember results.
fn without_ccache(trap: &Trap, env: u64) -> Option<Argument> {
    const STEERING: [&[u8]; 3] = [b"CCACHE_BASEDIR=", b"CCACHE_PREFIX", b"CCACHE_NODISABLE="];
    let pointers = trap.tracee.pointers(env);
    let variables = trap.tracee.strings(&pointers, MOST_ARGUMENT_BYTES as usize);
    let is_steered =
        variables.iter().any(|variable| STEERING.iter().any(|start| variable.starts_with(start)));
    let all =
        pointers.into_iter().map(Argument::Number).chain([Argument::Text(b"CCACHE_DISABLE=1".to_vec())]);
    (!is_steered).then(|| Argument::List(all.collect()))
}

/// Puts the interpreters and the loader of `first` on disk, and fills in what they say of the program.
fn follow(trap: &mut Trap, family: &Family, first: NodeId, program: &mut Program) -> Result<Chain, Refusal> {
    let mut chain = Chain { scripts: Vec::new(), engine: first, loader: None };
    let load = |trap: &mut Trap, path: &[u8]| {
        let found = trap.find_path(libc::AT_FDCWD, path, Lookup::FOLLOW)?;
        runnable(trap, family, &found.place)
    };
    loop {
        let path = trap.view.path(chain.engine);
        program.engine = path.to_vec();
        program.is_installed = trap.view.root.is_installed(chain.engine);
        // The kernel may run a file that the tracer may not read.
        let unreadable = |_| Stop::home("runs a program that cannot be read,", path);
        let file = trap.view.root.disk.open(path).map_err(unreadable)?;
        match elf::examine(&file) {
            Executable::Alone => return Ok(chain),
            Executable::Foreign => return Err(Stop::home("runs another architecture's", path).into()),
            Executable::Script(_) if chain.scripts.len() == MOST_SCRIPTS => {
                return Err(Stop::home("runs too long a chain of interpreters, up to", path).into());
            }
            Executable::Script(line) => {
                chain.engine = load(trap, &line.name)?;
                chain.scripts.push(line);
            }
            Executable::Linked(loader, segments) => {
                program.is_blind = program.known().is_none() && segments.is_blind(&file);
                chain.loader = Some((segments, load(trap, &loader)?));
                return Ok(chain);
            }
        }
    }
}

/// As the kernel makes them: each interpreter with its argument, and then the script's path in the place of `argv[0]`.
fn script_arguments(chain: &Chain, path: &[u8], pointers: &[u64]) -> Argument {
    let lines = chain.scripts.iter().rev().flat_map(|line| [&line.name].into_iter().chain(&line.argument));
    let words = lines.cloned().chain([path.to_vec()]).map(Argument::Text);
    Argument::List(words.chain(pointers.iter().skip(1).copied().map(Argument::Number)).collect())
}

fn stand_in(root: &mut Root, chain: Chain, name: &[u8]) -> Result<Vec<u8>, Stop> {
    let path = root.path(chain.engine).to_vec();
    let digest =
        if let OnDisk::File { digest, .. } = root[chain.engine].on_disk { Some(digest) } else { None };
    let loader = chain.loader.map(|(segments, loader)| (segments, root.kernel_name(root.path(loader))));
    root.stand_ins.prepare(&root.disk, Original { path: &path, digest, loader }, name)
}

/// Puts a program on disk, if the user may run it.
fn runnable(trap: &mut Trap, family: &Family, place: &Place) -> Result<NodeId, Refusal> {
    let is_written = |identity| family.control.live().into_iter().any(|tid| Tracee::writes_to(tid, identity));
    match place {
        Place::Node(_, State::Absent) => Err(Errno::NOENT.into()),
        Place::Node(_, state) if !state.is(libc::S_IFREG) => Err(Errno::ACCESS.into()),
        Place::Node(_, State::Home(entry)) if !entry.state.rights.execute => Err(Errno::ACCESS.into()),
        Place::Node(node, State::Home(entry))
            if entry.state.status.mode & ferry_model::Status::SET_ID != 0 =>
        {
            Err(Stop::home("needs another owner, to run", trap.view.path(*node)).into())
        }
        Place::Node(node, State::Own(status)) if status.mode & 0o100 == 0 => {
            Err(if status.mode & 0o111 == 0 { Errno::ACCESS.into() } else { trap.view.rules().denied(*node) })
        }
        // The kernel would refuse the file itself, but it is given a stand-in.
        Place::Node(_, State::Own(status))
            if trap.view.root.landlock.is_some() && is_written(status.identity()) =>
        {
            Err(Errno::TXTBSY.into())
        }
        Place::Node(node, _) => Ok(trap.view.fill(*node).map(|()| *node)?),
        Place::Descriptor(_) => Err(needs("to run a program that has no name")),
        _ => Err(Errno::ACCESS.into()),
    }
}

/// Looks into the files of arguments too, and takes one that is past its limits to ask for it.
fn asks_for_native_code(trap: &mut Trap, argv: &[Vec<u8>]) -> Result<bool, Refusal> {
    let is_native =
        |text: &[u8]| NATIVE_FLAGS.iter().any(|flag| text.windows(flag.len()).any(|it| it == *flag));
    let file_of =
        |word: &[u8]| ARGUMENT_FILES.iter().find_map(|start| word.strip_prefix(*start)).map(Vec::from);
    if argv.iter().any(|word| is_native(word)) {
        return Ok(true);
    }
    let mut files: Vec<Vec<u8>> = argv.iter().filter_map(|word| file_of(word)).collect();
    for _ in 0..MOST_ARGUMENT_FILES {
        let Some(name) = files.pop() else { return Ok(false) };
        let text = argument_file(trap, &name)?;
        if is_native(&text) || text.len() as u64 == MOST_ARGUMENT_BYTES {
            return Ok(true);
        }
        files.extend(text.split(|byte| b" \t\r\n\"'".contains(byte)).filter_map(file_of));
    }
    Ok(true)
}

/// Empty unless it is a file that can be read.
fn argument_file(trap: &mut Trap, name: &[u8]) -> Result<Vec<u8>, Refusal> {
    let mut text = Vec::new();
    match trap.find_path(libc::AT_FDCWD, name, Lookup::FOLLOW).map(|found| found.place) {
        Ok(Place::Node(node, state)) if state.is(libc::S_IFREG) => {
            trap.view.fill(node)?;
            if let Ok(file) = trap.view.root.disk.open(trap.view.path(node)) {
                file.take(MOST_ARGUMENT_BYTES).read_to_end(&mut text)?;
            }
        }
        Err(stop @ Refusal::Stop(_)) => return Err(stop),
        _ => {}
    }
    Ok(text)
}
