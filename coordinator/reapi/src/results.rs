//! The action cache, used as a map from names to blobs.

use tonic::Code;

use crate::{Blob, Client, Digest, Error, api};

const OUTPUT: &str = "value";

/// The action that stands for `name`, and its command. It is never executed.
fn action(name: &str) -> [Blob; 2] {
    let (arguments, output_paths) = (vec!["ferry".to_owned(), name.to_owned()], vec![OUTPUT.to_owned()]);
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

impl Client {
    /// The blob that was last stored under `name`, if it is still there and has at most `most` bytes.
    pub async fn recall(&self, name: &str, most: u64) -> Result<Option<Vec<u8>>, Error> {
        let request = api::GetActionResultRequest {
            instance_name: self.instance(),
            action_digest: Some(action_for(name).into()),
            inline_output_files: vec![OUTPUT.to_owned()],
            digest_function: api::SHA256,
        };
        let result: api::ActionResult = match self.call(api::GET_RESULT, request).await {
            Err(failure) if failure.code == Code::NotFound => return Ok(None),
            result => result.map_err(|failure| self.explain(failure))?,
        };
        match self.output(&result, OUTPUT, most).await {
            Err(Error::Missing(_)) => Ok(None),
            value => value,
        }
    }

    pub async fn remember(&self, name: &str, value: Blob) -> Result<(), Error> {
        let [action, command] = action(name);
        let file = api::OutputFile {
            path: OUTPUT.to_owned(),
            digest: Some(value.digest.into()),
            ..Default::default()
        };
        let request = api::UpdateActionResultRequest {
            instance_name: self.instance(),
            action_digest: Some(action.digest.into()),
            action_result: Some(api::ActionResult { output_files: vec![file], ..Default::default() }),
            digest_function: api::SHA256,
        };
        self.upload(&[action, command, value]).await?;
        let stored = self.call::<api::ActionResult>(api::UPDATE_RESULT, request).await;
        stored.map(drop).map_err(|failure| self.explain(failure))
    }

    /// The verified bytes of a result's file. None if it has no such file of at most `most` bytes.
    pub(crate) async fn output(
        &self,
        result: &api::ActionResult,
        path: &str,
        most: u64,
    ) -> Result<Option<Vec<u8>>, Error> {
        let file = result.output_files.iter().find(|file| file.path == path);
        let found = file.and_then(|file| Some((Digest::from_api(file.digest.as_ref()?)?, &file.contents)));
        match found.filter(|(digest, _)| digest.size <= most) {
            None => Ok(None),
            Some((digest, inline)) if Digest::of(inline) == digest => Ok(Some(inline.to_vec())),
            Some((digest, _)) => self.read(digest).await.map(Some),
        }
    }
}
