//! POSIX extended regular expressions, by the C library: `:C` needs their leftmost-longest matching.
#![allow(unsafe_code)]

mod simple;

use std::ffi::{CStr, CString};
use std::mem::MaybeUninit;

pub(crate) use self::simple::Groups;
use self::simple::Simple;
use crate::number;
use crate::text::Cursor;

/// Spares the library measuring the rest of a long word at each match, where it has a flag for that.
#[cfg(any(target_env = "gnu", target_vendor = "apple", target_os = "freebsd"))]
const LENGTH_IS_GIVEN: libc::c_int = libc::REG_STARTEND;
#[cfg(not(any(target_env = "gnu", target_vendor = "apple", target_os = "freebsd")))]
const LENGTH_IS_GIVEN: libc::c_int = 0;

pub(crate) struct Regex {
    compiled: Box<MaybeUninit<libc::regex_t>>,
    simple: Option<Simple>,
    pub group_count: usize,
}

impl Regex {
    pub fn new(pattern: &[u8]) -> Result<Regex, String> {
        let group_count = survey(pattern)?;
        let source = CString::new(pattern).map_err(|_| "it holds a zero byte")?;
        let mut compiled = Box::new(MaybeUninit::uninit());
        // SAFETY: `regcomp` initialises the value it is pointed at, and the source ends with a zero byte.
        let code = unsafe { libc::regcomp(compiled.as_mut_ptr(), source.as_ptr(), libc::REG_EXTENDED) };
        if code == 0 {
            return Ok(Regex { compiled, simple: Simple::new(pattern), group_count });
        }
        let mut reason = [0u8; 128];
        // SAFETY: the code is from `regcomp` on this value, and the length is that of the buffer.
        unsafe { libc::regerror(code, compiled.as_ptr(), reason.as_mut_ptr().cast(), reason.len()) };
        Err(CStr::from_bytes_until_nul(&reason).unwrap_or_default().to_string_lossy().to_lowercase())
    }

    /// The first match in `text`. `^` matches only if `at_start`. `copy` is scratch space for a run of
    /// calls on ever shorter tails of one word, and must be empty for the first.
    pub fn find(&self, text: &[u8], at_start: bool, copy: &mut Vec<u8>) -> Option<Groups> {
        if let Some(Ok(sure)) =
            self.simple.as_ref().map(|simple| simple.find(text, at_start, self.group_count))
        {
            return sure;
        }
        if copy.len() <= text.len() {
            *copy = [text, b"\0"].concat();
        }
        self.ask_library(&copy[copy.len() - text.len() - 1..], at_start)
    }

    /// `text` must end with a zero byte.
    fn ask_library(&self, text: &[u8], at_start: bool) -> Option<Groups> {
        if text.last() != Some(&0) {
            return None;
        }
        let mut found = [libc::regmatch_t { rm_so: -1, rm_eo: -1 }; 10];
        let wanted = found.len().min(self.group_count + 1);
        found[0] = libc::regmatch_t { rm_so: 0, rm_eo: (text.len() - 1) as libc::regoff_t };
        let flags = LENGTH_IS_GIVEN | if at_start { 0 } else { libc::REG_NOTBOL };
        // SAFETY: the expression is compiled, the text ends with a zero byte, and `found` has room for
        // `wanted` entries.
        let code = unsafe {
            libc::regexec(self.compiled.as_ptr(), text.as_ptr().cast(), wanted, found.as_mut_ptr(), flags)
        };
        let range = |group: libc::regmatch_t| {
            (0 <= group.rm_so && group.rm_so <= group.rm_eo)
                .then_some(group.rm_so as usize..group.rm_eo as usize)
        };
        (code == 0).then(|| found.map(range))
    }
}

impl Drop for Regex {
    fn drop(&mut self) {
        // SAFETY: a `Regex` exists only after `regcomp` succeeded, and is freed only here.
        unsafe { libc::regfree(self.compiled.as_mut_ptr()) }
    }
}

/// Counts the groups, and refuses what would exhaust the library's stack or memory: it recurses on
/// nesting, and copies an operand once for each repetition.
fn survey(pattern: &[u8]) -> Result<usize, String> {
    const MAX_DEPTH: usize = 100;
    const MAX_SIZE: usize = 4000;
    let mut cursor = Cursor::new(pattern);
    let mut groups = 0;
    let mut size = 0usize;
    let mut operand = 0usize;
    let mut open = Vec::new();
    while let [byte, ..] = *cursor.rest() {
        cursor.at += 1;
        let before = size;
        size += 1;
        match byte {
            b'(' => {
                groups += 1;
                open.push(before);
            }
            b')' => operand = size - open.pop().unwrap_or(before),
            b'*' | b'?' => operand += 1,
            b'+' | b'{' => {
                let copies = if byte == b'+' { 2 } else { repetitions(&mut cursor) };
                size = size.saturating_add(operand.saturating_mul(copies - 1));
                operand = operand.saturating_mul(copies);
            }
            _ => {
                operand = 1;
                cursor.at += usize::from(byte == b'\\');
                if byte == b'[' {
                    skip_class(&mut cursor);
                }
            }
        }
        if size > MAX_SIZE || open.len() > MAX_DEPTH {
            return Err(format!("it has over {MAX_SIZE} parts or is nested over {MAX_DEPTH} deep"));
        }
    }
    Ok(groups)
}

fn repetitions(cursor: &mut Cursor) -> usize {
    let least = number::integer(cursor, 10).unwrap_or(0);
    let most =
        if cursor.eat(b",") { number::integer(cursor, 10).unwrap_or(least.saturating_add(1)) } else { least };
    cursor.eat(b"}");
    least.max(most).clamp(1, 1 << 20) as usize
}

fn skip_class(cursor: &mut Cursor) {
    cursor.eat(b"^");
    cursor.eat(b"]");
    while !cursor.rest().is_empty() && !cursor.eat(b"]") {
        if cursor.eat(b"[:") || cursor.eat(b"[.") || cursor.eat(b"[=") {
            cursor.take_while(|byte| byte != b']');
        }
        cursor.at += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn direct_matcher_agrees_with_the_library() {
        let mut random = fastrand::Rng::with_seed(1);
        let parts =
            ["a", "b", ".", "\\.", "[ab]", "[^a]", "[a-c]", "*", "*", "+", "?", "(", ")", "(.*)", "(a+)"];
        let mut compared = 0;
        for _ in 0..20_000 {
            let middle: String =
                (0..random.usize(1..7)).map(|_| parts[random.usize(..parts.len())]).collect();
            let pattern = format!("{}{middle}{}", ["", "^"][random.usize(..2)], ["", "$"][random.usize(..2)]);
            let Ok(regex) = Regex::new(pattern.as_bytes()) else { continue };
            let text: String =
                (0..random.usize(..7)).map(|_| ['a', 'b', 'c', '.'][random.usize(..4)]).collect();
            let at_start = random.bool();
            if let Some(Ok(direct)) =
                regex.simple.as_ref().map(|simple| simple.find(text.as_bytes(), at_start, regex.group_count))
            {
                assert_eq!(
                    direct,
                    regex.ask_library(format!("{text}\0").as_bytes(), at_start),
                    "{pattern} on {text}"
                );
                compared += 1;
            }
        }
        assert!(compared > 5000, "only {compared} were compared");
    }
}
