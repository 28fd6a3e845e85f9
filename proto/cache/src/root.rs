//! The top of a project, and finding its path in text.

use bstr::ByteSlice;

/// Stands for the root in a key. No argument or variable can hold this byte.
pub(crate) const MARK: u8 = 0;

#[derive(Clone, Copy)]
pub(crate) struct Root<'a>(pub &'a [u8]);

impl Root<'_> {
    /// Whether a shell, a compiler's option and a dependency file all take it as it is written.
    pub fn is_plain(self) -> bool {
        self.0.len() > 1 && self.0.iter().all(|&byte| is_in_name(byte) || byte == b'/')
    }

    pub fn holds(self, path: &[u8]) -> bool {
        is_within(path, self.0)
    }

    pub fn is_below(self, path: &[u8]) -> bool {
        is_within(self.0, path) && path != self.0
    }

    /// Whether the path is the root, or is in it, or is a directory from which a name leads there.
    pub fn is_reached_by(self, path: &[u8]) -> bool {
        let path = normal(path);
        self.holds(&path) || self.is_below(&path)
    }

    /// The same path in the project at `other`.
    pub fn moved(self, path: &[u8], other: &[u8]) -> Vec<u8> {
        if self.holds(path) { [other, &path[self.0.len()..]].concat() } else { path.to_vec() }
    }

    /// Where a path in the project starts in `text`. `obj/src/a` has none for the root `/src`.
    pub fn starts_in(self, text: &[u8]) -> impl Iterator<Item = usize> {
        let ends =
            move |at: usize| text.get(at).is_none_or(|byte| b"/ \t\n'\"`:;,=)&|<>\x1b\0".contains(byte));
        text.find_iter(self.0).filter(move |&at| starts_path(&text[..at]) && ends(at + self.0.len()))
    }

    pub fn is_in(self, text: &[u8]) -> bool {
        self.starts_in(text).next().is_some()
    }

    pub fn replaced(self, text: &[u8], other: &[u8]) -> Vec<u8> {
        let mut replaced = Vec::with_capacity(text.len());
        let mut taken = 0;
        for at in self.starts_in(text) {
            replaced.extend_from_slice(&text[taken..at]);
            replaced.extend_from_slice(other);
            taken = at + self.0.len();
        }
        replaced.extend_from_slice(&text[taken..]);
        replaced
    }

    /// The text as it is in a key.
    pub fn marked(self, text: &[u8]) -> Vec<u8> {
        if self.is_plain() { self.replaced(text, &[MARK]) } else { text.to_vec() }
    }
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"_.+-@".contains(&byte)
}

/// A path starts a word, or follows an option such as `-I`, or the escape that ends a colour.
fn starts_path(before: &[u8]) -> bool {
    let is_joined = |byte: u8| is_in_name(byte) || b"/~}]*?%".contains(&byte) || !byte.is_ascii();
    let start = before.iter().rposition(|&byte| !is_joined(byte)).map_or(0, |at| at + 1);
    match &before[start..] {
        [] | [b'@'] => true,
        [b'-', letters @ ..] => !letters.is_empty() && letters.iter().all(u8::is_ascii_alphabetic),
        _ => before.ends_with(b"\x1b[K") || before.ends_with(b"\x1b[1m") || before.ends_with(b"\x1b[0m"),
    }
}

pub(crate) fn is_within(path: &[u8], dir: &[u8]) -> bool {
    path.strip_prefix(dir).is_some_and(|rest| matches!(rest, [] | [b'/', ..]) || dir == b"/")
}

/// An absolute path without `.`, `..` and double slashes, as if it led through no link.
pub(crate) fn normal(path: &[u8]) -> Vec<u8> {
    let mut names: Vec<&[u8]> = Vec::new();
    for name in path.split_str("/") {
        match name {
            b"" | b"." => {}
            b".." => _ = names.pop(),
            name => names.push(name),
        }
    }
    [b"/".to_vec(), names.join(&b'/')].concat()
}

/// The absolute paths that an argument or a variable may stand for, but for those with a marked root.
pub(crate) fn absolute_pieces(word: &[u8]) -> impl Iterator<Item = &[u8]> {
    word.split(|byte| b"=,: \t\n'\"".contains(byte)).filter_map(|piece| {
        let slash = piece.find_byte(b'/')?;
        (starts_path(&piece[..slash]) && !piece.contains(&MARK)).then(|| &piece[slash..])
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_root_at_the_start_of_a_path_is_marked() {
        let marked =
            Root(b"/src").marked(b"cc -I/src/a '/src' obj/src/a /srcs /src-b/c X=/src:/src/b ./src /src*");
        assert_eq!(marked.as_bstr(), "cc -I\0/a '\0' obj/src/a /srcs /src-b/c X=\0:\0/b ./src /src*");
        assert_eq!(Root(b"/a b").marked(b"cat /a b/c"), b"cat /a b/c");
    }

    #[test]
    fn another_spelling_reaches_the_root_too() {
        let reaches = |word: &str| absolute_pieces(word.as_bytes()).any(|it| Root(b"/a/b").is_reached_by(it));
        assert!(["-I/a", "/a//b/c", "x=/c/../a/b", "/"].into_iter().all(reaches));
        assert!(!["/a/bc", "a/b", "../a/b", "/usr/a/b"].into_iter().any(reaches));
    }
}
