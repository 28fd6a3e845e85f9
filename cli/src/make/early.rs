//! Reads the makefiles for the choice of a dialect, without entering the directory of `-C`, and keeps their texts so
//! that none is read twice.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use bstr::ByteSlice;
use ferry_build::{cause, path};
use ferry_makefile::{Environment, FileInfo, Findings, Host, Scan, System, read_bounded};

use super::fetch::STDIN;
use super::survey::Whereabouts;

#[derive(Default)]
pub struct Texts {
    /// By their paths from the directory of `-C`. They hold until a command runs.
    pub files: HashMap<Vec<u8>, Vec<u8>>,
    /// Standard input and pipes, which cannot be read again, by the names that `-f` gave.
    pub streams: Vec<(Vec<u8>, Vec<u8>)>,
}

/// The files as the make will see them once it has carried out `-C`.
pub struct Directory {
    directory: PathBuf,
}

impl Directory {
    pub fn after(directories: &[Vec<u8>]) -> Directory {
        Directory { directory: directories.iter().map(|directory| path(directory)).collect() }
    }

    pub fn has(&self, name: impl AsRef<[u8]>) -> bool {
        self.directory.join(path(name.as_ref())).exists()
    }

    fn locate(&self, name: &[u8]) -> Vec<u8> {
        self.directory.join(path(name)).into_os_string().into_vec()
    }

    /// Scans the makefiles in turn until one decides. A file that cannot be read is left for the make to complain of,
    /// but a stream is spoilt by the attempt. Streams are passed over unless the make `will_read`.
    pub fn scan(
        &self,
        whereabouts: &Whereabouts,
        environment: &Environment,
        will_read: bool,
    ) -> Result<(Findings, Texts), String> {
        let mut scan = Scan::new(self, &whereabouts.search, environment);
        for operand in &whereabouts.operands {
            scan.argument(operand);
        }
        let mut texts = Texts::default();
        for name in &whereabouts.makefiles {
            if scan.is_over() {
                break;
            }
            if name != b"-"
                && let Ok(text) = self.read(name)
            {
                scan.makefile(name, &text);
                texts.files.insert(name.clone(), text);
            } else if will_read
                && texts.streams.iter().all(|(known, _)| known != name)
                && let Some(text) = self.read_stream(name)
            {
                let shown = if name == b"-" { STDIN } else { &name[..] };
                let refuse =
                    |error| format!("cannot read the makefile {}: {}", shown.as_bstr(), cause(&error));
                let text = text.map_err(refuse)?;
                scan.makefile(shown, &text);
                texts.streams.push((name.clone(), text));
            }
        }
        let (findings, included) = scan.finish();
        texts.files.extend(included);
        Ok((findings, texts))
    }

    /// `None` if the name is not that of a stream.
    fn read_stream(&self, name: &[u8]) -> Option<io::Result<Vec<u8>>> {
        if name == b"-" {
            return Some(read_bounded(io::stdin(), 0));
        }
        let file = self.locate(name);
        let metadata = path(&file).metadata().ok()?;
        (!metadata.is_file() && !metadata.is_dir()).then(|| System.read(&file))
    }
}

impl Host for Directory {
    /// Only what can be read twice.
    fn read(&self, name: &[u8]) -> io::Result<Vec<u8>> {
        let file = self.locate(name);
        let metadata = path(&file).metadata()?;
        match metadata.len() {
            _ if !metadata.is_file() => Err(io::ErrorKind::InvalidInput.into()),
            // It spares each included file a second `stat`. The system's way is faster for a large one.
            size @ ..=0xf_ffff => read_bounded(File::open(path(&file))?, size),
            _ => System.read(&file),
        }
    }

    fn stat(&self, name: &[u8]) -> Option<FileInfo> {
        System.stat(&self.locate(name))
    }
}
