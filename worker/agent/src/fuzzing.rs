//! What the fuzz targets call, since the decoders are private. No job is started.

use ferry_proto::ToWorker;
use ferry_proto::runner::{Contents, Task};
use ferry_proto::snapshots::Snapshots;
use ferry_proto::to_worker::Message;
use prost::Message as _;

/// What a coordinator sends: messages, each after its length. Says whether all were taken.
pub fn messages(mut input: &[u8]) -> bool {
    let mut snapshots = Snapshots::default();
    while !input.is_empty() {
        let Ok(ToWorker { message }) = ToWorker::decode_length_delimited(&mut input) else { return false };
        let is_taken = match message {
            Some(Message::Start(start)) => {
                snapshots.enter_generation(start.epoch);
                snapshots.learn(start.facts.unwrap_or_default()).is_ok()
            }
            Some(Message::Answer(answer)) => snapshots.learn(answer.facts.unwrap_or_default()).is_ok(),
            Some(Message::Chunk(chunk)) => chunk.unpack().is_ok(),
            _ => true,
        };
        if !is_taken {
            return false;
        }
    }
    true
}

/// One input of a runner. Says whether it is a task or a bundle.
pub fn runner_input(input: &[u8]) -> bool {
    let snapshots = Task::decode(input).ok().and_then(|task| task.start?.facts);
    snapshots.is_some_and(|snapshots| Snapshots::default().learn(snapshots).is_ok())
        | Contents::read(input).is_ok()
}
