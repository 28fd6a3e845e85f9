//! An action to be run, and how it ended.

use crate::{Blob, Digest, Directory, api};

/// One run of a command, which the server is not to cache.
pub struct Action {
    pub arguments: Vec<String>,
    pub root: Directory,
    /// The file that is read back, and the most bytes that it may have.
    pub output: (String, u64),
    /// A directory whose files the server is to keep in its CAS.
    pub kept: String,
    pub platform: Vec<(String, String)>,
}

pub enum Ran {
    /// The bytes of the action's output.
    Left(Vec<u8>),
    /// The command left none.
    Broke { code: i32, stderr: String },
}

/// `name=value,name=value`.
pub fn parse_platform(list: &str) -> Result<Vec<(String, String)>, String> {
    let property = |word: &str| match word.split_once('=') {
        Some((name, value)) if !name.is_empty() => Ok((name.to_owned(), value.to_owned())),
        _ => Err(format!("--reapi-platform: `{word}` is not name=value")),
    };
    list.split(',').map(str::trim).filter(|word| !word.is_empty()).map(property).collect()
}

impl Action {
    /// The action's digest, and all the blobs that it needs.
    pub(crate) fn seal(mut self, output_paths: bool) -> (Digest, Vec<Blob>) {
        self.platform.sort();
        self.platform.dedup();
        let properties =
            self.platform.into_iter().map(|(name, value)| api::platform::Property { name, value });
        let platform =
            Some(api::Platform { properties: properties.collect() }).filter(|all| !all.properties.is_empty());
        let mut command =
            api::Command { arguments: self.arguments, platform: platform.clone(), ..Default::default() };
        if output_paths {
            command.output_paths = vec![self.output.0, self.kept];
            command.output_paths.sort();
        } else {
            command.output_files = vec![self.output.0];
            command.output_directories = vec![self.kept];
        }
        let mut blobs = vec![Blob::message(&command)];
        let action = api::Action {
            command_digest: Some(blobs[0].digest.into()),
            input_root_digest: Some(self.root.seal(&mut blobs).into()),
            do_not_cache: true,
            platform,
        };
        (blobs.push_mut(Blob::message(&action)).digest, blobs)
    }
}
