//! Names that stand for others: `{a,b}`, `*`, `?`, `[...]`, and sources that hold `${.TARGET}` and its like.

use crate::budget::{BYTES_PER_NODE, SCANNED_PER_STEP, STEPS_PER_SYSTEM_TASK};
use crate::limits::{MAX_ALTERNATIVES, MAX_VALUE};
use crate::problem::Problem;
use crate::text::{ByteSet, closing_bracket, find, join_path};
use crate::{Attributes, Fatal, Locals, Makefile, NodeId, pattern};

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

impl Makefile {
    pub(crate) fn has_wildcards(&self, name: &[u8]) -> bool {
        let (mut wild, mut braces, mut brackets) = (false, 0, 0);
        for &byte in name {
            match byte {
                b'*' | b'?' => wild = true,
                b'[' => (wild, brackets) = (true, brackets + 1),
                b']' => brackets -= 1,
                b'{' => (wild, braces) = (wild || self.options.dialect.names.brace_alternatives, braces + 1),
                b'}' => braces -= 1,
                _ => {}
            }
        }
        wild && braces == 0 && brackets == 0
    }

    pub(crate) fn is_unexpanded(&self, name: &[u8]) -> bool {
        static NOTABLE: ByteSet = ByteSet::of(b"$*?[{");
        name.iter().any(|&byte| NOTABLE.has(byte)) && (name.contains(&b'$') || self.has_wildcards(name))
    }

    /// Replaces each `UNEXPANDED` source (a dynamic one, or a wildcard) by the nodes that it stands for.
    /// `locals` needs `target` and `prefix`.
    pub fn expand_sources(&mut self, sources: &mut Vec<NodeId>, locals: &Locals) -> Result<(), Fatal> {
        for source in std::mem::take(sources) {
            if !self.graph[source].attributes.contains(Attributes::UNEXPANDED) {
                sources.push(source);
                continue;
            }
            let outer = std::mem::replace(&mut self.at, self.graph[source].at);
            let names = self.names_for_source(source, locals);
            sources.extend(names.iter().flatten().map(|name| self.node(name)));
            self.at = outer;
            names?;
        }
        Ok(())
    }

    fn names_for_source(&mut self, source: NodeId, locals: &Locals) -> Result<Vec<Vec<u8>>, Fatal> {
        let name = self.graph.name(source).to_vec();
        let mut words = Vec::new();
        if name.contains(&b'$') {
            let text = self.expand_for(&name, self.at, locals)?;
            self.each_source(&text, |_, word| words.push(word.to_vec()))?;
        } else {
            words.push(name);
        }
        let mut names = Vec::new();
        for word in words {
            if self.has_wildcards(&word) {
                let directories = self.directories_for(self.suffixes.of_file(&word));
                names.extend(self.expand_wildcards(&word, &directories)?);
            } else {
                names.push(word);
            }
        }
        Ok(names)
    }

    /// The names that a word stands for, here and in `directories`. Each directory's matches are sorted.
    pub(crate) fn expand_wildcards(
        &mut self,
        word: &[u8],
        directories: &[Vec<u8>],
    ) -> Result<Vec<Vec<u8>>, Fatal> {
        let mut names = Vec::new();
        for alternative in self.expand_braces(word)? {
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
            // bmake drops a pattern that matches nothing; elsewhere it is a name like any other.
            if names.len() == before && !self.options.dialect.names.drops_unmatched_wildcards {
                names.push(alternative);
            }
        }
        Ok(names)
    }

    pub(crate) fn expand_braces(&mut self, word: &[u8]) -> Result<Vec<Vec<u8>>, Fatal> {
        let (mut done, mut pending) = (Vec::new(), vec![word.to_vec()]);
        let mut bytes = 0;
        while let Some(next) = pending.pop() {
            let Some(more) = alternatives(&next).filter(|_| self.options.dialect.names.brace_alternatives)
            else {
                done.push(next.clone());
                continue;
            };
            for alternative in more.rev() {
                bytes += alternative.len();
                pending.push(alternative);
                if done.len() + pending.len() > MAX_ALTERNATIVES || bytes > MAX_VALUE {
                    return Err(self.fatal(Problem::TooManyAlternatives(word)));
                }
            }
        }
        self.spend(done.len() + bytes / SCANNED_PER_STEP)?;
        self.make_room(done.len() * BYTES_PER_NODE + bytes)?;
        Ok(done)
    }

    /// The files under `root` (empty for the working directory) that match, a component at a time.
    fn glob(&mut self, root: &[u8], wanted: &[u8]) -> Result<Vec<Vec<u8>>, Fatal> {
        let join =
            |base: &[u8], name: &[u8]| if base.is_empty() { name.to_vec() } else { join_path(base, name) };
        let mut found = vec![root.to_vec()];
        for component in wanted.split(|&byte| byte == b'/') {
            let mut deeper = Vec::new();
            for base in &found {
                self.spend(STEPS_PER_SYSTEM_TASK)?;
                if !has_pattern(component) {
                    deeper.extend(Some(join(base, component)).filter(|path| self.host.stat(path).is_some()));
                    continue;
                }
                let mut add = |name: &[u8]| {
                    if (!name.starts_with(b".") || component.starts_with(b"."))
                        && pattern::matches(component, name)
                    {
                        deeper.push(join(base, name));
                    }
                };
                // What cannot be listed has no matches.
                let _ = self.host.list(if base.is_empty() { b"." } else { base }, &mut add);
            }
            deeper.sort_unstable();
            found = deeper;
        }
        self.spend(found.len())?;
        Ok(found)
    }
}
