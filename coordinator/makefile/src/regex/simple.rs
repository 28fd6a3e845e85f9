//! A direct matcher for the expressions that makefiles mostly use: no alternatives, and repetition of single
//! characters only. It is some twenty times faster than the C library, to which it leaves whatever it is not
//! sure of.

use std::ops::Range;

use crate::text::Cursor;

/// The whole match, then `\1` to `\9`.
pub(crate) type Groups = [Option<Range<usize>>; 10];

enum Step {
    /// From `least` to `most` bytes of a set.
    Bytes {
        set: Box<[bool; 256]>,
        least: usize,
        most: usize,
    },
    Open(usize),
    Close(usize),
    Start,
    End,
}

pub(super) struct Simple {
    steps: Vec<Step>,
    repetitions: usize,
}

/// The answer needs the library.
pub(super) struct Unsure;

struct Attempt<'a> {
    text: &'a [u8],
    at_start: bool,
    bounds: [[usize; 2]; 10],
    /// Keeps backtracking linear in the text.
    budget: usize,
}

impl Simple {
    pub fn new(pattern: &[u8]) -> Option<Simple> {
        const LONGEST: usize = 100;
        let mut cursor = Cursor::new(Some(pattern).filter(|pattern| pattern.len() <= LONGEST)?);
        let mut steps = Vec::new();
        let mut open = Vec::new();
        let mut groups = 0;
        let mut repetitions = 0;
        while let [byte, ..] = *cursor.rest() {
            cursor.at += 1;
            steps.push(match byte {
                b'(' if groups < 9 => {
                    groups += 1;
                    open.push(groups);
                    Step::Open(groups)
                }
                b')' => Step::Close(open.pop()?),
                b'^' => Step::Start,
                b'$' => Step::End,
                b'(' | b'|' | b'{' | b'*' | b'+' | b'?' => return None,
                _ => {
                    let set = read_set(byte, &mut cursor)?;
                    let (least, most) = match cursor.peek() {
                        b'*' => (0, usize::MAX),
                        b'+' => (1, usize::MAX),
                        b'?' => (0, 1),
                        _ => (1, 1),
                    };
                    cursor.at += usize::from(least != most);
                    repetitions += usize::from(least != most);
                    Step::Bytes { set, least, most }
                }
            });
        }
        open.is_empty().then_some(Simple { steps, repetitions })
    }

    pub fn find(&self, text: &[u8], at_start: bool, group_count: usize) -> Result<Option<Groups>, Unsure> {
        let mut attempt = Attempt { text, at_start, bounds: [[0; 2]; 10], budget: 32 * text.len() + 256 };
        let last_start = if matches!(self.steps.first(), Some(Step::Start)) { 0 } else { text.len() };
        for start in 0..=last_start {
            let Some(end) = attempt.run(&self.steps, start)? else { continue };
            // With several repetitions, the greediest match need not be the longest.
            if self.repetitions > 1 && end < text.len() {
                return Err(Unsure);
            }
            attempt.bounds[0] = [start, end];
            let bounds = &attempt.bounds;
            return Ok(Some(std::array::from_fn(|group| {
                (group <= group_count).then(|| bounds[group][0]..bounds[group][1])
            })));
        }
        Ok(None)
    }
}

impl Attempt<'_> {
    /// Where the greediest match of `steps` from `at` ends.
    fn run(&mut self, steps: &[Step], mut at: usize) -> Result<Option<usize>, Unsure> {
        for (index, step) in steps.iter().enumerate() {
            match *step {
                Step::Open(group) => self.bounds[group][0] = at,
                Step::Close(group) => self.bounds[group][1] = at,
                Step::Start if at == 0 && self.at_start => {}
                Step::End if at == self.text.len() => {}
                Step::Start | Step::End => return Ok(None),
                Step::Bytes { ref set, least, most } => {
                    let count =
                        self.text[at..].iter().take(most).take_while(|&&byte| set[usize::from(byte)]).count();
                    self.budget = self.budget.checked_sub(count + 1).ok_or(Unsure)?;
                    if count < least {
                        return Ok(None);
                    }
                    for taken in (least + 1..=count).rev() {
                        if let Some(end) = self.run(&steps[index + 1..], at + taken)? {
                            return Ok(Some(end));
                        }
                    }
                    at += least;
                }
            }
        }
        Ok(Some(at))
    }
}

/// The bytes that one character, escape or bracket expression matches; `first` has been read.
fn read_set(first: u8, cursor: &mut Cursor) -> Option<Box<[bool; 256]>> {
    let mut set = Box::new([first == b'.'; 256]);
    match first {
        b'\\' if b".[]\\()*+?{}|^$/-".contains(&cursor.peek()) => {
            set[usize::from(cursor.peek())] = true;
            cursor.at += 1;
        }
        b'\\' => return None,
        b'[' => {
            let negated = cursor.eat(b"^");
            let mut members = cursor.take_while(|byte| byte != b']' && byte != b'[');
            if members.is_empty() || !cursor.eat(b"]") {
                return None;
            }
            while let [low, b'-', high, rest @ ..] | [low @ high, rest @ ..] = members {
                set.get_mut(usize::from(*low)..=usize::from(*high))?.fill(true);
                members = rest;
            }
            for member in set.iter_mut() {
                *member ^= negated;
            }
        }
        literal => set[usize::from(literal)] = true,
    }
    Some(set)
}
