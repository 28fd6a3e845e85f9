//! Finding the pods of a Kubernetes Service, and opening a stream of bytes to each, with only the API server in reach.
//!
//! A Kubernetes client would double the tables that are relocated at each start of ferry. So it is a program of its
//! own, `ferry-kube`, and this crate only asks that. A [`Cluster`] is the running program. It lists a [`Service`]'s
//! [`Pods`], and opens a [`Tunnel`] to a pod. A [`Watch`] keeps that list up to date. What goes through a tunnel is the
//! caller's business.
//!
//! This interface is internal to ferry and changes without notice.

mod cluster;
mod pod;
mod problem;
pub mod protocol;
mod service;
mod tunnel;
mod watch;

pub use cluster::{Cluster, search_path};
pub use pod::{Pod, Pods};
pub use problem::Problem;
pub use protocol::{Choice, Credentials};
pub use service::{Port, Service, is_pod_name};
pub use tunnel::Tunnel;
pub use watch::Watch;
