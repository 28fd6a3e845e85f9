//! The values that plain assignments give, for the names of included files and of targets. What would take a command,
//! a function or a modifier to work out is unknown.

use foldhash::HashMap;

use crate::Environment;
use crate::assignment::{Assignment, Kind};
use crate::text::{Cursor, closing_bracket, double_dollars, fields, find};

/// Bytes that one scan may go through to expand. After that all is unknown.
const MOST_WORK: usize = 16 << 20;
/// What looking a variable up counts for.
const WORK_PER_REFERENCE: usize = 64;
const DEEPEST: usize = 32;

struct Variable {
    /// Not yet expanded. `None` if it is unknown.
    value: Option<Vec<u8>>,
    is_from_command_line: bool,
}

pub(super) struct Values<'e> {
    assigned: HashMap<Vec<u8>, Variable>,
    environment: &'e Environment,
    work: std::cell::Cell<usize>,
}

impl<'e> Values<'e> {
    pub fn new(environment: &'e Environment) -> Self {
        Values { assigned: HashMap::default(), environment, work: Default::default() }
    }

    pub fn is_defined(&self, name: &[u8]) -> bool {
        self.assigned.contains_key(name) || self.environment.contains_key(name)
    }

    pub fn assign(&mut self, assignment: &Assignment, is_from_command_line: bool) {
        let Some(name) = self.expand(assignment.name) else { return };
        if !is_from_command_line && self.assigned.get(&name).is_some_and(|old| old.is_from_command_line) {
            return;
        }
        let value = match assignment.kind {
            Kind::Default if self.is_defined(&name) => return,
            Kind::Plain | Kind::Default => Some(assignment.value.to_vec()),
            Kind::Expand | Kind::Immediate | Kind::Quoted => {
                self.expand(assignment.value).map(|value| double_dollars(&value))
            }
            Kind::Append => {
                let inherited = || Some(self.environment.get(&name).cloned().unwrap_or_default());
                let old = self.assigned.remove(&name).map_or_else(inherited, |old| old.value);
                old.map(|mut value| {
                    value.extend((!value.is_empty()).then_some(b' '));
                    value.extend_from_slice(assignment.value);
                    value
                })
            }
            Kind::Shell => None,
        };
        self.assigned.insert(name, Variable { value, is_from_command_line });
    }

    pub fn expand(&self, text: &[u8]) -> Option<Vec<u8>> {
        let mut out = Vec::new();
        self.expand_into(text, 0, &mut out).map(|()| out)
    }

    fn spend(&self, work: usize) -> Option<()> {
        self.work.set(self.work.get().saturating_add(work));
        (self.work.get() <= MOST_WORK).then_some(())
    }

    fn expand_into(&self, text: &[u8], depth: usize, out: &mut Vec<u8>) -> Option<()> {
        self.spend(text.len()).filter(|()| depth <= DEEPEST)?;
        let mut cursor = Cursor::new(text);
        while cursor.copy_to_dollar(out) {
            let rest = &cursor.rest()[1..];
            let (inside, length) = match rest.first()? {
                b'(' | b'{' => closing_bracket(rest).map(|end| (&rest[1..end], end + 1))?,
                _ => (&rest[..1], 1),
            };
            cursor.at += 1 + length;
            match rest[0] {
                b'$' => out.push(b'$'),
                _ => self.reference(inside, depth + 1, out)?,
            }
        }
        Some(())
    }

    /// `inside` is what stands between the brackets.
    fn reference(&self, inside: &[u8], depth: usize, out: &mut Vec<u8>) -> Option<()> {
        self.spend(WORK_PER_REFERENCE)?;
        let mut expanded = Vec::new();
        self.expand_into(inside, depth, &mut expanded)?;
        let name = &expanded[..find(&expanded, b':').unwrap_or(expanded.len())];
        let value = match (self.assigned.get(name), self.environment.get(name)) {
            (Some(variable), _) => &variable.value.as_ref()?[..],
            (None, Some(value)) => value,
            // Included files are looked for from there.
            (None, None) if name == b"CURDIR" => b".",
            // A function, or a variable that the make sets.
            (None, None) if name.contains(&b' ') || !name.first()?.is_ascii_alphanumeric() => return None,
            (None, None) => b"",
        };
        let Some(substitution) = expanded.get(name.len() + 1..) else {
            return self.expand_into(value, depth, out);
        };
        let (old, new) = substitution.split_at(find(substitution, b'=')?);
        let mut words = Vec::new();
        self.expand_into(value, depth, &mut words)?;
        for (position, word) in fields(&words).enumerate() {
            self.spend(word.len() + substitution.len())?;
            out.extend((position > 0).then_some(b' '));
            out.extend(substitute(word, old, &new[1..]).unwrap_or_else(|| word.to_vec()));
        }
        Some(())
    }
}

/// `$(NAME:old=new)` for one word. `None` if it does not match.
fn substitute(word: &[u8], old: &[u8], new: &[u8]) -> Option<Vec<u8>> {
    let Some(percent) = find(old, b'%') else { return Some([word.strip_suffix(old)?, new].concat()) };
    let stem = word.strip_prefix(&old[..percent])?.strip_suffix(&old[percent + 1..])?;
    Some(find(new, b'%').map_or_else(|| new.to_vec(), |at| [&new[..at], stem, &new[at + 1..]].concat()))
}
