//! Numbers as C's library reads them, which is how makefiles expect them to be read.

use crate::text::{Cursor, trim_start};

/// Reads an integer as `strtol` does; radix 0 lets a prefix choose. Without digits the cursor stays.
pub(crate) fn integer(cursor: &mut Cursor, radix: u32) -> Option<i128> {
    let mut ahead = *cursor;
    ahead.skip_space();
    let negative = ahead.eat(b"-");
    if !negative {
        ahead.eat(b"+");
    }
    let hexadecimal = matches!(radix, 0 | 16)
        && ahead.ahead(2).is_ascii_hexdigit()
        && (ahead.eat(b"0x") || ahead.eat(b"0X"));
    let radix = match radix {
        _ if hexadecimal => 16,
        0 if ahead.peek() == b'0' => 8,
        0 => 10,
        given => given,
    };
    let digits = ahead.take_while(|byte| char::from(byte).is_digit(radix));
    if digits.is_empty() {
        return None;
    }
    *cursor = ahead;
    let magnitude = digits
        .iter()
        .filter_map(|&digit| char::from(digit).to_digit(radix))
        .fold(0i128, |sum, digit| sum.saturating_mul(radix.into()).saturating_add(digit.into()));
    Some(if negative { -magnitude } else { magnitude })
}

/// The value of an operand of a condition, if all of it is a number. An empty operand is zero.
pub(crate) fn operand(text: &[u8]) -> Option<f64> {
    let mut cursor = Cursor::new(text);
    let whole = integer(&mut cursor, if text.get(1) == Some(&b'x') { 16 } else { 10 });
    match cursor.peek() {
        0 if whole.is_none_or(|whole| whole.unsigned_abs() <= u64::MAX.into()) => {
            Some(whole.unwrap_or(0) as f64)
        }
        0 | b'.' | b'e' | b'E' => std::str::from_utf8(trim_start(text)).ok()?.parse().ok(),
        _ => None,
    }
}

/// The key of `:On`: a leading integer, scaled by a `k`, `M` or `G` after it.
pub(crate) fn scaled(word: &[u8]) -> i128 {
    let mut cursor = Cursor::new(word);
    let number = integer(&mut cursor, 0).unwrap_or(0);
    number.saturating_mul(match cursor.peek().to_ascii_lowercase() {
        b'k' => 1 << 10,
        b'm' => 1 << 20,
        b'g' => 1 << 30,
        _ => 1,
    })
}

/// Reads `yes`, `no`, `on`, `off`, `true`, `false`, `1` and `0` by their first letters.
pub fn boolean(text: &[u8], default: bool) -> bool {
    match text {
        [] => default,
        [b'0' | b'f' | b'F' | b'n' | b'N', ..] | [b'o' | b'O', b'f' | b'F', ..] => false,
        _ => true,
    }
}
