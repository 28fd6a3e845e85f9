//! Words that stand for other names: `{a,b}`, `*`, `?`, `[...]` and `archive(a b)`.

use crate::budget::{BYTES_PER_NODE, SCANNED_PER_STEP, STEPS_PER_SYSTEM_TASK};
use crate::limits::{MAX_ALTERNATIVES, MAX_VALUE};
use crate::paths::resolve;
use crate::problem::Problem;
use crate::text::{ByteSet, bracketed_word, closing_bracket, fields, find, trim_start};
use crate::{Diagnostics, Dialect, Fatal, Paths, pattern};

type Names = Result<Vec<Vec<u8>>, Fatal>;

fn has_pattern(name: &[u8]) -> bool {
    name.iter().any(|byte| matches!(byte, b'*' | b'?' | b'['))
}

/// The words that the first pair of braces stands for; `None` if there is no pair.
fn alternatives(word: &[u8]) -> Option<impl DoubleEndedIterator<Item = Vec<u8>>> {
    let open = find(word, b'{')?;
    let close = open + closing_bracket(&word[open..])?;
    let mut depth = 0;
    let pieces: Vec<&[u8]> = word[open + 1..close]
        .split(|&byte| {
            depth += i32::from(byte == b'{') - i32::from(byte == b'}');
            byte == b',' && depth == 0
        })
        .collect();
    Some(pieces.into_iter().map(move |piece| [&word[..open], piece, &word[close + 1..]].concat()))
}

fn has_wildcards(name: &[u8], dialect: &Dialect) -> bool {
    let count = |wanted| name.iter().filter(|&&byte| byte == wanted).count();
    (has_pattern(name) || dialect.names.brace_alternatives && name.contains(&b'{'))
        && count(b'{') == count(b'}')
        && count(b'[') == count(b']')
}

/// Whether a name holds an expression or a wildcard.
pub(crate) fn is_unexpanded(name: &[u8], dialect: &Dialect) -> bool {
    static NOTABLE: ByteSet = ByteSet::of(b"$*?[{");
    name.iter().any(|&byte| NOTABLE.has(byte)) && (name.contains(&b'$') || has_wildcards(name, dialect))
}

pub(crate) struct Wildcards<'m> {
    pub paths: &'m Paths,
    pub diagnostics: &'m mut Diagnostics,
}

impl Wildcards<'_> {
    /// Every name in a list, where `lib(a b)` stands for `lib(a)` and `lib(b)`.
    pub fn names(&mut self, text: &[u8]) -> Names {
        let mut names = Vec::new();
        let mut rest = trim_start(text);
        while !rest.is_empty() {
            let whole = self.spaced_prefix_length(rest);
            let (word, after) = rest.split_at(whole + bracketed_word(&rest[whole..]));
            names.extend(self.members(word)?);
            rest = trim_start(after);
        }
        Ok(names)
    }

    fn spaced_prefix_length(&self, text: &[u8]) -> usize {
        if text.starts_with(&self.paths.spaced_prefix) { self.paths.spaced_prefix.len() } else { 0 }
    }

    /// The names that one word stands for: itself, or the members that it lists.
    pub fn members(&mut self, word: &[u8]) -> Names {
        let whole = self.spaced_prefix_length(word);
        let open = find(&word[whole..], b'(')
            .map(|open| whole + open)
            .filter(|&open| open > 0 && !word.contains(&b'$'));
        let Some(open) = open else { return Ok(vec![word.to_vec()]) };
        let Some(close) = closing_bracket(&word[open..]).map(|close| open + close) else {
            self.diagnostics.error(Problem::UnclosedArchive(word));
            return Ok(Vec::new());
        };
        if close + 1 < word.len() {
            return Ok(vec![word.to_vec()]);
        }
        let mut members = Vec::new();
        for member in fields(&word[open + 1..close]) {
            members.extend(self.expand(member.to_vec(), |paths, _| paths.directories_for(None))?);
        }
        self.diagnostics.promise(members.len().saturating_mul(2 * open))?;
        Ok(members.iter().map(|member| [&word[..=open], member, b")"].concat()).collect())
    }

    /// The names that a word stands for, here and in `directories`. Each directory's matches are sorted.
    pub fn expand(
        &mut self,
        word: Vec<u8>,
        directories: impl FnOnce(&Paths, &[u8]) -> Vec<Vec<u8>>,
    ) -> Names {
        if !has_wildcards(&word, self.paths.dialect) {
            return Ok(vec![word]);
        }
        let directories = directories(self.paths, &word);
        let mut names = Vec::new();
        for alternative in self.braces(&word)? {
            if !has_pattern(&alternative) {
                names.push(alternative);
                continue;
            }
            let before = names.len();
            if let Some(relative) = alternative.strip_prefix(b"/") {
                names.extend(self.glob(b"/", relative)?);
            } else {
                for directory in std::iter::once(&b""[..]).chain(directories.iter().map(Vec::as_slice)) {
                    if directory != b"." {
                        names.extend(self.glob(directory, &alternative)?);
                    }
                }
            }
            if names.len() == before && !self.paths.dialect.names.drops_unmatched_wildcards {
                names.push(alternative);
            }
        }
        Ok(names)
    }

    pub fn braces(&mut self, word: &[u8]) -> Names {
        let mut done = Vec::new();
        let mut pending = vec![word.to_vec()];
        let mut bytes = 0;
        while let Some(next) = pending.pop() {
            let Some(more) = alternatives(&next).filter(|_| self.paths.dialect.names.brace_alternatives)
            else {
                done.push(next.clone());
                continue;
            };
            for alternative in more.rev() {
                bytes += alternative.len();
                pending.push(alternative);
                if done.len() + pending.len() > MAX_ALTERNATIVES || bytes > MAX_VALUE {
                    return Err(self.diagnostics.fatal(Problem::TooManyAlternatives(word)));
                }
            }
        }
        self.diagnostics.spend(done.len() + bytes / SCANNED_PER_STEP)?;
        self.diagnostics.make_room(done.len() * BYTES_PER_NODE + bytes)?;
        Ok(done)
    }

    /// The files under `root` (empty for the working directory) that match, a component at a time.
    fn glob(&mut self, root: &[u8], wanted: &[u8]) -> Names {
        let mut found = vec![root.to_vec()];
        for component in wanted.split(|&byte| byte == b'/') {
            let mut deeper = Vec::new();
            for base in &found {
                self.diagnostics.spend(STEPS_PER_SYSTEM_TASK)?;
                if !has_pattern(component) {
                    let path = resolve(base, component);
                    deeper.extend(self.paths.host.stat(&path).map(|_| path));
                    continue;
                }
                let mut add = |name: &[u8]| {
                    if (!name.starts_with(b".") || component.starts_with(b"."))
                        && pattern::matches(component, name)
                    {
                        deeper.push(resolve(base, name));
                    }
                };
                // What cannot be listed has no matches.
                let _ = self.paths.host.list(if base.is_empty() { b"." } else { base }, &mut add);
            }
            deeper.sort_unstable();
            found = deeper;
        }
        self.diagnostics.spend(found.len())?;
        Ok(found)
    }
}
