//! Runs `co`.

use bstr::ByteSlice;
use ferry_makefile::{Fatal, Locals, Makefile, NodeId, Span};

use crate::lines::quote;
use crate::{cause, path, split_directory};

/// The file is the current target, so its conditional macros hold.
pub(crate) fn locals(history: &[u8], file: &[u8], node: Option<NodeId>) -> Locals {
    Locals { node, target: Some(file.to_vec()), implied_source: Some(history.to_vec()), ..Locals::default() }
}

pub(crate) fn check_out_command(
    makefile: &mut Makefile,
    history: &[u8],
    file: &[u8],
    node: Option<NodeId>,
) -> Result<Vec<u8>, Fatal> {
    let mut command =
        makefile.expand_for(b"$(CO) $(COFLAGS)", Span::default(), &locals(history, file, node))?;
    for name in [history, file] {
        command.push(b' ');
        match name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"/.,_-+@".contains(byte)) {
            true => command.extend_from_slice(name),
            false => quote(name, &mut command),
        }
    }
    Ok(command)
}

/// A failure is reported as an error of the line `at`.
pub fn check_out(
    makefile: &mut Makefile,
    history: &[u8],
    file: &[u8],
    node: Option<NodeId>,
    at: Span,
) -> Result<(), Fatal> {
    let command = check_out_command(makefile, history, file, node)?;
    let environment = makefile.environment(None::<&Locals>)?;
    let ran = std::fs::create_dir_all(path(split_directory(file).0)).and_then(|()| {
        // `co` takes a link that leads nowhere for no file, and replaces it.
        if path(file).is_symlink() {
            return Err(std::io::Error::other("a symbolic link is in the way"));
        }
        makefile.host.run(b"/bin/sh", &[&command[..], b" < /dev/null"].concat(), &environment)
    });
    let why = match ran {
        Ok(output) if output.status == 0 && path(file).exists() => return Ok(()),
        Ok(output) => format!("`{}' gave no file, and the status {}", command.as_bstr(), output.status),
        Err(error) => cause(&error),
    };
    let message = format!("cannot check {} out of {}: {why}", file.as_bstr(), history.as_bstr());
    Err(makefile.diagnostics.refuse_at(
        at,
        file,
        message,
        "repair the RCS file, or give -c to do without RCS",
    ))
}
