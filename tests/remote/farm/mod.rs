//! Builds through the Remote Execution API. The runner is the real one, and the server is a mock.

mod access;
mod execution;
pub mod server;
mod shared_cache;

use self::server::Server;
use crate::cluster::Cluster;
use crate::support::Tree;

/// `a.out` is the first of its kind, and `b.out` comes after it.
const TWO_COPIES: &str = "b.out: a.out b.in\n\t@cat b.in >$@\na.out: a.in\n\t@cat a.in >$@\n";

fn two_copies(content: impl AsRef<[u8]>) -> Tree {
    let tree = Tree::with_makefile(TWO_COPIES);
    tree.write("a.in", "first");
    tree.write("b.in", content);
    tree
}

fn farm() -> (Server, Cluster) {
    let server = Server::start(None);
    let cluster = Cluster { addresses: vec![server.url.clone()], ..Cluster::empty() };
    (server, cluster)
}

/// Too large for a batch or for one piece of a stream, even under zstd.
fn large(start: &str) -> String {
    let mut random = fastrand::Rng::with_seed(1);
    start.chars().chain(std::iter::repeat_with(|| random.alphanumeric()).take(900_000)).collect()
}
