//! One side's identity: its handshakes, and reloading it when its files change.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ServerConfig};
use time::OffsetDateTime;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use crate::certificate::Details;
use crate::files::{CERTIFICATE, Files, KEY};
use crate::trust::{Trust, client_provider, provider};
use crate::{Description, Error, Peer, Role};

const ALPN: &[u8] = b"h2";
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// A certificate, its key and the authority to trust. Each handshake looks at the files again.
#[derive(Clone)]
pub struct Identity(Arc<Shared>);

struct Shared {
    dir: PathBuf,
    role: Role,
    state: Mutex<State>,
}

struct State {
    loaded: Arc<Loaded>,
    /// Why the files on disk are not the ones in use, so that it is logged once.
    complaint: Option<String>,
}

struct Loaded {
    files: Files,
    details: Details,
    trust: Arc<Trust>,
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

/// The certificates that the other side of a connection showed.
#[derive(Clone, Debug)]
pub struct Chain(Vec<CertificateDer<'static>>);

impl Chain {
    /// `connection` is `stream.get_ref().1`, of either side's stream.
    pub fn of(connection: &rustls::CommonState) -> Self {
        Self(connection.peer_certificates().unwrap_or_default().to_vec())
    }

    fn details(&self) -> Option<Details> {
        Details::read(self.0.first()?).ok()
    }
}

impl Identity {
    /// Reads `tls.crt`, `tls.key`, `ca.crt` and, if it is there, `ca.crl`.
    pub fn load(dir: impl AsRef<Path>, role: Role) -> Result<Self, Error> {
        let dir = std::path::absolute(&dir).unwrap_or_else(|_| dir.as_ref().to_owned());
        let loaded = Arc::new(Loaded::new(Files::read(&dir, role)?, &dir, role)?);
        loaded.check_dates(&dir)?;
        Ok(Self(Arc::new(Shared { dir, role, state: Mutex::new(State { loaded, complaint: None }) })))
    }

    pub fn describe(&self) -> Description {
        self.current().details.describe()
    }

    /// Whether one who has this side's `ca.crt` would not know who signed its certificate. That is right only where
    /// workers and clients have an authority each.
    pub fn is_from_another_authority(&self) -> bool {
        let files = &self.current().files;
        let judge = || {
            let trust = Trust::new(files, self.0.role, provider().signature_verification_algorithms).ok()?;
            let chain = files.chain().ok()?;
            let (leaf, intermediates) = chain.split_first()?;
            Error::of_tls(&trust.judge(leaf, intermediates, UnixTime::now()).err()?)
        };
        matches!(judge(), Some(Error::OtherAuthority))
    }

    /// Shakes hands with a worker, within 10 s. Its verdict on this side comes later: see [`crate::explain`].
    pub async fn connect(&self, stream: TcpStream) -> Result<client::TlsStream<TcpStream>, Error> {
        stream.set_nodelay(true).map_err(Error::Io)?;
        self.connect_over(stream).await
    }

    /// The same over any stream, such as a tunnel.
    pub async fn connect_over<S>(&self, stream: S) -> Result<client::TlsStream<S>, Error>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let loaded = self.current();
        loaded.check_dates(&self.0.dir)?;
        // A worker is known by its authority and its role. An address in the place of a name is not even sent.
        let name = ServerName::from(IpAddr::from(Ipv4Addr::UNSPECIFIED));
        let stream = in_time(loaded.connector.connect(name, stream)).await?.map_err(Error::of_handshake)?;
        match stream.get_ref().1.alpn_protocol() {
            Some(ALPN) => Ok(stream),
            _ => Err(Error::NotFerry("it offers no HTTP/2".into())),
        }
    }

    /// Shakes hands with a client, within 10 s.
    pub async fn accept(&self, stream: TcpStream) -> Result<(server::TlsStream<TcpStream>, Peer), Error> {
        stream.set_nodelay(true).map_err(Error::Io)?;
        match in_time(self.current().acceptor.accept(stream).into_fallible()).await? {
            Ok(stream) => {
                let details = Chain::of(stream.get_ref().1).details().ok_or(Error::NoCertificate)?;
                Ok((stream, details.peer))
            }
            Err((error, stream)) => {
                let error = Error::of_handshake(error);
                if !matches!(error, Error::Io(_) | Error::NotFerry(_)) {
                    linger(stream).await;
                }
                Err(error)
            }
        }
    }

    /// Judges an open connection's other side by the files as they are now, to find one revoked since.
    pub fn recheck(&self, chain: &Chain) -> Result<(), Error> {
        let (leaf, intermediates) = chain.0.split_first().ok_or(Error::NoCertificate)?;
        let verdict = self.current().trust.judge(leaf, intermediates, UnixTime::now());
        verdict.map_err(|error| {
            Error::of_tls(&error).unwrap_or_else(|| Error::BadCertificate(error.to_string()))
        })
    }

    /// While the files are unusable, as between two copies, the last good ones stay in force.
    fn current(&self) -> Arc<Loaded> {
        let Shared { dir, role, state } = &*self.0;
        let mut state = state.lock();
        let reloaded = Files::read(dir, *role).and_then(|files| {
            if files != state.loaded.files {
                state.loaded = Arc::new(Loaded::new(files, dir, *role)?);
                let identity = state.loaded.details.describe();
                tracing::info!("reloaded the identity in {}: {identity}", dir.display());
            }
            Ok(())
        });
        let complaint = reloaded.err().map(|error| error.to_string());
        if let Some(cause) = complaint.as_ref().filter(|_| complaint != state.complaint) {
            tracing::warn!("keeping the identity that was loaded before: {cause}");
        }
        state.complaint = complaint;
        state.loaded.clone()
    }
}

impl std::fmt::Debug for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Identity").field("dir", &self.0.dir).field("role", &self.0.role).finish()
    }
}

impl Loaded {
    fn new(files: Files, dir: &Path, role: Role) -> Result<Self, Error> {
        let provider = Arc::new(provider());
        let chain = files.chain()?;
        let details = Details::read(&chain[0]).map_err(|cause| files.malformed(CERTIFICATE, cause))?;
        if details.role != Some(role) {
            return Err(Error::OwnRole { path: dir.join(CERTIFICATE), role });
        }
        let key = CertifiedKey::from_der(chain, files.key()?, &provider).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                files.malformed(KEY, "it is not the key of tls.crt; copy both")
            }
            rustls::Error::InvalidCertificate(_) => files.malformed(CERTIFICATE, error),
            _ => files.malformed(KEY, "use ECDSA P-256 or P-384, Ed25519, or RSA of 2048 to 4096 bits"),
        })?;
        let key = Arc::new(SingleCertAndKey::from(key));
        let trust = Arc::new(Trust::new(&files, role.other(), provider.signature_verification_algorithms)?);
        let unsupported = |error| Error::Io(io::Error::other(error));

        // No resumption on either side: a resumed session would skip the check for revocation.
        let mut client = ClientConfig::builder_with_provider(Arc::new(client_provider()))
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(unsupported)?
            .dangerous()
            .with_custom_certificate_verifier(trust.clone())
            .with_client_cert_resolver(key.clone());
        client.alpn_protocols = vec![ALPN.to_vec()];
        client.resumption = rustls::client::Resumption::disabled();
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(unsupported)?
            .with_client_cert_verifier(trust.clone())
            .with_cert_resolver(key);
        server.alpn_protocols = vec![ALPN.to_vec()];
        server.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        Ok(Self {
            files,
            details,
            trust,
            connector: Arc::new(client).into(),
            acceptor: Arc::new(server).into(),
        })
    }

    fn check_dates(&self, dir: &Path) -> Result<(), Error> {
        let now = OffsetDateTime::now_utc();
        let path = dir.join(CERTIFICATE);
        if now > self.details.expires {
            Err(Error::OwnExpired { path, date: self.details.expires.date() })
        } else if now < self.details.starts {
            Err(Error::OwnNotYetValid { path, date: self.details.starts.date() })
        } else {
            Ok(())
        }
    }
}

async fn in_time<T>(handshake: impl Future<Output = T>) -> Result<T, Error> {
    timeout(HANDSHAKE_TIME, handshake).await.map_err(|_| Error::Io(io::ErrorKind::TimedOut.into()))
}

/// Closing with unread bytes resets the connection, which can destroy the alert that says why.
async fn linger(mut stream: TcpStream) {
    let drain = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream.take(64 << 10), &mut tokio::io::sink()).await
    };
    let _ = timeout(Duration::from_secs(1), drain).await;
}
