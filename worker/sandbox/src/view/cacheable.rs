//! What may go in the system call cache that jobs answer their own calls from, and the reads that follow from using it.
//!
//! An answer lasts if its path leads only through names that no job can change, and ends at a snapshot that serves
//! later jobs too. Any other is worked out for each job from the snapshots that came with it, and only for compilers,
//! whose trace does not depend on the order or the number of their questions.
//!
//! Each answer that a job takes from the cache is worked out again as the tracer would have, which records its reads.
//! An answer that differs spoils the attempt.

use ferry_model::programs::Role;
use ferry_model::{Kind, Snapshot, Status, Use};
use rustix::io::Errno;

use super::forecast::{Grounds, Trail};
use super::overlay::{LONGEST_NAME, View};
use super::refusal::Refusal;
use super::resolve::{Found, Lookup, MOST_LINKS, Place, from_directory, next_name, resolve};
use crate::outcome::Stop;
use crate::pseudo;
use crate::root::{NodeId, OnDisk, Root, State};
use crate::sys::tracee::Tracee;
use crate::syscall_cache::{Answer, Ask, Context, Question, Used};

/// The context for the program that is making the call in hand, which has just started.
pub fn admit(view: &mut View<'_>, tracee: &Tracee) -> Context {
    if !view.recorder.caller().has_role(Role::Compiler) {
        return Context::PLAIN;
    }
    let Ok(Some(directory)) = view.name_of(tracee, libc::AT_FDCWD) else { return Context::PLAIN };
    if view.forecast.directory.is_none() {
        view.forecast.directory = Some(directory);
        for question in view.root.habits.next_job() {
            add_to_forecast(view, question);
        }
    } else if view.forecast.directory != Some(directory) {
        return Context::PLAIN;
    }
    let admitted = view.root.syscall_cache.as_mut().and_then(|cache| cache.admit());
    view.forecast.programs.extend(admitted.map(|context| (context, view.recorder.caller_number())));
    admitted.unwrap_or(Context::PLAIN)
}

/// Puts a question that the tracer has just answered in the cache, if it may go there.
pub fn cache_answer(view: &mut View<'_>, question: Question) {
    if question.path.starts_with(b"/") && add_lasting(view, &question) {
        return;
    }
    let caller = view.recorder.caller_number();
    let context = view.forecast.programs.iter().find(|(_, program)| *program == caller);
    if context.zip(view.root.syscall_cache.as_ref()).is_some_and(|(it, cache)| cache.is_admitted(it.0)) {
        view.root.habits.note(&question);
        add_to_forecast(view, question);
    }
}

/// False if its answer may not last.
fn add_lasting(view: &mut View<'_>, question: &Question) -> bool {
    let Some(cache) = &view.root.syscall_cache else { return false };
    if cache.has(question) {
        return true;
    }
    let generation = cache.generation;
    let Some((trail, answer)) = foresee(view, question).filter(|(trail, _)| trail.is_fixed) else {
        return false;
    };
    // That a directory is still one is a safe bet, even where its other fields are news for each job.
    let is_directory = |node| view.root.home(node).is_some_and(|entry| entry.state.status.is(libc::S_IFDIR));
    let is_stable = |node| view.origin.is_stable(view.path(node));
    if !trail.through.iter().all(|&node| is_directory(node) || is_stable(node))
        || !((question.ask == Ask::Link && is_directory(trail.end)) || is_stable(trail.end))
    {
        return false;
    }
    if let Some(of_descriptor) = of_descriptor(view.root, &answer, trail.end) {
        for node in trail.through.into_iter().chain([trail.end]) {
            view.root[node].promised = generation;
        }
        add_lasting(view, &of_descriptor);
    }
    if let Some(cache) = &mut view.root.syscall_cache {
        cache.add_lasting(question.clone(), answer);
    }
    true
}

fn add_to_forecast(view: &mut View<'_>, question: Question) {
    if view.root.syscall_cache.as_ref().is_none_or(|cache| cache.has(&question)) {
        return;
    }
    let Some((trail, answer)) = foresee(view, &question) else { return };
    let tells_status = matches!(answer, Answer::Status(_));
    if tells_status && view.forecast.restamped.contains(&trail.end) {
        return;
    }
    let next = of_descriptor(view.root, &answer, trail.end);
    let placings =
        matches!(question.ask, Ask::Open | Ask::Descriptor(..)).then(|| view.root[trail.end].placings);
    let placings = placings.filter(|_| !matches!(answer, Answer::Fails(_)));
    if let Some(cache) = &mut view.root.syscall_cache
        && cache.add_to_forecast(question, answer)
    {
        view.forecast.grounds.push(Grounds { trail, tells_status, placings });
    }
    if let Some(of_descriptor) = next {
        add_to_forecast(view, of_descriptor);
    }
}

/// The `fstat` that follows an `open`. It is cached only with that, which keeps the file in its place.
fn of_descriptor(root: &Root, answer: &Answer, file: NodeId) -> Option<Question> {
    let (device, inode) = root[file].identity.filter(|_| matches!(answer, Answer::Opens(_)))?;
    Some(Question { ask: Ask::Descriptor(device, inode), path: root.path(file).into() })
}

/// Makes the reads of all that the job has taken from the cache. `thorough` is for the job's end.
pub fn replay_cached_answers(view: &mut View<'_>, thorough: bool) -> Result<(), Stop> {
    let Some(cache) = &mut view.root.syscall_cache else { return Ok(()) };
    let caller = view.recorder.caller_number();
    let replayed = cache.newly_used(thorough).iter().try_for_each(|used| replay(view, used));
    view.recorder.set_caller(caller);
    let broken = view.root.broken_promise.take().map(|node| Stop::stale(view.path(node)));
    let collected = replayed.and(broken.map_or(Ok(()), Err));
    if let (Err(_), Some(cache)) = (&collected, &mut view.root.syscall_cache) {
        cache.discredit();
    }
    collected
}

fn replay(view: &mut View<'_>, Used { question, answer: given, forecast }: &Used) -> Result<(), Stop> {
    if let Some((_, context)) = forecast {
        let program = view.forecast.programs.iter().find(|(known, _)| known == context);
        view.recorder.set_caller(program.map_or(0, |(_, program)| *program));
        if !matches!(question.ask, Ask::Descriptor(..)) {
            view.root.habits.note(question);
        }
    }
    let path = from_directory(view.forecast.directory.as_deref().unwrap_or_default(), &question.path);
    let how = Lookup { follow: follows(question.ask), exclusive: false };
    let stale = || Stop::stale(&path);
    let now = match resolve(view, &path, how, None) {
        Ok(Found { place: Place::Node(node, State::Home(entry)), .. }) => {
            read(view, node, given)?;
            answer_about(view.root, question.ask, node, &entry)
        }
        Ok(Found { place: Place::Node(_, State::Absent), .. }) => Some(Answer::Fails(Errno::NOENT)),
        Err(Refusal::Errno(errno)) => Some(Answer::Fails(errno)),
        Err(Refusal::Stop(stop)) => return Err(stop),
        Ok(_) => None,
    };
    let grounds = forecast.and_then(|(index, _)| view.forecast.grounds.get(index));
    let is_replaced = |it: &Grounds| it.placings.is_some_and(|then| then != view.root[it.trail.end].placings);
    match now {
        Some(now) if agree(&now, given) && !grounds.is_some_and(is_replaced) => Ok(()),
        _ => Err(stale()),
    }
}

/// Notes what an answer has told the caller of home's entry, as `calls/read.rs` would.
fn read(view: &mut View<'_>, node: NodeId, answer: &Answer) -> Result<(), Stop> {
    match answer {
        Answer::Status(_) => {
            view.depend(node, Use::Metadata);
            if !view.root.is_stable(node) {
                view.recorder.caller().inspected.insert(node);
            }
        }
        Answer::Opens(_) => {
            view.fill(node)?;
            if !view.root.is_installed(node) {
                view.recorder.caller().opened.insert(node);
            }
        }
        _ => {}
    }
    Ok(())
}

/// The answer, from the snapshots in hand and with no read. None for all that is unusual.
fn foresee(view: &mut View<'_>, question: &Question) -> Option<(Trail, Answer)> {
    let path = from_directory(view.forecast.directory.as_deref().unwrap_or_default(), &question.path);
    let trail = trail(view, path.into_owned(), follows(question.ask))?;
    let answer = match view.root.foreseen(trail.end) {
        Some(entry) => answer_about(view.root, question.ask, trail.end, entry)?,
        None => Answer::Fails(Errno::NOENT),
    };
    Some((trail, answer))
}

/// As `calls/read.rs` gives it.
fn answer_about(root: &Root, ask: Ask, node: NodeId, entry: &Snapshot) -> Option<Answer> {
    let state = &entry.state;
    Some(match (ask, &state.kind) {
        (Ask::Link, Kind::Link(target)) => Answer::Target(target.clone()),
        (Ask::Link, _) => Answer::Fails(Errno::INVAL),
        (Ask::Status { .. } | Ask::Descriptor(..), _) => Answer::Status(state.status.into()),
        (Ask::Access(mode), _) if state.rights.allow(mode.into()) => Answer::Succeeds,
        (Ask::Access(_), _) => Answer::Fails(Errno::ACCESS),
        (Ask::Open, Kind::File(Some(digest)))
            if state.rights.read && root[node].on_disk == OnDisk::file(*digest, state) =>
        {
            Answer::Opens(root.kernel_name(root.path(node)))
        }
        (Ask::Open, _) => return None,
    })
}

/// Walks as `resolve` does, but asks and records nothing. None unless every name on the way is known and is home's.
fn trail(view: &mut View<'_>, mut path: Vec<u8>, follow: bool) -> Option<Trail> {
    let mut trail = Trail { through: Vec::with_capacity(8), end: NodeId::ROOT, is_fixed: true };
    let mut at = NodeId::ROOT;
    view.root.home(at).filter(|top| !top.is_changeable())?;
    'links: for _ in 0..=MOST_LINKS {
        if path.starts_with(b"/") {
            at = NodeId::ROOT;
        }
        let mut rest = path.as_slice();
        while let Some((name, after)) = next_name(rest) {
            rest = after;
            if matches!(name, b"." | b"..") {
                at = if name == b"." { at } else { view.root[at].parent };
                continue;
            }
            if name.len() > LONGEST_NAME || (at == NodeId::ROOT && pseudo::is_top(name)) {
                return None;
            }
            trail.end = view.root.peek(at, name, |path| view.origin.peek(path))?;
            let Some(entry) = view.root.foreseen(trail.end) else {
                return (!view.root.foreseen(at)?.temporary).then_some(trail);
            };
            trail.is_fixed &= !entry.is_changeable();
            match &entry.state.kind {
                Kind::Link(target) if follow || !rest.is_empty() => {
                    trail.through.push(trail.end);
                    path = [target, rest].concat();
                    continue 'links;
                }
                _ if rest.is_empty() => return Some(trail),
                Kind::Directory if entry.state.rights.execute => at = trail.end,
                _ => return None,
            }
            trail.through.push(at);
        }
        return Some(Trail { end: at, ..trail });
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
