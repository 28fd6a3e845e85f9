//! What may go in the system call cache that jobs answer their own calls from, and the reads that follow from using it.
//!
//! An answer is cached if its path leads only through names that no job can change, and ends at a snapshot that
//! serves later jobs too. That is only a forecast. Each answer that a job takes from the cache is worked out
//! again from the job's own snapshots, which records its reads, and an answer that differs spoils the attempt.

use ferry_model::{Kind, Status, Use};
use rustix::io::Errno;

use super::overlay::View;
use super::refusal::Refusal;
use super::resolve::{Found, Lookup, MOST_LINKS, Place, next_name, resolve};
use crate::origin::Origin;
use crate::outcome::Stop;
use crate::root::{NodeId, OnDisk, Root, State};
use crate::syscall_cache::{Answer, Ask, Question};

/// The names that a path leads through, links too, and the one at which it ends or fails.
struct Trail {
    through: Vec<NodeId>,
    end: NodeId,
}

/// Puts a question that the tracer has just answered in the cache. False if it may not go there.
pub fn cache_answer(root: &mut Root, origin: &dyn Origin, question: Question) -> Result<bool, Stop> {
    let Some(cache) = &root.syscall_cache else { return Ok(false) };
    if cache.has(&question) {
        return Ok(true);
    }
    let generation = cache.generation;
    let Some((trail, answer)) = foresee(root, &question) else { return Ok(false) };
    // That a directory is still one is a safe bet, even where its other fields are news for each job.
    let is_directory = |node| root.home(node).is_some_and(|entry| entry.state.status.is(libc::S_IFDIR));
    let is_stable = |node| origin.is_stable(root.path(node));
    if !trail.through.iter().all(|&node| is_directory(node) || is_stable(node))
        || !((question.ask == Ask::Link && is_directory(trail.end)) || is_stable(trail.end))
    {
        return Ok(false);
    }
    if let Answer::Opens(_) = answer
        && let Some((device, inode)) = root[trail.end].identity
    {
        for node in trail.through.into_iter().chain([trail.end]) {
            root[node].promised = generation;
        }
        let path = root.path(trail.end).to_vec();
        cache_answer(root, origin, Question { ask: Ask::Descriptor(device, inode), path })?;
    }
    if let Some(cache) = &mut root.syscall_cache {
        cache.add(question, answer)?;
    }
    Ok(true)
}

/// Makes the reads of all that the job has taken from the cache. `thorough` is for the job's end.
pub fn replay_cached_answers(view: &mut View<'_>, thorough: bool) -> Result<(), Stop> {
    let Some(cache) = &mut view.root.syscall_cache else { return Ok(()) };
    let mut used = cache.newly_used(thorough)?.into_iter();
    let replayed = used.try_for_each(|(question, answer)| replay(view, &question, &answer));
    let broken = view.root.broken_promise.take().map(|node| Stop::stale(view.path(node)));
    let collected = replayed.and(broken.map_or(Ok(()), Err));
    if let (Err(_), Some(cache)) = (&collected, &mut view.root.syscall_cache) {
        cache.discredit();
    }
    collected
}

fn replay(view: &mut View<'_>, question: &Question, given: &Answer) -> Result<(), Stop> {
    let how = Lookup { follow: follows(question.ask), exclusive: false };
    match (resolve(view, &question.path, how, None), given) {
        (Err(Refusal::Stop(stop)), _) => return Err(stop),
        (Ok(Found { place: Place::Node(node, State::Home(_)), .. }), Answer::Status(_)) => {
            view.depend(node, Use::Metadata);
        }
        (Ok(Found { place: Place::Node(node, State::Home(_)), .. }), Answer::Opens(_)) => {
            view.fill(node)?;
        }
        _ => {}
    }
    match foresee(view.root, question) {
        Some((_, answer)) if agree(&answer, given) => Ok(()),
        _ => Err(Stop::stale(&question.path)),
    }
}

/// The answer as `calls/read.rs` gives it, from what this job has looked up. None for all that is unusual.
fn foresee(root: &Root, question: &Question) -> Option<(Trail, Answer)> {
    let trail = trail(root, &question.path, follows(question.ask))?;
    let Some(entry) = root.home(trail.end) else { return Some((trail, Answer::Fails(Errno::NOENT))) };
    let answer = match (question.ask, &entry.state.kind) {
        (Ask::Link, Kind::Link(target)) => Answer::Target(target.clone()),
        (Ask::Link, _) => Answer::Fails(Errno::INVAL),
        (Ask::Status { .. } | Ask::Descriptor(..), _) => Answer::Status(entry.state.status),
        (Ask::Access(mode), _) if entry.state.rights.allow(mode.into()) => Answer::Succeeds,
        (Ask::Access(_), _) => Answer::Fails(Errno::ACCESS),
        (Ask::Open, Kind::File(Some(_)))
            if entry.state.rights.read && matches!(root[trail.end].on_disk, OnDisk::File { .. }) =>
        {
            Answer::Opens(root.kernel_name(root.path(trail.end)))
        }
        (Ask::Open, _) => return None,
    };
    Some((trail, answer))
}

/// Walks as `resolve` does, but changes nothing. None unless the job has looked up every name on the way,
/// and can change none of them.
fn trail(root: &Root, path: &[u8], follow: bool) -> Option<Trail> {
    let mut through = Vec::new();
    let mut path = path.to_vec();
    let mut at = NodeId::ROOT;
    root.home(at).filter(|top| !top.is_changeable())?;
    'links: for _ in 0..=MOST_LINKS {
        if path.starts_with(b"/") {
            at = NodeId::ROOT;
        }
        let mut rest = path.as_slice();
        while let Some((name, after)) = next_name(rest) {
            rest = after;
            if matches!(name, b"." | b"..") {
                at = if name == b"." { at } else { root[at].parent };
                continue;
            }
            let node = root.seen_child(at, name).filter(|&node| !root[node].seen.owned)?;
            let Some(entry) = root.home(node) else {
                let closed = !root.home(at)?.temporary;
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

fn follows(ask: Ask) -> bool {
    !matches!(ask, Ask::Link | Ask::Status { follow: false })
}

/// As strict as validation at home: no time of access counts, and neither do a directory's times and size.
fn agree(one: &Answer, other: &Answer) -> bool {
    let telling = |status: &Status| {
        let of_file = (!status.is_directory()).then_some((status.size, status.modified));
        (status.mode, status.uid, status.gid, of_file)
    };
    match (one, other) {
        (Answer::Status(one), Answer::Status(other)) => telling(one) == telling(other),
        _ => one == other,
    }
}
