//! Keeping the list of a Service's pods up to date, for as long as somebody wants it.
//!
//! However a watch ends, the slices are listed anew. They are few, and so no missed event or expired version matters.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use kube::api::WatchEvent;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use crate::cluster::Cluster;
use crate::problem::Problem;
use crate::service::Service;
use crate::slices::Pods;

/// Of one watch. A connection that has died in silence is given up a little after that.
const LENGTH: Duration = Duration::from_secs(120);
const GRACE: Duration = Duration::from_secs(10);
/// The least time from one listing to the next, and the same after a refusal.
const REST: Duration = Duration::from_secs(1);
const REST_AFTER_REFUSAL: Duration = Duration::from_secs(5);
/// After this long without a list, the caller hears what is being waited for.
const QUIET_TIME: Duration = Duration::from_secs(8);

type News = Result<Pods, Problem>;

pub struct Watch {
    news: mpsc::UnboundedReceiver<News>,
    task: tokio::task::JoinHandle<Infallible>,
}

impl Watch {
    pub fn start(cluster: Arc<Cluster>, service: Service) -> Self {
        let (tell, news) = mpsc::unbounded_channel();
        let task = tokio::spawn(async move {
            loop {
                let began = Instant::now();
                let mut rest = REST;
                if let Err(problem) = follow(&cluster, &service, &tell).await {
                    rest = if problem.lasting { REST_AFTER_REFUSAL } else { REST };
                    let _ = tell.send(Err(problem));
                }
                sleep_until(began + rest).await;
            }
        });
        Self { news, task }
    }

    /// All the pods as they now are, or why that is not known. Nothing is lost if the wait is cancelled.
    pub async fn next(&mut self) -> News {
        match self.news.recv().await {
            Some(news) => news,
            None => std::future::pending().await,
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.task.abort();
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
