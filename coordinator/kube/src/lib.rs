//! The program `ferry-kube`, which is ferry's client of a Kubernetes API server. `ferry_pods` is the other side of it.
//!
//! `serve` takes ferry's requests. `access` reads the kubeconfig, and `cluster` logs in with it, lists a Service's pods
//! and forwards their ports. `watch` keeps such a list up to date, and `tunnel` carries a port's bytes.
//!
//! This interface is internal to ferry and changes without notice.

mod access;
mod causes;
mod cluster;
mod login;
mod serve;
mod slices;
mod trust;
mod tunnel;
mod watch;

pub use serve::main;
