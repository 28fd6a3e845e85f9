//! The variables of `%` rules: `%`, and `%0` to `%9`.

/// The values of `%0` to `%9`, and then of `%`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Bindings([Option<Vec<u8>>; 11]);

const PLAIN: usize = 10;

/// The variable that `text` starts with, and the text after it.
fn variable(text: &[u8]) -> Option<(usize, &[u8])> {
    match text {
        [b'%', digit @ b'0'..=b'9', rest @ ..] => Some((usize::from(digit - b'0'), rest)),
        [b'%', rest @ ..] => Some((PLAIN, rest)),
        _ => None,
    }
}

impl Bindings {
    /// Each variable takes as much as it can, and at least one byte. Every try uses up some of `budget`.
    pub fn find(pattern: &[u8], name: &[u8], budget: &mut u32) -> Option<Bindings> {
        let mut bindings = Bindings::default();
        bindings.extend(pattern, name, budget).then_some(bindings)
    }

    fn extend(&mut self, mut pattern: &[u8], mut name: &[u8], budget: &mut u32) -> bool {
        loop {
            let (known, rest) = match variable(pattern) {
                None if pattern.is_empty() => return name.is_empty(),
                None => pattern.split_at(1),
                Some((index, rest)) => match &self.0[index] {
                    Some(value) => (value.as_slice(), rest),
                    None => return self.choose(index, rest, name, budget),
                },
            };
            let Some(after) = name.strip_prefix(known) else { return false };
            (pattern, name) = (rest, after);
        }
    }

    fn choose(&mut self, index: usize, rest: &[u8], name: &[u8], budget: &mut u32) -> bool {
        for length in (1..=name.len()).rev() {
            let Some(left) = budget.checked_sub(1) else { break };
            *budget = left;
            self.0[index] = Some(name[..length].to_vec());
            if self.extend(rest, &name[length..], budget) {
                return true;
            }
        }
        self.0[index] = None;
        false
    }

    /// `$%`
    pub fn stem(&self) -> Option<&[u8]> {
        self.0[PLAIN].as_deref()
    }

    /// Fills in the variables of unexpanded text, but not inside macro references. `%%` is a `%`.
    pub fn substitute(&self, mut text: &[u8]) -> Vec<u8> {
        let mut result = Vec::new();
        let mut depth = 0usize;
        while let Some(&byte) = text.first() {
            let bound =
                variable(text).filter(|_| depth == 0).and_then(|(index, rest)| match &self.0[index] {
                    Some(value) => Some((value.as_slice(), rest)),
                    None => Some((self.stem()?, &text[1..])),
                });
            let (piece, rest) = match (text, bound) {
                ([b'%', b'%', rest @ ..], _) if depth == 0 => (&text[..1], rest),
                (_, Some(bound)) => bound,
                ([b'$', next, ..], _) => {
                    depth += usize::from(b"({".contains(next));
                    text.split_at(2)
                }
                _ => {
                    if depth > 0 {
                        depth =
                            depth + usize::from(b"({".contains(&byte)) - usize::from(b")}".contains(&byte));
                    }
                    text.split_at(1)
                }
            };
            result.extend_from_slice(piece);
            text = rest;
        }
        result
    }
}
