//! The identity that `--tls` names.

use std::path::Path;

use ferry_tls::{Identity, Role};

pub fn load(dir: Option<&Path>, role: Role) -> Result<Identity, String> {
    let (needs, name) = match role {
        Role::Client => ("workers named by host[:port] or k8s:// need", "client"),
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
