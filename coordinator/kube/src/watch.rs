//! Keeping the list of a Service's pods up to date, for as long as somebody wants it.
//!
//! However a watch ends, the slices are listed anew. They are few, and so no missed event or expired version matters.

use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::time::Duration;

use ferry_pods::protocol::Call;
use ferry_pods::{Pods, Problem, Service};
use futures_util::StreamExt;
use kube::api::WatchEvent;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use crate::cluster::Cluster;

/// Of one watch. A connection that has died in silence is given up a little after that.
const LENGTH: Duration = Duration::from_secs(120);
const GRACE: Duration = Duration::from_secs(10);
/// The least time from one listing to the next, and the same after a refusal.
const REST: Duration = Duration::from_secs(1);
const REST_AFTER_REFUSAL: Duration = Duration::from_secs(5);
/// After this long without a list, the caller hears what is being waited for.
const QUIET_TIME: Duration = Duration::from_secs(8);

type News = Result<Pods, Problem>;

/// Lasts until ferry is found to have closed the call, which is at the next listing at the latest.
pub async fn tell_changes(cluster: &Cluster, service: &Service, call: &mut Call) -> io::Result<()> {
    let (tell, mut news) = mpsc::unbounded_channel();
    let mut watching = pin!(keep_watching(cluster, service, &tell));
    loop {
        tokio::select! {
            never = &mut watching => match never {},
            Some(news) = news.recv() => call.say(&news).await?,
        }
    }
}

async fn keep_watching(
    cluster: &Cluster,
    service: &Service,
    tell: &mpsc::UnboundedSender<News>,
) -> Infallible {
    loop {
        let began = Instant::now();
        let mut rest = REST;
        if let Err(problem) = follow(cluster, service, tell).await {
            rest = if problem.lasting { REST_AFTER_REFUSAL } else { REST };
            let _ = tell.send(Err(problem));
        }
        sleep_until(began + rest).await;
    }
}

async fn follow(
    cluster: &Cluster,
    service: &Service,
    tell: &mpsc::UnboundedSender<News>,
) -> Result<(), Problem> {
    let mut listing = pin!(cluster.list(service));
    let mut slices = match timeout(QUIET_TIME, &mut listing).await {
        Ok(listed) => listed?,
        Err(_) => {
            let _ = tell.send(Err(cluster.what_is_slow()));
            listing.await?
        }
    };
    // Before any pod is named, so that a missing right shows at once, and not when the pods are first replaced.
    let mut events = cluster.watch(service, &slices, LENGTH).await?;
    let deadline = Instant::now() + LENGTH + GRACE;
    while !slices.is_empty() {
        let _ = tell.send(Ok(slices.pods(service)));
        match timeout_at(deadline, events.next()).await {
            Ok(Some(Ok(WatchEvent::Added(slice) | WatchEvent::Modified(slice)))) => slices.put(slice),
            Ok(Some(Ok(WatchEvent::Deleted(slice)))) => slices.remove(&slice),
            _ => break,
        }
    }
    Ok(())
}
