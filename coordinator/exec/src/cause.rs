//! The words for an error of the system, which a make and its executor both print.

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
