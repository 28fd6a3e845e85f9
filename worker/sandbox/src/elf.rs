//! What a program's file says of how it starts, and of what it can call.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

#[cfg(target_arch = "x86_64")]
const MACHINE: u16 = libc::EM_X86_64;
#[cfg(target_arch = "aarch64")]
const MACHINE: u16 = libc::EM_AARCH64;

const HEADER_BYTES: usize = 56;
/// No program that needs only libc has larger tables.
const MOST_TABLE_BYTES: u64 = 64 << 10;

/// Tags of the dynamic section.
const NEEDED: u64 = 1;
const STRINGS: u64 = 5;
const STRINGS_SIZE: u64 = 10;

/// Every function of libc's that hands out what `stat` says, or leads to one that does, has one of these in its name.
const TELLING: &[&[u8]] =
    &[b"stat", b"ftw", b"fts", b"ftok", b"handle_at", b"syscall", b"dlopen", b"dlmopen", b"dlsym", b"dlvsym"];

pub enum Executable {
    /// It needs nothing more, or the kernel will refuse it.
    Alone,
    Script(Interpreter),
    /// It names its loader.
    Linked(Vec<u8>, Segments),
    Foreign,
}

/// What a `#!` line says.
pub struct Interpreter {
    pub name: Vec<u8>,
    pub argument: Option<Vec<u8>>,
    /// Whether the line ends in a newline, within what the kernel reads. What it makes of any other depends on its version.
    pub is_whole: bool,
}

/// The program headers of a 64-bit file.
pub struct Segments {
    offset: u64,
    headers: Vec<u8>,
}

fn word(bytes: &[u8], offset: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(offset..)?.first_chunk()?))
}

fn read(file: &File, offset: u64, size: u64) -> Option<Vec<u8>> {
    let mut bytes = vec![0; Some(size).filter(|&size| size <= MOST_TABLE_BYTES)? as usize];
    file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
}

fn string_at(bytes: &[u8], offset: usize) -> Option<&[u8]> {
    bytes.get(offset..)?.split(|&byte| byte == 0).next()
}

pub fn examine(file: &File) -> Executable {
    let mut head = [0; 256];
    let length = file.read_at(&mut head, 0).unwrap_or(0);
    let found = match &head[..length] {
        [b'#', b'!', line @ ..] => interpreter(line),
        [b'M', b'Z', ..] => Some(Executable::Foreign),
        [0x7f, b'E', b'L', b'F', ..] => loader(file, &head),
        _ => None,
    };
    found.unwrap_or(Executable::Alone)
}

fn interpreter(text: &[u8]) -> Option<Executable> {
    let is_blank = |byte: &u8| matches!(byte, b' ' | b'\t');
    let line = text.split(|&byte| byte == b'\n' || byte == 0).next()?;
    let words = &line
        [line.iter().position(|byte| !is_blank(byte))?..=line.iter().rposition(|byte| !is_blank(byte))?];
    let (name, rest) = words.split_at(words.iter().position(is_blank).unwrap_or(words.len()));
    Some(Executable::Script(Interpreter {
        name: name.to_vec(),
        argument: rest.iter().position(|byte| !is_blank(byte)).map(|start| rest[start..].to_vec()),
        is_whole: text.get(line.len()) == Some(&b'\n'),
    }))
}

fn loader(file: &File, head: &[u8]) -> Option<Executable> {
    let half = |offset: usize| u16::from_le_bytes([head[offset], head[offset + 1]]);
    if head[libc::EI_CLASS] != libc::ELFCLASS64 || half(18) != MACHINE {
        return Some(Executable::Foreign);
    }
    let offset = word(head, 32)?;
    let segments =
        Segments { offset, headers: read(file, offset, HEADER_BYTES as u64 * u64::from(half(56)))? };
    let name = segments.bytes_of(file, libc::PT_INTERP)?;
    Some(Executable::Linked(string_at(&name, 0)?.to_vec(), segments))
}

impl Segments {
    /// The offset, the address and the size in the file of each of one type.
    fn of_type(&self, kind: u32) -> impl Iterator<Item = [u64; 3]> {
        let headers =
            self.headers.chunks(HEADER_BYTES).filter(move |header| header.starts_with(&kind.to_le_bytes()));
        headers.filter_map(|header| Some([word(header, 8)?, word(header, 16)?, word(header, 32)?]))
    }

    fn bytes_of(&self, file: &File, kind: u32) -> Option<Vec<u8>> {
        let [offset, _, size] = self.of_type(kind).next()?;
        read(file, offset, size)
    }

    /// Has the kernel take another loader for a copy of the program, which has `size` bytes. The program itself finds
    /// its loader's name by its address, and so still sees the old one.
    pub fn name_loader(&self, copy: &File, size: u64, loader: &[u8]) -> io::Result<()> {
        let index = self
            .headers
            .chunks(HEADER_BYTES)
            .position(|header| header.starts_with(&libc::PT_INTERP.to_le_bytes()));
        let header = self.offset + (index.ok_or(io::ErrorKind::InvalidData)? * HEADER_BYTES) as u64;
        let name = [loader, b"\0"].concat();
        copy.write_all_at(&name, size)?;
        copy.write_all_at(&size.to_le_bytes(), header + 8)?;
        copy.write_all_at(&(name.len() as u64).to_le_bytes(), header + 32)
    }

    /// Whether the program needs only glibc, and takes nothing from it that could tell it a file's time or inode.
    /// That leaves a system call from its own code, for which the tracer watches.
    pub fn is_blind(&self, file: &File) -> bool {
        let imports = || {
            let dynamic = self.bytes_of(file, libc::PT_DYNAMIC)?;
            let entries = dynamic.chunks(16).filter_map(|entry| Some((word(entry, 0)?, word(entry, 8)?)));
            let values = |tag| entries.clone().filter(move |entry| entry.0 == tag).map(|entry| entry.1);
            let address = values(STRINGS).next()?;
            let offset = self.of_type(libc::PT_LOAD).find_map(|[offset, start, size]| {
                address.checked_sub(start).filter(|&within| within < size)?.checked_add(offset)
            })?;
            let strings = read(file, offset, values(STRINGS_SIZE).next()?)?;
            let needs_only_glibc = values(NEEDED).all(|name| {
                let name = string_at(&strings, name as usize).unwrap_or_default();
                matches!(name, b"libc.so.6" | b"libm.so.6") || name.starts_with(b"ld-linux")
            });
            needs_only_glibc.then_some(strings)
        };
        imports()
            .is_some_and(|names| TELLING.iter().all(|part| names.windows(part.len()).all(|it| it != *part)))
    }
}
