//! Hearing of each change to a Service's pods, for as long as somebody wants to.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::cluster::{Cluster, unanswered};
use crate::pod::Pods;
use crate::problem::Problem;
use crate::protocol::{Call, Request};
use crate::service::Service;

/// `ferry-kube` outlasts the API server's faults by itself, so this is only for when it cannot be asked.
const REST: Duration = Duration::from_secs(1);

pub struct Watch {
    cluster: Arc<Cluster>,
    request: Request,
    call: Option<Call>,
    next_call: Instant,
}

impl Watch {
    pub fn new(cluster: Arc<Cluster>, service: Service) -> Self {
        Self { cluster, request: Request::Watch(service), call: None, next_call: Instant::now() }
    }

    /// All the pods as they now are, or why that is not known. Nothing is lost if the wait is cancelled.
    pub async fn next(&mut self) -> Result<Pods, Problem> {
        let call = match &mut self.call {
            Some(call) => call,
            none => {
                sleep_until(self.next_call).await;
                let asked = self.cluster.ask(&self.request).await;
                self.next_call = Instant::now() + REST;
                none.insert(asked?)
            }
        };
        call.hear().await.unwrap_or_else(|error| {
            self.call = None;
            Err(unanswered(error))
        })
    }
}
