//! A compiler's dependency file. It breaks its lines by their length, so another root needs other breaks.

use bstr::ByteSlice;

use crate::root::Root;

const BREAK: &[u8] = b" \\\n";
const GCC_COLUMNS: usize = 72;
const CLANG_COLUMNS: usize = 75;

/// The file as the same compiler would write it for a project at `other`. None for one that it might not have written.
pub(crate) fn moved(text: &[u8], root: Root<'_>, other: &[u8], is_clangs: bool) -> Option<Vec<u8>> {
    let end = (0..text.len()).find(|&at| text[at] == b'\n' && !text[..at].ends_with(b"\\"))?;
    let (rule, phony_rules) = text.split_at(end);
    let rule = root.replaced(rule, other).replace(BREAK, " ");
    let (targets, sources) = rule.split_once_str(":")?;
    if rule.find_byteset(b"\\$#\t").is_some() || sources.contains(&b':') {
        return None;
    }
    let mut lines = Lines { text: Vec::new(), column: 0 };
    for target in targets.split_str(" ").filter(|word| !word.is_empty()) {
        match is_clangs {
            _ if lines.column == 0 => lines.add("", target),
            true if lines.column + target.len() + 2 > CLANG_COLUMNS => lines.wrap("  ", target),
            false if lines.column + target.len() > GCC_COLUMNS => lines.wrap(" ", target),
            _ => lines.add(" ", target),
        }
    }
    lines.add("", b":");
    for source in sources.split_str(" ").filter(|word| !word.is_empty()) {
        match is_clangs {
            true if lines.column + source.len() + 3 > CLANG_COLUMNS => {
                lines.wrap("  ", source);
                lines.column += 1;
            }
            false if lines.column + source.len() > GCC_COLUMNS => lines.wrap(" ", source),
            _ => lines.add(" ", source),
        }
    }
    Some([lines.text, root.replaced(phony_rules, other)].concat())
}

struct Lines {
    text: Vec<u8>,
    /// As the compiler counts it.
    column: usize,
}

impl Lines {
    fn add(&mut self, gap: &str, word: &[u8]) {
        self.text.extend(gap.bytes().chain(word.iter().copied()));
        self.column += gap.len() + word.len();
    }

    fn wrap(&mut self, indent: &str, word: &[u8]) {
        self.text.extend_from_slice(BREAK);
        self.column = 0;
        self.add(indent, word);
    }
}
