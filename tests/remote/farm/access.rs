//! TLS, client certificates and tokens.

use std::sync::Arc;

use rcgen::{CertifiedKey, KeyPair};
use tokio_rustls::rustls::{self, RootCertStore, ServerConfig, server::WebPkiClientVerifier};

use super::server::Server;
use super::{farm, two_copies};
use crate::cluster::Cluster;
use crate::support::Tree;

const TOKEN: &str = "Bearer right-0123456789";

#[test]
fn a_token_reaches_the_server_and_nothing_else() {
    let (server, cluster) = farm();
    server.state().token = Some(TOKEN);
    let tree = Tree::with_makefile("b.out: a.out headers\n\t@env | cat >$@\na.out:\n\t@env | cat >$@\n");
    tree.write("headers", format!("Authorization: {TOKEN}\n"));
    cluster.make(&tree, &["--reapi-headers", "headers"]).succeeds().never_says("0123456789");
    cluster.assert_remote("b.out", 1);
    let holds = |bytes: &[u8]| bytes.len() < 100_000 && String::from_utf8_lossy(bytes).contains(TOKEN);
    assert!(!server.state().blobs.values().any(|blob| holds(blob)));
    assert!(
        ![tree.read("a.out"), tree.read("b.out"), cluster.files.read("report")]
            .concat()
            .contains("0123456789")
    );
}

#[test]
fn a_wrong_token_is_an_error_or_a_warning_and_is_never_shown() {
    let ((server, cluster), tree) = (farm(), two_copies("second"));
    server.state().token = Some(TOKEN);
    tree.write("headers", "authorization: Bearer wrong-0123456789\n");
    let make =
        |arguments: &[&str]| cluster.make(&tree, &[&["--reapi-headers", "headers"], arguments].concat());
    make(&[])
        .fails()
        .complains_of("refuses these credentials")
        .complains_of("--reapi-headers")
        .never_says("0123456789");
    let run = make(&["--remote", "auto", "--cache", &server.url]);
    run.succeeds()
        .complains_of("no worker is in reach")
        .complains_of("not using the shared cache")
        .never_says("0123456789");
    assert_eq!(tree.read("b.out"), "second");
}

#[test]
fn a_wrong_instance_is_named() {
    let ((server, cluster), tree) = (farm(), two_copies(""));
    cluster
        .make(&tree, &["--workers", &format!("{}/other", server.url)])
        .fails()
        .complains_of("check the instance's name");
}

fn certificate(name: &str) -> CertifiedKey<KeyPair> {
    rcgen::generate_simple_self_signed([name.to_owned()]).unwrap()
}

#[test]
fn tls_checks_the_server_and_shows_a_certificate() {
    let [ours, theirs, stranger] = ["client", "127.0.0.1", "127.0.0.1"].map(certificate);
    let mut clients = RootCertStore::empty();
    clients.add(ours.cert.der().clone()).unwrap();
    #[allow(deprecated, reason = "ring is what ferry uses")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier =
        WebPkiClientVerifier::builder_with_provider(clients.into(), provider.clone()).build().unwrap();
    let config = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let key = theirs.signing_key.serialize_der().try_into().unwrap();
    let config =
        config.with_client_cert_verifier(verifier).with_single_cert(vec![theirs.cert.der().clone()], key);
    let server = Server::start(Some(Arc::new(config.unwrap()).into()));
    let (cluster, tree) =
        (Cluster { addresses: vec![server.url.clone()], ..Cluster::empty() }, two_copies("second"));
    let (files, dir) = (&cluster.files, cluster.files.path("farm"));
    let make = |system: &str| {
        let mut command = cluster.command(&tree, &["--reapi-tls", dir.to_str().unwrap()]);
        tree.run(command.env("SSL_CERT_FILE", files.path(system)))
    };
    files.write("theirs.crt", theirs.cert.pem());
    make("theirs.crt").fails().complains_of("neither ca.crt nor tls.crt");
    files.write("farm/ca.crt", stranger.cert.pem());
    make("theirs.crt").fails().complains_of("TLS failed (invalid peer certificate");
    files.write("farm/ca.crt", theirs.cert.pem());
    make("none").fails().complains_of("TLS failed (received fatal alert: CertificateRequired");
    files.write("farm/tls.crt", ours.cert.pem());
    files.write("farm/tls.key", ours.signing_key.serialize_pem());
    make("none").succeeds();
    cluster.assert_remote("b.out", 1);
    files.shell("rm farm/ca.crt").succeeds();
    tree.shell("rm b.out").succeeds();
    make("theirs.crt").succeeds();
    cluster.assert_remote("b.out", 1);
}
