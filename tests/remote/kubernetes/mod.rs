//! Workers in Kubernetes: real processes, behind a mock of the API server.

mod access;
mod helper;
mod names;
mod pods;
mod server;

use std::process::Command;

use self::server::{Pod, Server, TOKEN};
use crate::cluster::{Cluster, wrapped};
use crate::support::{Run, Running, Tree};

const SERVICE: &str = "k8s://ci/ferry";

/// The worker `cluster.workers[N]` is in the pod `ferry-N`.
struct Kubernetes {
    cluster: Cluster,
    server: Server,
}

impl Kubernetes {
    fn of(pods: usize) -> Self {
        let mut this = Self { cluster: Cluster::empty(), server: Server::start() };
        this.cluster.addresses = vec![SERVICE.to_owned()];
        this.cluster.files.write("api.crt", &this.server.certificate);
        this.log_in_with(&format!("token: {TOKEN}"));
        for _ in 0..pods {
            this.add_pod(&[]);
        }
        this
    }

    /// `user` is the inside of a YAML mapping. The context `elsewhere` leads to no server.
    fn kubeconfig(&self, user: &str) -> String {
        let authority = self.cluster.files.path("api.crt");
        format!(
            "current-context: test\n\
             contexts:\n\
             - {{name: test, context: {{cluster: test, user: builder}}}}\n\
             - {{name: elsewhere, context: {{cluster: elsewhere, user: builder}}}}\n\
             clusters:\n\
             - {{name: test, cluster: {{server: 'https://127.0.0.1:{}', certificate-authority: {authority:?}}}}}\n\
             - {{name: elsewhere, cluster: {{server: 'https://127.0.0.1:1', certificate-authority: {authority:?}}}}}\n\
             users:\n\
             - {{name: builder, user: {{{user}}}}}\n",
            self.server.port
        )
    }

    fn log_in_with(&self, user: &str) {
        self.cluster.files.write("kubeconfig", self.kubeconfig(user));
    }

    fn add_pod(&mut self, arguments: &[&str]) {
        let name = format!("ferry-{}", self.cluster.workers.len());
        self.cluster.add(arguments);
        let pod = Pod { address: self.cluster.addresses.pop().unwrap(), is_terminating: false };
        self.server.change(|state| drop(state.pods.insert(name, pod)));
    }

    fn command(&self, tree: &Tree, arguments: &[&str]) -> Command {
        let mut command = self.cluster.command(tree, arguments);
        command.env("KUBECONFIG", self.cluster.files.path("kubeconfig"));
        command
    }

    fn make(&self, tree: &Tree, arguments: &[&str]) -> Run {
        tree.run(&mut self.command(tree, arguments))
    }

    /// With standard error joined to standard output, so that a test can wait for either. It is patient.
    fn start(&self, tree: &Tree, arguments: &[&str]) -> Running {
        let mut command = self.command(tree, arguments);
        command.env("FERRY_REMOTE_WAIT", "300");
        tree.spawn(&mut wrapped(&["/bin/sh", "-c", "exec \"$@\" 2>&1", "sh"], &command))
    }

    fn ferryctl(&self, words: &str) -> Run {
        let files = &self.cluster.files;
        let mut command = files.program(env!("CARGO_BIN_EXE_ferryctl"), &Vec::from_iter(words.split(' ')));
        command.env("FERRY_WORKERS", SERVICE).env("FERRY_TLS", "tls/client").env("KUBECONFIG", "kubeconfig");
        files.run(command.env("XDG_CACHE_HOME", files.path("cache")))
    }

    #[track_caller]
    fn assert_ran_in(&self, target: &str, pod: &str, attempts: u64) {
        self.cluster.assert_remote(target, attempts);
        assert_eq!(self.cluster.job(target)["worker"], pod);
    }
}

fn one_job() -> Tree {
    Tree::with_makefile("out:\n\t@echo made >$@\n")
}
