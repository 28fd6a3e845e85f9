//! The members of `ar` archives and their times: GNU, System V, BSD and thin archives.

mod symbols;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use bstr::ByteSlice;
use foldhash::HashMap;

use crate::times::Mtime;
use crate::{path, split_directory};

const HEADER: u64 = 60;
const DATE: std::ops::Range<usize> = 16..28;
const SIZE: std::ops::Range<usize> = 48..58;

#[derive(Clone, Copy)]
struct Member {
    /// Where its header starts.
    offset: u64,
    /// Zero from a deterministic `ar`.
    seconds: i64,
}

/// An archive as it was when this make first looked at it. A missing one has no members.
#[derive(Default)]
pub(crate) struct Archive {
    pub modified: Mtime,
    members: HashMap<Vec<u8>, Member>,
}

impl Archive {
    pub fn read(name: &[u8]) -> io::Result<Archive> {
        let file = match File::open(path(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Archive::default()),
            opened => opened?,
        };
        let modified = Mtime::from_stat(rustix::fs::fstat(&file));
        Ok(Archive { modified, members: read_members(&file)? })
    }

    fn member(&self, name: &[u8]) -> Option<Member> {
        self.members.get(split_directory(name).1).copied()
    }

    /// A recorded time covers its whole second. A member without one is as old as the archive.
    pub fn time_of(&self, name: &[u8]) -> Mtime {
        match self.member(name) {
            None => Mtime::MISSING,
            Some(Member { seconds: 0, .. }) => self.modified,
            Some(Member { seconds, .. }) => Mtime::end_of_second(seconds),
        }
    }

    /// The second that is recorded for a member, if one is.
    pub fn date_of(&self, name: &[u8]) -> Option<i64> {
        self.member(name).map(|member| member.seconds).filter(|&seconds| seconds > 0)
    }

    pub fn into_names(self) -> Vec<Vec<u8>> {
        self.members.into_keys().collect()
    }

    pub fn is_undated(&self, name: &[u8]) -> bool {
        self.member(name).is_some_and(|member| member.seconds == 0)
    }

    /// The member that the archive's index gives for a symbol. Old C compilers put `_` before each name.
    pub fn member_defining(name: &[u8], symbol: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let file = File::open(path(name))?;
        let members = read_members(&file)?;
        let Some((kind, table)) = read_index(&file, &members)? else { return Ok(None) };
        let symbols = symbols::read(&kind, &table).ok_or_else(|| damaged("its index is damaged", 8))?;
        let find =
            |wanted: &[u8]| symbols.iter().find(|(name, _)| *name == wanted).map(|&(_, offset)| offset);
        let offset = find(symbol)
            .or_else(|| find(symbol.strip_prefix(b"_")?))
            .or_else(|| find(&[b"_", symbol].concat()));
        Ok(members.into_iter().find(|(_, member)| Some(member.offset) == offset).map(|(name, _)| name))
    }

    /// Writes the present time into a member's header, for `-t`.
    pub fn touch(name: &[u8], member: &[u8]) -> io::Result<()> {
        let found = Archive::read(name)?.member(member);
        let found = found.ok_or_else(|| io::Error::other("the archive has no such member"))?;
        let date = format!("{:<12}", Mtime::now().seconds());
        let file = File::options().write(true).open(path(name))?;
        file.write_all_at(date.as_bytes(), found.offset + DATE.start as u64)
    }
}

fn damaged(what: &str, offset: u64) -> io::Error {
    io::Error::other(format!("{what} at byte {offset}"))
}

fn number(field: &[u8]) -> Option<u64> {
    let digits = field.trim_ascii();
    if digits.is_empty() { Some(0) } else { digits.to_str().ok()?.parse().ok() }
}

fn read_members(file: &File) -> io::Result<HashMap<Vec<u8>, Member>> {
    let length = file.metadata()?.len();
    let read = |offset: u64, count: u64| {
        if offset + count > length {
            return Err(damaged("it is cut off", length));
        }
        let mut bytes = vec![0; count as usize];
        file.read_exact_at(&mut bytes, offset).map(|()| bytes)
    };
    let mut members = HashMap::default();
    let thin = match read(0, length.min(8))?.as_slice() {
        b"" | b"!<arch>\n" => false,
        b"!<thin>\n" => true,
        _ => return Err(io::Error::other("it is not an archive")),
    };
    let mut long_names = Vec::new();
    let mut offset = 8;
    while offset < length {
        let header = read(offset, HEADER)?;
        let fields = number(&header[DATE]).zip(number(&header[SIZE])).filter(|_| header.ends_with(b"`\n"));
        let (seconds, size) = fields.ok_or_else(|| damaged("a header is damaged", offset))?;
        let written = header[..16].trim_ascii_end();
        let is_table = matches!(written, b"/" | b"//" | b"/SYM64/");
        let stored = if thin && !is_table { 0 } else { size };
        if offset + HEADER + stored > length {
            return Err(damaged("it is cut off", length));
        }
        if written == b"//" {
            long_names = read(offset + HEADER, size)?;
        } else if !is_table {
            let name = match (written.strip_prefix(b"#1/").and_then(number), written.strip_prefix(b"/")) {
                (Some(count), _) => Some(read(offset + HEADER, count)?.trim_end_with(|c| c == '\0').to_vec()),
                (None, Some(start)) => long_name(&long_names, start),
                (None, None) => Some(written.strip_suffix(b"/").unwrap_or(written).to_vec()),
            };
            let name = name.ok_or_else(|| damaged("a name is damaged", offset))?;
            let member = Member { offset, seconds: seconds as i64 };
            members.entry(split_directory(&name).1.to_vec()).or_insert(member);
        }
        offset += HEADER + stored.next_multiple_of(2);
    }
    Ok(members)
}

/// The name and the bytes of the first member, if it is an index. `read_members` has checked its size.
fn read_index(file: &File, members: &HashMap<Vec<u8>, Member>) -> io::Result<Option<(Vec<u8>, Vec<u8>)>> {
    let mut header = [0; HEADER as usize];
    if file.read_exact_at(&mut header, 8).is_err() {
        return Ok(None);
    }
    let written = header[..16].trim_ascii_end();
    let name = members.iter().find(|(_, member)| member.offset == 8).map_or(written, |(name, _)| name);
    if !symbols::is_index(name) {
        return Ok(None);
    }
    let mut bytes = vec![0; number(&header[SIZE]).unwrap_or(0) as usize];
    file.read_exact_at(&mut bytes, 8 + HEADER)?;
    // BSD puts a long name before the bytes.
    let start = written.strip_prefix(b"#1/").and_then(number).unwrap_or(0) as usize;
    Ok(Some((name.to_vec(), bytes.split_off(start.min(bytes.len())))))
}

fn long_name(table: &[u8], start: &[u8]) -> Option<Vec<u8>> {
    let line = table.get(number(start.split_str(" ").next()?)? as usize..)?.lines().next()?;
    Some(line.strip_suffix(b"/").unwrap_or(line).to_vec())
}
