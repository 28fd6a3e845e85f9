//! What keeps the way into a Kubernetes cluster at home, without the user's asking.

use std::os::unix::ffi::OsStrExt;

use ferry_pods::Credentials;
use memchr::memmem;

use super::variables::Variable;

/// A shorter one, such as the password `admin`, would be found in variables that have nothing to do with it.
const SHORTEST_CREDENTIAL: usize = 12;

/// This process's variables that hold one of the kubeconfig's credentials. A CI job often writes the file from one.
pub fn variables_with_credentials(access: &Credentials) -> Vec<Variable> {
    let credentials = || access.secrets.iter().filter(|secret| secret.len() >= SHORTEST_CREDENTIAL);
    let holds_one = |(_, value): &Variable| {
        credentials().any(|secret| memmem::find(value.as_bytes(), secret.as_bytes()).is_some())
    };
    std::env::vars_os().filter(holds_one).collect()
}
