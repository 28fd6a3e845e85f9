//! A build farm that speaks the Remote Execution API, as one more worker of the pool.
//!
//! A farm cannot ask for a file while a job runs. So `forecast` names the inputs in advance, from what jobs of
//! the same `kind` have read (`reads`), and `rounds` adds what the runner still lacks. `learning` has the first job
//! of a kind run at home. The result then takes the same way to the tree as any worker's.

mod bundles;
mod forecast;
mod kind;
mod learning;
mod program;
mod reads;
mod rounds;
mod session;

use ferry_reapi::Access;

pub use self::learning::{Learning, TracedRun};
pub use self::session::keep;

#[derive(Clone, Default)]
pub struct FarmOptions {
    pub access: Access,
    /// What the farm's workers are chosen by.
    pub platform: Vec<(String, String)>,
    /// How many jobs each farm is given at one time.
    pub slots: usize,
}
