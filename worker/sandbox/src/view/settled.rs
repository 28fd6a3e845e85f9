//! What may go on the sheet that jobs answer their own calls from, and the reads that follow from using it.
//!
//! A question is *settled* if its path leads only through names that no job can change, and ends at a snapshot that
//! serves later jobs too. That is only a forecast. Each answer that a job takes from the sheet is worked out
//! again from the job's own snapshots, which records its reads, and an answer that differs spoils the attempt.

use rustix::io::Errno;

use super::nodes::OnDisk;
use super::resolve::{MOST_LINKS, next_name};
use super::{Found, Lookup, NodeId, Place, Refusal, State, View};
use crate::outcome::Stop;
use crate::shortcut::{Answer, Ask, Question};
use ferry_model::{Kind, Snapshot, Status, Use};

/// The names that a path leads through, links too, and the one at which it ends or fails.
struct Trail {
    through: Vec<NodeId>,
    end: NodeId,
}

impl View<'_> {
    /// Puts a question that the tracer has just answered on the sheet. False if it is not settled.
    pub fn settle(&mut self, question: Question) -> Result<bool, Stop> {
        let Some(sheet) = &self.root.sheet else { return Ok(false) };
        if sheet.has(&question) {
            return Ok(true);
        }
        let edition = sheet.edition;
        let Some((trail, answer)) = self.foresee(&question) else { return Ok(false) };
        // That a directory is still one is a safe bet, even where its other fields are news for each job.
        let is_directory = |node| self.home(node).is_some_and(|entry| entry.state.status.is(libc::S_IFDIR));
        let stands = |node| self.origin.stands(self.path(node));
        if !trail.through.iter().all(|&node| is_directory(node) || stands(node))
            || !((question.ask == Ask::Link && is_directory(trail.end)) || stands(trail.end))
        {
            return Ok(false);
        }
        if question.ask == Ask::Open
            && answer == Answer::Succeeds
            && let Some((device, inode)) = self.root[trail.end].identity
        {
            for node in trail.through.into_iter().chain([trail.end]) {
                self.root[node].promised = edition;
            }
            let path = self.path(trail.end).to_vec();
            self.settle(Question { ask: Ask::Descriptor(device, inode), path })?;
        }
        self.root.sheet.iter_mut().try_for_each(|sheet| sheet.add(question.clone(), answer.clone()))?;
        Ok(true)
    }

    /// Makes the reads of all that the job has taken from the sheet. `thorough` is for the job's end.
    pub fn collect(&mut self, thorough: bool) -> Result<(), Stop> {
        let Some(sheet) = &mut self.root.sheet else { return Ok(()) };
        let mut used = sheet.newly_used(thorough)?.into_iter();
        let replayed = used.try_for_each(|(question, answer)| self.replay(&question, &answer));
        let broken = self.root.broken_promise.take().map(|node| stale(self.path(node)));
        let collected = replayed.and(broken.map_or(Ok(()), Err));
        if let (Err(_), Some(sheet)) = (&collected, &mut self.root.sheet) {
            sheet.discredit();
        }
        collected
    }

    fn replay(&mut self, question: &Question, given: &Answer) -> Result<(), Stop> {
        let how = Lookup { follow: follows(question.ask), exclusive: false };
        match (self.resolve(&question.path, how, None), given) {
            (Err(Refusal::Stop(stop)), _) => return Err(stop),
            (Ok(Found { place: Place::Node(node, State::Home(_)), .. }), Answer::Status(_)) => {
                self.depend(node, Use::Metadata);
            }
            (Ok(Found { place: Place::Node(node, State::Home(_)), .. }), Answer::Succeeds)
                if question.ask == Ask::Open =>
            {
                self.fill(node)?;
            }
            _ => {}
        }
        match self.foresee(question) {
            Some((_, answer)) if agree(&answer, given) => Ok(()),
            _ => Err(stale(&question.path)),
        }
    }

    fn home(&self, node: NodeId) -> Option<&Snapshot> {
        self.root[node].seen.home.as_deref()
    }

    /// The answer as `calls/read.rs` gives it, from what this job has looked up. None for all that is unusual.
    fn foresee(&self, question: &Question) -> Option<(Trail, Answer)> {
        let trail = self.trail(&question.path, follows(question.ask))?;
        let Some(entry) = self.home(trail.end) else { return Some((trail, Answer::Fails(Errno::NOENT))) };
        let answer = match (question.ask, &entry.state.kind) {
            (Ask::Link, Kind::Link(target)) => Answer::Target(target.clone()),
            (Ask::Link, _) => Answer::Fails(Errno::INVAL),
            (Ask::Status { .. } | Ask::Descriptor(..), _) => Answer::Status(entry.state.status),
            (Ask::Access(mode), _) if entry.state.rights.allow(mode.into()) => Answer::Succeeds,
            (Ask::Access(_), _) => Answer::Fails(Errno::ACCESS),
            (Ask::Open, Kind::File(Some(_)))
                if entry.state.rights.read && matches!(self.root[trail.end].on_disk, OnDisk::File { .. }) =>
            {
                Answer::Succeeds
            }
            (Ask::Open, _) => return None,
        };
        Some((trail, answer))
    }

    /// Walks as `resolve` does, but changes nothing. None unless the job has looked up every name on the way,
    /// and can change none of them.
    fn trail(&self, path: &[u8], follow: bool) -> Option<Trail> {
        let (mut through, mut path, mut at) = (Vec::new(), path.to_vec(), NodeId::ROOT);
        self.home(at).filter(|top| !top.is_changeable())?;
        'links: for _ in 0..=MOST_LINKS {
            if path.starts_with(b"/") {
                at = NodeId::ROOT;
            }
            let mut rest = path.as_slice();
            while let Some((name, after)) = next_name(rest) {
                rest = after;
                if matches!(name, b"." | b"..") {
                    at = if name == b"." { at } else { self.root[at].parent };
                    continue;
                }
                let node = self.root.seen_child(at, name).filter(|&node| !self.root[node].seen.owned)?;
                let Some(entry) = self.home(node) else {
                    let closed = !self.home(at)?.temporary;
                    return closed.then_some(Trail { through, end: node });
                };
                match &entry.state.kind {
                    _ if entry.is_changeable() => return None,
                    Kind::Link(target) if follow || !rest.is_empty() => {
                        through.push(node);
                        path = [target, rest].concat();
                        continue 'links;
                    }
                    _ if rest.is_empty() => return Some(Trail { through, end: node }),
                    Kind::Directory if entry.state.rights.execute => at = node,
                    _ => return None,
                }
                through.push(node);
            }
            return Some(Trail { through, end: at });
        }
        None
    }
}

fn follows(ask: Ask) -> bool {
    !matches!(ask, Ask::Link | Ask::Status { follow: false })
}

/// As strict as validation at home: no time of access counts, and neither do a directory's times and size.
fn agree(one: &Answer, other: &Answer) -> bool {
    let telling = |status: &Status| {
        (
            status.mode,
            status.uid,
            status.gid,
            (!status.is(libc::S_IFDIR)).then_some((status.size, status.modified)),
        )
    };
    match (one, other) {
        (Answer::Status(one), Answer::Status(other)) => telling(one) == telling(other),
        _ => one == other,
    }
}

fn stale(path: &[u8]) -> Stop {
    Stop::Stale(String::from_utf8_lossy(path).into_owned())
}
