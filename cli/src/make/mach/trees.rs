//! `Makeconf`: an object tree beside the source tree, and further source trees behind it.

use std::path::{Component, Path, PathBuf};

use bstr::ByteSlice;
use ferry_build::{cause, path};
use ferry_makefile::{Driver, Fatal, Makefile, Origin, Reader};

use crate::make::fetch::fetch;

/// A source directory that holds one of these is one that a sub-make may be sent to.
const MAKEFILES: [&str; 6] =
    ["Makefile", "makefile", "Makefile,v", "makefile,v", "RCS/Makefile,v", "RCS/makefile,v"];

fn bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_encoded_bytes()
}

/// Drops `.` and resolves `..` by name, for a directory that may not exist yet.
fn tidy(name: &Path) -> PathBuf {
    let mut tidied = PathBuf::new();
    for part in name.components() {
        match part {
            Component::ParentDir => drop(tidied.pop()),
            _ => tidied.push(part),
        }
    }
    tidied.canonicalize().unwrap_or(tidied)
}

/// A sub-make starts in its parent's object tree. This is the source directory that stands for.
fn source_of(here: &Path) -> Option<PathBuf> {
    let variable = |name| std::env::var_os(name).map(PathBuf::from);
    let makeconf = variable("MAKECONF")?;
    let objects = variable("MAKECWD")?;
    let source = variable("MAKEPSD")?;
    let top = makeconf.parent()?;
    let object_top = objects.ancestors().nth(source.strip_prefix(top).ok()?.components().count())?;
    Some(top.join(here.strip_prefix(object_top).ok()?))
}

/// Reads `Makeconf` and enters the object tree. Returns this directory's counterparts in the source trees.
pub fn enter_trees(
    directory: &[u8],
    makefile: &mut Makefile,
    driver: &mut dyn Driver,
) -> Result<Vec<Vec<u8>>, Fatal> {
    let here = tidy(path(directory));
    let start = source_of(&here).unwrap_or_else(|| here.clone());
    let Some(top) = start.ancestors().find(|directory| directory.join("Makeconf").is_file()) else {
        return Ok(Vec::new());
    };
    let makeconf = top.join("Makeconf");
    let mut below = start.strip_prefix(top).unwrap_or(Path::new(""));
    set_position(makefile, below);
    let fetched = fetch(makefile, b"Makeconf", bytes(&makeconf).to_vec())?;
    let lines = fetched.text.clone();
    Reader::new(makefile, driver).read(&fetched.file, fetched.text)?;

    let object_top = tidy(&top.join(path(makefile.expand(b"$(OBJECTDIR)")?.trim_ascii())));
    // Run by hand in an object tree that lies inside the source tree.
    if object_top.starts_with(top)
        && let Ok(inside) = start.strip_prefix(&object_top)
    {
        below = inside;
        set_position(makefile, below);
    }
    let source = tidy(&top.join(below));
    let objects = tidy(&object_top.join(below));
    let others = makefile.expand(b"$(SOURCEDIR)")?;
    let others = others.split_str(":").map(<[u8]>::trim_ascii).filter(|root| !root.is_empty());
    let mut sources = vec![source.clone()];
    sources.extend(others.map(|root| tidy(&top.join(path(root)).join(below))));
    sources.retain(|source| *source != objects && source.is_dir());
    if let Err(error) = enter(&objects, &sources, makefile) {
        let line =
            lines.lines().position(|line| line.trim_ascii().starts_with(b"OBJECTDIR")).unwrap_or(0) + 1;
        let message = format!(
            "{}:{line}: cannot build in {}: {}",
            makeconf.display(),
            objects.display(),
            cause(&error)
        );
        let help = "set OBJECTDIR to a place that you may write, or give -N to do without Makeconf";
        return Err(makefile.diagnostics.refuse(&message, help));
    }
    for (name, value) in [("MAKECONF", &makeconf), ("MAKECWD", &objects), ("MAKEPSD", &source)] {
        makefile.set_environment(name.as_bytes(), Some(bytes(value)));
    }
    Ok(sources.iter().map(|source| bytes(source).to_vec()).collect())
}

/// For `a/b` below `Makeconf`: `/a/b`, `../../` and `a/b/`.
fn set_position(makefile: &mut Makefile, below: &Path) {
    let depth = below.components().count();
    makefile.set(b"MAKEDIR", &[b"/", bytes(below)].concat(), Origin::Makefile);
    makefile.set(b"MAKETOP", "../".repeat(depth).as_bytes(), Origin::Makefile);
    makefile.set(b"MAKESUB", &[bytes(below), &b"/"[..depth.min(1)]].concat(), Origin::Makefile);
}

/// Also makes the directories that `cd sub && $(MAKE)` will need.
fn enter(objects: &Path, sources: &[PathBuf], makefile: &mut Makefile) -> std::io::Result<()> {
    std::fs::create_dir_all(objects)?;
    for entry in sources.iter().flat_map(std::fs::read_dir).flatten().flatten() {
        let is_built = |name: &&str| entry.path().join(name).is_file();
        if entry.file_name() != "RCS" && !objects.starts_with(entry.path()) && MAKEFILES.iter().any(is_built)
        {
            std::fs::create_dir_all(objects.join(entry.file_name()))?;
        }
    }
    if !sources.is_empty() {
        rustix::fs::access(objects, rustix::fs::Access::WRITE_OK)?;
    }
    match makefile.set_object_directory(bytes(objects)) {
        true => Ok(()),
        false => Err(std::io::Error::other("it cannot be entered")),
    }
}
