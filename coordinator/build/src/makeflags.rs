//! The words of `MAKEFLAGS` that are about the number of jobs and the jobserver.

use std::borrow::Cow;

use bstr::ByteSlice;

/// A variable that nothing uses. Assignments to it are words that every make accepts.
const CARRIER: &str = ".FERRY.JOBS=";
const OPENING: &str = " .FERRY.JOBS=$(if .FERRY.JOBS=,,";
const CLOSING: &str = " .FERRY.JOBS=)";

/// Names a jobserver to all who look for one in `MAKEFLAGS`, though each stops at another's way of saying it.
///
/// | Reader | It wants | It stops at | So |
/// | --- | --- | --- | --- |
/// | GNU make | `GNUMAKEFLAGS` | `-J` (4.4), `fifo:` (4.3) | All is in the untaken half of an `$(if)`, which only it expands |
/// | bmake | `-J R,W` | Any long option | The other words are assignments to it |
/// | ninja | A word `--jobserver-auth=fifo:PATH` | | That follows an escaped blank, which ends a word only for ninja |
/// | GCC | The last `--jobserver-auth=` anywhere | `fifo:` (12) | `R,W` comes last, within a word that ninja skips |
pub(crate) fn announcement(descriptors: &str, fifo: Option<&str>) -> String {
    let for_ninja = fifo.map(|fifo| format!(r" {CARRIER}\ --jobserver-auth=fifo:{fifo}")).unwrap_or_default();
    format!("{OPENING} -J {descriptors}{for_ninja} {CARRIER}--jobserver-auth={descriptors}{CLOSING}")
}

/// With a parent ferry's announcement cut down to its `-J R,W`.
pub fn simplified(flags: &[u8]) -> Cow<'_, [u8]> {
    let parts = flags.split_once_str(OPENING).and_then(|(before, rest)| {
        let (inner, after) = rest.split_once_str(CLOSING)?;
        let for_bmake = &inner[..inner.find(format!(" {CARRIER}"))?];
        Some([before, for_bmake, after])
    });
    parts.map_or(flags.into(), |parts| parts.concat().into())
}

/// The part of GNU make's `MAKEFLAGS` that holds flags, and the rest, which holds variables.
pub fn split(value: &[u8]) -> (&[u8], &[u8]) {
    value.split_at(value.find(" -- ").unwrap_or(value.len()))
}

/// Whether this argument of GNU make's sets the number of jobs, as `-j4`, `-sj` and `--jobs=4` do.
pub fn asks_for_jobs(word: &[u8]) -> bool {
    const WITHOUT_VALUE: &[u8] = b"BLRSbdeikmnpqrstw";
    let letters = word.strip_prefix(b"-").unwrap_or_default();
    word.starts_with(b"--jobs")
        || letters.iter().find(|letter| !WITHOUT_VALUE.contains(letter)) == Some(&b'j')
}

fn is_job_word(word: &[u8]) -> bool {
    word.starts_with(b"--jobserver-")
        || word.strip_prefix(b"-j").is_some_and(|rest| rest.iter().all(u8::is_ascii_digit))
}

/// The descriptors of the jobserver, if it is a pipe.
pub fn jobserver_pipe(value: &[u8]) -> Option<[u32; 2]> {
    let words = split(value).0.split_str(" ");
    let (_, address) = words.filter_map(|word| word.split_once_str("--jobserver-")).last()?;
    let (read, write) = address.split_once_str("=")?.1.to_str().ok()?.split_once(',')?;
    Some([read.parse().ok()?, write.parse().ok()?])
}

/// The same flags whatever the number of jobs is, and with no descriptor of this machine.
pub fn without_job_words(value: &[u8]) -> Vec<u8> {
    let value = simplified(value);
    let (flags, variables) = split(&value);
    let mut kept = Vec::new();
    let mut words = flags.split_str(" ").peekable();
    while let Some(word) = words.next() {
        if word == b"-j" || word == b"-J" {
            words.next_if(|next| next.first().is_some_and(u8::is_ascii_digit));
        } else if !is_job_word(word) && !word.starts_with(CARRIER.as_bytes()) {
            kept.push(word);
        }
    }
    // A GNU make in between passes the carrier on among its variables.
    let variables = variables.replace(format!(" {CARRIER}"), "");
    let variables = if variables == b" --" { &[][..] } else { &variables };
    [&bstr::join(" ", kept), variables].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_announcement_can_be_read_and_removed() {
        for fifo in [None, Some("/proc/7/fd/15")] {
            let flags = format!("{} -j 3 -s A=b", announcement("15,16", fifo)).into_bytes();
            assert_eq!(simplified(&flags).as_bstr(), " -J 15,16 -j 3 -s A=b");
            assert_eq!(jobserver_pipe(&flags), Some([15, 16]));
            assert_eq!(without_job_words(&flags).as_bstr(), " -s A=b");
        }
        assert_eq!(without_job_words(b"k -j3 --jobserver-auth=3,4 -- .FERRY.JOBS=").as_bstr(), "k");
    }
}
