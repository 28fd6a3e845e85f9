//! Runs a section's examples in a directory of their own, with the built programs first on `PATH`.

use std::path::Path;

use crate::support::{FERRY, Run, Tree};

/// Stands between a command's output and its status, and after that.
const MARK: char = '\u{1}';

pub struct Session {
    tree: Tree,
    home: Tree,
}

/// A command of a `console` block, and the lines under it.
pub struct Exchange<'a> {
    pub command: String,
    shown: Vec<&'a str>,
}

pub fn exchanges(transcript: &str) -> Vec<Exchange<'_>> {
    let mut all: Vec<Exchange> = Vec::new();
    for line in transcript.lines() {
        match (line.strip_prefix("$ "), all.last_mut()) {
            (_, Some(last)) if last.command.ends_with('\\') => last.command.extend(["\n", line]),
            (Some(command), _) => all.push(Exchange { command: command.to_owned(), shown: Vec::new() }),
            (None, Some(last)) => last.shown.push(line),
            (None, None) => panic!("a console block must start with `$ `:\n{transcript}"),
        }
    }
    all
}

impl Session {
    pub fn new() -> Session {
        Session { tree: Tree::empty(), home: Tree::empty() }
    }

    pub fn write(&self, name: &str, text: &str) -> Result<(), String> {
        self.tree.write(name, text);
        Ok(())
    }

    pub fn read_makefile(&self, text: &str) -> Result<(), String> {
        self.write("Makefile", text)?;
        self.set_up("ferry -W -V MAKE")
    }

    pub fn set_up(&self, script: &str) -> Result<(), String> {
        let run = self.shell(&format!("set -e\n{script}"));
        if run.status.success() {
            Ok(())
        } else {
            Err(format!("`{}` failed:\n{}", script.trim(), run.stdout))
        }
    }

    pub fn replay(&self, transcript: &str, may_fail: bool) -> Result<(), String> {
        let exchanges = exchanges(transcript);
        let marked =
            |it: &Exchange| format!("{}\nended=$?; printf {MARK}$ended{MARK}; (exit $ended)\n", it.command);
        let run = self.shell(&exchanges.iter().map(marked).collect::<String>());
        let mut parts = run.stdout.split(MARK);
        for (position, Exchange { command, shown }) in exchanges.iter().enumerate() {
            let (printed, status) = (parts.next().unwrap_or_default(), parts.next().unwrap_or("none"));
            let is_asked =
                exchanges.get(position + 1).is_some_and(|next| next.command.starts_with("echo $?"));
            let ended_well = status == "0" || (status != "none" && (may_fail || is_asked));
            if !ended_well || !lines_match(&trimmed(shown.iter().copied()), &trimmed(printed.lines())) {
                return Err(format!("`{command}` ended with status {status}, and printed:\n{printed}"));
            }
        }
        Ok(())
    }

    fn shell(&self, script: &str) -> Run {
        let programs = Path::new(FERRY).parent().unwrap().display();
        let mut shell = self.tree.program("/bin/sh", &["-c", &format!("exec 2>&1\n{script}")]);
        shell.env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap())).env("LC_ALL", "C");
        self.tree.run(shell.env("HOME", self.home.root()).env("CHECKOUT", super::checkout()))
    }
}

/// Blanks at the end cannot be seen on a page.
fn trimmed<'a>(lines: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut lines: Vec<_> = lines.map(str::trim_end).collect();
    while lines.pop_if(|line| line.is_empty()).is_some() {}
    lines
}

fn lines_match(shown: &[&str], printed: &[&str]) -> bool {
    match (shown, printed) {
        (["...", rest @ ..], _) => (0..=printed.len()).any(|skipped| lines_match(rest, &printed[skipped..])),
        ([shown, rest @ ..], [line, later @ ..]) => text_matches(shown, line) && lines_match(rest, later),
        _ => shown.is_empty() && printed.is_empty(),
    }
}

fn text_matches(shown: &str, line: &str) -> bool {
    let Some((head, tail)) = shown.split_once("...") else { return shown == line };
    let Some(rest) = line.strip_prefix(head) else { return false };
    (0..=rest.len()).filter_map(|skipped| rest.get(skipped..)).any(|rest| text_matches(tail, rest))
}
