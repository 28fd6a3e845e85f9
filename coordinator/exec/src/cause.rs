//! Making the system's errors and other machines' words fit to print, as a make and its executor both do.

/// The system's words for an error, without Rust's "(os error N)", and with the limit if that is the cause.
pub fn cause(error: &std::io::Error) -> String {
    let words = without_error_numbers(error.to_string());
    match rustix::process::getrlimit(rustix::process::Resource::Nofile).current {
        Some(limit) if error.raw_os_error() == Some(libc::EMFILE) => {
            format!("{words} (the limit is {limit}; raise it with ulimit -n)")
        }
        _ => words,
    }
}

/// The same for a message that has such errors in it.
pub fn without_error_numbers(mut message: String) -> String {
    while let Some(start) = message.find(" (os error ")
        && let Some(length) = message[start..].find(')')
    {
        message.replace_range(start..=start + length, "");
    }
    message
}

/// A worker's words, made fit for one line of a terminal or a report.
pub fn printable(text: &str) -> String {
    const LONGEST: usize = 500;
    let start = &text[..text.char_indices().nth(LONGEST).map_or(text.len(), |(end, _)| end)];
    without_error_numbers(printable_whole(start))
}

pub fn printable_whole(text: &str) -> String {
    let mut line = String::new();
    for character in text.chars() {
        if character.is_control() { line.extend(character.escape_default()) } else { line.push(character) }
    }
    line
}
