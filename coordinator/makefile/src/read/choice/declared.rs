//! The dialect that a makefile asks for by name.

use crate::Dialect;
use crate::read::decode;
use crate::read::lines::Lines;
use crate::text::trim;

/// POSIX, if the first line that is not a comment is `.POSIX:`.
pub fn declared_dialect(text: &[u8]) -> Option<&'static Dialect> {
    let text = decode::from_unicode(text).unwrap_or_default();
    // Lines that end in CR alone would all read as the first.
    let text = match memchr::memchr(b'\n', &text) {
        None => decode::decode(text.into_owned()).0.into(),
        Some(_) => text,
    };
    let first =
        Lines::new(&text, 1).map(|line| line.cooked(&Dialect::BSD)).find(|line| !trim(line).is_empty())?;
    (trim(trim(&first).strip_prefix(b".POSIX")?) == b":").then_some(&Dialect::POSIX)
}
