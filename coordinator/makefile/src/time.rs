//! `strftime`, for `:gmtime` and `:localtime`.
#![allow(unsafe_code)]

use std::ffi::CString;

/// Empty if the time is out of range or the result is longer than any date.
pub(crate) fn format(format: &[u8], seconds: i64, local: bool) -> Vec<u8> {
    let Ok(format) = CString::new(format) else { return Vec::new() };
    let seconds = seconds as libc::time_t;
    let mut text = vec![0u8; 8192];
    // SAFETY: all zeros is a valid `tm`. Each pointer is to a live value of the right type, the format ends
    // with a zero byte, and `strftime` writes no more than the length it is given.
    let length = unsafe {
        let mut parts: libc::tm = std::mem::zeroed();
        let split = if local { libc::localtime_r } else { libc::gmtime_r };
        if split(&seconds, &mut parts).is_null() {
            return Vec::new();
        }
        libc::strftime(text.as_mut_ptr().cast(), text.len(), format.as_ptr(), &parts)
    };
    text.truncate(length);
    text
}
