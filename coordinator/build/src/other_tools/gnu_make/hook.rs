//! The files that lead GNU make's recipes to `recipe.rs`, and the variables that name them.

use std::fs::Permissions;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::PermissionsExt;

use bstr::ByteSlice;
use ferry_makefile::Environment;
use tempfile::TempDir;

use super::recipe::ARGUMENT;
use crate::other_tools::{fields, variable};

const MAKEFILE: &str = "ferry-hook.mk";
/// GNU make reads these before its own makefile, and so does each sub-make. Other makes ignore the variable.
const MAKEFILES: &str = "MAKEFILES";
const PROGRAM: &str = "FERRY_CTL";

/// The files last as long as the result does.
pub fn install(env: &mut Environment) -> io::Result<TempDir> {
    // The name goes into a makefile and through make's own splitting of words, and neither has quotes.
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/._-".contains(&byte);
    let usable = |dir: &String| dir.starts_with('/') && dir.bytes().all(is_plain);
    let parent = std::env::var("TMPDIR").ok().filter(usable).unwrap_or_else(|| "/tmp".to_owned());
    let directory = tempfile::Builder::new()
        .prefix("ferry-run")
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in(&parent)
        .map_err(|error| {
            io::Error::other(format!("no directory can be made in {parent}: {}", crate::cause(&error)))
        })?;
    let dir = directory.path().to_string_lossy();
    let files = [
        (MAKEFILE, include_str!("hook.mk").replace("@DIR@", &dir)),
        ("recipe.sh", format!("exec \"${PROGRAM}\" {ARGUMENT} \"$@\"\n")),
        (
            "recipe.py",
            format!(
                "import os, sys\nos.execl(os.environ['{PROGRAM}'], 'ferryctl', '{ARGUMENT}', *sys.argv[1:])\n"
            ),
        ),
        (
            "recipe.pl",
            format!("exec $ENV{{{PROGRAM}}}, '{ARGUMENT}', @ARGV or die \"$ENV{{{PROGRAM}}}: $!\\n\";\n"),
        ),
    ];
    files.iter().try_for_each(|(name, text)| std::fs::write(directory.path().join(name), text))?;
    remove(env);
    let makefiles = [format!("{dir}/{MAKEFILE} ").as_bytes(), variable(env, MAKEFILES)].concat();
    env.insert(MAKEFILES.into(), makefiles.trim_ascii_end().to_vec());
    env.insert(PROGRAM.into(), std::env::current_exe()?.into_os_string().into_vec());
    Ok(directory)
}

/// Leaves `MAKEFILES` as the user had it.
pub fn remove(env: &mut Environment) {
    env.remove(PROGRAM.as_bytes());
    if let Some(files) = env.remove(MAKEFILES.as_bytes()) {
        let others = bstr::join(" ", fields(&files).filter(|file| !file.ends_with_str(MAKEFILE)));
        env.extend((!others.is_empty()).then(|| (MAKEFILES.into(), others)));
    }
}
