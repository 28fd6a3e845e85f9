//! Connections whose callers have shown no identity. Anyone can open them, so only a few are held, and the oldest
//! makes way for a new one: idle strangers can neither keep a client out nor use up the descriptors that jobs need.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

/// How long the port rests after an error, which would most likely come again at once.
const REST: Duration = Duration::from_millis(200);

/// Gives each connection to a task of `attend`, and keeps at most `room` such tasks.
pub async fn accept<F>(listener: TcpListener, room: usize, mut attend: impl FnMut(TcpStream) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let mut tasks = VecDeque::<JoinHandle<()>>::new();
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(REST).await;
                continue;
            }
        };
        tasks.retain(|task| !task.is_finished());
        if tasks.len() >= room
            && let Some(oldest) = tasks.pop_front()
        {
            oldest.abort();
            // Its descriptor is free only once it has ended.
            let _ = oldest.await;
        }
        tasks.push_back(tokio::spawn(attend(stream)));
    }
}
