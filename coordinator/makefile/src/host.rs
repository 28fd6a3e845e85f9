//! All that the evaluator asks of the world outside it.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::time::{SystemTime, UNIX_EPOCH};

use crate::limits::MAX_FILE;
use crate::text::path;
use crate::{Diagnostic, NodeId};

pub type Environment = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Clone, Copy, Debug)]
pub struct FileInfo {
    pub is_directory: bool,
    /// Seconds since 1970.
    pub modified: i64,
}

#[derive(Clone, Debug, Default)]
pub struct ShellOutput {
    pub stdout: Vec<u8>,
    /// The exit status, or the signal negated.
    pub status: i32,
}

/// Files, the shell and the terminal. Each method's default uses the real system.
pub trait Host {
    fn read(&self, file: &[u8]) -> io::Result<Vec<u8>> {
        let file = std::fs::File::open(path(file))?;
        let size = file.metadata()?.len();
        read_in_halves(&file, size).map_or_else(|| read_bounded(file, size), Ok)
    }

    /// Follows symbolic links. `None` if there is no such file.
    fn stat(&self, file: &[u8]) -> Option<FileInfo> {
        use std::os::unix::fs::MetadataExt;
        let metadata = std::fs::metadata(path(file)).ok()?;
        Some(FileInfo { is_directory: metadata.is_dir(), modified: metadata.mtime() })
    }

    /// Calls `each` with every name in a directory but `.` and `..`.
    fn list(&self, directory: &[u8], each: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        for entry in std::fs::read_dir(path(directory))? {
            each(entry?.file_name().as_bytes());
        }
        Ok(())
    }

    fn real_path(&self, file: &[u8]) -> Option<Vec<u8>> {
        Some(std::fs::canonicalize(path(file)).ok()?.into_os_string().into_vec())
    }

    fn change_directory(&self, directory: &[u8]) -> io::Result<()> {
        std::env::set_current_dir(path(directory))
    }

    /// Runs `shell -c command` for `!=`, `:sh` and their like.
    fn run(&self, shell: &[u8], command: &[u8], environment: &Environment) -> io::Result<ShellOutput> {
        let mut child = Command::new(path(shell))
            .arg("-c")
            .arg(path(command))
            .env_clear()
            .envs(environment.iter().map(|(name, value)| (path(name), path(value))))
            .stdout(Stdio::piped())
            .spawn()?;
        let stdout = child.stdout.take().map_or(Ok(Vec::new()), |pipe| read_bounded(pipe, 0));
        let status = child.wait()?;
        Ok(ShellOutput { stdout: stdout?, status: status.code().unwrap_or(-status.signal().unwrap_or(0)) })
    }

    /// Seconds since 1970.
    fn now(&self) -> i64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() as i64)
    }

    fn report(&self, diagnostic: &Diagnostic) {
        let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|v| v.is_empty());
        // Nothing can be done about a closed standard error.
        let _ = io::stderr().write_all(&diagnostic.render(colour));
    }

    /// One line of the log that `-d` asks for, without its newline.
    fn debug(&self, line: &[u8]) {
        let _ = io::stderr().write_all(&[line, b"\n"].concat());
    }

    /// A makefile has named a target or source for the first time, so its file may be looked at now.
    fn node_added(&self, _node: NodeId, _name: &[u8]) {}
}

/// The real system.
pub struct System;

impl Host for System {}

/// Nothing else can be done before a large makefile is in memory, so two threads read a half each. None for a small
/// file, and for one that turns out not to have this size.
fn read_in_halves(file: &std::fs::File, size: u64) -> Option<Vec<u8>> {
    use std::os::unix::fs::FileExt;
    const LEAST: u64 = 4 << 20;
    let mut text = (LEAST..=MAX_FILE as u64).contains(&size).then(|| vec![0; size as usize])?;
    let (front, back) = text.split_at_mut(size as usize / 2);
    std::thread::scope(|scope| {
        let helper =
            std::thread::Builder::new().spawn_scoped(scope, || file.read_exact_at(back, size / 2)).ok()?;
        file.read_exact_at(front, 0).and(helper.join().ok()?).ok()
    })?;
    (file.read_at(&mut [0], size).ok()? == 0).then_some(text)
}

/// Reads to the end, but refuses a source such as `/dev/zero` before it fills the memory.
pub fn read_bounded(source: impl io::Read, expected: u64) -> io::Result<Vec<u8>> {
    use io::Read;
    let too_large = || io::Error::other(format!("it is larger than {} MiB", MAX_FILE >> 20));
    if expected > MAX_FILE as u64 {
        return Err(too_large());
    }
    let mut text = Vec::with_capacity(expected as usize + 1);
    source.take(MAX_FILE as u64 + 1).read_to_end(&mut text)?;
    if text.len() > MAX_FILE { Err(too_large()) } else { Ok(text) }
}
