//! What a make knows before it reads anything: who it is, where it is, and the variables that say so.

use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;

use bstr::ByteSlice;
use ferry_build::{cause, find_program, path};
use ferry_makefile::{Environment, Fatal, Makefile, Origin};
use rustix::fs::Access;

use super::arguments::Argument;
use crate::process::variable;

/// The release of bmake whose language ferry has. System makefiles test it before using a feature.
pub const BMAKE_VERSION: &str = "20240711";

/// How many makes are above this one.
pub fn level(environment: &Environment) -> u32 {
    variable(environment, "MAKELEVEL").to_str().ok().and_then(|level| level.parse().ok()).unwrap_or(0)
}

pub fn is_same_file(one: &[u8], other: &[u8]) -> bool {
    let identity = |name| path(name).metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()));
    identity(one).is_some_and(|one| Some(one) == identity(other))
}

/// A name for `${MAKE}` that leads back to this program from any directory. Call it before `-C`.
pub fn own_command(called_as: &[u8], environment: &Environment) -> Vec<u8> {
    if called_as.starts_with(b"/") {
        return called_as.to_vec();
    }
    let Ok(program) = std::env::current_exe().map(|program| program.into_os_string().into_vec()) else {
        return called_as.to_vec();
    };
    let search = Some(variable(environment, "PATH")).filter(|search| !search.is_empty());
    match find_program(called_as, search).filter(|found| is_same_file(found, &program)) {
        Some(found) if found.starts_with(b"/") => called_as.to_vec(),
        Some(found) => {
            // The last part stays, since a link's name is the name that the make goes by.
            let found = path(&found);
            let absolute =
                found.parent().and_then(|parent| parent.canonicalize().ok()).zip(found.file_name());
            absolute.map_or(program, |(parent, name)| parent.join(name).into_os_string().into_vec())
        }
        None => program,
    }
}

/// Carries out `-C`, and returns `.CURDIR`. A name through symbolic links is kept where the user gave one.
pub fn enter_start_directory(arguments: &[Argument], environment: &Environment) -> Result<Vec<u8>, String> {
    let moves_objects = !variable(environment, "MAKEOBJDIRPREFIX").is_empty()
        || variable(environment, "MAKEOBJDIR").contains(&b'$')
        || arguments
            .iter()
            .any(|it| matches!(it, Argument::Operand(word) if word.starts_with(b"MAKEOBJDIRPREFIX=")));
    let mut logical = Some(variable(environment, "PWD")).filter(|_| !moves_objects);
    for argument in arguments {
        // Mach's -C takes no directory.
        if let Argument::Flag(b'C', directory) = argument
            && !directory.is_empty()
        {
            std::env::set_current_dir(path(directory))
                .map_err(|error| format!("cannot enter {} for -C: {}", directory.as_bstr(), cause(&error)))?;
            logical = Some(directory);
        }
    }
    let real = std::env::current_dir()
        .map_err(|error| format!("cannot name the working directory: {}", cause(&error)))?;
    let real = real.into_os_string().into_vec();
    let logical = logical.filter(|&name| name.starts_with(b"/") && name != real && is_same_file(name, &real));
    Ok(logical.map_or(real, <[u8]>::to_vec))
}

pub fn set_variables(makefile: &mut Makefile, command: &[u8], level: u32) {
    let system = rustix::system::uname();
    let machine = system.machine().to_bytes();
    for name in ["MACHINE", "MACHINE_ARCH"] {
        let given = makefile.raw_value(name.as_bytes());
        makefile.set(name.as_bytes(), given.as_deref().unwrap_or(machine), Origin::Makefile);
    }
    if cfg!(all(target_os = "linux", target_env = "gnu")) {
        // Debian's system makefiles install libraries by it.
        makefile.set(b"MACHINE_MULTIARCH", &[machine, b"-linux-gnu"].concat(), Origin::Default);
    }
    let changeable: [(&str, &[u8]); 9] = [
        ("MAKE", command),
        (".MAKE", command),
        ("MAKE_VERSION", BMAKE_VERSION.as_bytes()),
        (".MAKE.DEPENDFILE", b".depend"),
        (".MAKE.MAKEFILE_PREFERENCE", b"makefile Makefile"),
        (".MAKE.LEVEL.ENV", b"MAKELEVEL"),
        (".MAKEFLAGS", b""),
        (".MAKEOVERRIDES", b""),
        ("MFLAGS", b""),
    ];
    for (name, value) in changeable {
        makefile.set(name.as_bytes(), value, Origin::Makefile);
    }
    if let Some(device) = super::host::FILEMON {
        makefile.set(b".MAKE.PATH_FILEMON", device, Origin::Default);
    }
    makefile.set(b".MAKE.LEVEL", level.to_string().as_bytes(), Origin::Makefile);
    let fixed = [
        (".MAKE.OS", system.sysname().to_string_lossy().into_owned()),
        (".MAKE.JOBS.C", "yes".to_owned()),
        (".MAKE.PID", std::process::id().to_string()),
        (".MAKE.PPID", std::os::unix::process::parent_id().to_string()),
        (".MAKE.UID", rustix::process::getuid().as_raw().to_string()),
        (".MAKE.GID", rustix::process::getgid().as_raw().to_string()),
        (".FERRY.VERSION", env!("CARGO_PKG_VERSION").to_owned()),
    ];
    for (name, value) in fixed {
        makefile.set(name.as_bytes(), value.as_bytes(), Origin::ReadOnly);
    }
    makefile.set_environment(b"MAKELEVEL", Some((level + 1).to_string().as_bytes()));
}

/// POSIX lets the environment override `MAKE`, adds `CURDIR`, and never exports the macro `SHELL`.
pub fn set_posix_variables(makefile: &mut Makefile, command: &[u8]) {
    makefile.set_environment(b"SHELL", std::env::var_os("SHELL").map(OsStringExt::into_vec).as_deref());
    makefile.unset(b"MAKE");
    makefile.set(b"MAKE", command, Origin::Default);
    if let Ok(directory) = std::env::current_dir() {
        makefile.set(b"CURDIR", &directory.into_os_string().into_vec(), Origin::Makefile);
    }
}

/// `letters` are the flags that sub-makes inherit.
pub fn set_mach_variables(makefile: &mut Makefile, letters: &[u8]) -> Result<(), Fatal> {
    let machine = rustix::system::uname().machine().to_bytes().to_ascii_uppercase();
    for name in ["TARGET_MACHINE", "CPUTYPE"] {
        makefile.set(name.as_bytes(), &machine, Origin::Default);
        let value = makefile.expand(format!("$({name})").as_bytes())?;
        makefile.set(name.to_lowercase().as_bytes(), &value.to_ascii_lowercase(), Origin::Default);
    }
    let dashed = if letters.is_empty() { Vec::new() } else { [b"-", letters].concat() };
    makefile.set(b"MAKEFLAGS", letters, Origin::Makefile);
    makefile.set(b"MFLAGS", &dashed, Origin::Makefile);
    Ok(())
}

/// Enters the first object directory that exists. Returns those passed over for not being writable.
pub fn enter_object_directory(makefile: &mut Makefile, start: &[u8]) -> Result<Vec<Vec<u8>>, Fatal> {
    let prefix = makefile.expand(b"${MAKEOBJDIRPREFIX}")?;
    let candidates = [
        if prefix.is_empty() { prefix } else { [&prefix, start].concat() },
        makefile.expand(b"${MAKEOBJDIR}")?,
        makefile.expand(b"obj.${MACHINE}-${MACHINE_ARCH}")?,
        makefile.expand(b"obj.${MACHINE}")?,
        b"obj".to_vec(),
        [b"/usr/obj", start].concat(),
    ];
    let mut unwritable = Vec::new();
    for candidate in
        candidates.into_iter().filter(|candidate| !candidate.is_empty() && path(candidate).is_dir())
    {
        let must_be_writable = makefile.boolean(b"MAKE_OBJDIR_CHECK_WRITABLE", true)?;
        if must_be_writable && rustix::fs::access(&candidate[..], Access::WRITE_OK).is_err() {
            unwritable.push(candidate);
        } else if makefile.set_object_directory(&candidate) {
            break;
        }
    }
    Ok(unwritable)
}
