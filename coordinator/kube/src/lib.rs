//! Finding the pods of a Kubernetes Service, and opening a stream of bytes to each, with only the API server in reach.
//!
//! An [`Access`] is what the kubeconfig says. A [`Cluster`] logs in with it, lists a [`Service`]'s [`Pods`], and opens
//! a [`Tunnel`] to a pod. A [`Watch`] keeps that list up to date. What goes through a tunnel is the caller's business.
//!
//! This interface is internal to ferry and changes without notice.

mod access;
mod cluster;
mod login;
mod problem;
mod service;
mod slices;
mod trust;
mod tunnel;
mod watch;

pub use access::{Access, Choice, search_path};
pub use cluster::Cluster;
pub use problem::Problem;
pub use service::Service;
pub use slices::{Pod, Pods};
pub use tunnel::Tunnel;
pub use watch::Watch;
