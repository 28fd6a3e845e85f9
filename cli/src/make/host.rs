//! The evaluator's view of the system: the real one, with the debug log and the early look at files.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Write};

use bstr::ByteSlice;
use ferry_build::{Prefetch, cause, path};
use ferry_makefile::{Environment, FileInfo, Host, NodeId, ShellOutput, System};

use super::early::Texts;

/// bmake's own makefiles refuse meta mode unless this device exists. ferry's tracer stands in for it.
pub const FILEMON: Option<&[u8]> = if cfg!(target_os = "linux") { Some(b"/dev/filemon") } else { None };

/// Shared between the makefile, whose host it is, and the make around it.
#[derive(Default)]
pub struct Surroundings {
    /// Standard error if none.
    log: RefCell<Option<Box<dyn Write>>>,
    /// None while no build is in view.
    prefetch: RefCell<Option<Prefetch>>,
    /// What was read to choose the dialect.
    texts: RefCell<Texts>,
}

impl Surroundings {
    /// `-dF`
    pub fn log_to(&self, name: &[u8]) -> Result<(), String> {
        let (appends, name) = name.strip_prefix(b"+").map_or((false, name), |name| (true, name));
        *self.log.borrow_mut() = match name {
            b"stderr" => None,
            b"stdout" => Some(Box::new(io::stdout())),
            _ => {
                let numbered = name.strip_suffix(b"%d").filter(|stem| stem.ends_with(b"."));
                let name = numbered
                    .map_or(name.to_vec(), |stem| [stem, std::process::id().to_string().as_bytes()].concat());
                let file = File::options()
                    .write(true)
                    .create(true)
                    .append(appends)
                    .truncate(!appends)
                    .open(path(&name));
                let refuse =
                    |error| format!("cannot open the debug log {}: {}", name.as_bstr(), cause(&error));
                Some(Box::new(file.map_err(refuse)?))
            }
        };
        Ok(())
    }

    pub fn start_prefetching(&self) {
        *self.prefetch.borrow_mut() = Some(Prefetch::default());
    }

    pub fn take_prefetch(&self) -> Prefetch {
        self.prefetch.take().unwrap_or_default()
    }

    pub fn keep_texts(&self, texts: Texts) {
        self.texts.replace(texts);
    }

    pub fn has_text(&self, file: &[u8]) -> bool {
        self.texts.borrow().files.contains_key(file)
    }

    /// The text of a makefile that cannot be read again, by the name that `-f` gave.
    pub fn take_stream(&self, name: &[u8]) -> Option<Vec<u8>> {
        let streams = &mut self.texts.borrow_mut().streams;
        streams.iter().position(|(known, _)| known == name).map(|position| streams.remove(position).1)
    }

    pub fn files_may_have_changed(&self) {
        self.texts.borrow_mut().files.clear();
        if let Some(prefetch) = &mut *self.prefetch.borrow_mut() {
            prefetch.discard();
        }
    }
}

impl Host for Surroundings {
    fn read(&self, file: &[u8]) -> io::Result<Vec<u8>> {
        self.texts.borrow_mut().files.remove(file).map_or_else(|| System.read(file), Ok)
    }

    fn stat(&self, file: &[u8]) -> Option<FileInfo> {
        let stand_in = FileInfo { is_directory: false, modified: 0 };
        System.stat(file).or((Some(file) == FILEMON).then_some(stand_in))
    }

    fn change_directory(&self, directory: &[u8]) -> io::Result<()> {
        self.files_may_have_changed();
        System.change_directory(directory)
    }

    fn run(&self, shell: &[u8], command: &[u8], environment: &Environment) -> io::Result<ShellOutput> {
        self.files_may_have_changed();
        System.run(shell, command, environment)
    }

    fn debug(&self, line: &[u8]) {
        match &mut *self.log.borrow_mut() {
            // A log that cannot be written is no reason to stop a build.
            Some(log) => drop(log.write_all(&[line, b"\n"].concat())),
            None => System.debug(line),
        }
    }

    fn node_added(&self, node: NodeId, name: &[u8]) {
        if let Some(prefetch) = &mut *self.prefetch.borrow_mut() {
            prefetch.request(node, name);
        }
    }
}
