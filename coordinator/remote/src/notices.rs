//! Lines for the top make's standard error, and making text fit for them.

use std::collections::HashSet;
use std::sync::Mutex;

use ferry_exec::without_error_numbers;
use tokio::sync::mpsc;

use crate::lock;

/// A worker that has ever more to say is no longer passed on.
const MOST_SAID_ONCE: usize = 1000;

pub struct Notices {
    lines: mpsc::UnboundedSender<String>,
    said: Mutex<HashSet<String>>,
}

impl Notices {
    pub fn open() -> (Self, mpsc::UnboundedReceiver<String>) {
        let (lines, queue) = mpsc::unbounded_channel();
        (Self { lines, said: Mutex::default() }, queue)
    }

    pub fn say(&self, line: String) {
        let _ = self.lines.send(without_error_numbers(line));
    }

    pub fn say_once(&self, line: String) {
        let mut said = lock(&self.said);
        if said.len() < MOST_SAID_ONCE && said.insert(line.clone()) {
            self.say(line);
        }
    }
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

/// A count of bytes, for people.
pub fn in_units(count: u64) -> String {
    match [(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")].into_iter().find(|(unit, _)| count >= *unit)
    {
        Some((unit, name)) => format!("{:.1} {name}", count as f64 / unit as f64),
        None => format!("{count} B"),
    }
}
