//! The identity that `--tls` names.

use std::path::{Path, PathBuf};

use ferry_tls::{Identity, Role};

pub fn load(dir: Option<&Path>, role: Role) -> Result<Identity, String> {
    let (needs, name) = match role {
        Role::Client => ("workers named by host[:port] need", "client"),
        Role::Worker => ("a worker needs", "worker"),
    };
    let missing = || format!("{needs} an identity; run `ferryctl init DIR`, and give --tls DIR/{name}");
    let dir = dir.ok_or_else(missing)?;
    Identity::load(dir, role).map_err(|error| {
        // Such as the directory that `ferryctl init` made, or the authority's in it.
        let near = [dir.join(name), dir.with_file_name(name)];
        match near.iter().find(|near| Identity::load(near, role).is_ok()) {
            Some(near) if !dir.join("tls.crt").exists() => {
                format!("{} holds no identity; did you mean --tls {}?", dir.display(), near.display())
            }
            _ => error.to_string(),
        }
    })
}

/// The directories beside an identity that hold keys too. `ferryctl init` leaves the authority's there, and that is
/// often inside the project, which workers can read.
pub fn neighbours(dir: &Path) -> Vec<PathBuf> {
    let Some(parent) = dir.parent().filter(|parent| parent.join("ca/ca.key").exists()) else {
        return Vec::new();
    };
    let beside = parent.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    beside.filter(|dir| ["ca.key", "tls.key"].iter().any(|key| dir.join(key).exists())).collect()
}
