//! The terminal's last row, taken out of its scrolling region.
//!
//! A line that is redrawn at the cursor has to be wiped before anyone prints, and a job that opens `/dev/tty`,
//! as for a password, gives no warning. Here all output scrolls above the row, whoever writes it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use rustix::stdio::{stderr, stdout};
use rustix::termios::{LocalModes, isatty, tcgetattr, tcgetpgrp, tcgetwinsize};

const LEAST_ROWS: u16 = 4;
/// Lets the whole screen scroll and empties its last row, between saving the cursor and restoring it.
const GIVE_BACK: &[u8] = b"\x1b7\x1b[r\x1b[9999;1H\x1b[2K\x1b8";

static TAKEN: AtomicBool = AtomicBool::new(false);

/// Whether both streams go to a terminal that can move its cursor. `ferry | less` leaves the screen to `less`.
pub fn has_terminal() -> bool {
    let knows_escapes = std::env::var_os("TERM").is_some_and(|name| !name.is_empty() && name != "dumb");
    knows_escapes && isatty(stdout()) && isatty(stderr())
}

#[derive(Default)]
pub struct Footer {
    /// Rows and columns, when it was last drawn.
    size: (u16, u16),
    text: String,
}

impl Footer {
    /// `text` is ASCII.
    pub fn show(&mut self, text: &str) {
        let Some(size @ (rows, columns)) = usable_size() else { return Footer::hide() };
        let was_taken = TAKEN.load(SeqCst);
        if was_taken && size == self.size && text == self.text {
            return;
        }
        // A new size may have moved the old text to any row below the cursor.
        let wipe = if was_taken && size != self.size { "\x1b[J" } else { "" };
        // Down and up again scrolls if the cursor is on the last row, and else changes nothing.
        let make_room = format!("\x1b7\x1b[r\x1b8{wipe}\x1bD\x1b[A");
        let cut: String = text.chars().take(usize::from(columns) - 1).collect();
        let draw = format!("\x1b7\x1b[1;{}r\x1b[{rows};1H\x1b[0m\x1b[2K\x1b[7m{cut}\x1b[0m\x1b8", rows - 1);
        TAKEN.store(true, SeqCst);
        // One write, which no other process's can cut in two.
        let _ = crate::console::write_all(stderr(), (make_room + &draw).as_bytes());
        self.size = size;
        self.text = text.to_owned();
    }

    /// Safe in a signal handler.
    pub fn hide() {
        if TAKEN.swap(false, SeqCst) {
            let _ = crate::console::write_all(stderr(), GIVE_BACK);
        }
    }
}

impl Drop for Footer {
    fn drop(&mut self) {
        Footer::hide();
    }
}

/// None while the build is in the background, or a job such as an editor has the terminal in raw mode.
fn usable_size() -> Option<(u16, u16)> {
    let in_front = tcgetpgrp(stderr()).ok()? == rustix::process::getpgrp();
    let in_lines = tcgetattr(stderr()).ok()?.local_modes.contains(LocalModes::ICANON);
    let size = tcgetwinsize(stderr()).ok()?;
    (in_front && in_lines && size.ws_row >= LEAST_ROWS && size.ws_col > 1)
        .then_some((size.ws_row, size.ws_col))
}
