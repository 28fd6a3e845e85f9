//! The files that lead GNU make's recipes to `recipe.rs`, and the variable that names them.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use ferry_makefile::Environment;
use tempfile::TempDir;

use super::greeting::JOBS_ARE_OURS;
use crate::variables::{HOOK_MAKEFILE, MAKEFILES, remove_hook, variable};

/// `ferryctl`'s first argument, when the hook calls it.
pub const ARGUMENT: &str = "--recipe";

/// The files last as long as this does.
pub struct Hook {
    pub directory: TempDir,
    /// The FIFO on which each holder of `environment.rs` waits. One that nobody has ended ends when this closes.
    _leash: File,
}

impl Hook {
    pub fn install(env: &mut Environment, jobs_are_ours: bool) -> io::Result<Hook> {
        let directory = private_directory()?;
        let dir = directory.path().to_string_lossy();
        let program = format!("{dir}/ferryctl");
        let files = [
            (HOOK_MAKEFILE, include_str!("hook.mk").replace("@DIR@", &dir)),
            (
                "recipe.sh",
                format!(
                    "read -r _ >/dev/null 2>&1 <{dir}/leash &\nexec {program} {ARGUMENT} line $! \"$@\"\n"
                ),
            ),
            // These shells may write over their original environment, so they get no holder.
            ("recipe.ksh", format!("exec {program} {ARGUMENT} line 0 \"$@\"\n")),
            (
                "recipe.py",
                format!(
                    "import os, sys\nos.execl('{program}', 'ferryctl', '{ARGUMENT}', 'line', '0', *sys.argv[1:])\n"
                ),
            ),
            (
                "recipe.pl",
                format!("exec '{program}', '{ARGUMENT}', 'line', 0, @ARGV or die \"{program}: $!\\n\";\n"),
            ),
        ];
        for (name, text) in files.into_iter().chain(jobs_are_ours.then(|| (JOBS_ARE_OURS, String::new()))) {
            std::fs::write(directory.path().join(name), text)?;
        }
        std::os::unix::fs::symlink(std::env::current_exe()?, program)?;
        let leash = open_fifo(&directory.path().join("leash"))?;
        remove_hook(env);
        let makefiles = [format!("{dir}/{HOOK_MAKEFILE} ").as_bytes(), variable(env, MAKEFILES)].concat();
        env.insert(MAKEFILES.into(), makefiles.trim_ascii_end().to_vec());
        Ok(Hook { directory, _leash: leash })
    }
}

fn private_directory() -> io::Result<TempDir> {
    // The name goes into a makefile and through make's own splitting of words, and neither has quotes.
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/._-".contains(&byte);
    let usable = |dir: &String| dir.starts_with('/') && dir.bytes().all(is_plain);
    let parent = std::env::var("TMPDIR").ok().filter(usable).unwrap_or_else(|| "/tmp".to_owned());
    let made = tempfile::Builder::new()
        .prefix("ferry-run")
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in(&parent);
    made.map_err(|error| {
        io::Error::other(format!("no directory can be made in {parent}: {}", ferry_exec::cause(&error)))
    })
}

#[allow(unsafe_code)]
fn open_fifo(file: &Path) -> io::Result<File> {
    let name = std::ffi::CString::new(file.as_os_str().as_encoded_bytes())?;
    // SAFETY: the name is a C string that outlives the call.
    if unsafe { libc::mkfifo(name.as_ptr(), 0o600) } != 0 {
        return Err(io::Error::last_os_error());
    }
    File::options().read(true).write(true).open(file)
}
