//! From an [`Access`] to a client of the API server, by way of any credential plugin and any proxy.
//!
//! The client is put together from kube's parts. Its ready-made one leaves Nagle's algorithm on, which can hold each of
//! a worker's small questions and answers back for 40 ms, and it runs a plugin three times.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ferry_pods::Problem;
use hyper::Uri;
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::{SocksV5, Tunnel};
use hyper_util::client::proxy::matcher::Matcher;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use kube::client::{AuthError, Body, ConfigExt};
use kube::{Client, Config};
use rustls::ClientConfig;
use tokio::net::TcpStream;
use tower::util::BoxCloneSyncService;
use tower::{BoxError, ServiceBuilder, ServiceExt};

use crate::access::Access;
use crate::trust::Trust;

const CONNECT_TIME: Duration = Duration::from_secs(5);
/// A watch may be silent for minutes, and a router on the way would forget it.
const KEEPALIVE: Duration = Duration::from_secs(15);

type Connector = BoxCloneSyncService<Uri, TokioIo<TcpStream>, BoxError>;

/// May run a plugin, and so blocks. It needs a runtime's context.
pub fn log_in(access: &Access) -> Result<Client, Problem> {
    let unusable = |error| match error {
        kube::Error::Auth(error) => of_credentials(&error, access),
        error => Problem::lasting(format!("cannot use {}: {error}", access.credentials.origin)),
    };
    let mut config = access.config.clone();
    let authorization = config.auth_layer().map_err(unusable)?;
    if authorization.is_some() {
        // The plugin has given a token, so it need not be asked for a certificate.
        config.auth_info.exec = None;
    }
    let connector = secured(connector(&config)?, config.rustls_client_config().map_err(unusable)?, access)?;
    let transport = hyper_util::client::legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .build::<_, Body>(connector);
    let service = ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(authorization)
        .layer(config.extra_headers_layer().map_err(unusable)?)
        .map_err(BoxError::from)
        .service(transport);
    Ok(Client::new(service, config.default_namespace))
}

fn secured(
    connector: Connector,
    mut tls: ClientConfig,
    access: &Access,
) -> Result<HttpsConnector<Connector>, Problem> {
    let config = &access.config;
    let origin = &access.credentials.origin;
    if let Some(authorities) = config.root_cert.as_ref().filter(|_| !config.accept_invalid_certs) {
        let trust = Trust::new(authorities, tls.crypto_provider().clone()).ok_or_else(|| {
            Problem::lasting(format!("the certificate-authority of {origin} holds no certificate"))
        })?;
        tls.dangerous().set_certificate_verifier(Arc::new(trust));
    }
    let mut builder = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
    if let Some(name) = config.tls_server_name.clone() {
        let name = name
            .try_into()
            .map_err(|_| Problem::lasting(format!("the tls-server-name of {origin} is no host's name")))?;
        builder = builder.with_server_name_resolver(FixedServerNameResolver::new(name));
    }
    Ok(builder.enable_http1().wrap_connector(connector))
}

fn connector(config: &Config) -> Result<Connector, Problem> {
    let mut direct = HttpConnector::new();
    direct.enforce_http(false);
    direct.set_nodelay(true);
    direct.set_connect_timeout(Some(CONNECT_TIME));
    direct.set_keepalive(Some(KEEPALIVE));
    let Some(url) = &config.proxy_url else { return Ok(Connector::new(direct.map_err(BoxError::from))) };
    let unknown = || {
        Problem::lasting(
            "the API server's proxy is neither http:// nor socks5://; check proxy-url, HTTPS_PROXY and NO_PROXY",
        )
    };
    let proxy = Matcher::builder().all(url.to_string()).build().intercept(&config.cluster_url);
    let proxy = proxy.ok_or_else(unknown)?;
    match proxy.uri().scheme_str() {
        Some("http") => {
            let mut tunnel = Tunnel::new(proxy.uri().clone(), direct);
            if let Some(header) = proxy.basic_auth() {
                tunnel = tunnel.with_auth(header.clone());
            }
            Ok(Connector::new(tunnel.map_err(BoxError::from)))
        }
        Some("socks5" | "socks5h") => {
            let mut socks = SocksV5::new(proxy.uri().clone(), direct);
            if let Some((user, password)) = proxy.raw_auth() {
                socks = socks.with_auth(user.to_owned(), password.to_owned());
            }
            Ok(Connector::new(socks.map_err(BoxError::from)))
        }
        _ => Err(unknown()),
    }
}

/// Never quotes a plugin's standard output, as kube's own words do: a token may be in it.
pub fn of_credentials(error: &AuthError, access: &Access) -> Problem {
    let origin = &access.credentials.origin;
    let plugin = access.config.auth_info.exec.as_ref();
    let command = plugin.and_then(|plugin| plugin.command.as_deref()).unwrap_or_default();
    Problem::lasting(match error {
        AuthError::AuthExecStart(cause) => {
            let hint = plugin.and_then(|plugin| plugin.install_hint.as_deref());
            let hint = hint.filter(|_| cause.kind() == io::ErrorKind::NotFound);
            let hint = Vec::from_iter(hint.unwrap_or("install it, or mend its path").split_whitespace());
            format!("cannot run the credential plugin `{command}` of {origin}: {cause}; {}", hint.join(" "))
        }
        AuthError::AuthExecRun { cmd, out } => {
            let said = String::from_utf8_lossy(&out.stderr);
            let last = said.lines().map(str::trim).rfind(|line| !line.is_empty());
            let why = last.map_or_else(|| out.status.to_string(), str::to_owned);
            format!("the credential plugin `{cmd}` of {origin} failed: {why}")
        }
        AuthError::AuthExecParse(_) | AuthError::ExecPluginFailed => {
            format!(
                "the credential plugin `{command}` of {origin} printed no ExecCredential; try it with kubectl"
            )
        }
        error => format!("cannot use the credentials of {origin}: {error}"),
    })
}
