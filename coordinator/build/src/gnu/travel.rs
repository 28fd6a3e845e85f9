//! A recipe as one process for the executor, and reading from its output which of its lines failed.
//!
//! The make words the failure itself. So the script names no line of a makefile, and an edit above a rule does not
//! cost its results in the cache.

use std::ffi::OsString;

use bstr::ByteSlice;
use ferry_exec::Plain;
use ferry_makefile::gnu::{Debugging, Marks};
use ferry_makefile::{Attributes, Fatal, NodeId, fields};

use super::recipe::{Line, Recipe};
use super::update::Update;
use crate::job::{LONGEST_SCRIPT, Submitter, TOO_LONG, guards_of};
use crate::lines::quote;
use crate::local::output::outputs_are_one;
use crate::makeflags::without_job_words;
use crate::shell::{LONGEST_ARGUMENT, in_pieces};

/// Around `LINE:STATUS`, on the script's standard error.
const OPENING: &[u8] = b"\x01ferry-line:";
const CLOSING: u8 = 2;
const LONGEST_MARK: usize = OPENING.len() + 24;

/// How the lines of a recipe are echoed and checked.
#[derive(Clone, Copy)]
pub(super) struct Manner {
    pub is_silent: bool,
    pub echoes_all: bool,
    pub ignores_errors: bool,
}

impl Manner {
    pub fn of(update: &Update) -> Manner {
        Manner {
            is_silent: update.is_silent(),
            echoes_all: update.mode.dry_run || update.debugs(Debugging::PRINT),
            ignores_errors: update.definitions.flags.ignore_errors || update.context.switches().ignore_errors,
        }
    }

    pub fn echoes(self, line: &Line) -> bool {
        self.echoes_all || !(self.is_silent || line.prefixes.is_silent)
    }

    pub fn ignores_failure(self, line: &Line) -> bool {
        self.ignores_errors || line.prefixes.ignores_failure
    }
}

pub(super) fn describe(
    node: NodeId,
    recipe: &Recipe,
    submitter: &Submitter,
    update: &mut Update,
) -> Result<ferry_exec::Job, Fatal> {
    let words = || recipe.lines.iter().flat_map(|line| &line.arguments);
    let is_guarded = |member| guards_of(member, update.context).contains(Attributes::NOEXPORT);
    let why_home = if is_guarded(node) || update.peers(node).any(is_guarded) {
        Some("named by .NOEXPORT")
    } else if recipe.may_run_make() {
        let is_only_marked =
            recipe.lines.iter().any(|line| line.prefixes.is_recursive) && !update.context.may_run_make(node);
        Some(if is_only_marked { "has a + line" } else { "runs ${MAKE}" })
    } else if words().any(|word| word.len() > LONGEST_ARGUMENT)
        || 2 * words().map(Vec::len).sum::<usize>() > LONGEST_SCRIPT
    {
        Some(TOO_LONG)
    } else {
        None
    };
    if let Some(reason) = why_home {
        return Ok(submitter.kept_home(node, reason, update.context));
    }
    let mut environment = update.evaluator().environment(&recipe.scope)?;
    for name in [&b"MAKEFLAGS"[..], b"MFLAGS"] {
        if let Some(flags) = environment.get_mut(name) {
            *flags = without_job_words(flags);
        }
    }
    // They tell a command that its output will reach a terminal, and a worker's does not.
    environment.retain(|name, _| !matches!(&name[..], b"MAKE_TERMOUT" | b"MAKE_TERMERR"));
    let labels = labels(node, recipe, update)?;
    let mut job = submitter.travelling(node, &environment, true, update.context);
    job.uncached |= update.peers(node).any(|peer| {
        update.is(peer, Marks::PHONY) || guards_of(peer, update.context).contains(Attributes::NOCACHE)
    });
    let manner = Manner::of(update);
    let only = only_command(&recipe.lines, manner);
    Ok(ferry_exec::Job {
        argv: arguments(&recipe.lines, manner),
        plain: only.map(|line| Plain::new(line.arguments.clone(), Vec::new())),
        join_stderr: update.context.console.heading.is_some() || outputs_are_one(),
        labels,
        ..job
    })
}

fn labels(node: NodeId, recipe: &Recipe, update: &mut Update) -> Result<Vec<String>, Fatal> {
    let own = [b".WORKER_LABELS.", update.name(node).as_bytes()].concat();
    let name = if update.definitions.is_defined(&own) { &own[..] } else { b".WORKER_LABELS" };
    let words = update.evaluator().value_of(name, &recipe.scope)?;
    Ok(fields(&words).map(|word| word.to_str_lossy().into_owned()).collect())
}

/// Whether the job's process has to run or to echo a line. The first is echoed by the make.
fn counts(position: usize, line: &Line, manner: Manner) -> bool {
    !line.arguments.is_empty() || (position > 0 && manner.echoes(line))
}

/// The line that is all the job's process, unless that is a script which marks its failed lines.
pub(super) fn only_command(lines: &[Line], manner: Manner) -> Option<&Line> {
    let mut counted = lines.iter().enumerate().filter(|(position, line)| counts(*position, line, manner));
    let (position, only) = counted.next().filter(|_| counted.next().is_none())?;
    (!manner.ignores_failure(only) && (position == 0 || !manner.echoes(only))).then_some(only)
}

fn arguments(lines: &[Line], manner: Manner) -> Vec<OsString> {
    if let Some(only) = only_command(lines, manner).filter(|only| only.arguments[0].starts_with(b"/bin/")) {
        return in_pieces(only.arguments.clone());
    }
    let last = (0..lines.len()).rfind(|&position| counts(position, &lines[position], manner));
    let mut script = Vec::new();
    for (position, line) in lines.iter().enumerate() {
        if position > 0 && manner.echoes(line) {
            script.extend_from_slice(br"printf '%s\n' ");
            quote(&line.text, &mut script);
            script.push(b'\n');
        }
        if line.arguments.is_empty() {
            continue;
        }
        // Through `exec`, a name such as `echo` is the program and not the shell's own.
        let mut command = b"exec".to_vec();
        for word in &line.arguments {
            command.push(b' ');
            quote(word, &mut command);
        }
        let mark = format!(r"printf '\001ferry-line:{position}:%s\002' $1 >&2");
        script.extend(match (manner.ignores_failure(line), Some(position) == last) {
            (false, true) => command,
            (false, false) => {
                [b"(", &command[..], b") || { set -- $?; ", mark.as_bytes(), b"; exit $1; }\n"].concat()
            }
            (true, _) => [b"(", &command[..], b") || { set -- $?; ", mark.as_bytes(), b"; }\n"].concat(),
        });
    }
    in_pieces(vec![b"/bin/sh".to_vec(), b"-c".to_vec(), script])
}

pub(super) enum Piece {
    Text(Vec<u8>),
    /// The position of a line, and its status.
    Failure(usize, i32),
}

/// Takes the marks out of a script's output, which may be cut anywhere.
#[derive(Default)]
pub(super) struct Sieve {
    /// What may be the start of a mark.
    pending: Vec<u8>,
}

impl Sieve {
    pub fn sift(&mut self, bytes: &[u8]) -> Vec<Piece> {
        let mut text = std::mem::take(&mut self.pending);
        text.extend_from_slice(bytes);
        let mut pieces = Vec::new();
        let mut taken = 0;
        for start in Vec::from_iter(memchr::memchr_iter(OPENING[0], &text)) {
            let rest = &text[start..text.len().min(start + LONGEST_MARK)];
            let end = rest.find_byte(CLOSING);
            if let Some((end, failure)) = end.and_then(|end| Some((end, parse(&rest[..end])?))) {
                pieces.extend([Piece::Text(text[taken..start].to_vec()), failure]);
                taken = start + end + 1;
            } else if end.is_none()
                && rest.len() < LONGEST_MARK
                && rest.iter().zip(OPENING).all(|(a, b)| a == b)
            {
                self.pending = text.split_off(start);
                break;
            }
        }
        pieces.push(Piece::Text(text.split_off(taken)));
        pieces.retain(|piece| !matches!(piece, Piece::Text(text) if text.is_empty()));
        pieces
    }

    pub fn rest(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.pending)
    }
}

fn parse(mark: &[u8]) -> Option<Piece> {
    let (line, status) = mark.strip_prefix(OPENING)?.to_str().ok()?.split_once(':')?;
    Some(Piece::Failure(line.parse().ok()?, status.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mark_is_found_wherever_the_output_is_cut() {
        let output = b"a\x01b\x01ferry-line:2:127\x02c\x01ferry";
        for cut in 0..output.len() {
            let mut sieve = Sieve::default();
            let mut shown = Vec::new();
            for piece in [sieve.sift(&output[..cut]), sieve.sift(&output[cut..])].into_iter().flatten() {
                shown.extend(match piece {
                    Piece::Text(text) => text,
                    Piece::Failure(line, status) => format!("<{line} {status}>").into_bytes(),
                });
            }
            shown.extend(sieve.rest());
            assert_eq!(shown.as_bstr(), "a\x01b<2 127>c\x01ferry", "{cut}");
        }
    }
}
