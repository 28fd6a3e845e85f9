//! The evaluator's view of the system: the real one, with the debug log and the early look at files.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Write};
use std::rc::Rc;

use bstr::ByteSlice;
use ferry_build::{Prefetch, cause, path};
use ferry_makefile::{Environment, FileInfo, Host, NodeId, ShellOutput, System};

/// bmake's own makefiles refuse meta mode unless this device exists. ferry's tracer stands in for it.
pub const FILEMON: Option<&[u8]> = if cfg!(target_os = "linux") { Some(b"/dev/filemon") } else { None };

/// Shared between the evaluator, which owns its host, and the make around it.
#[derive(Clone, Default)]
pub struct Surroundings(Rc<RefCell<State>>);

#[derive(Default)]
struct State {
    /// Standard error if none.
    log: Option<Box<dyn Write>>,
    /// None while no build is in view.
    prefetch: Option<Prefetch>,
}

impl Surroundings {
    /// `-dF`
    pub fn log_to(&self, name: &[u8]) -> Result<(), String> {
        let (appends, name) = name.strip_prefix(b"+").map_or((false, name), |name| (true, name));
        self.0.borrow_mut().log = match name {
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
        self.0.borrow_mut().prefetch = Some(Prefetch::default());
    }

    pub fn take_prefetch(&self) -> Prefetch {
        self.0.borrow_mut().prefetch.take().unwrap_or_default()
    }

    pub fn files_may_have_changed(&self) {
        if let Some(prefetch) = &mut self.0.borrow_mut().prefetch {
            prefetch.discard();
        }
    }
}

impl Host for Surroundings {
    fn stat(&mut self, file: &[u8]) -> Option<FileInfo> {
        let stand_in = FileInfo { is_directory: false, modified: 0 };
        System.stat(file).or((Some(file) == FILEMON).then_some(stand_in))
    }

    fn change_directory(&mut self, directory: &[u8]) -> io::Result<()> {
        self.files_may_have_changed();
        System.change_directory(directory)
    }

    fn run(&mut self, shell: &[u8], command: &[u8], environment: &Environment) -> io::Result<ShellOutput> {
        self.files_may_have_changed();
        System.run(shell, command, environment)
    }

    fn debug(&mut self, line: &[u8]) {
        match &mut self.0.borrow_mut().log {
            // A log that cannot be written is no reason to stop a build.
            Some(log) => drop(log.write_all(&[line, b"\n"].concat())),
            None => System.debug(line),
        }
    }

    fn node_added(&mut self, node: NodeId, name: &[u8]) {
        if let Some(prefetch) = &mut self.0.borrow_mut().prefetch {
            prefetch.request(node, name);
        }
    }
}
