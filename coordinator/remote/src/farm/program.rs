//! The runner as a farm gets it. The packages' `ferry-runner` is static. Any other build of it, or `ferry`
//! itself where there is none, goes with its loader and libraries, so that the farm's image may be empty.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use ferry_reapi::{Blob, Digest, Directory};
use ferry_tree::{Digests, likely_status};

use crate::options::AS_RUNNER;
use crate::workspace::Workspace;

const RUNNER: &str = "ferry/program/runner";
const LOADER: &str = "ferry/program/loader";
const LIBRARIES: &str = "ferry/program/libraries";

pub struct Program {
    /// An input root that holds only the runner.
    pub root: Directory,
    /// What comes before the task's digest.
    pub arguments: Vec<String>,
}

impl Program {
    /// Reads files and runs the loader, and so blocks.
    pub fn find(workspace: &Workspace) -> Result<Self, String> {
        if !cfg!(target_os = "linux") {
            return Err("ferry's runner needs Linux on both sides".to_owned());
        }
        let beside =
            Some(workspace.options.program.with_file_name("ferry-runner")).filter(|file| file.is_file());
        let program = beside.as_deref().unwrap_or(&workspace.options.program);
        let mut files = vec![(RUNNER.to_owned(), program.to_owned())];
        let mut arguments = vec![RUNNER];
        if let Some(loader) = loader(program) {
            files.extend(libraries(&loader, program)?);
            files.push((LOADER.to_owned(), loader));
            arguments.splice(..0, [LOADER, "--library-path", LIBRARIES]);
        }
        arguments.extend(beside.is_none().then_some(AS_RUNNER));
        let mut root = Directory::default();
        for (place, file) in files {
            let blob = blob(workspace, &file)
                .ok_or_else(|| format!("cannot read {}, to send it", file.display()))?;
            root.add(&place, blob, true);
        }
        Ok(Self { root, arguments: arguments.into_iter().map(str::to_owned).collect() })
    }
}

fn blob(workspace: &Workspace, file: &Path) -> Option<Blob> {
    let file = file.canonicalize().ok()?;
    let status = likely_status(&file)?;
    let digest = Digest { hash: workspace.tree.digests.of(&file, &status)?, size: status.size };
    Some(Blob::file(digest, move || Digests::open(&file, &status)))
}

/// What the program headers of a 64-bit ELF file name as its interpreter.
fn loader(program: &Path) -> Option<PathBuf> {
    const HEADER_BYTES: u64 = 56;
    const INTERPRETER: u64 = 3;
    let file = File::open(program).ok()?;
    let number = |offset: u64, length: usize| {
        let mut bytes = [0; 8];
        file.read_exact_at(&mut bytes[..length], offset).ok().map(|()| u64::from_le_bytes(bytes))
    };
    let first = number(32, 8)?;
    let mut headers = (0..number(56, 2)?).map_while(|index| first.checked_add(index * HEADER_BYTES));
    let header = headers.find(|&header| number(header, 4) == Some(INTERPRETER))?;
    let mut name = vec![0; number(header + 32, 8)?.min(4096) as usize];
    file.read_exact_at(&mut name, number(header + 8, 8)?).ok()?;
    Some(std::str::from_utf8(&name).ok()?.trim_end_matches('\0').into())
}

/// Each library's place in the input root, and its file. The loaders of glibc and musl both list them.
fn libraries(loader: &Path, program: &Path) -> Result<Vec<(String, PathBuf)>, String> {
    let failure = |error| format!("cannot ask {} what ferry's runner needs: {error}", loader.display());
    let mut command = Command::new(loader);
    command.arg("--list").arg(program).env_remove("LD_PRELOAD");
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().map_err(failure)?;
    let mut list = String::new();
    let read = child.stdout.take().map(|mut output| output.read_to_string(&mut list));
    // The make on the other thread may reap it first.
    let _ = child.wait();
    read.transpose().map_err(failure)?;
    let library = |line: &str| {
        let (name, file) = line.trim().rsplit_once(" (")?.0.split_once(" => ")?;
        (!name.contains('/')).then(|| (format!("{LIBRARIES}/{name}"), file.into()))
    };
    Ok(list.lines().filter_map(library).collect())
}
