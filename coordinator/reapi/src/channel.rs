//! A connection to a server, made when it is first needed and again after it breaks.

use std::io;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint};

use crate::{Access, Error, Url};

const CONNECT_TIME: Duration = Duration::from_secs(5);
/// The HTTP/2 window: enough to fill a gigabit link with a round trip of 30 ms.
const WINDOW_BYTES: u32 = 4 << 20;

pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

pub(crate) fn open(url: &Url, access: &Access) -> Result<Channel, Error> {
    let origin = format!("{}://{}", if url.tls { "https" } else { "http" }, url.authority());
    let origin = origin.parse().map_err(|error| Error::Refused(format!("its name is unusable: {error}")))?;
    let endpoint = Endpoint::from_static("http://server")
        .origin(origin)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(2 * WINDOW_BYTES);
    let url = url.clone();
    let access = access.clone();
    Ok(endpoint.connect_with_connector_lazy(tower::service_fn(move |_| {
        let connected = tokio::time::timeout(CONNECT_TIME, connect(url.clone(), access.clone()));
        let silence = |_| io::Error::other(format!("no answer in {} s", CONNECT_TIME.as_secs()));
        async move { connected.await.map_err(silence)?.map(TokioIo::new) }
    })))
}

pub(crate) async fn connect(url: Url, access: Access) -> io::Result<Box<dyn Socket>> {
    let stream = TcpStream::connect((url.host.as_str(), url.port)).await?;
    stream.set_nodelay(true)?;
    if !url.tls {
        return Ok(Box::new(stream));
    }
    let mut config = access.tls.ok_or_else(|| io::Error::other("TLS is not set up"))?;
    if url.is_http {
        std::sync::Arc::make_mut(&mut config).alpn_protocols = vec![b"http/1.1".to_vec()];
    }
    let name = ServerName::try_from(url.host).map_err(io::Error::other)?;
    Ok(Box::new(TlsConnector::from(config).connect(name, stream).await?))
}
