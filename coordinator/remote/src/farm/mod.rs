//! A build farm that speaks the Remote Execution API, as one more worker of the pool.
//!
//! A farm cannot ask for a file while a job runs. So `forecast` names the inputs in advance, from what jobs of
//! the same `kind` have read (`reads`), and `rounds` adds what the runner still lacks. `learning` says which jobs
//! cannot be foreseen yet, and so run at home. The result then takes the same way to the tree as any worker's.

mod bundles;
mod context;
mod forecast;
mod kind;
mod learning;
mod program;
mod reads;
mod rounds;
mod session;

pub use self::learning::Learning;
pub use self::session::keep;
