//! What a job was seen to do with files and programs.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// What a job did with a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum How {
    /// It looked for the name, which was absent.
    Missed,
    /// It found the name, and did not open it.
    Found,
    Listed,
    Read,
    Written,
    Removed,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Access {
    /// Absolute, and free of links.
    pub path: PathBuf,
    pub how: How,
}

const HOWS: [How; 6] = [How::Missed, How::Found, How::Listed, How::Read, How::Written, How::Removed];

/// A program that a job started.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Program {
    /// Absolute. It may hold links.
    pub path: PathBuf,
    pub arguments: Vec<OsString>,
    pub directory: PathBuf,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Observed {
    /// What a job asks of a file after it has changed it is left out.
    pub accesses: Vec<Access>,
    pub programs: Vec<Program>,
    /// What went straight to a terminal.
    pub terminal_output: Vec<u8>,
    /// Why not all was seen. It follows "it".
    pub gap: Option<String>,
}

impl Observed {
    /// Only the same program reads this, so it has no version.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut put = |tag: u8, field: &[u8]| {
            bytes.push(tag);
            bytes.extend((field.len() as u32).to_le_bytes());
            bytes.extend_from_slice(field);
        };
        for Access { path, how } in &self.accesses {
            put(HOWS.iter().take_while(|known| *known != how).count() as u8, path.as_os_str().as_bytes());
        }
        for program in &self.programs {
            put(b'P', program.path.as_os_str().as_bytes());
            put(b'D', program.directory.as_os_str().as_bytes());
            program.arguments.iter().for_each(|argument| put(b'A', argument.as_bytes()));
        }
        self.gap.iter().for_each(|gap| put(b'G', gap.as_bytes()));
        put(b'O', &self.terminal_output);
        bytes
    }

    pub fn decode(mut bytes: &[u8]) -> Option<Observed> {
        let mut sighting = Observed::default();
        loop {
            let (&[tag, length @ ..], rest) = bytes.split_first_chunk::<5>()?;
            let field;
            (field, bytes) = rest.split_at_checked(u32::from_le_bytes(length) as usize)?;
            let (Observed { accesses, programs, .. }, path) =
                (&mut sighting, Path::new(std::ffi::OsStr::from_bytes(field)).to_owned());
            match tag {
                b'P' => programs.push(Program { path, arguments: Vec::new(), directory: PathBuf::new() }),
                b'D' => programs.last_mut()?.directory = path,
                b'A' => programs.last_mut()?.arguments.push(path.into()),
                b'G' => sighting.gap = Some(String::from_utf8_lossy(field).into_owned()),
                b'O' => return Some(Observed { terminal_output: field.to_vec(), ..sighting }),
                _ => accesses.push(Access { path, how: *HOWS.get(usize::from(tag))? }),
            }
        }
    }

    /// Adds what a later process of the same job did.
    pub fn absorb(&mut self, later: Observed) {
        let is_change = |access: &Access| matches!(access.how, How::Written | How::Removed);
        let changed = |accesses: &[Access]| -> BTreeSet<PathBuf> {
            accesses.iter().filter(|access| is_change(access)).map(|access| access.path.clone()).collect()
        };
        let (before, after) = (changed(&self.accesses), changed(&later.accesses));
        self.accesses.retain(|access| !is_change(access) || !after.contains(&access.path));
        self.accesses
            .extend(later.accesses.into_iter().filter(|it| is_change(it) || !before.contains(&it.path)));
        self.accesses.sort_unstable();
        self.accesses.dedup();
        self.programs.extend(later.programs);
        self.gap = self.gap.take().or(later.gap);
    }
}
