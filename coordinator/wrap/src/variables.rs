//! The variables of the environment that another tool gives to its commands.

use bstr::ByteSlice;
use ferry_makefile::{Environment, fields};

/// GNU make reads these before its own makefile, and so does each sub-make. Other makes ignore the variable.
pub const MAKEFILES: &str = "MAKEFILES";
/// The one that ferry adds to them.
pub const HOOK_MAKEFILE: &str = "ferry-hook.mk";

/// Empty if it is not set.
pub fn variable<'a>(env: &'a Environment, name: &str) -> &'a [u8] {
    env.get(name.as_bytes()).map_or(&[], Vec::as_slice)
}

/// Leaves `MAKEFILES` as the user had it.
pub fn remove_hook(env: &mut Environment) {
    if let Some(files) = env.remove(MAKEFILES.as_bytes()) {
        let others = bstr::join(" ", fields(&files).filter(|file| !file.ends_with_str(HOOK_MAKEFILE)));
        if !others.is_empty() {
            env.insert(MAKEFILES.into(), others);
        }
    }
}
