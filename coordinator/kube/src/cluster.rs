//! The requests that ferry makes of an API server, and what each way of failing means for the user.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ferry_pods::{Pod, Pods, Problem, Service};
use futures_util::stream::{BoxStream, StreamExt};
use kube::Client;
use kube::api::{GetParams, ListParams, WatchEvent, WatchParams};
use kube::client::AuthError;
use kube::core::{Request, Status};
use tokio::sync::Mutex;
use tokio::time::timeout;

use crate::access::Access;
use crate::causes::{causes, root_cause};
use crate::login::{log_in, of_credentials};
use crate::slices::{Slice, Slices};
use crate::tunnel::Tunnel;

/// It includes a plugin's time to renew a token.
const ANSWER_TIME: Duration = Duration::from_secs(30);
/// A plugin may open a browser, so a login that has failed or been renewed is not tried again sooner.
const LOGIN_REST: Duration = Duration::from_secs(30);
const SLICES: &str = "endpointslices.discovery.k8s.io";
const UNAUTHORIZED: u16 = 401;
const FORBIDDEN: u16 = 403;
const NOT_FOUND: u16 = 404;

/// What a request needs, in the words of a Role.
struct Right<'a> {
    verb: &'static str,
    resource: &'static str,
    namespace: &'a str,
}

struct Login {
    client: Result<Client, Problem>,
    /// None for a first login that has succeeded.
    rests_until: Option<Instant>,
}

pub struct Cluster {
    access: Arc<Access>,
    login: Mutex<Option<Login>>,
}

impl Cluster {
    /// It logs in at its first request.
    pub fn new(access: Access) -> Self {
        Self { access: Arc::new(access), login: Mutex::new(None) }
    }

    pub async fn pods(&self, service: &Service) -> Result<Pods, Problem> {
        Ok(self.list(service).await?.pods(service))
    }

    pub async fn forward(&self, service: &Service, pod: &Pod) -> Result<Tunnel, Problem> {
        let namespace = &service.namespace;
        let pods = &Request::new(format!("/api/v1/namespaces/{namespace}/pods"));
        let right = Right { verb: "get", resource: "pods/portforward", namespace };
        let connect = |client: Client| async move {
            client.connect(pods.portforward(&pod.name, &[pod.port]).map_err(kube::Error::BuildRequest)?).await
        };
        Ok(Tunnel { socket: self.ask(right, connect).await?.into_stream(), port: pod.port })
    }

    pub async fn list(&self, service: &Service) -> Result<Slices, Problem> {
        let right = Right { verb: "list", resource: SLICES, namespace: &service.namespace };
        let list = |client: Client| async move {
            let request = slices_of(service).list(&ListParams::default().labels(&selector(service)));
            client.request::<Slices>(request.map_err(kube::Error::BuildRequest)?).await
        };
        let slices = self.ask(right, list).await?;
        if slices.is_empty() { Err(self.why_no_slices(service).await) } else { Ok(slices) }
    }

    /// What has changed since `listed`. The server ends the stream after `length`.
    pub async fn watch(
        &self,
        service: &Service,
        listed: &Slices,
        length: Duration,
    ) -> Result<BoxStream<'static, kube::Result<WatchEvent<Slice>>>, Problem> {
        let right = Right { verb: "watch", resource: SLICES, namespace: &service.namespace };
        let watch = |client: Client| async move {
            let which = WatchParams::default().labels(&selector(service));
            let which = which.timeout(length.as_secs() as u32).disable_bookmarks();
            let request = slices_of(service).watch(&which, &listed.metadata.resource_version);
            let events = client.request_events(request.map_err(kube::Error::BuildRequest)?).await?;
            Ok(events.boxed())
        };
        self.ask(right, watch).await
    }

    /// Kubernetes keeps a slice even for a Service without pods, if that has a selector. So the least Role, which may
    /// not look at Services, still shows an unknown one.
    async fn why_no_slices(&self, Service { namespace, name, .. }: &Service) -> Problem {
        let services = &Request::new(format!("/api/v1/namespaces/{namespace}/services"));
        let get = |client: Client| async move {
            let request = services.get(name, &GetParams::default());
            client.request_text(request.map_err(kube::Error::BuildRequest)?).await
        };
        match self.ask(Right { verb: "get", resource: "services", namespace }, get).await {
            Ok(_) => Problem::passing(format!("Service {name} has no EndpointSlice; give it a selector")),
            Err(_) => Problem::lasting(format!(
                "there is no Service {name} in namespace {namespace}, by {}; see `kubectl -n {namespace} get services`",
                self.access.credentials.origin
            )),
        }
    }

    /// Credentials can expire without notice, so a request that they no longer serve is repeated with new ones.
    async fn ask<T, F>(&self, right: Right<'_>, request: impl Fn(Client) -> F) -> Result<T, Problem>
    where
        F: Future<Output = kube::Result<T>>,
    {
        let mut answer = timeout(ANSWER_TIME, request(self.client(false).await?)).await;
        if matches!(&answer, Ok(Err(kube::Error::Api(status))) if status.code == UNAUTHORIZED) {
            answer = timeout(ANSWER_TIME, request(self.client(true).await?)).await;
        }
        let silence = format!("{} gave no answer in {} s", self.server(), ANSWER_TIME.as_secs());
        answer.map_err(|_| Problem::passing(silence))?.map_err(|error| self.explain(&error, &right))
    }

    async fn client(&self, renew: bool) -> Result<Client, Problem> {
        let mut login = self.login.lock().await;
        if let Some(Login { client, rests_until }) = &*login {
            let is_resting = rests_until.is_some_and(|until| Instant::now() < until);
            if is_resting || (client.is_ok() && !renew) {
                return client.clone();
            }
        }
        let access = self.access.clone();
        let client = tokio::task::spawn_blocking(move || log_in(&access)).await;
        let client = client.unwrap_or_else(|error| Err(Problem::passing(error.to_string())));
        let rests_until = (login.is_some() || client.is_err()).then(|| Instant::now() + LOGIN_REST);
        *login = Some(Login { client: client.clone(), rests_until });
        client
    }

    /// Whom a request that is under way is waiting for.
    pub fn what_is_slow(&self) -> Problem {
        let is_logging_in = self.login.try_lock().is_err();
        let plugin = self.access.config.auth_info.exec.as_ref().and_then(|plugin| plugin.command.as_ref());
        Problem::passing(match plugin.filter(|_| is_logging_in) {
            Some(command) => {
                format!("the credential plugin `{command}` has yet to answer; log in with kubectl first")
            }
            None => format!("{} has yet to answer", self.server()),
        })
    }

    /// Without any password that the URL may hold.
    fn server(&self) -> String {
        let authority = self.access.config.cluster_url.authority().map_or("", |it| it.as_str());
        format!("the API server {}", authority.rsplit('@').next().unwrap_or_default())
    }

    fn explain(&self, error: &kube::Error, right: &Right<'_>) -> Problem {
        let server = self.server();
        let origin = &self.access.credentials.origin;
        if let Some(error) = causes(error).find_map(|cause| cause.downcast_ref::<AuthError>()) {
            return of_credentials(error, &self.access);
        }
        match error {
            kube::Error::Api(status) => self.explain_status(status, right),
            kube::Error::UpgradeConnection(cause) => Problem::lasting(format!(
                "{server} opened no WebSocket ({cause}); a proxy before it must let them through"
            )),
            kube::Error::SerdeError(_) | kube::Error::FromUtf8(_) => {
                Problem::lasting(format!("{server} does not answer as Kubernetes does; check {origin}"))
            }
            error => match root_cause(error) {
                cause if cause.contains("invalid peer certificate") => {
                    Problem::lasting(format!("{server} is not the one that {origin} trusts ({cause})"))
                }
                cause => Problem::passing(format!("cannot reach {server}: {cause}; check {origin}")),
            },
        }
    }

    fn explain_status(&self, status: &Status, &Right { verb, resource, namespace }: &Right<'_>) -> Problem {
        let server = self.server();
        let origin = &self.access.credentials.origin;
        match status.code {
            UNAUTHORIZED => Problem::lasting(format!(
                "{server} does not accept the credentials of {origin}; log in again"
            )),
            FORBIDDEN => {
                // Kubernetes 1.35 and later ask for `create` as well as `get` before they forward a port.
                let verb = if status.message.contains("cannot create ") { "create" } else { verb };
                let user = status.message.split_once("User \"").and_then(|(_, rest)| rest.split_once('"'));
                let lack = format!("lacks the right to {verb} {resource} in namespace {namespace}");
                Problem::lasting(match user {
                    Some((user, _)) => format!("user {user} {lack}; bind it to a Role that has it"),
                    None => format!("{origin} {lack}; the server says: {}", status.message),
                })
            }
            NOT_FOUND if resource == SLICES => {
                Problem::lasting(format!("{server} has no {SLICES}; ferry needs Kubernetes 1.21 or later"))
            }
            code => Problem::passing(format!("{server} answers {code}: {}", status.message)),
        }
    }
}

fn slices_of(service: &Service) -> Request {
    Request::new(format!("/apis/discovery.k8s.io/v1/namespaces/{}/endpointslices", service.namespace))
}

fn selector(service: &Service) -> String {
    format!("kubernetes.io/service-name={}", service.name)
}
