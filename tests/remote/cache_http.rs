//! A cache on nginx, and on servers that misbehave.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use crate::cached::Cached;
use crate::support::{Run, Tree};

const MAKEFILE: &str = "out: in\n\t@cat in in > out; echo made\n";
const NGINX: &str = "/usr/sbin/nginx";

/// Anybody may read, and only the token may write.
const CONFIGURATION: &str = r#"
    daemon off; master_process off; pid pid; error_log stderr notice; events {}
    http {
        access_log off; log_not_found off;
        client_body_temp_path incoming; proxy_temp_path incoming; fastcgi_temp_path incoming;
        uwsgi_temp_path incoming; scgi_temp_path incoming;
        map $request_method$http_authorization $is_refused { default 1; ~^(GET|HEAD) 0; "PUTBearer open-sesame" 0; }
        server {
            listen 127.0.0.1:PORT SSL;
            root store; dav_methods PUT; create_full_put_path on; client_max_body_size 0;
            if ($is_refused) { return 403; }
        }
    }"#;

struct Nginx {
    files: Tree,
    url: String,
    process: Child,
}

impl Nginx {
    fn start(has_tls: bool) -> Option<Self> {
        if !std::path::Path::new(NGINX).exists() {
            assert!(std::env::var_os("CI").is_none(), "nginx is not installed");
            eprintln!("skipped: nginx is not installed");
            return None;
        }
        // Another test may take the port first.
        Some((0..5).find_map(|_| Self::on_a_free_port(has_tls)).expect("nginx does not start"))
    }

    fn on_a_free_port(has_tls: bool) -> Option<Self> {
        let (files, port) =
            (Tree::empty(), TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port());
        let ssl = if has_tls { "ssl; ssl_certificate trust/ca.crt; ssl_certificate_key key" } else { "" };
        files.write("nginx.conf", CONFIGURATION.replace("PORT", &port.to_string()).replace("SSL", ssl));
        files.write("token", "open-sesame\n");
        let certify = "mkdir store trust; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=cache \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE -keyout key -out trust/ca.crt";
        files.shell(certify).succeeds();
        let arguments = ["-e", "stderr", "-p", files.root().to_str().unwrap(), "-c", "nginx.conf"];
        let process = files.program(NGINX, &arguments).stderr(Stdio::piped()).spawn().unwrap();
        let mut nginx = Self {
            files,
            url: format!("http{}://127.0.0.1:{port}/team", if has_tls { "s" } else { "" }),
            process,
        };
        // It says this once it listens.
        let mut log = BufReader::new(nginx.process.stderr.as_mut().unwrap()).lines();
        log.any(|line| line.unwrap().contains("RLIMIT_NOFILE")).then_some(nginx)
    }

    fn path(&self, name: &str) -> String {
        self.files.path(name).to_str().unwrap().to_owned()
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// A build in a new checkout, with an empty cache of its own in front of the server.
#[track_caller]
fn build(url: &str, options: &[&str], ran: &str) -> Run {
    let project = Cached::with_makefile(MAKEFILE);
    let text = "text\n".repeat(100_000);
    project.tree.write("in", &text);
    let mut command: Command = project.command(&[&["--cache", url], options].concat());
    let run = project.tree.run(&mut command);
    run.succeeds_printing("made\n").never_says("open-sesame");
    assert!(project.tree.read("out") == text.repeat(2));
    assert_eq!(project.places(), format!("out:{ran}"), "{}", run.stderr);
    run
}

#[test]
fn only_the_token_fills_it_and_anybody_hits() {
    let Some(nginx) = Nginx::start(false) else { return };
    build(&nginx.url, &[], "local").complains_of("not writing to the shared cache");
    let token = nginx.path("token");
    build(&nginx.url, &["--cache-token", &token, "--cache-read-only"], "local").never_says("shared cache");
    build(&nginx.url, &["--cache-token", &token], "local").never_says("shared cache");
    build(&nginx.url, &["--cache-read-only"], "cache").never_says("shared cache");
}

#[test]
fn it_is_reached_by_tls_if_it_is_trusted() {
    let Some(nginx) = Nginx::start(true) else { return };
    let options = ["--cache-token", &nginx.path("token"), "--reapi-tls", &nginx.path("trust")];
    build(&nginx.url, &options[..2], "local").complains_of("TLS failed");
    build(&nginx.url, &options, "local");
    build(&nginx.url, &options, "cache");
}

#[test]
fn wrong_bytes_cost_a_warning() {
    let Some(nginx) = Nginx::start(false) else { return };
    build(&nginx.url, &["--cache-token", &nginx.path("token")], "local");
    for (damage, warning) in [
        ("find cas -size +100k | xargs sed -i s/text/next/", "wrong bytes"),
        ("for file in cas/*; do echo >> $file; done", "wrong bytes"),
        ("for file in ac/*; do echo '<html>' > $file; done", "what ferry did not store"),
    ] {
        nginx.files.shell(&format!("cd store/team; {damage}")).succeeds();
        build(&nginx.url, &["--cache-read-only"], "local").complains_of(warning);
    }
}

#[test]
fn a_silent_or_dead_server_costs_a_warning() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    build(&url, &[], "local").complains_of("it is silent").complains_of("the build goes on");
    drop(listener);
    build(&url, &[], "local").complains_of("the build goes on");
}

#[test]
fn a_token_is_refused_in_the_address_and_in_a_bad_file() {
    let tree = Tree::with_makefile(MAKEFILE);
    tree.write("token", "open sesame\n");
    tree.ferry(&["--cache", "http://me:sesame@127.0.0.1:1"])
        .fails()
        .complains_of("--cache-token FILE")
        .never_says("sesame");
    let run = tree.ferry(&["--cache", "http://127.0.0.1:1", "--cache-token", "token"]);
    run.fails().complains_of("one word").never_says("sesame");
    tree.ferry(&["--cache", "dir", "--cache-token", "token"]).fails().complains_of("is for a server");
}
