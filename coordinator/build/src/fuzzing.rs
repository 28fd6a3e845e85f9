//! What the fuzz targets call, since the decoders are private.

use bstr::ByteSlice;

use crate::meta::file::{Record, checksum};

/// Reads a `.meta` file as it is, and with its checksum mended, since a fuzzer would never get past that. Says
/// whether the second was taken.
pub fn meta_file(input: &[u8]) -> bool {
    read(input);
    resealed(input).is_some_and(|text| read(&text))
}

fn read(text: &[u8]) -> bool {
    Record::parse(text).map(|record| record.files(b"DERW").count()).is_some()
}

/// The checksum ends the last line but one.
fn resealed(text: &[u8]) -> Option<Vec<u8>> {
    let line_end = text.strip_suffix(b"\n")?.rfind_byte(b'\n')?;
    let sealed = &text[..text[..line_end].rfind_byte(b' ')?];
    let sum = checksum(sealed);
    Some([sealed, format!(" {sum:016x}").as_bytes(), &text[line_end..]].concat())
}
