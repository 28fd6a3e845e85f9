//! Shell patterns, for `:M`, `:N`, `make()` and wildcards in file names.

/// Whether all of `word` matches. Only the latest `*` is ever retried, so the cost is at most the product
/// of the two lengths.
pub fn matches(pattern: &[u8], word: &[u8]) -> bool {
    let mut p = 0;
    let mut w = 0;
    let mut retry = None;
    loop {
        if pattern.get(p) == Some(&b'*') {
            p += 1;
            if p == pattern.len() {
                return true;
            }
            retry = Some((p, w));
            continue;
        }
        let Some(&byte) = word.get(w) else { return p == pattern.len() };
        if let Some(length) = match_one(&pattern[p..], byte) {
            p += length;
            w += 1;
        } else if let Some((after_star, tried)) = retry {
            p = after_star;
            w = tried + 1;
            retry = Some((p, w));
        } else {
            return false;
        }
    }
}

/// The length of the pattern's first element, if that matches `byte`.
#[inline]
fn match_one(pattern: &[u8], byte: u8) -> Option<usize> {
    match *pattern.first()? {
        b'?' => Some(1),
        b'[' => match_class(pattern, byte),
        b'\\' => (*pattern.get(1)? == byte).then_some(2),
        literal => (literal == byte).then_some(1),
    }
}

/// As in bmake, a range may run either way, and the end of the pattern closes an open class.
fn match_class(pattern: &[u8], byte: u8) -> Option<usize> {
    let negated = pattern.get(1) == Some(&b'^');
    let mut at = 1 + usize::from(negated);
    let listed = loop {
        match pattern[at..] {
            [] | [b']', ..] => break false,
            [first, ..] if first == byte => break true,
            [first, b'-', last, ..] => {
                at += 2;
                if (first.min(last)..=first.max(last)).contains(&byte) {
                    at -= 2;
                    break true;
                }
            }
            _ => {}
        }
        at += 1;
    };
    let close = pattern[at..].iter().position(|&byte| byte == b']');
    (listed != negated).then(|| close.map_or(pattern.len(), |close| at + close + 1))
}
