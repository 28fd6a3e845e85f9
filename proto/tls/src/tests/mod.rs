//! Real handshakes on loopback, between identities of ferry's own authority.

mod openssl;

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::{Authority, AuthorityError, Chain, Error, Identity, Peer, Role, explain};

struct Cluster {
    dir: TempDir,
    authority: Authority,
    client: Identity,
    worker: Identity,
}

fn cluster() -> Cluster {
    let dir = TempDir::new().unwrap();
    let authority = Authority::init(dir.path(), 30).unwrap();
    let client = Identity::load(dir.path().join("client"), Role::Client).unwrap();
    let worker = Identity::load(dir.path().join("worker"), Role::Worker).unwrap();
    Cluster { dir, authority, client, worker }
}

async fn sockets() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    (near, listener.accept().await.unwrap().0)
}

/// Sends a byte each way, as HTTP/2 does at once, and gives each side's view.
async fn meet(client: &Identity, worker: &Identity) -> (Result<(), Error>, Result<(Peer, Chain), Error>) {
    let (near, far) = sockets().await;
    let dial = async {
        let mut stream = client.connect(near).await?;
        let connection = stream.get_ref().1;
        assert_eq!(connection.handshake_kind(), Some(rustls::HandshakeKind::Full), "it takes one round trip");
        assert_eq!(connection.negotiated_key_exchange_group().unwrap().name(), rustls::NamedGroup::X25519);
        stream.write_all(b"?").await.unwrap();
        let answer = stream.read_u8().await.map_err(|error| explain(&error).expect("a refusal"))?;
        assert_eq!(answer, b'!');
        Ok(())
    };
    let serve = async {
        let (mut stream, peer) = worker.accept(far).await?;
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(&b"h2"[..]));
        assert_eq!(stream.read_u8().await.unwrap(), b'?');
        stream.write_all(b"!").await.unwrap();
        Ok((peer, Chain::of(stream.get_ref().1)))
    };
    tokio::join!(dial, serve)
}

async fn peer_of(client: &Identity, worker: &Identity) -> Peer {
    let (dialled, served) = meet(client, worker).await;
    dialled.unwrap();
    served.unwrap().0
}

fn load_error(dir: &Path, role: Role) -> String {
    let error = Identity::load(dir, role).unwrap_err();
    assert!(error.is_refusal());
    error.to_string()
}

#[tokio::test]
async fn a_scope_outlives_renewal_and_is_one_clients_own() {
    let Cluster { dir, authority, client, worker } = cluster();
    let (first, expiry) = (peer_of(&client, &worker).await, client.describe().expires);
    assert_eq!(first.name, "client");
    authority.renew("client", 60, &dir.path().join("client")).unwrap();
    assert!(client.describe().expires > expiry);
    assert_eq!(peer_of(&client, &worker).await, first);

    authority.issue("laptop", Role::Client, 1, &dir.path().join("laptop")).unwrap();
    let laptop = Identity::load(dir.path().join("laptop"), Role::Client).unwrap();
    assert_ne!(peer_of(&laptop, &worker).await.scope, first.scope);
}

#[tokio::test]
async fn another_authority_is_refused_on_both_sides() {
    let (ours, theirs) = (cluster(), cluster());
    let views = meet(&theirs.client, &ours.worker).await;
    assert!(matches!(views, (Err(Error::OtherAuthority), Err(Error::RefusedOtherAuthority))), "{views:?}");
    fs::copy(ours.dir.path().join("ca/ca.crt"), theirs.dir.path().join("client/ca.crt")).unwrap();
    let views = meet(&theirs.client, &ours.worker).await;
    assert!(matches!(views, (Err(Error::RefusedOtherAuthority), Err(Error::OtherAuthority))), "{views:?}");
}

#[tokio::test]
async fn revocation_needs_no_restart_and_is_final() {
    let Cluster { dir, authority, client, worker } = cluster();
    let (_, chain) = meet(&client, &worker).await.1.unwrap();
    worker.recheck(&chain).unwrap();
    assert_eq!(authority.revoke("client").unwrap().updated.len(), 2);
    assert!(matches!(worker.recheck(&chain), Err(Error::Revoked)));
    let views = meet(&client, &worker).await;
    assert!(matches!(views, (Err(Error::RefusedRevoked), Err(Error::Revoked))), "{views:?}");
    let renewed = authority.renew("client", 1, &dir.path().join("client"));
    assert!(matches!(renewed, Err(AuthorityError::NotRenewable { .. })));

    fs::write(dir.path().join("worker/ca.crl"), "").unwrap();
    assert!(matches!(worker.recheck(&chain), Err(Error::Revoked)), "a list cut short readmits nobody");
    authority.revoke("worker").unwrap();
    assert!(matches!(meet(&client, &worker).await.0, Err(Error::Revoked)));
    assert!(matches!(worker.recheck(&chain), Err(Error::Revoked)), "the first revocation stands");
    assert!(matches!(authority.revoke("nobody"), Err(AuthorityError::NotIssued { .. })));
}

#[tokio::test]
async fn a_secret_is_followed_through_its_swapped_link() {
    let (old, new, mount) = (cluster(), cluster(), TempDir::new().unwrap());
    let swap = |to: &Cluster| {
        symlink(to.dir.path().join("worker"), mount.path().join("..data_tmp")).unwrap();
        fs::rename(mount.path().join("..data_tmp"), mount.path().join("..data")).unwrap();
    };
    swap(&old);
    for name in ["tls.crt", "tls.key", "ca.crt"] {
        symlink(Path::new("..data").join(name), mount.path().join(name)).unwrap();
    }
    let worker = Identity::load(mount.path(), Role::Worker).unwrap();
    peer_of(&old.client, &worker).await;
    swap(&new);
    peer_of(&new.client, &worker).await;
    assert!(meet(&old.client, &worker).await.1.is_err());

    fs::copy(old.dir.path().join("worker/tls.crt"), new.dir.path().join("worker/tls.crt")).unwrap();
    peer_of(&new.client, &worker).await;
}

#[tokio::test]
async fn garbage_is_a_refusal_and_a_closed_connection_is_not() {
    let Cluster { client, worker, .. } = &cluster();
    let (mut near, far) = sockets().await;
    near.write_all(b"GET / HTTP/1.0\r\n\r\n").await.unwrap();
    assert!(matches!(worker.accept(far).await, Err(Error::NotFerry(_))));
    let (near, far) = sockets().await;
    drop(far);
    assert!(!client.connect(near).await.unwrap_err().is_refusal());
}

#[test]
fn a_bad_directory_is_explained() {
    let Cluster { dir, authority, .. } = cluster();
    let (client, worker) = (dir.path().join("client"), dir.path().join("worker"));
    assert!(load_error(&worker, Role::Client).contains("is not a client's certificate"));
    assert!(load_error(&client, Role::Worker).contains("is not a worker's certificate"));
    let missing = load_error(dir.path(), Role::Client);
    assert!(missing.contains("tls.crt") && missing.contains("ferryctl init"), "{missing}");
    authority.renew("client", 0, &client).unwrap();
    assert!(load_error(&client, Role::Client).contains("expired on"));

    let saved = fs::read_to_string(worker.join("tls.crt")).unwrap().replace('\n', "\r\n");
    fs::write(worker.join("tls.crt"), format!("\u{feff}{}", saved.trim_end())).unwrap();
    Identity::load(&worker, Role::Worker).unwrap();
    fs::copy(client.join("tls.key"), worker.join("tls.key")).unwrap();
    assert!(load_error(&worker, Role::Worker).contains("not the key of tls.crt"));
    fs::write(worker.join("tls.crt"), b"\xff\x00").unwrap();
    assert!(load_error(&worker, Role::Worker).contains("must hold a PEM certificate"));
}

#[test]
fn keys_are_private_and_never_overwritten() {
    let Cluster { dir, authority, .. } = cluster();
    let keys = ["ca/ca.key", "worker/tls.key", "client/tls.key"].map(|name| dir.path().join(name));
    let before = keys.each_ref().map(|key| fs::read(key).unwrap());
    assert!(keys.iter().all(|key| fs::metadata(key).unwrap().permissions().mode() & 0o777 == 0o600));
    assert!(matches!(Authority::init(dir.path(), 1), Err(AuthorityError::Exists { .. })));
    let again = authority.issue("client", Role::Client, 1, &dir.path().join("client"));
    assert!(matches!(again, Err(AuthorityError::Exists { .. })));
    let escape = authority.issue("../x", Role::Client, 1, &dir.path().join("x"));
    assert!(matches!(escape, Err(AuthorityError::BadName(_))));
    assert_eq!(keys.each_ref().map(|key| fs::read(key).unwrap()), before);
}
