//! A build farm that speaks the Remote Execution API, as one more worker of the pool.
//!
//! A farm cannot ask for a file while a job runs. So `forecast` names the inputs in advance, from what `lessons`
//! has seen of the job's `kind`, and `rounds` adds what the runner still lacks. `school` has the first job of
//! a kind run at home. The result then takes the same way to the tree as any worker's.

mod bundles;
mod forecast;
mod kind;
mod lessons;
mod program;
mod rounds;
mod school;
mod session;

use ferry_reapi::Access;

pub use self::school::{School, Teaching};
pub use self::session::{Errand, keep};

#[derive(Clone, Default)]
pub struct FarmOptions {
    pub access: Access,
    /// What the farm's workers are chosen by.
    pub platform: Vec<(String, String)>,
    /// How many jobs each farm is given at one time.
    pub slots: usize,
}
