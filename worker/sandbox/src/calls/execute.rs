//! `execve`. The kernel opens a program's interpreter by itself, so that must be on disk beforehand.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustix::io::Errno;

use super::decode::At;
use super::{Answer, Trap, needs};
use crate::conduct;
use crate::outcome::Stop;
use crate::view::{Lookup, NodeId, Place, Refusal, State};

/// A make must run at home, where its own jobs can reach the pool.
const MAKES: &[&[u8]] = &[b"make", b"gmake", b"bmake", b"pmake", b"ferry"];

/// The mount table is absent for the many programs that only probe it. These would give wrong answers.
const MOUNT_READERS: &[&[u8]] = &[b"df", b"findmnt", b"mount", b"mountpoint"];

/// The kernel's limit on scripts that interpret scripts, and one ELF loader.
const MOST_INTERPRETERS: usize = 6;

#[cfg(target_arch = "x86_64")]
const MACHINE: u16 = libc::EM_X86_64;
#[cfg(target_arch = "aarch64")]
const MACHINE: u16 = libc::EM_AARCH64;

enum Program {
    /// It needs nothing more, or the kernel will refuse it.
    Alone,
    Script(Vec<u8>),
    /// It names its loader.
    Linked(Vec<u8>),
    Foreign,
}

impl Trap<'_, '_> {
    pub(super) fn execute(&mut self, at: At, argv: u64) -> Answer {
        let path = self.path(at)?;
        let found = self.existing(at)?;
        let mut node = self.runnable(&found.place)?;
        let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        if MAKES.contains(&name) {
            return Err(Stop::home("runs a make,", &path).into());
        } else if MOUNT_READERS.contains(&name) {
            return Err(Stop::home("needs the mount table, to run", &path).into());
        }
        let wanted = self.view.note(|diary| diary.wants_arguments());
        let words =
            if wanted.is_some() || !self.view.account.like_cpu { self.words_at(argv) } else { Vec::new() };
        let is_native = words.iter().any(|word| is_native_flag(word));
        if is_native && !self.view.account.like_cpu {
            return Err(needs("a like processor for -march=native"));
        }
        let (program, mut engine) = (node, node);
        for _ in 0..MOST_INTERPRETERS {
            let file = self.view.root.disk.open(self.view.path(node)).map_err(|_| self.view.denied(node))?;
            match examine(&file).unwrap_or(Program::Alone) {
                Program::Alone => break,
                Program::Foreign => {
                    return Err(Stop::home("runs another architecture's", self.view.path(node)).into());
                }
                Program::Script(interpreter) => {
                    node = self.interpreter(&interpreter)?;
                    engine = node;
                }
                Program::Linked(loader) => node = self.interpreter(&loader)?,
            }
        }
        if let Some(wants_arguments) = wanted {
            let dir = self.tracee.descriptor_link(libc::AT_FDCWD)?;
            let program = conduct::Program {
                path: self.view.path(program).to_vec(),
                engine: self.view.path(engine).to_vec(),
                argv: if wants_arguments { words } else { Vec::new() },
                dir: self.view.named(&dir).unwrap_or_default().to_vec(),
                ..conduct::Program::default()
            };
            self.view.note(|diary| {
                diary.conduct.asked_processor |= is_native;
                diary.asks_to_run(self.tracee.tid, program);
            });
        }
        self.proceed(at, &found)
    }

    fn interpreter(&mut self, path: &[u8]) -> Result<NodeId, Refusal> {
        let found = self.find_path(libc::AT_FDCWD, path, Lookup::FOLLOW)?;
        self.runnable(&found.place)
    }

    /// Puts a program on disk, if the user may run it.
    fn runnable(&mut self, place: &Place) -> Result<NodeId, Refusal> {
        match place {
            Place::Node(_, State::Absent) => Err(Errno::NOENT.into()),
            Place::Node(_, state) if !state.is(libc::S_IFREG) => Err(Errno::ACCESS.into()),
            Place::Node(_, State::Home(entry)) if !entry.rights.execute => Err(Errno::ACCESS.into()),
            Place::Node(node, State::Home(entry))
                if entry.meta.mode & (libc::S_ISUID | libc::S_ISGID) != 0 =>
            {
                Err(Stop::home("needs another owner, to run", self.view.path(*node)).into())
            }
            Place::Node(node, _) => Ok(self.view.fill(*node).map(|()| *node)?),
            Place::Descriptor(_) => Err(needs("to run a program that has no name")),
            _ => Err(Errno::ACCESS.into()),
        }
    }

    /// As many arguments as the kernel would take.
    fn words_at(&self, argv: u64) -> Vec<Vec<u8>> {
        const LONGEST_WORD: usize = 128 << 10;
        const MOST_BYTES: usize = 8 << 20;
        let mut bytes = 0;
        let pointers = (0..).map_while(|index: u64| self.tracee.words(argv.wrapping_add(8 * index)).ok());
        let words = pointers.map_while(|[pointer]| {
            let word = (pointer != 0).then(|| self.tracee.string(pointer as u64, LONGEST_WORD).ok())??;
            bytes += word.len() + size_of::<u64>();
            (bytes < MOST_BYTES).then_some(word)
        });
        words.collect()
    }
}

fn is_native_flag(word: &[u8]) -> bool {
    let flags: [&[u8]; 4] = [b"-march=native", b"-mtune=native", b"-mcpu=native", b"target-cpu=native"];
    flags.iter().any(|flag| word.starts_with(flag) || word.ends_with(flag))
}

fn examine(file: &File) -> Option<Program> {
    let mut head = [0; 256];
    let length = file.read_at(&mut head, 0).ok()?;
    if let Some(line) = head[..length].strip_prefix(b"#!") {
        let line = line.split(|&byte| byte == b'\n' || byte == 0).next()?;
        let interpreter = line.split(|&byte| byte == b' ' || byte == b'\t').find(|word| !word.is_empty())?;
        return Some(Program::Script(interpreter.to_vec()));
    }
    if head.starts_with(b"MZ") {
        return Some(Program::Foreign);
    }
    head.starts_with(b"\x7fELF").then(|| elf_interpreter(file, &head))?
}

/// Reads only the program headers, by their offsets in a 64-bit file.
fn elf_interpreter(file: &File, head: &[u8]) -> Option<Program> {
    const HEADER_SIZE: usize = 56;
    let half = |offset: usize| u16::from_le_bytes([head[offset], head[offset + 1]]);
    let word = |bytes: &[u8], offset: usize| Some(u64::from_le_bytes(*bytes.get(offset..)?.first_chunk()?));
    if head[libc::EI_CLASS] != libc::ELFCLASS64 || half(18) != MACHINE {
        return Some(Program::Foreign);
    }
    let mut headers = vec![0; HEADER_SIZE * usize::from(half(56))];
    file.read_exact_at(&mut headers, word(head, 32)?).ok()?;
    let header =
        headers.chunks(HEADER_SIZE).find(|header| header.starts_with(&libc::PT_INTERP.to_le_bytes()))?;
    let mut name = vec![0; word(header, 32)?.min(libc::PATH_MAX as u64) as usize];
    file.read_exact_at(&mut name, word(header, 8)?).ok()?;
    name.truncate(name.iter().position(|&byte| byte == 0)?);
    Some(Program::Linked(name))
}
