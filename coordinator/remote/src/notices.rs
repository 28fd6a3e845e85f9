//! Lines for the top make's standard error.

use std::collections::HashSet;

use ferry_exec::without_error_numbers;
use parking_lot::Mutex;

/// A worker that has ever more to say is no longer passed on.
const MOST_SAID_ONCE: usize = 1000;

pub struct Notices {
    print: Box<dyn Fn(String) + Send + Sync>,
    said: Mutex<HashSet<String>>,
}

impl Notices {
    pub fn new(print: impl Fn(String) + Send + Sync + 'static) -> Self {
        Self { print: Box::new(print), said: Mutex::default() }
    }

    pub fn say(&self, line: String) {
        (self.print)(without_error_numbers(line));
    }

    pub fn say_once(&self, line: String) {
        let mut said = self.said.lock();
        if said.len() < MOST_SAID_ONCE && said.insert(line.clone()) {
            self.say(line);
        }
    }
}

/// A count of bytes, for people.
pub fn in_units(count: u64) -> String {
    match [(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")].into_iter().find(|(unit, _)| count >= *unit)
    {
        Some((unit, name)) => format!("{:.1} {name}", count as f64 / unit as f64),
        None => format!("{count} B"),
    }
}
