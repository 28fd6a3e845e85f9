//! Certificates that openssl made, and openssl as a client that skips ferry's checks of itself.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;
use tokio::net::TcpListener;

use super::{Cluster, cluster, load_error, meet, peer_of};
use crate::{Error, Identity, Peer, Role};

const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";

fn openssl_is_missing() -> bool {
    let missing = Command::new("openssl").arg("version").output().is_err();
    assert!(!missing || std::env::var_os("CI").is_none(), "CI needs openssl");
    if missing {
        eprintln!("skipped: openssl is not installed");
    }
    missing
}

fn openssl(dir: &Path, words: &str) -> String {
    let output = Command::new("openssl").args(words.split(' ')).current_dir(dir).output().unwrap();
    assert!(output.status.success(), "openssl {words}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn new_authority() -> TempDir {
    let dir = TempDir::new().unwrap();
    openssl(dir.path(), "req -x509 -newkey rsa:2048 -nodes -subj /CN=other -keyout ca.key -out ca.crt");
    dir
}

/// An identity in `top/name`, signed by `top/ca.key`.
fn sign(top: &Path, name: &str, key: &str, subject: &str, extensions: &str) -> PathBuf {
    let dir = top.join(name);
    fs::create_dir(&dir).unwrap();
    fs::write(dir.join("extensions"), extensions).unwrap();
    fs::copy(top.join("ca.crt"), dir.join("ca.crt")).unwrap();
    openssl(&dir, &format!("req -newkey {key} -nodes -subj {subject} -keyout tls.key -out request"));
    openssl(
        &dir,
        "x509 -req -in request -CA ../ca.crt -CAkey ../ca.key -CAcreateserial -extfile extensions -out tls.crt",
    );
    dir
}

/// What the worker makes of `openssl s_client` with the identity in `dir`.
async fn verdict_on(worker: &Identity, dir: Option<&Path>) -> Result<Peer, Error> {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut client = tokio::process::Command::new("openssl");
    client.args(["s_client", "-alpn", "h2", "-connect", &listener.local_addr().unwrap().to_string()]);
    if let Some(dir) = dir {
        client.args(["-cert", "tls.crt", "-key", "tls.key"]).current_dir(dir);
    }
    client.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).kill_on_drop(true);
    let _running = client.spawn().unwrap();
    worker.accept(listener.accept().await.unwrap().0).await.map(|(_, peer)| peer)
}

#[tokio::test]
async fn identities_from_another_issuer_work() {
    if openssl_is_missing() {
        return;
    }
    let top = new_authority();
    // As cert-manager makes them by default: RSA in PKCS #1, no subject, no extended key usage.
    let worker = sign(top.path(), "worker", "rsa:2048", "/", "subjectAltName=critical,DNS:pool.example");
    fs::write(worker.join("tls.key"), openssl(&worker, "pkey -in tls.key -traditional")).unwrap();
    let worker = Identity::load(worker, Role::Worker).unwrap();
    assert_eq!(worker.describe().name, "pool.example");
    let mut scopes = Vec::new();
    for (name, key) in [("one", P256), ("two", "ed25519")] {
        let extensions = format!("extendedKeyUsage=clientAuth\nsubjectAltName=DNS:{name}");
        let client =
            Identity::load(sign(top.path(), name, key, "/O=team", &extensions), Role::Client).unwrap();
        let peer = peer_of(&client, &worker).await;
        assert_eq!(peer.name, name);
        scopes.push(peer.scope);
    }
    assert_ne!(scopes[0], scopes[1]);
}

#[tokio::test]
async fn an_intermediate_authority_works() {
    if openssl_is_missing() {
        return;
    }
    let top = new_authority();
    let middle = sign(top.path(), "middle", P256, "/CN=middle", "basicConstraints=critical,CA:true");
    fs::copy(middle.join("tls.crt"), middle.join("ca.crt")).unwrap();
    fs::copy(middle.join("tls.key"), middle.join("ca.key")).unwrap();
    let worker = sign(&middle, "worker", P256, "/CN=worker", "extendedKeyUsage=serverAuth");
    let chain = [&worker, &middle].map(|dir| fs::read(dir.join("tls.crt")).unwrap()).concat();
    fs::write(worker.join("tls.crt"), chain).unwrap();
    fs::copy(top.path().join("ca.crt"), worker.join("ca.crt")).unwrap();
    let client = sign(top.path(), "client", P256, "/CN=desk", "extendedKeyUsage=clientAuth");
    let client = Identity::load(client, Role::Client).unwrap();
    assert_eq!(peer_of(&client, &Identity::load(worker, Role::Worker).unwrap()).await.name, "desk");
}

#[tokio::test]
async fn only_a_certificate_for_clients_alone_is_a_client() {
    if openssl_is_missing() {
        return;
    }
    let Cluster { dir, authority, client, worker } = cluster();
    let top = dir.path().join("ca");
    let both = sign(&top, "both", P256, "/CN=both", "extendedKeyUsage=serverAuth,clientAuth");
    let neither = sign(&top, "neither", P256, "/CN=neither", "keyUsage=digitalSignature");
    for other in [dir.path().join("worker"), both, neither] {
        assert!(matches!(verdict_on(&worker, Some(&other)).await, Err(Error::WrongRole)));
        assert!(load_error(&other, Role::Client).contains("clientAuth without serverAuth"));
        peer_of(&client, &Identity::load(&other, Role::Worker).unwrap()).await;
    }
    assert!(matches!(meet(&client, &client).await.0, Err(Error::WrongRole)));
    assert!(matches!(verdict_on(&worker, None).await, Err(Error::NoCertificate)));

    let own = dir.path().join("client");
    assert_eq!(verdict_on(&worker, Some(&own)).await.unwrap().name, "client");
    authority.revoke("client").unwrap();
    openssl(dir.path(), "verify -x509_strict -crl_check -CAfile ca/ca.crt -CRLfile ca/ca.crl worker/tls.crt");
}

#[tokio::test]
async fn an_expired_client_is_refused() {
    if openssl_is_missing() {
        return;
    }
    let Cluster { dir, worker, .. } = &cluster();
    let old = sign(&dir.path().join("ca"), "old", P256, "/CN=old", "extendedKeyUsage=clientAuth");
    let key = rcgen::KeyPair::from_pem(&fs::read_to_string(old.join("tls.key")).unwrap()).unwrap();
    let read = |name| fs::read_to_string(dir.path().join("ca").join(name)).unwrap();
    let issuer = rcgen::KeyPair::from_pem(&read("ca.key")).unwrap();
    let issuer = rcgen::Issuer::from_ca_cert_pem(&read("ca.crt"), issuer).unwrap();
    let mut params = rcgen::CertificateParams::default();
    params.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::ClientAuth];
    params.not_after = rcgen::date_time_ymd(2020, 1, 1);
    fs::write(old.join("tls.crt"), params.signed_by(&key, &issuer).unwrap().pem()).unwrap();
    assert!(matches!(verdict_on(worker, Some(&old)).await, Err(Error::Expired)));
}
