//! `execve`. The kernel opens a program's interpreter by itself, so that must be on disk beforehand.

use std::io::Read;

use ferry_model::{Program, base_name};
use rustix::io::Errno;

use super::decode::At;
use super::trap::{Answer, Trap, needs};
use crate::elf::{self, Executable};
use crate::outcome::Stop;
use crate::root::{NodeId, State};
use crate::view::{Lookup, Place, Refusal};

/// A make must run at home, where its own jobs can reach the pool.
const MAKES: &[&[u8]] = &[b"make", b"gmake", b"bmake", b"pmake", b"ferry"];

/// The kernel's limit on scripts that interpret scripts, and one ELF loader.
const MOST_INTERPRETERS: usize = 6;

/// The compiler asks the processor itself, which no tracer sees.
const NATIVE_FLAGS: &[&[u8]] =
    &[b"-march=native", b"-mtune=native", b"-mcpu=native", b"target-cpu=native", b"-xHost"];
/// What follows one of these is the name of a file with more arguments.
const ARGUMENT_FILES: &[&[u8]] = &[b"@", b"-specs=", b"--specs=", b"--config="];
const MOST_ARGUMENT_FILES: usize = 64;
const MOST_ARGUMENT_BYTES: u64 = 8 << 20;

pub(super) fn execute(trap: &mut Trap, at: At, argv: u64) -> Answer {
    let path = trap.path(at)?;
    let found = trap.existing(at)?;
    let first = runnable(trap, &found.place)?;
    if MAKES.contains(&base_name(&path)) {
        return Err(Stop::home("runs a make,", &path).into());
    }
    let argv = trap.tracee.strings(argv, MOST_ARGUMENT_BYTES as usize);
    if asks_for_native_code(trap, &argv)? {
        trap.view.recorder.trace.asked_processor = true;
        if !trap.view.account.like_cpu {
            return Err(needs("a like processor for -march=native"));
        }
    }
    let dir = trap.tracee.descriptor_link(libc::AT_FDCWD)?;
    let dir = trap.view.root.named(&dir).unwrap_or_default().to_vec();
    let mut program = Program { path: trap.view.path(first).to_vec(), argv, dir, ..Program::default() };
    let mut node = first;
    let mut is_loader = false;
    for _ in 0..MOST_INTERPRETERS {
        if !is_loader {
            program.engine = trap.view.path(node).to_vec();
            program.is_installed = trap.view.root.is_installed(node);
        }
        // The kernel may run a file that the tracer may not read.
        let unreadable = |_| Stop::home("runs a program that cannot be read,", trap.view.path(node));
        let file = trap.view.root.disk.open(trap.view.path(node)).map_err(unreadable)?;
        node = match elf::examine(&file) {
            Executable::Alone => break,
            Executable::Foreign => {
                return Err(Stop::home("runs another architecture's", trap.view.path(node)).into());
            }
            Executable::Script(interpreter) => load_interpreter(trap, &interpreter)?,
            Executable::Linked(loader, segments) => {
                is_loader = true;
                program.is_blind = program.known().is_none() && segments.is_blind(&file);
                load_interpreter(trap, &loader)?
            }
        };
    }
    trap.view.recorder.asks_to_run(trap.tracee.tid, program);
    trap.proceed(at, &found)
}

fn load_interpreter(trap: &mut Trap, path: &[u8]) -> Result<NodeId, Refusal> {
    let found = trap.find_path(libc::AT_FDCWD, path, Lookup::FOLLOW)?;
    runnable(trap, &found.place)
}

/// Puts a program on disk, if the user may run it.
fn runnable(trap: &mut Trap, place: &Place) -> Result<NodeId, Refusal> {
    match place {
        Place::Node(_, State::Absent) => Err(Errno::NOENT.into()),
        Place::Node(_, state) if !state.is(libc::S_IFREG) => Err(Errno::ACCESS.into()),
        Place::Node(_, State::Home(entry)) if !entry.state.rights.execute => Err(Errno::ACCESS.into()),
        Place::Node(node, State::Home(entry))
            if entry.state.status.mode & ferry_model::Status::SET_ID != 0 =>
        {
            Err(Stop::home("needs another owner, to run", trap.view.path(*node)).into())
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
