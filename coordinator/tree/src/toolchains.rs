//! What a toolchain in the user's home consists of, and what else a compile reads there.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::path::{Path, PathBuf};

use ferry_model::{Status, path_of};

/// The parts of an installation beside its `bin`. `etc`, `ssl` and `var` may hold secrets.
#[rustfmt::skip]
const PARTS: &[&str] = &[
    "bin", "sbin", "lib", "lib32", "lib64", "libexec", "include", "share", "sysroot", "targets", "nvvm",
    "compiler_compat", "pyvenv.cfg", "jmods", "release",
];
/// `~/.local/share` is where a desktop keeps its user's data.
const OF_LOCAL: &[&str] = &["bin", "lib", "lib64", "libexec", "include"];
/// pyenv and its like.
const OF_MANAGER: &[&str] =
    &["bin", "libexec", "plugins", "shims", "version", "versions", "pyenv.d", "rbenv.d"];
const OF_RUSTUP: &[&str] = &["toolchains", "settings.toml"];
const OF_GO: &[&str] = &["VERSION", "go.env", "pkg", "src"];
#[rustfmt::skip]
const CREDENTIALS: &[&str] = &[
    ".aws", ".condarc", ".docker", ".env", ".git", ".git-credentials", ".gnupg", ".kube", ".netrc", ".npmrc", ".pgpass",
    ".pypirc", ".ssh", "auth.json", "credentials", "credentials.json", "credentials.toml", "id_dsa", "id_ecdsa", "id_ed25519",
    "id_rsa", "keyrings", "netrc", "npmrc", "pip.conf", "secrets",
];
const CREDENTIAL_ENDINGS: &[&str] = &["key", "keystore", "p12", "pfx", "token"];
/// With one of these, ccache gives another result than the compiler, or its file may hold a password.
const STEERING: &[&str] = &["base_dir", "compiler ", "compiler=", "path", "prefix_command", "storage"];
const MOST_NAMES: usize = 2000;
const MOST_TEXT_BYTES: u64 = 64 << 10;

fn names_in(dir: &Path) -> impl Iterator<Item = PathBuf> {
    std::fs::read_dir(dir).into_iter().flatten().flatten().take(MOST_NAMES).map(|name| name.path())
}

fn text_of(file: &Path) -> Option<String> {
    let mut text = String::new();
    let file = std::fs::File::open(Some(file).filter(|file| file.is_file())?).ok()?;
    file.take(MOST_TEXT_BYTES).read_to_string(&mut text).ok().map(|_| text)
}

fn variable(env: &[(OsString, OsString)], name: &str) -> Option<PathBuf> {
    env.iter().find(|pair| pair.0 == name).map(|pair| pair.1.clone().into())
}

/// The trees of the toolchains that a directory of `PATH` belongs to, or has links into.
pub(crate) fn on_path(dir: &Path, home: &Path, env: &[(OsString, OsString)]) -> Vec<PathBuf> {
    let mut trees = around(dir, home);
    if dir.join("rustup").exists() {
        let top = variable(env, "RUSTUP_HOME").unwrap_or_else(|| home.join(".rustup"));
        trees.extend(OF_RUSTUP.iter().map(|part| top.join(part)));
    }
    if dir.starts_with(home) {
        trees.extend(names_in(dir).filter(|name| name.is_symlink()).flat_map(|link| of_program(&link, home)));
    }
    trees
}

/// Those of the toolchain that a program belongs to.
pub(crate) fn of_program(program: &Path, home: &Path) -> Vec<PathBuf> {
    let runs = rustix::fs::access(program, rustix::fs::Access::EXEC_OK).is_ok() && program.is_file();
    let dirs = [
        program.parent().and_then(|dir| dir.canonicalize().ok()),
        program.canonicalize().ok().and_then(|real| Some(real.parent()?.to_owned())),
    ];
    dirs.into_iter().flatten().filter(|_| runs).flat_map(|dir| around(&dir, home)).collect()
}

/// `bin` is the real name of a directory of programs.
fn around(bin: &Path, home: &Path) -> Vec<PathBuf> {
    let is_bin = ["bin", "sbin", "shims"].iter().any(|name| bin.ends_with(name));
    let Some(top) = bin.parent().filter(|top| is_bin && top.starts_with(home) && *top != home) else {
        return Vec::new();
    };
    let named = |parts: &[&str]| Vec::from_iter(parts.iter().map(|part| top.join(part)));
    if top == home.join(".local") {
        return named(OF_LOCAL);
    }
    if top.join("shims").is_dir() && top.join("versions").is_dir() {
        return named(OF_MANAGER);
    }
    // A cross-compiler has a directory that is named for its target.
    let is_targets = |dir: &PathBuf| {
        let prefix = [dir.file_name().unwrap_or_default().as_encoded_bytes(), b"-"].concat();
        dir.is_dir()
            && names_in(bin)
                .any(|it| it.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(&prefix)))
            && ["bin", "lib", "sysroot", "libc"].iter().any(|part| dir.join(part).is_dir())
    };
    let of_go = if top.join("pkg/tool").is_dir() { named(OF_GO) } else { Vec::new() };
    named(PARTS).into_iter().chain(names_in(top).filter(is_targets)).chain(of_go).collect()
}

/// The words of a script that may be programs in the user's home.
pub(crate) fn named_in<'t>(script: &'t [u8], home: &'t Path) -> impl Iterator<Item = PathBuf> + 't {
    let is_edge = |byte: &u8| b" \t\n'\"`;&|()<>=".contains(byte);
    memchr::memmem::find_iter(script, b"/bin/").filter_map(move |at| {
        let start = script[..at].iter().rposition(is_edge).map_or(0, |edge| edge + 1);
        let word = path_of(script[start..].split(is_edge).next()?);
        let below = [home, Path::new("~"), Path::new("$HOME"), Path::new("${HOME}")]
            .into_iter()
            .find_map(|it| word.strip_prefix(it).ok());
        Some(home.join(below?))
    })
}

/// ccache's settings, if a compile gives the same without ccache.
pub(crate) fn of_ccache(home: &Path, env: &[(OsString, OsString)]) -> Vec<PathBuf> {
    let config = variable(env, "XDG_CONFIG_HOME").unwrap_or_else(|| home.join(".config"));
    let dirs = [config.join("ccache"), home.join(".ccache")].into_iter().chain(variable(env, "CCACHE_DIR"));
    let steers = |line: &str| !line.starts_with('#') && STEERING.iter().any(|word| line.contains(word));
    let is_harmless = |file: &PathBuf| text_of(file).is_some_and(|text| !text.lines().any(steers));
    dirs.map(|dir| dir.join("ccache.conf")).filter(is_harmless).collect()
}

/// The repository of a worktree or a submodule, whose `.git` is a file that names it.
pub(crate) fn repository_of(checkout: &Path) -> Option<PathBuf> {
    let own = checkout.join(text_of(&checkout.join(".git"))?.strip_prefix("gitdir: ")?.trim_end());
    let common = text_of(&own.join("commondir")).map_or(own.clone(), |name| own.join(name.trim_end()));
    common.canonicalize().ok().filter(|dir| dir.join("HEAD").is_file() && dir.join("objects").is_dir())
}

/// Whether a name in a toolchain is kept back all the same.
pub(crate) fn may_be_secret(path: &Path, status: &Status) -> bool {
    let is_among =
        |name: Option<&OsStr>, list: &[&str]| name.is_some_and(|name| list.iter().any(|it| name == *it));
    status.mode & 0o044 == 0
        || is_among(path.file_name(), CREDENTIALS)
        || is_among(path.extension(), CREDENTIAL_ENDINGS)
}
