//! What goes over a line, and its framing: a length, and then the message. serde would not do: it refuses a
//! path that is not UTF-8.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use ferry_exec::{
    Access, Closing, Event, Exit, How, Job, Layout, Outline, Progress, Question, Ran, Step, Stream, Ticket,
    Travel, Twin,
};
use ferry_exec::{Observed, Program};

use super::terms::Terms;
use crate::private::Secrets;

#[derive(Debug, PartialEq, Eq)]
pub enum ToPool {
    /// A sub-make's first message. `place` is what [`whereabouts`] says of `dir` on its side.
    Join {
        version: String,
        parent: u64,
        dir: PathBuf,
        place: Vec<u64>,
        terms: Terms,
    },
    Announce(Layout),
    Submit(Ticket, Box<Job>),
    FinishedHere(Ticket),
    Speculate(Ticket, Box<Job>, Vec<Ticket>),
    Confirm(Ticket),
    Discard(Ticket),
    Observed(Ticket, Exit, Observed),
    Outline(Outline),
    Withdraw,
    Foresee(usize),
    Ask(Question),
    Echo(Ticket),
    Close,
}

#[derive(Debug, PartialEq, Eq)]
pub enum ToMake {
    Joined,
    /// The sub-make is to do without the pool, and to keep these at home all the same.
    Declined(Secrets),
    Event(Event),
    /// To be sent back. The second of two in a row is read only after all that came before the first has
    /// been acted on.
    Echo(Ticket),
    Closed(Closing),
}

/// The identities of `/` and `dir`. They differ for a process in another root, whose paths mean other files.
pub fn whereabouts(dir: &Path) -> Vec<u64> {
    [Path::new("/"), dir]
        .iter()
        .flat_map(|path| path.metadata())
        .flat_map(|meta| [meta.dev(), meta.ino()])
        .collect()
}

pub trait Wire: Sized {
    fn put(self, out: &mut Vec<u8>);
    fn take(from: &mut &[u8]) -> Option<Self>;
}

pub fn frame(message: impl Wire) -> Vec<u8> {
    let mut bytes = vec![0; 8];
    message.put(&mut bytes);
    let length = bytes.len() as u64 - 8;
    bytes[..8].copy_from_slice(&length.to_le_bytes());
    bytes
}

/// Takes the whole messages from the front of `buffer`. None if one is malformed.
pub fn unframe<M: Wire>(buffer: &mut Vec<u8>) -> Option<Vec<M>> {
    let (mut rest, mut messages) = (buffer.as_slice(), Vec::new());
    while let Some((length, after)) = rest.split_first_chunk()
        && let Some((mut body, after)) = after.split_at_checked(u64::from_le_bytes(*length) as usize)
    {
        messages.push(M::take(&mut body)?);
        rest = after;
    }
    buffer.drain(..buffer.len() - rest.len());
    Some(messages)
}

impl Wire for u64 {
    fn put(self, out: &mut Vec<u8>) {
        out.extend(self.to_le_bytes());
    }

    fn take(from: &mut &[u8]) -> Option<Self> {
        Some(Self::from_le_bytes(from.split_off(..8)?.try_into().ok()?))
    }
}

impl Wire for OsString {
    fn put(self, out: &mut Vec<u8>) {
        (self.len() as u64).put(out);
        out.extend(self.as_encoded_bytes());
    }

    fn take(from: &mut &[u8]) -> Option<Self> {
        let length = u64::take(from)? as usize;
        Some(Self::from_vec(from.split_off(..length)?.to_vec()))
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn put(self, out: &mut Vec<u8>) {
        (self.len() as u64).put(out);
        self.into_iter().for_each(|item| item.put(out));
    }

    fn take(from: &mut &[u8]) -> Option<Self> {
        (0..u64::take(from)?).map(|_| T::take(from)).collect()
    }
}

impl<T: Wire> Wire for Option<T> {
    fn put(self, out: &mut Vec<u8>) {
        Vec::from_iter(self).put(out);
    }

    fn take(from: &mut &[u8]) -> Option<Self> {
        Some(Vec::take(from)?.pop())
    }
}

impl Wire for (OsString, OsString) {
    fn put(self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(from: &mut &[u8]) -> Option<Self> {
        Some((Wire::take(from)?, Wire::take(from)?))
    }
}

/// A type that travels as another.
macro_rules! by_way_of {
    ($($type:ty: $other:ty, $to:expr, $from:expr;)*) => {$(
        impl Wire for $type {
            fn put(self, out: &mut Vec<u8>) {
                let to: fn(Self) -> $other = $to;
                to(self).put(out);
            }

            fn take(from: &mut &[u8]) -> Option<Self> {
                let back: fn($other) -> Option<Self> = $from;
                back(Wire::take(from)?)
            }
        }
    )*};
}

by_way_of! {
    bool: u64, u64::from, |number| Some(number != 0);
    u32: u64, u64::from, |number| number.try_into().ok();
    i32: u64, |number| number as u64, |number| Some(number as i32);
    usize: u64, |number| number as u64, |number| number.try_into().ok();
    Ticket: u64, |ticket| ticket.0, |number| Some(Ticket(number));
    Stream: bool, |stream| stream == Stream::Stderr, |stderr| Some(if stderr { Stream::Stderr } else { Stream::Stdout });
    Vec<u8>: OsString, OsString::from_vec, |text| Some(text.into_vec());
    String: OsString, OsString::from, |text| text.into_string().ok();
    PathBuf: OsString, OsString::from, |text| Some(text.into());
    Box<Job>: Job, |job| *job, |job| Some(Box::new(job));
}

/// A structure or an enumeration, field by field, after its variant's number.
macro_rules! by_fields {
    ($type:ty { $($number:literal => [$($shape:tt)*] $($field:ident)*;)* }) => {
        impl Wire for $type {
            fn put(self, out: &mut Vec<u8>) {
                match self {$(
                    $($shape)* => {
                        out.push($number);
                        $($field.put(out);)*
                    }
                )*}
            }

            fn take(from: &mut &[u8]) -> Option<Self> {
                match from.split_off_first()? {
                    $($number => {
                        $(let $field = Wire::take(from)?;)*
                        Some($($shape)*)
                    })*
                    _ => None,
                }
            }
        }
    };
}

by_fields!(Job {
    0 => [Self { target, file, dir, argv, env, umask, join_stderr, descriptors, sources, labels, stays_home, uncached, twin, wants_accesses }]
        target file dir argv env umask join_stderr descriptors sources labels stays_home uncached twin wants_accesses;
});
by_fields!(Layout { 0 => [Self { start, objects, search, sources }] start objects search sources; });
by_fields!(Travel {
    0 => [Self { attempts, bytes_sent, bytes_received, run_micros }] attempts bytes_sent bytes_received run_micros;
});
by_fields!(Terms { 0 => [Self { options, secrets }] options secrets; });
by_fields!(Secrets { 0 => [Self { paths, patterns, variables }] paths patterns variables; });
by_fields!(Access { 0 => [Self { path, how }] path how; });
by_fields!(Closing { 0 => [Self { summary, failed }] summary failed; });
by_fields!(Outline { 0 => [Self { dir, steps, goals, is_serial }] dir steps goals is_serial; });
by_fields!(Step {
    0 => [Self { name, file, has_script, is_always_made, makefile, line, sources, predecessors, job }]
        name file has_script is_always_made makefile line sources predecessors job;
});
by_fields!(Observed { 0 => [Self { accesses, programs, terminal_output, gap }] accesses programs terminal_output gap; });
by_fields!(Program { 0 => [Self { path, arguments, directory }] path arguments directory; });
by_fields!(Twin { 0 => [Self { argv, echo, notes_failures }] argv echo notes_failures; });
by_fields!(How {
    0 => [Self::Missed];
    1 => [Self::Found];
    2 => [Self::Listed];
    3 => [Self::Read];
    4 => [Self::Written];
    5 => [Self::Removed];
});
by_fields!(Ran {
    0 => [Self::Local { reason }] reason;
    1 => [Self::Remote { worker }] worker;
    2 => [Self::Cache { worker }] worker;
});
by_fields!(Progress { 0 => [Self { done, total, here, away, hits }] done total here away hits; });
by_fields!(Question {
    0 => [Self::Progress];
    1 => [Self::Loan];
});
by_fields!(Exit {
    0 => [Self::Code(code)] code;
    1 => [Self::Signal(signal)] signal;
});
by_fields!(Event {
    0 => [Self::Capacity(jobs)] jobs;
    1 => [Self::Started(ticket)] ticket;
    2 => [Self::RunHere { ticket, reason, env, travel }] ticket reason env travel;
    3 => [Self::Output { ticket, stream, bytes }] ticket stream bytes;
    4 => [Self::Finished { ticket, exit, from, travel }] ticket exit from travel;
    5 => [Self::Withdrawn(ticket)] ticket;
    6 => [Self::Failed { ticket, message }] ticket message;
    7 => [Self::Notice(line)] line;
    8 => [Self::Accessed { ticket, accesses }] ticket accesses;
    9 => [Self::Speculated(ticket)] ticket;
    10 => [Self::Progress(progress)] progress;
    11 => [Self::Lent { jobs, env }] jobs env;
});
by_fields!(ToPool {
    0 => [Self::Join { version, parent, dir, place, terms }] version parent dir place terms;
    1 => [Self::Announce(layout)] layout;
    2 => [Self::Submit(ticket, job)] ticket job;
    3 => [Self::FinishedHere(ticket)] ticket;
    4 => [Self::Withdraw];
    5 => [Self::Echo(ticket)] ticket;
    6 => [Self::Close];
    7 => [Self::Speculate(ticket, job, upon)] ticket job upon;
    8 => [Self::Confirm(ticket)] ticket;
    9 => [Self::Discard(ticket)] ticket;
    10 => [Self::Observed(ticket, exit, sighting)] ticket exit sighting;
    11 => [Self::Outline(outline)] outline;
    12 => [Self::Foresee(jobs)] jobs;
    13 => [Self::Ask(question)] question;
});
by_fields!(ToMake {
    0 => [Self::Joined];
    1 => [Self::Event(event)] event;
    2 => [Self::Echo(ticket)] ticket;
    3 => [Self::Closed(summary)] summary;
    4 => [Self::Declined(secrets)] secrets;
});
