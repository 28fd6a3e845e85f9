//! The name and the text of a `.meta` file.
//!
//! The text is bmake's, with filemon's section. That format cannot tell a cut-off file from a whole one, nor
//! a line of a command or of output from a record. So ferry seals each file with a comment, which gives the
//! script's status, where the parts are, and a checksum.

use bstr::{ByteSlice, ByteVec};
use ferry_exec::Observed;
use ferry_exec::{Access, Exit, How};

const SEAL: &str = "# ferry 1";
const END: &str = "# Bye bye\n";
const TRACE: &str = "-- filemon acquired metadata --\n# filemon version 5\n# Target pid 1\nV 5\n";
/// Starts a record whose name has a newline, which then is written as a NUL.
const ESCAPED: &str = "# escaped ";

/// Leaves room in a file's name for a checksum and the suffix.
const LONGEST_NAME: usize = 220;

/// FNV-1a
pub(crate) fn checksum(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0xcbf2_9ce4_8422_2325, |sum, &byte| (sum ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

/// `earlier_rules` tells the `::` rules of one target apart.
pub(crate) fn name_for(objects: &[u8], target: &[u8], earlier_rules: usize) -> Vec<u8> {
    let inside = target.strip_prefix(objects).and_then(|rest| rest.strip_prefix(b"/"));
    let target = inside.unwrap_or(target);
    let mut name = target.strip_prefix(b"./").unwrap_or(target).replace("/", "_");
    if earlier_rules > 0 {
        name.push_str(format!(",{}", earlier_rules + 1));
    }
    if name.len() > LONGEST_NAME {
        let sum = checksum(&name);
        name.truncate(LONGEST_NAME);
        name.push_str(format!("-{sum:016x}"));
    }
    [objects.strip_suffix(b"/").unwrap_or(objects), b"/", &name, b".meta"].concat()
}

pub(crate) fn first_line(file: &[u8]) -> Vec<u8> {
    [b"# Meta data file ", file, b"\n"].concat()
}

/// One run of a script, to be written down.
pub(crate) struct Run<'a> {
    pub file: &'a [u8],
    pub commands: &'a [Vec<u8>],
    pub directory: &'a [u8],
    pub target: &'a [u8],
    pub newer_sources: &'a [u8],
    pub environment: &'a [Vec<u8>],
    pub output: &'a [u8],
    pub observed: Option<&'a Observed>,
    pub exit: Exit,
}

impl Run<'_> {
    pub fn text(&self) -> Vec<u8> {
        let mut text = first_line(self.file);
        let mut lengths = vec![text.len()];
        let mut field = |key: &str, value: &[u8]| {
            text.extend([key.as_bytes(), b" ", value, b"\n"].concat());
            key.len() + value.len() + 2
        };
        lengths.extend(self.commands.iter().map(|command| field("CMD", command)));
        lengths.extend([field("CWD", self.directory), field("TARGET", self.target)]);
        if !self.newer_sources.is_empty() {
            field("OODATE", self.newer_sources);
        }
        for variable in self.environment {
            field("ENV", variable);
        }
        text.extend([b"-- command output --\n", self.output, b"\n"].concat());
        let (Exit::Code(status) | Exit::Signal(status)) = self.exit;
        match self.exit {
            Exit::Code(0) => {}
            Exit::Code(_) => text.push_str(format!("*** Error code {status}\n\n")),
            Exit::Signal(_) => text.push_str(format!("*** Signal {status}\n\n")),
        }
        let trace = text.len();
        if let Some(observed) = self.observed {
            write_trace(observed, status, &mut text);
        }
        text.push_str(format!("{SEAL} {status} {trace}"));
        for length in lengths {
            text.push_str(format!(" {length}"));
        }
        text.push_str(format!(" {:016x}\n{END}", checksum(&text)));
        text
    }
}

/// Names are absolute, so one process id serves for all, and no record of `fork` or `chdir` is needed.
fn write_trace(observed: &Observed, status: i32, text: &mut Vec<u8>) {
    if !observed.accesses.is_empty() {
        text.push_str(TRACE);
        let mut programs: Vec<_> = observed.programs.iter().map(|program| ('E', &program.path)).collect();
        programs.sort_unstable();
        programs.dedup();
        let files = observed.accesses.iter().filter_map(|Access { path, how }| match how {
            How::Read => Some(('R', path)),
            // A worker tells of a link that was passed through as only found.
            How::Found if path.is_symlink() => Some(('R', path)),
            How::Written => Some(('W', path)),
            How::Removed => Some(('D', path)),
            _ => None,
        });
        for (letter, path) in programs.into_iter().chain(files) {
            let name = path.as_os_str().as_encoded_bytes();
            text.push_str(format!("{}{letter} 1 ", if name.contains(&b'\n') { ESCAPED } else { "" }));
            text.extend(name.replace("\n", "\0"));
            text.push(b'\n');
        }
        text.push_str(format!("X 1 {status}\n"));
    }
    if let Some(gap) = &observed.gap {
        text.push_str(format!("# not all was traced: the script {}\n", gap.replace('\n', " ")));
    }
}

/// What a whole and sealed file says.
pub(crate) struct Record<'t> {
    pub succeeded: bool,
    pub commands: Vec<&'t [u8]>,
    pub directory: &'t [u8],
    pub target: &'t [u8],
    trace: Option<&'t [u8]>,
}

impl<'t> Record<'t> {
    pub fn parse(text: &'t [u8]) -> Option<Record<'t>> {
        let (sealed, sum) = text.strip_suffix(END.as_bytes())?.strip_suffix(b"\n")?.rsplit_once_str(" ")?;
        if u64::from_str_radix(sum.to_str().ok()?, 16).ok()? != checksum(sealed) {
            return None;
        }
        let (body, seal) = sealed.split_at(sealed.rfind_byte(b'\n')? + 1);
        let numbers = seal.to_str().ok()?.strip_prefix(SEAL)?.strip_prefix(' ')?.split(' ');
        let numbers: Vec<usize> = numbers.map(|number| number.parse().ok()).collect::<Option<_>>()?;
        let [status, trace, first, ref commands @ .., directory, target] = numbers[..] else { return None };
        let mut rest = body.get(first..)?;
        let mut field = |key: &str, length: usize| {
            let line;
            (line, rest) = rest.split_at_checked(length)?;
            line.strip_prefix(key.as_bytes())?.strip_suffix(b"\n")
        };
        Some(Record {
            succeeded: status == 0,
            commands: commands.iter().map(|&length| field("CMD ", length)).collect::<Option<_>>()?,
            directory: field("CWD ", directory)?,
            target: field("TARGET ", target)?,
            trace: body.get(trace..)?.strip_prefix(TRACE.as_bytes()),
        })
    }

    pub fn has_trace(&self) -> bool {
        self.trace.is_some()
    }

    /// The names in the records that start with one of these letters.
    pub fn files(&self, letters: &'static [u8]) -> impl Iterator<Item = Vec<u8>> {
        self.trace.unwrap_or_default().split_str("\n").filter_map(move |line| {
            match line.strip_prefix(ESCAPED.as_bytes()).unwrap_or(line) {
                [letter, b' ', b'1', b' ', name @ ..] if letters.contains(letter) => {
                    Some(name.replace("\0", "\n"))
                }
                _ => None,
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Vec<u8> {
        let access = |path: &str, how| Access { path: path.into(), how };
        let accesses =
            vec![access("/a b", How::Read), access("/c\nR 1 /d", How::Read), access("/e", How::Written)];
        Run {
            file: b"/obj/t.meta",
            commands: &[b"one\nCMD two".to_vec(), Vec::new()],
            directory: b"/obj",
            target: b"t",
            newer_sources: b"s",
            environment: &[b"A=b\nCWD /".to_vec()],
            output: format!("{TRACE}R 1 /forged\n{END}").as_bytes(),
            observed: Some(&Observed { accesses, ..Observed::default() }),
            exit: Exit::Code(0),
        }
        .text()
    }

    #[test]
    fn text_that_looks_like_records_stays_text() {
        let text = sample();
        let record = Record::parse(&text).unwrap();
        assert_eq!(record.commands, [&b"one\nCMD two"[..], b""]);
        assert_eq!((record.directory, record.target), (&b"/obj"[..], &b"t"[..]));
        assert_eq!(record.files(b"R").collect::<Vec<_>>(), [&b"/a b"[..], b"/c\nR 1 /d"]);
    }

    #[test]
    fn a_file_of_version_1_is_found_read_and_written_alike() {
        let stored = include_bytes!("../../../../tests/fixtures/meta-1/sub_a.o.meta");
        let record = Record::parse(stored).unwrap();
        assert_eq!(
            (record.succeeded, record.directory, record.target),
            (true, &b"/src/obj"[..], &b"sub/a.o"[..])
        );
        assert_eq!(record.commands, [&b"@mkdir -p sub"[..], b"cc -c /src/a.c -o sub/a.o"]);
        assert_eq!(Vec::from_iter(record.files(b"R")), [&b"/src/a.c"[..], b"/src/two\nlines.h"]);
        assert_eq!(Vec::from_iter(record.files(b"WD")), [&b"/src/obj/sub/a.o"[..], b"/src/obj/a.tmp"]);

        let used = record.files(b"RWD").zip([How::Read, How::Read, How::Written, How::Removed]);
        let accesses = used.map(|(file, how)| Access { path: crate::path(&file).into(), how }).collect();
        let run = Run {
            file: &name_for(record.directory, record.target, 0),
            commands: &Vec::from_iter(record.commands.iter().map(|command| command.to_vec())),
            directory: record.directory,
            target: record.target,
            newer_sources: b"/src/a.c",
            environment: &[b"LANG=C".to_vec()],
            output: b"a warning\n",
            observed: Some(&Observed { accesses, ..Observed::default() }),
            exit: Exit::Code(0),
        };
        assert_eq!(run.text().as_bstr(), stored.as_bstr());
    }

    #[test]
    fn every_cut_and_every_changed_byte_shows() {
        let text = sample();
        for at in 0..text.len() {
            let mut changed = text.clone();
            changed[at] ^= 1;
            assert!(Record::parse(&text[..at]).is_none() && Record::parse(&changed).is_none(), "byte {at}");
        }
    }
}
