//! Undoing what editors do to a file: byte-order marks, UTF-16, UTF-32 and the line ends of other systems.
//!
//! Any other bytes, Latin-1 among them, pass through as they are.

use std::borrow::Cow;

use crate::problem::Problem;

/// The text as UTF-8 if it was UTF-16 or UTF-32, without a byte-order mark. The error names the encoding.
pub(crate) fn from_unicode(text: &[u8]) -> Result<Cow<'_, [u8]>, &'static str> {
    let decoded = match text {
        [0xef, 0xbb, 0xbf, rest @ ..] => return Ok(Cow::Borrowed(rest)),
        [0xff, 0xfe, 0, 0, rest @ ..] => utf32(rest, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, rest @ ..] => utf32(rest, u32::from_be_bytes),
        [0xff, 0xfe, rest @ ..] | rest @ [1..=0x7f, 0, 1..=0x7f, 0, ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] | rest @ [0, 1..=0x7f, 0, 1..=0x7f, ..] => utf16(rest, u16::from_be_bytes),
        _ => return Ok(Cow::Borrowed(text)),
    };
    decoded.map(|text| Cow::Owned(text.into_bytes()))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, &'static str> {
    let (units, []) = bytes.as_chunks() else { return Err("UTF-16") };
    char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<_, _>>().map_err(|_| "UTF-16")
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, &'static str> {
    let (units, []) = bytes.as_chunks() else { return Err("UTF-32") };
    units.iter().map(|&bytes| char::from_u32(unit(bytes))).collect::<Option<_>>().ok_or("UTF-32")
}

/// The text with plain line ends. If it cannot be a makefile, also the line at fault and the reason.
pub(super) fn decode(mut text: Vec<u8>) -> (Vec<u8>, Option<(u32, Problem<'static>)>) {
    match from_unicode(&text) {
        Ok(Cow::Borrowed(same)) if same.len() == text.len() => {}
        Ok(changed) => text = changed.into_owned(),
        Err(encoding) => return (Vec::new(), Some((1, Problem::BadEncoding(encoding)))),
    }
    if memchr::memchr2(b'\r', 0, &text).is_none() {
        return (text, None);
    }
    let text = with_plain_line_ends(text);
    let line =
        memchr::memchr(0, &text).map(|zero| memchr::memchr_iter(b'\n', &text[..zero]).count() as u32 + 1);
    (text, line.map(|line| (line, Problem::ZeroByte)))
}

/// As `decode`, for a caller that can bear to miss a stray carriage return. It looks at the first line alone, and so
/// spares a large makefile a pass and a copy.
pub(super) fn if_plainly_needed(text: &[u8]) -> Cow<'_, [u8]> {
    let text = from_unicode(text).unwrap_or_default();
    match memchr::memchr2(b'\r', b'\n', &text).map(|end| text[end]) {
        Some(b'\r') => with_plain_line_ends(text.into_owned()).into(),
        _ => text,
    }
}

fn with_plain_line_ends(text: Vec<u8>) -> Vec<u8> {
    if !text.contains(&b'\n') {
        return text.into_iter().map(|byte| if byte == b'\r' { b'\n' } else { byte }).collect();
    }
    let mut plain = Vec::with_capacity(text.len());
    for line in text.split(|&byte| byte == b'\n') {
        plain.extend_from_slice(
            &line[..line.iter().rposition(|&byte| byte != b'\r').map_or(0, |last| last + 1)],
        );
        plain.push(b'\n');
    }
    plain.pop();
    plain
}
