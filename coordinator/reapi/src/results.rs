//! The actions by which the action cache serves as a map from names to blobs.

use crate::{Blob, Digest, api};

pub const OUTPUT: &str = "value";

/// The action that stands for `name`, and its command. It is never executed.
pub fn action(name: &str) -> [Blob; 2] {
    let arguments = vec!["ferry".to_owned(), name.to_owned()];
    let output_paths = vec![OUTPUT.to_owned()];
    let command = Blob::message(&api::Command { arguments, output_paths, ..Default::default() });
    let action = api::Action {
        command_digest: Some(command.digest.into()),
        input_root_digest: Some(Digest::of(b"").into()),
        ..Default::default()
    };
    [Blob::message(&action), command]
}

/// What the action cache files `name` under.
pub fn action_for(name: &str) -> Digest {
    action(name)[0].digest
}
