//! What goes over the sub-makes' socket, and its framing: a length of eight bytes, and then a protobuf message.
//!
//! Every version of ferry frames its messages so. A sub-make of another version is therefore turned away at its first
//! message, which either does not decode or names that version.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use ferry_exec::{
    Closing, Codec, Event, Exit, Guess, Job, Layout, Observed, Outline, Question, Ticket, message,
};
use prost::Message;

use crate::private::Secrets;
use crate::terms::Terms;

#[derive(Debug, PartialEq, Eq)]
pub enum ToPool {
    /// A sub-make's first message. `place` is what [`whereabouts`] says of `dir` on its side, and `call` stands for how it was started.
    Join {
        version: String,
        parent: u64,
        call: u64,
        dir: PathBuf,
        place: Vec<u64>,
        terms: Terms,
    },
    Announce(Layout),
    Submit(Ticket, Box<Job>),
    FinishedHere(Ticket),
    Guess(Ticket, Box<Guess>),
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

pub fn frame(message: impl Codec) -> Vec<u8> {
    let message = message.into_message();
    let length = message.encoded_len();
    let mut bytes = Vec::with_capacity(size_of::<u64>() + length);
    bytes.extend((length as u64).to_le_bytes());
    // This fails only for want of room, which a vector makes.
    let _ = message.encode(&mut bytes);
    bytes
}

/// Takes the whole messages from the front of `buffer`. None if one is malformed.
pub fn unframe<M: Codec>(buffer: &mut Vec<u8>) -> Option<Vec<M>> {
    let mut rest = buffer.as_slice();
    let mut messages = Vec::new();
    while let Some((length, after)) = rest.split_first_chunk()
        && let Some((body, after)) = after.split_at_checked(u64::from_le_bytes(*length) as usize)
    {
        messages.push(M::from_message(Message::decode(body).ok()?)?);
        rest = after;
    }
    buffer.drain(..buffer.len() - rest.len());
    Some(messages)
}

message!(
    struct Terms {
        options: Vec<(OsString, OsString)>,
        secrets: Secrets,
    }
);
message!(
    struct Secrets {
        paths: Vec<PathBuf>,
        patterns: Vec<String>,
        variables: Vec<(OsString, OsString)>,
    }
);
message!(enum ToPool {
    1 Join { version: String, parent: u64, call: u64, dir: PathBuf, place: Vec<u64>, terms: Terms },
    2 Announce(layout: Layout),
    3 Submit(ticket: Ticket, job: Box<Job>),
    4 FinishedHere(ticket: Ticket),
    5 Guess(ticket: Ticket, guess: Box<ferry_exec::Guess>),
    8 Observed(ticket: Ticket, exit: Exit, observed: ferry_exec::Observed),
    9 Outline(outline: ferry_exec::Outline),
    10 Withdraw,
    11 Foresee(jobs: usize),
    12 Ask(question: Question),
    13 Echo(ticket: Ticket),
    14 Close,
});
message!(enum ToMake {
    1 Joined,
    2 Declined(secrets: Secrets),
    3 Event(event: ferry_exec::Event),
    4 Echo(ticket: Ticket),
    5 Closed(closing: Closing),
});

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStringExt;

    use super::*;

    #[test]
    fn a_job_arrives_whole_though_its_names_are_not_utf8() {
        let name = || OsString::from_vec(b"caf\xe9".to_vec());
        let job = Job {
            target: name(),
            file: Some(PathBuf::new()),
            argv: vec![OsString::new(), name()],
            env: vec![(name(), name())],
            descriptors: vec![0],
            ..Job::default()
        };
        let submit = || ToPool::Submit(Ticket(0), Box::new(job.clone()));
        let mut bytes = [frame(submit()), frame(ToPool::Close)].concat();
        let last = bytes.pop().unwrap();
        assert_eq!(unframe(&mut bytes), Some(vec![submit()]));
        bytes.push(last);
        assert_eq!(unframe(&mut bytes), Some(vec![ToPool::Close]));
    }

    #[test]
    fn the_first_message_of_release_0_1_is_refused() {
        let join = [&[0][..], &5u64.to_le_bytes(), b"0.1.0"].concat();
        let mut bytes = [&(join.len() as u64).to_le_bytes()[..], &join].concat();
        assert_eq!(unframe::<ToPool>(&mut bytes), None);
    }

    #[test]
    fn a_watchers_report_that_was_cut_short_does_not_decode() {
        let observed = Observed { gap: Some("used io_uring".to_owned()), ..Observed::default() };
        let bytes = observed.clone().encode();
        assert_eq!(Observed::decode(&bytes), Some(observed));
        assert!((0..bytes.len()).all(|length| Observed::decode(&bytes[..length]).is_none()));
    }
}
