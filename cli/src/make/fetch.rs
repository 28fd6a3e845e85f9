//! Getting the text of a makefile: from a file, from standard input, or out of SCCS.

use std::process::{Command, Stdio};

use bstr::ByteSlice;
use ferry_build::{cause, path};
use ferry_makefile::{Fatal, Makefile, read_bounded};

/// How messages name the makefile of `-f -`.
pub const STDIN: &[u8] = b"(stdin)";

pub const SCCS_NAMES: [&str; 4] = ["s.makefile", "SCCS/s.makefile", "s.Makefile", "SCCS/s.Makefile"];

/// A makefile that has been fetched, under the name that it was asked for by.
pub struct Fetched {
    pub name: Vec<u8>,
    pub file: Vec<u8>,
    pub text: Vec<u8>,
}

/// For a makefile that `-f` names.
pub fn refuse_missing(makefile: &mut Makefile, name: &[u8]) -> Fatal {
    let message = format!("cannot open the makefile {}: No such file or directory", name.as_bstr());
    makefile.diagnostics.refuse(&message, "check the name after -f")
}

pub fn fetch(makefile: &mut Makefile, name: &[u8], file: Vec<u8>) -> Result<Fetched, Fatal> {
    let (text, file) = match name {
        b"-" => (read_bounded(std::io::stdin(), 0), STDIN.to_vec()),
        _ => (makefile.host.read(&file), file),
    };
    let text = text.map_err(|error| {
        let message = format!("cannot read the makefile {}: {}", file.as_bstr(), cause(&error));
        makefile.diagnostics.refuse(&message, "")
    })?;
    Ok(Fetched { name: name.to_vec(), file, text })
}

/// The makefile as SCCS holds it, read without leaving a copy.
pub fn from_sccs(makefile: &mut Makefile) -> Result<Option<Fetched>, Fatal> {
    let Some(history) = SCCS_NAMES.into_iter().find(|name| path(name.as_bytes()).is_file()) else {
        return Ok(None);
    };
    let get = |program: &str, first: &[&str]| {
        Command::new(program).args(first).args(["-s", "-p", history]).stderr(Stdio::inherit()).output()
    };
    let name = history.rsplit("s.").next().unwrap_or(history).as_bytes().to_vec();
    match get("get", &[]).or_else(|_| get("sccs", &["get"])) {
        Ok(output) if output.status.success() => {
            Ok(Some(Fetched { file: name.clone(), name, text: output.stdout }))
        }
        failed => {
            let why = failed.map_or_else(|error| cause(&error), |output| output.status.to_string());
            let message = format!("cannot get the makefile from {history}: {why}");
            Err(makefile.diagnostics.refuse(&message, "check that `sccs get` works on it"))
        }
    }
}
